"""Bounds that are active nearly everywhere, or two at once. SciPy on the dense programme is the reference."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from common import distance, extremes, solve
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, TrialFunction, dx, grad, inner
from mpi4py import MPI
from scipy.optimize import lsq_linear

import fem_control as fc
from fem_control.optimise.predictor_corrector import Limits, PredictorCorrector

STEPS = 30


@cache
def square(cells):
    return fd.UnitSquareMesh(cells, cells)


def half(x):
    return fd.conditional(x[0] < 0.5, 1, 0)


def hill(x):
    return fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1])


def plate(cells, target, beta, cubic=0, unit=1, **restrictions):
    """The control is in a ``unit`` of its own."""
    V = FunctionSpace(square(cells), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    wanted = Function(V).interpolate(target(fd.SpatialCoordinate(V.mesh())))
    J = (y - wanted) ** 2 / 2 * dx + Constant(beta * unit**2) / 2 * u**2 * dx
    F = (inner(grad(y), grad(v)) - Constant(unit) * u * v) * dx
    if cubic:
        F += Constant(cubic) * y**3 * v * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), **restrictions)


def least_squares(cells, target, beta, bounds):
    """The least J of ``plate``."""
    V = FunctionSpace(fd.UnitSquareMesh(cells, cells, comm=MPI.COMM_SELF), "CG", 1)
    w, v = TrialFunction(V), TestFunction(V)
    M, A = (fd.assemble(form).petscmat[:, :] for form in (w * v * dx, inner(grad(w), grad(v)) * dx))
    inside = np.setdiff1d(np.arange(V.dim()), DirichletBC(V, 0, "on_boundary").nodes)
    S = np.zeros_like(M)
    S[inside] = np.linalg.solve(A[np.ix_(inside, inside)], M[inside])
    root = np.linalg.cholesky(M).T
    wanted = Function(V).interpolate(target(fd.SpatialCoordinate(V.mesh()))).dat.data_ro
    rhs = np.append(root @ wanted, np.zeros(V.dim()))
    return lsq_linear(np.vstack([root @ S, beta**0.5 * root]), rhs, bounds, method="bvls", tol=1e-14).cost


def test_the_steps_alone_project_onto_a_box_from_outside_it():
    wanted = np.linspace(-2, 3, 50)
    at = np.tile(np.arange(50), 2)
    limits = Limits(at, np.repeat([1.0, -1.0], 50), np.repeat([0.0, 1.0], 50), np.ones(100), np.zeros(100))
    path = PredictorCorrector(limits, np.ones(100), np.ones(100), 50, 2, MPI.COMM_SELF)
    z = np.full(50, 7.0)
    for _ in range(14):
        diagonal = 1 + path.stiffness()
        move = path.step(z, z - wanted, lambda rhs: rhs / diagonal, lambda rhs: rhs / diagonal, 1e-14)  # noqa: B023
        z = z + move.primal * move.change.p
    assert z == pytest.approx(np.clip(wanted, 0, 1), abs=1e-10)
    assert path.forces() == pytest.approx(z - wanted, abs=1e-10)


@pytest.mark.slow(nprocs=2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("target", "bounds"), [(half, (-100, 100)), (hill, (0, 15))], ids=["half", "hill"])
def test_a_control_with_no_cost(target, bounds):
    assert solve(plate(12, target, 0, bounds=bounds)).objective == pytest.approx(
        least_squares(12, target, 0, bounds), rel=1e-8
    )
    result = solve(plate(48, target, 0, bounds=bounds))
    assert result.newton_iterations <= STEPS and extremes(result.controls[0])[1] == bounds[1]


@pytest.mark.slow(nprocs=2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cubic", [0, 10])
def test_a_state_bound_that_meets_the_bounds_of_the_control(cubic):
    """The reference takes other steps: by CG, each of which lowers the merit function."""

    def problem(cells):
        return plate(cells, hill, 1e-5, cubic, bounds=(0, 20), state_bounds=(None, 0.5))

    ours, theirs = solve(problem(16)), solve(problem(16), "feasible")
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    assert distance(theirs.controls[0], ours.controls[0]) < 1e-4
    result = solve(problem(64))
    assert result.newton_iterations <= STEPS
    assert extremes(result.controls[0]) == (0, 20) and extremes(result.state)[1] == pytest.approx(0.5, abs=1e-9)


@pytest.mark.parallel([1, 2])
def test_other_units_take_the_same_steps_and_a_second_solve_no_more():
    steps = []
    for unit in (1e-6, 1, 1e6):
        problem = plate(16, hill, 1e-5, unit=unit, bounds=(0, 20 / unit), state_bounds=(None, 0.5))
        solver = fc.ControlSolver(problem, verbose=False)
        first, second = solver.solve(), solver.solve()
        assert second.objective == pytest.approx(first.objective, rel=1e-9)
        assert second.newton_iterations <= first.newton_iterations
        steps.append(first.newton_iterations)
    assert max(steps) - min(steps) <= 2


def test_bounds_that_cannot_both_be_met_are_reported():
    with pytest.raises(fc.ConvergenceError, match="infeasible"):
        solve(plate(12, hill, 1e-5, bounds=(15, 20), state_bounds=(None, 0.5)))


@pytest.mark.slow(nprocs=2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("beta", "bounds"), [(1e-10, (0, 1e4)), (1e-9, (0, np.inf))], ids=["box", "one side"])
def test_active_sets_that_wander(beta, bounds):
    assert solve(plate(12, half, beta, bounds=bounds)).objective == pytest.approx(
        least_squares(12, half, beta, bounds), rel=1e-8
    )
    assert solve(plate(48, half, beta, bounds=bounds)).newton_iterations <= STEPS


def test_active_sets_that_wander_under_a_nonlinear_equation():
    ours, theirs = (solve(plate(32, half, 1e-8, 10, bounds=(0, 300)), method) for method in ("direct", "feasible"))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-8)
    assert ours.newton_iterations <= 22
