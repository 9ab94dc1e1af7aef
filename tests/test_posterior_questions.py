"""What a posterior can be asked, and priors that differ by direction and by component, against dense matrices."""

import numpy as np
import pytest
import scipy.linalg
from common import fields, square
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    VectorFunctionSpace,
    as_matrix,
    assemble,
    dx,
    grad,
    inner,
    interpolate,
)
from test_posterior import NOISE, by_position, matrices, solved, source_from_points

import fem_control as fc


def close(expected, tolerance=1e-6):
    return pytest.approx(expected, abs=tolerance * np.abs(expected).max())


@pytest.mark.parallel([1, 2])
def test_eigenvectors_covariance_and_the_variance_of_a_form():
    mesh = square(8)
    misfit, F, keywords = source_from_points(mesh)
    y, u = keywords["state"], keywords["control"]
    prior = Constant(1) * (u**2 + Constant(0.1) * inner(grad(u), grad(u))) / 2 * dx(mesh)
    posterior = solved(misfit + prior, F, **keywords).posterior(prior, rank=3)
    M, A, _, S, G = matrices(8)
    H = G.T @ G / NOISE**2
    R = M + 0.1 * A
    covariance = np.linalg.inv(H + R)
    assert posterior.omitted > 0.1  # the rank is too low for any of these to come from the eigenvectors

    vectors = np.array([by_position(v) for (v,) in posterior.eigenvectors]).T
    assert vectors.T @ R @ vectors == close(np.eye(3))
    assert H @ vectors == close(R @ vectors * posterior.eigenvalues, 1e-4)

    f = Function(u.function_space()).interpolate(SpatialCoordinate(mesh)[0])
    expected = covariance @ M @ by_position(f)
    one_form = f * TestFunction(u.function_space()) * dx
    for given in (f, (f,), one_form, assemble(one_form)):
        assert by_position(posterior.covariance(given)[0]) == close(expected)

    ones = M.sum(axis=0)
    mean = ones @ by_position(u)
    points = misfit.integrals()[0].ufl_domain()
    for form, gradient in (
        ((y + f * u) * dx, ones @ S + M @ by_position(f)),
        (fc.integral(u * dx) ** 2, 2 * mean * ones),
        (interpolate(y, FunctionSpace(points, "DG", 0)) * dx(points), G.sum(axis=0)),
    ):
        assert posterior.variance_of(form) == pytest.approx(gradient @ covariance @ gradient, rel=1e-6)

    for call, words in (
        (lambda: posterior.variance_of(f * dx), "neither the state nor a control"),
        (lambda: posterior.variance_of(one_form), "0-form"),
        (lambda: posterior.covariance(grad(f)), "of the shape"),
        (lambda: posterior.covariance_matrix, "no scalar control"),
        (lambda: posterior.at(1.0), "steady"),
    ):
        with pytest.raises(fc.ProblemError, match=words):
            call()


class Line:
    """y = a + b₀ x + b₁ g + u on an interval, fitted to x². The scalar a is measured in ``unit``."""

    def __init__(self, with_field, unit=1.0, constrained=False):
        mesh = UnitIntervalMesh(4)
        V, y, u, v = fields(mesh)
        (x,) = SpatialCoordinate(mesh)
        a = Function(FunctionSpace(mesh, "R", 0))
        b = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(2)]
        self.g = Function(V).interpolate(x**3)
        self.prior = 50 * u**2 * dx
        self.constraint = (Constant(unit) * a + b[0] + u * x - 1) * dx
        F = (y - Constant(unit) * a - b[0] * x - b[1] * self.g - u) * v * dx
        J = 200 * (y - x**2) ** 2 * dx + self.prior
        controls = [a, *b, u] if with_field else [a, *b]
        constraints = [self.constraint] if constrained else []
        problem = fc.ControlProblem(J, F, state=y, control=controls, constraints=constraints)
        self.solver = fc.ControlSolver(problem, verbose=False)
        self.solver.solve()


def dense_line(with_field, constrained):
    x = np.linspace(0, 1, 5)
    M = (np.diag([2, 4, 4, 4, 2]) + np.eye(5, k=1) + np.eye(5, k=-1)) / 24
    size = 8 if with_field else 3
    G = np.column_stack([x**0, x, x**3, np.eye(5)])
    hessian = (400 * G.T @ M @ G + scipy.linalg.block_diag(np.zeros((3, 3)), 100 * M))[:size, :size]
    normal = np.concatenate([[1, 1, 0], M @ x])[:size]
    free = scipy.linalg.null_space(normal[None]) if constrained else np.eye(size)
    return free @ np.linalg.solve(free.T @ hessian @ free, free.T)


