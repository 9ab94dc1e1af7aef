"""The check of optimality: points that are wrong by hand, optimisers that stop too soon, and hard right answers.

Each cell is a small problem of its own, which SciPy or a formula solves.
"""

from functools import cache
from types import MappingProxyType, SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from common import optimality_system, poisson, solve, square
from firedrake import Constant, Function, dx
from firedrake.petsc import PETSc
from scipy.optimize import minimize

import fem_control as fc
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Role
from fem_control.kkt.system import SteadySystem
from fem_control.solver.level import Level
from fem_control.solver.optimality import judge

CELLS, DT, BETA = 4, 0.5, 0.01
TARGET = 1.5 + (np.arange(CELLS) + 0.5) / CELLS
CONVERGED = PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE


@cache
def space():
    return fd.FunctionSpace(fd.UnitIntervalMesh(CELLS), "DG", 0)


def function(values):
    f = Function(space())
    f.dat.data[:] = values
    return f


def copying(target, weight=1.0, beta=1.0, unit=1.0, offset=0.0, mean=None, **keywords):
    """½ ∫ w (y - d)² + β u², with y = u, for a control in other units and a state with an offset."""
    y, control, v = function(offset), function(0), fd.TestFunction(space())
    u, deviation = control / function(unit), y - Constant(offset)
    J = (function(weight) * (deviation - function(target)) ** 2 + Constant(beta) * u**2) / 2 * dx
    keywords |= {} if mean is None else {"inequalities": (u - Constant(mean)) * dx}
    return fc.ControlProblem(J, (deviation - u) * v * dx, state=y, control=control, **keywords)


def failures(problem, y, u, adjoint, multiplier=0.0):
    """The conditions that a point misses."""
    system = optimality_system(problem)
    z = np.zeros(system.layout.size)
    for role, values in zip(Role, (y, u, adjoint, multiplier), strict=True):
        z[system.layout.where(role)] = values
    verdict = judge(system, system.evaluate(z), system.linearise, 1e-8)
    missed = {name for name, value in vars(verdict.figures).items() if value > 1e-5}
    assert bool(missed) == bool(verdict.faults)
    return missed


D = np.array([0.5, 1.0, 2.0, 4.0])  # the optimum is u = d/2, with the adjoint d - y


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_each_wrong_point_fails_its_own_condition(unit):
    def missed(u, y=None, upper=1.0, multiplier=0.0, **keywords):
        y = u if y is None else y
        problem = copying(D, unit=unit, **{"bounds": (0, upper * unit)} | keywords)
        return failures(problem, y, unit * u, D - y, multiplier)

    best = np.minimum(D / 2, 1)  # the third cell's bound is only just active
    assert not missed(best)
    assert not missed(best - [0, 0, 1e-7, 1e-13])
    assert missed(best * [1.001, 1, 1, 1]) == {"stationarity"}
    assert missed(best, y=best + [0, 0, 0, 1e-3]) == {"feasibility"}
    assert missed(D / 2) == {"feasibility"}
    assert missed(best * [0, 1, 1, 1]) == {"signs"}
    assert missed(best * [1, 1, 1, 0.99]) == {"complementarity"}

    # With the multiplier μ of ∫u ≤ m, u = (d - μ)/2.
    def limited(mu, slack):
        u = (D - mu) / 2
        return missed(u, upper=9, multiplier=mu, mean=u.mean() + slack)

    assert not limited(0.2, 0) and not limited(0, 0.1)
    assert limited(-0.2, 0) == {"signs"}
    assert limited(0.2, 0.1) == {"complementarity"}
    assert limited(0.2, -0.1) == {"feasibility"}

    sparse = np.maximum(D - 0.75, 0) / 2
    assert not missed(sparse, bounds=None, sparsity=0.75 / unit)
    assert missed(sparse * [1, 0, 1, 1], bounds=None, sparsity=0.75 / unit) == {"signs"}


def test_the_multiplier_of_a_state_bound():
    def missed(y, limit):
        return failures(copying(D, state_bounds=(None, function(limit))), y, y, adjoint=y)

    best = np.minimum(D / 2, 1.5)
    assert not missed(best, 1.5)
    assert missed(best, 1.6) == {"complementarity"}
    assert missed(best, 1.4) == {"feasibility"}
    assert missed(best * [2, 1, 1, 1], [0.5, 1.5, 1.5, 1.5]) == {"signs"}


