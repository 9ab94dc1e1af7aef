"""The Laplace approximation against dense matrices."""

import numpy as np
import pytest
import scipy.linalg
from common import fields, poisson, square
from firedrake import (
    COMM_SELF,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TrialFunction,
    VertexOnlyMesh,
    assemble,
    ds,
    dx,
    exp,
    grad,
    inner,
    interpolate,
)

import fem_control as fc
from fem_control.analysis.precision import inverse_root

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))
NOISE = 1e-3


def by_position(f):
    """All the values of a function in P1, in an order that does not depend on the ranks."""
    rows = np.concatenate(
        f.comm.allgather(np.column_stack([f.function_space().mesh().coordinates.dat.data_ro, f.dat.data_ro]))
    )
    return rows[np.lexsort(rows[:, :2].round(9).T), 2]


def matrices(cells):
    """Mass, stiffness, boundary mass, the state of a source, and its values at the points, in that order of nodes."""
    mesh = square(cells, comm=COMM_SELF)
    V, _, _, v = fields(mesh)
    w, order = TrialFunction(V), np.lexsort(mesh.coordinates.dat.data_ro.round(9).T)
    M, A, B = (
        assemble(a).petscmat[:, :][np.ix_(order, order)] for a in (w * v * dx, inner(grad(w), grad(v)) * dx, w * v * ds)
    )
    inside = ~np.isin(order, DirichletBC(V, 0, "on_boundary").nodes)
    S = np.zeros_like(M)
    S[inside] = np.linalg.solve(A[np.ix_(inside, inside)], M[inside])
    P = FunctionSpace(VertexOnlyMesh(mesh, POINTS), "DG", 0)
    return M, A, B, S, assemble(interpolate(w, P), mat_type="aij").petscmat[:, :][:, order] @ S


def source_from_points(mesh, unit=1.0):
    """The misfit and the equation. The source is measured in ``unit``."""
    V, y, u, v = fields(mesh)
    P = FunctionSpace(VertexOnlyMesh(mesh, POINTS), "DG", 0)
    misfit = (interpolate(y, P) - 0.05) ** 2 / (2 * NOISE**2) * dx(P.mesh())
    F = (inner(grad(y), grad(v)) - Constant(unit) * u * v) * dx
    return misfit, F, {"state": y, "control": u, "bcs": DirichletBC(V, 0, "on_boundary")}


def solved(J, F, method="auto", **keywords):
    solver = fc.ControlSolver(fc.ControlProblem(J, F, **keywords), method, verbose=False)
    solver.solve()
    return solver


@pytest.mark.parametrize("cells, smoothing, unit", [(8, 0.1, 1.0), (8, 0.1, 1e-7), (32, 0.1, 1.0), (32, 0.0, 1.0)])
def test_eigenvalues_and_variance(cells, smoothing, unit):
    mesh = square(cells)
    misfit, F, keywords = source_from_points(mesh, unit)
    u = keywords["control"]
    prior = Constant(unit**2) * (u**2 + Constant(smoothing) * inner(grad(u), grad(u))) / 2 * dx(mesh)
    posterior = solved(misfit + prior, F, **keywords).posterior(prior, rank=15)
    M, A, _, S, G = matrices(cells)
    H, R = G.T @ G / NOISE**2, M + smoothing * A
    values, covariance = scipy.linalg.eigh(H, R, eigvals_only=True)[::-1], np.linalg.inv(H + R)
    assert posterior.eigenvalues[:12] == pytest.approx(values[:12], rel=1e-6)
    assert np.abs(posterior.eigenvalues[12:]).max() < 1e-8 and posterior.omitted < 1e-8
    tolerance = 0.05 if cells > 8 else 1e-6  # a small space is summed whole
    assert by_position(posterior.variance[0]) * unit**2 == pytest.approx(np.diag(covariance), rel=tolerance)
    expected = np.sum(S @ covariance * S, axis=1)
    assert by_position(posterior.state_variance) == pytest.approx(expected, rel=tolerance, abs=1e-20)


def test_samples_have_the_mean_and_the_covariance_and_keep_a_constraint():
    mesh = square(4)
    misfit, F, keywords = source_from_points(mesh)
    u = keywords["control"]
    prior = Constant(1) * (u**2 + Constant(0.1) * inner(grad(u), grad(u))) / 2 * dx(mesh)
    posterior = solved(misfit + prior, F, constraints=(u - 1) * dx, **keywords).posterior(prior)
    M, A, _, _, G = matrices(4)
    free, rng = scipy.linalg.null_space(M.sum(axis=0)[None]), np.random.default_rng(1)
    hessian = free.T @ (G.T @ G / NOISE**2 + M + 0.1 * A) @ free
    assert by_position(posterior.variance[0]) == pytest.approx(np.diag(free @ np.linalg.solve(hessian, free.T)))
    draws = np.array([by_position(posterior.sample(rng)[0]) for _ in range(600)]) - by_position(u)
    assert np.abs(draws @ M.sum(axis=0)).max() < 1e-9
    white = draws @ free @ np.linalg.cholesky(hessian)
    assert np.abs(white.T @ white / 600 - np.eye(24)).max() < 0.2 and np.abs(white.mean(axis=0)).max() < 0.17
    assert np.array_equal(*(by_position(posterior.sample(5)[0]) for _ in range(2)))