@pytest.mark.parallel([1, 2])
def test_scalars_need_no_prior():
    for with_field, unit, constrained in ((False, 1e-8, False), (False, 1, True), (True, 1e8, False), (True, 1, True)):
        line = Line(with_field, unit, constrained)
        posterior = line.solver.posterior(line.prior) if with_field else line.solver.posterior()
        expected = dense_line(with_field, constrained)[:3, :3]
        units = np.array([unit, 1, 1])
        assert posterior.covariance_matrix * np.outer(units, units) == close(expected)
        assert [float(f) for f in posterior.variance[:3]] * units**2 == close(np.diag(expected))
        column = posterior.covariance((None, 1.0, None, None)[: 3 + with_field])
        assert [float(f) for f in column[:3]] * units == close(expected[1])
    assert posterior.variance_of(line.constraint) < 1e-12 * expected[0, 0]
    random = np.random.default_rng(0)
    draws = [[float(f) for f in posterior.sample(random)[:3]] for _ in range(300)]
    assert np.cov(np.transpose(draws)) == close(expected, 0.25)


@pytest.mark.parametrize("power", [1, None])
def test_scalars_that_the_data_do_not_determine(power):
    """Two have the same effect, or one has none."""
    line = Line(with_field=False)
    (x,) = SpatialCoordinate(line.g.function_space().mesh())
    line.g.interpolate(x + Constant(1e-6) * x**3 if power else Constant(0))
    line.solver.solve()
    with pytest.raises(fc.ProblemError, match="do not determine"):
        line.solver.posterior()


def test_a_matern_prior_with_an_anisotropy_and_with_values_for_each_component():
    """With no data, the posterior is the prior. Its correlation at √8/κ is x K₁(x) = 0.14, for x = √8."""
    mesh = square(40)
    _, y, _, v = fields(mesh)
    m = Function(VectorFunctionSpace(mesh, "CG", 1))
    # The length doubles along the diagonal (1, 1), and stays across it.
    lengths = np.array([5, 4]) * 2**0.5 / 40
    prior = fc.MaternPrior(m, variance=[4, Constant(0.25)], length=lengths, anisotropy=[[2.5, 1.5], [1.5, 2.5]])
    problem = fc.ControlProblem(Constant(0) * y * dx, (y - m[0]) * v * dx, state=y, control=m)
    solver = fc.ControlSolver(prior.added_to(problem), "direct", verbose=False)
    solver.solve()
    posterior = solver.posterior(prior, rank=1)

    def node(i, j):
        return np.argmin(np.abs(mesh.coordinates.dat.data_ro - np.array([i, j]) / 40).sum(axis=1))

    for k, (variance, cells) in enumerate([(4, 5), (0.25, 4)]):
        point = Function(m.function_space().dual())
        point.dat.data[node(20, 20), k] = 1
        column = posterior.covariance(point)[0].dat.data_ro / variance
        assert column[node(20, 20), k] == pytest.approx(1, rel=0.1)
        assert column[node(20 + 2 * cells, 20 + 2 * cells), k] == pytest.approx(0.14, abs=0.015)
        assert column[node(20 + cells, 20 - cells), k] == pytest.approx(0.14, abs=0.015)
        assert np.abs(column[:, 1 - k]).max() < 1e-9
    # Neither m nor its parts are in the problem that was solved.
    assert posterior.variance_of(m.sub(1) * dx) == pytest.approx(
        assemble(posterior.covariance(Constant((0, 1)))[0][1] * dx)
    )


def test_wrong_arguments_of_a_matern_prior():
    mesh = square(2)
    x = SpatialCoordinate(mesh)
    m = Function(VectorFunctionSpace(mesh, "CG", 1))
    for keywords, words in (
        ({"variance": [1, 2, 3]}, "each component"),
        ({"length": [1, -1]}, "positive number"),
        ({"length": [1, [1]]}, "positive number"),
        ({"anisotropy": [1, 2]}, "2 × 2 matrix"),
        ({"anisotropy": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"anisotropy": as_matrix([[1, 0], [0, x[0] - 0.5]])}, "positive definite"),
    ):
        with pytest.raises(fc.ProblemError, match=words):
            fc.MaternPrior(m, **({"variance": 1, "length": 1} | keywords))