@pytest.mark.parametrize("cell", [0, 3])
@pytest.mark.parametrize(
    "keywords", [{"unit": np.array([1e-8, 1, 1, 1])}, {"unit": np.array([1e8, 1, 1, 1])}, {"offset": 1e8}]
)
def test_a_contrast_or_an_offset_hides_no_error(cell, keywords):
    def missed(u):
        return failures(copying(D, **keywords), u + keywords.get("offset", 0), u * keywords.get("unit", 1), D - u)

    assert not missed(D / 2)
    assert missed(D / 2 * np.where(np.arange(CELLS) == cell, 1.05, 1)) == {"stationarity"}


def test_an_exact_fit_is_judged_by_its_errors():
    def missed(error):
        u = D * (1 + error * np.array([1, -1, 1, 1]))
        return failures(copying(D, beta=0), u, u, D - u)

    assert not missed(1e-15) and not missed(1e-9)
    assert missed(1e-5) == {"stationarity"}


@pytest.mark.parametrize("method", ["direct", "feasible", "reduced"])
@pytest.mark.parametrize("target, beta", [(0 * D, 1), (D, 0), (D * [1, 0, 1, 0], 0), (0 * D + 3, 0)])
def test_an_optimum_at_which_all_terms_vanish(method, target, beta):
    problem = copying(target, weight=D, beta=beta, bounds=(-7, 9))
    problem.control.assign(0.3)
    assert solve(problem, method).optimality.worst <= 1e-5
    assert problem.control.dat.data_ro == pytest.approx(target, abs=1e-7)


def cubic(steps):
    """½ ∫ (y - d)² + β u², with y' + y + y³ = u by Euler's steps. The problem is steady if there are none."""
    y, u, v, t = function(0), function(0), fd.TestFunction(space()), Constant(0.0)
    d = Function(space()).interpolate(1.5 + fd.SpatialCoordinate(space().mesh())[0])
    F = ((fc.Dt(y) if steps else 0) + y + y**3 - u) * v * dx
    problem = fc.ControlProblem(((y - d) ** 2 + Constant(BETA) * u**2) / 2 * dx, F, state=y, control=u)

    def value(y):
        y = y.reshape(-1, CELLS)
        u = y + y**3 + np.diff(y, axis=0, prepend=0) / DT * bool(steps)
        return np.sum((y - TARGET) ** 2 + BETA * u**2) / 2 / CELLS

    least = minimize(value, np.ones(CELLS * max(steps, 1)), jac="3-point", tol=1e-10).fun
    return SimpleNamespace(problem=problem, t=t, least=least)


def run(kind, method, parameters):
    """The result, and its right objective."""
    case = cubic({"steady": 0, "step": 1, "horizon": 3}[kind])
    if kind == "steady":
        return solve(case.problem, method, **parameters), case.least
    if kind == "horizon":
        return solve(
            fc.Horizon(case.problem, case.t, DT, 3 * DT, scheme="euler"), method, **parameters
        ), DT * case.least
    keywords = {"scheme": "euler", "method": method, "solver_parameters": parameters, "verbose": False}
    return fc.TimeStepper(case.problem, case.t, DT, **keywords).step(), case.least


def spoil(monkeypatch, times, steps):
    """Let the first few runs of any optimiser say that they have converged after some steps."""
    left = [times]

    def spoilt(honest):
        def solve(stage, *arguments):
            if not left[0]:
                return honest(stage, *arguments)
            left[0] -= 1
            parameters = stage.options.parameters
            stage.options.parameters = MappingProxyType({**parameters, "snes_max_it": steps})
            if stage.snes is not None:
                stage.snes.setTolerances(max_it=steps)
            honest(stage, *arguments)
            stage.options.parameters = parameters
            stage.snes.setTolerances(max_it=parameters["snes_max_it"])
            stage.snes.setConvergedReason(CONVERGED)
            return CONVERGED

        return solve

    monkeypatch.setattr(Level, "solve", spoilt(Level.solve))


OPTIMISERS = [
    *((kind, method, {}) for kind in ("steady", "step", "horizon") for method in ("direct", "feasible", "reduced")),
    ("steady", "direct", {"snes_type": "newtonls", "snes_linesearch_type": "basic"}),
]


@pytest.mark.parametrize("kind, method, parameters", OPTIMISERS)
def test_an_optimiser_that_stops_too_soon_is_caught(monkeypatch, kind, method, parameters):
    with monkeypatch.context() as patch:
        spoil(patch, times=1, steps=2)
        result, least = run(kind, method, parameters)
    assert result.objective == pytest.approx(least, rel=1e-8)
    assert result.optimality.worst <= 1e-5 and result.newton_iterations > 2

    spoil(monkeypatch, times=99, steps=0)
    with pytest.raises(fc.ConvergenceError, match="not optimal.*not stationary") as error:
        run(kind, method, parameters | {"second_opinion": False})
    assert not error.value.result.converged