def test_scalars_in_a_nonlinear_problem():
    """y = q exp(m) y₁, so the Hessian of J in (m, q) has a closed form."""
    mesh = square(4)
    V, y, _, v = fields(mesh)
    m, q = (Function(FunctionSpace(mesh, "R", 0)).assign(1) for _ in range(2))
    prior = (m**2 + 4 * (q - 1) ** 2) / 2 * dx
    solver = solved(50 * (y - 3) ** 2 * dx + prior, (exp(-m) * y - q) * v * dx, state=y, control=[m, q])
    e, s = np.exp(float(m)), float(q)
    slope, second = np.array([s * e, e]), np.array([[s * e, e], [e, 0]])
    for gauss_newton in (False, True):
        hessian = 100 * (np.outer(slope, slope) + (not gauss_newton) * (s * e - 3) * second) + np.diag([1, 4])
        variance = solver.posterior(prior, gauss_newton=gauss_newton).variance
        assert list(map(float, variance)) == pytest.approx(np.diag(np.linalg.inv(hessian)), rel=1e-6)


@pytest.mark.parallel(2)
def test_the_matern_prior():
    mesh, length = square(32), 0.3
    misfit, F, keywords = source_from_points(mesh)
    u, weight = keywords["control"], Constant(1)
    prior = fc.MaternPrior(u, variance=4, length=length, mean=SpatialCoordinate(mesh)[0])
    weighted = weight * misfit
    solver = fc.ControlSolver(prior.added_to(fc.ControlProblem(weighted, F, **keywords)), verbose=False)
    solver.solve()
    posterior = solver.posterior(prior, rank=12)
    (M, A, B, _, G), kappa = matrices(32), 8**0.5 / length
    root = (A + kappa**2 * M + kappa / 1.42 * B) / (4 * np.pi * kappa**2 * 4) ** 0.5
    H, R = G.T @ G / NOISE**2, root @ np.linalg.solve(M, root)
    assert posterior.eigenvalues == pytest.approx(scipy.linalg.eigh(H, R, eigvals_only=True)[:-13:-1], rel=1e-6)
    mean = by_position(Function(u.function_space()).interpolate(prior.mean))
    assert by_position(u) == pytest.approx(np.linalg.solve(H + R, R @ mean + 0.05 * G.sum(axis=0) / NOISE**2), abs=1e-6)
    assert by_position(posterior.variance[0]) == pytest.approx(np.diag(np.linalg.inv(H + R)), rel=0.05)
    assert posterior.sample(0)[0].function_space() == u.function_space()

    # With no data it has the variance and the correlation that were asked for.
    covariance, middle = np.linalg.inv(R), 16 * 33 + 16
    assert covariance[middle - 5, middle + 5] / 4 == pytest.approx(0.125, abs=0.01)  # x K₁(x) at 10/32 κ
    weight.assign(0)
    solver.solve()
    assert by_position(solver.posterior(prior, rank=1).variance[0])[middle] == pytest.approx(4, rel=0.05)


def test_refusals():
    problem = poisson(square(6), 1e-3)
    y, u, solver = problem.state, problem.control, fc.ControlSolver(problem, verbose=False)
    solver.solve()
    for prior, keywords, words in (
        (u**2 * dx + y**2 * dx, {}, "holds the state"),
        (inner(grad(u), grad(u)) * dx, {}, "not positive definite"),
        (u, {}, "0-form"),
        (u**2 * dx, {"rank": 0}, "whole number"),
        (fc.MaternPrior(u, 1, 1), {}, "not in the problem"),
    ):
        with pytest.raises(fc.ProblemError, match=words):
            solver.posterior(prior, **keywords)
    with pytest.warns(UserWarning, match="Raise the rank"):
        solver = fc.ControlSolver(problem := poisson(square(6), 1e-6), verbose=False)
        solver.solve()
        solver.posterior(1e-6 / 2 * problem.control**2 * dx, rank=2).sample(0)
    solver = fc.ControlSolver(problem := poisson(square(6), bounds=(0, 1)), verbose=False)
    solver.solve()
    with pytest.raises(fc.ProblemError, match="active bounds"):
        solver.posterior(problem.control**2 * dx)


@pytest.mark.parametrize("low", [0.4, 1e-5, 1e-12])
def test_the_rational_inverse_root(low):
    (weights, shifts), x = inverse_root(low, 2), np.geomspace(low, 2, 777)
    assert (weights / (x[:, None] + shifts)).sum(axis=1) == pytest.approx(x**-0.5, rel=1.1e-4) and len(shifts) < 20