@pytest.mark.parallel(2)
def test_an_optimiser_that_stops_too_soon_is_caught_on_two_ranks(monkeypatch):
    for kind in ("steady", "horizon"):
        with monkeypatch.context() as patch:
            spoil(patch, times=1, steps=2)
            result, least = run(kind, "feasible", {})
        assert result.objective == pytest.approx(least, rel=1e-8)
    spoil(monkeypatch, times=99, steps=0)
    problem = cubic(0).problem
    with pytest.raises(fc.ConvergenceError, match="not stationary") as error:
        solve(problem)
    assert error.value.result.optimality.stationarity > 0.5 and not problem.control.dat.data_ro.any()


def test_a_simulation_that_stops_too_soon_is_caught(monkeypatch):
    problem = cubic(0).problem
    problem.control.assign(10)
    spoil(monkeypatch, times=1, steps=2)
    result = fc.simulate(problem, verbose=False)
    assert result.state.dat.data_ro == pytest.approx(2) and result.optimality.worst <= 1e-5
    problem.control.assign(30)
    spoil(monkeypatch, times=99, steps=0)
    with pytest.raises(fc.ConvergenceError, match="not feasible"):
        fc.simulate(problem, verbose=False)


@pytest.mark.parametrize("method", ["minres", "bramble-pasciak"])
def test_a_krylov_method_that_stops_too_soon_is_caught(method):
    with pytest.raises(fc.ConvergenceError, match="not optimal"):
        solve(poisson(square(8)), method, snes_type="ksponly", ksp_convergence_test="skip", ksp_max_it=1)


def test_petscs_test_from_a_far_guess():
    """It is relative to the first residual, which is 1e18 here."""
    case = cubic(0)
    case.problem.state.assign(1e6)
    result = solve(case.problem, "direct", snes_linesearch_type="basic", snes_max_it=200)
    assert result.objective == pytest.approx(case.least, rel=1e-8)


@pytest.mark.parametrize("parameters", [{"snes_rtol": 1e-2}, {"snes_atol": 1e-3}])
def test_a_loose_tolerance_gets_its_answer_with_its_own_figures(parameters):
    (tight, least), (loose, _) = run("steady", "reduced", {}), run("steady", "reduced", parameters)
    assert loose.newton_iterations < tight.newton_iterations
    assert loose.objective == pytest.approx(least, rel=1e-3)
    assert loose.optimality.worst > 1e-5 > tight.optimality.worst
    assert loose.to_dict()["optimality"]["stationarity"] == loose.optimality.stationarity


@pytest.mark.parametrize("kind, system", [("steady", SteadySystem), ("horizon", SpaceTimeSystem)])
def test_a_gradient_that_is_not_that_of_the_forms_is_caught(monkeypatch, kind, system):
    def biased(self, z, honest=system.evaluate):
        point = honest(self, z)
        point.gradient[self.layout.role == Role.CONTROL] += 1e-3
        return point

    monkeypatch.setattr(system, "evaluate", biased)
    with pytest.raises(fc.ProblemError, match="second opinion disagrees.*slope"):
        run(kind, "direct", {"snes_merit": "residual"})


def test_a_uniform_state_whose_equation_loses_digits_is_not_refused():
    """exp(y) - 1 = 1e-7 has nine digits at best, and a uniform field has no variation to be judged by."""
    y, u, v = function(0), function(1e-7), fd.TestFunction(space())
    problem = fc.ControlProblem(y * dx, (fd.exp(y) - 1 - u) * v * dx, state=y, control=u)
    assert fc.simulate(problem, verbose=False).objective == pytest.approx(np.log1p(1e-7), rel=1e-8)


def test_a_multiplier_with_a_tiny_term_of_its_own_hides_no_error():
    """As a penalised pressure p, which holds a₀ at 1. Then p = u - 1 and a₁ = u, and J is least at u = 2."""
    z = Function(fd.VectorFunctionSpace(space().mesh(), "DG", 0, dim=2) * space())
    (a, p), (w, q), u = fd.split(z), fd.TestFunctions(z.function_space()), function(0)
    F = ((a[0] + p - u) * w[0] + (a[1] - u) * w[1] + (a[0] - 1 - Constant(1e-13) * p) * q) * dx
    problem = fc.ControlProblem((a[0] ** 2 + (a[1] - 3) ** 2 + p**2) / 2 * dx, F, state=z, control=u)

    def missed(u):
        adjoint = [1 - u, 3 - u, u - 2]
        return failures(problem, np.tile([1, u, u - 1], CELLS), u, np.tile(adjoint, CELLS))

    assert not missed(2.0)
    assert missed(2.5) == {"stationarity"}
