"""The CVaR and the worst case of a study, against SciPy and against the weighted sum that duality gives."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.optimize
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Ensemble,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    cos,
    dx,
    exp,
    grad,
    inner,
    split,
)
from test_scenarios import cooling, on_ranks_and_members

import fem_control as fc
from fem_control.equations import helmholtz_filter
from fem_control.reduced.independent import IndependentForward


def heaters(mesh, **keywords):
    """-y'' = a + b x + load, with y = 0 at the ends, should be near 0.1. Each Jₖ is a quadratic in (a, b)."""
    V = FunctionSpace(mesh, "CG", 1)
    R = FunctionSpace(mesh, "R", 0)
    y, v, load, a, b = Function(V), TestFunction(V), Function(V), Function(R), Function(R)
    (x,) = SpatialCoordinate(mesh)
    unit = Constant(keywords.pop("unit", 1.0))
    F = (inner(grad(y), grad(v)) - (a + b * x + load) * v) * dx
    problem = fc.ControlProblem(
        unit * (y - 0.1) ** 2 * dx, F, state=y, control=[a, b], bcs=DirichletBC(V, 0, "on_boundary")
    )
    loads = [
        size * cos(k * x) for size, k in [(2.0, 1.5), (-2.0, 2.5), (3.0, 6.5), (-3.0, 4.5), (0.5, 0.5), (4.0, 3.5)]
    ]
    price = Constant(1e-4)
    study = fc.Scenarios(problem, {load: loads}, once=unit * price * (a**2 + b**2) * dx, **keywords)
    return SimpleNamespace(study=study, a=a, b=b, price=price)


def heaters_by_scipy(weights, tail):
    """The least risk and its controls, by SLSQP on the epigraph. The Jₖ come from P1 elements in NumPy."""
    x = np.linspace(0, 1, 9)
    h = 1 / 8
    neighbours = np.eye(9, k=1) + np.eye(9, k=-1)
    M = h / 6 * (4 * np.eye(9) + neighbours)
    M[0, 0] = M[-1, -1] = h / 3
    K = ((2 * np.eye(9) - neighbours) / h)[1:-1, 1:-1]
    loads = [
        size * np.cos(k * x) for size, k in [(2.0, 1.5), (-2.0, 2.5), (3.0, 6.5), (-3.0, 4.5), (0.5, 0.5), (4.0, 3.5)]
    ]

    def objectives(a, b):
        errors = [np.pad(np.linalg.solve(K, (M @ (a + b * x + load))[1:-1]), 1) - 0.1 for load in loads]
        return np.array([error @ M @ error for error in errors])

    p = np.divide(weights, sum(weights))
    found = scipy.optimize.minimize(
        lambda w: w[2] + p @ w[3:] / (tail or 1) + 1e-4 * w[:2] @ w[:2],
        np.zeros(9),
        method="SLSQP",
        bounds=[(None, None)] * 3 + [(0, None if tail else 0)] * 6,
        constraints={"type": "ineq", "fun": lambda w: (w[2] + w[3:] - objectives(*w[:2]))[p > 0]},
        options={"ftol": 1e-15, "maxiter": 500},
    )
    return found.fun, found.x[:2], objectives(*found.x[:2]), found.x[2]


RISKS = {
    "the worst half": (fc.CVaR(0.5), [1] * 6, 0.5),
    "uneven weights": (fc.CVaR(0.7), [1, 2, 3, 1, 5, 1], 0.3),
    "the worst": ("worst", [1] * 6, 0),
    "a weight of zero": ("worst", [1, 0, 1, 1, 1, 1], 0),
    "a tail within one scenario": (fc.CVaR(0.99), [1] * 6, 0),
}


def check_risk(name, unit=1.0, ensemble=None):
    risk, weights, tail = RISKS[name]
    mesh = UnitIntervalMesh(8, comm=ensemble.comm if ensemble else COMM_WORLD)
    case = heaters(mesh, risk=risk, weights=weights, unit=unit, ensemble=ensemble)
    case.a.assign(50)
    result = fc.solve(case.study, verbose=False)
    least, controls, objectives, threshold = heaters_by_scipy(weights, tail)
    assert result.objective == pytest.approx(unit * least, rel=1e-7)
    assert [float(case.a), float(case.b)] == pytest.approx(controls, abs=1e-4)
    assert result.tail == [k for k, J in enumerate(objectives) if J > threshold * (1 - 1e-4) and weights[k]]
    assert sum(result.weights) == pytest.approx(1, abs=1e-6)
    assert fc.simulate(case.study, verbose=False).objective == pytest.approx(result.objective, rel=1e-10)


@pytest.mark.parametrize("name", RISKS)
def test_a_risk_meets_scipy(name):
    check_risk(name)


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_a_risk_in_other_units(unit):
    check_risk("uneven weights", unit)


@pytest.mark.parallel(2)
def test_a_risk_on_two_ranks_and_on_two_members():
    check_risk("uneven weights")
    check_risk("the worst", ensemble=Ensemble(COMM_WORLD, 1))


def test_the_level_zero_is_the_mean_and_a_weight_may_be_zero():
    weights = [1, 0, 3, 1, 5, 1]
    least, _, objectives, _ = heaters_by_scipy(weights, 1)
    result = fc.solve(heaters(UnitIntervalMesh(8), risk=fc.CVaR(0), weights=weights).study, verbose=False)
    assert result.objective == pytest.approx(least, rel=1e-7)
    assert result.objectives == pytest.approx(objectives, rel=1e-4)


def test_the_worst_of_some_horizons_is_the_least_of_its_own_weighted_sum():
    """By duality: the tail's weights make a sum whose minimum is the least worst case."""
    mesh = UnitIntervalMesh(8)
    worst = fc.solve(cooling(mesh, 1, risk="worst"), verbose=False)
    assert [worst.objectives[k] for k in worst.tail] == pytest.approx([max(worst.objectives)] * len(worst.tail))
    study = cooling(mesh, 1)
    weights = np.maximum(worst.weights, 1e-9)
    weighted = fc.Scenarios(study.problem, study.values, once=study.once, weights=weights, local=study.local)
    assert fc.solve(weighted, verbose=False).objective == pytest.approx(worst.objective, rel=1e-6)


def bar(comm, size=1.0):
    """A filtered stiffness of limited volume, under a load of some ``size``."""
    V = FunctionSpace(UnitIntervalMesh(16, comm=comm), "CG", 1)
    z, rho, centre = Function(V * V), Function(V).assign(0.5), Constant(0.0)
    z.sub(1).assign(0.5)
    (y, filtered), (v, s) = split(z), TestFunctions(z.function_space())
    load = Constant(size) * exp(-50 * (SpatialCoordinate(V.mesh())[0] - centre) ** 2)
    F = (filtered * inner(grad(y), grad(v)) - load * v) * dx(degree=2) + helmholtz_filter(filtered, rho, s, 0.05)
    limits = {"bounds": (0.1, 1), "inequalities": (rho - 0.5) * dx}
    bc = DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    return fc.ControlProblem(load * y * dx(degree=2), F, state=z, control=rho, bcs=bc, **limits), rho, centre


@pytest.mark.parametrize("risk", ["worst", fc.CVaR(0.5)])
def test_a_design_for_a_risk_does_not_depend_on_the_size_of_the_loads(risk):
    found, steps = [], []
    for size in (1.0, 1e-4, 1e4):
        problem, _, centre = bar(COMM_WORLD, size)
        result = fc.solve(fc.Scenarios(problem, {centre: [0.1, 0.3, 0.6]}, risk=risk), "feasible", verbose=False)
        found.append(result.objective / size**2)
        steps.append(result.newton_iterations)
    assert max(steps) <= min(steps) + 2, steps
    assert found == pytest.approx(found[:1] * 3, rel=1e-6)


@on_ranks_and_members
def test_the_worst_of_many_loads_needs_no_solve_for_each(members, monkeypatch):
    """By duality, the tail's weights make a sum with the same minimum."""
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // members)
    problem, rho, centre = bar(ensemble.comm)
    keywords = {"values": {centre: np.linspace(0.1, 0.6, 30)}, "ensemble": ensemble}
    solves = []
    solve = IndependentForward.solve
    monkeypatch.setattr(IndependentForward, "solve", lambda *given, **named: solves.append(1) or solve(*given, **named))

    worst = fc.solve(fc.Scenarios(problem, risk=fc.CVaR(0.8), **keywords), verbose=False)
    assert worst.newton_iterations <= 30
    assert len(solves) - 2 * sum(worst.krylov_iterations) < 25 * worst.newton_iterations
    assert worst.objective == pytest.approx(np.sort(worst.objectives)[-6:].mean(), rel=1e-10)
    rho.assign(0.5)
    weights = np.where(np.isin(range(30), worst.tail), worst.weights, 0)
    weighted = fc.solve(fc.Scenarios(problem, weights=weights, **keywords), verbose=False)
    assert weighted.objective == pytest.approx(worst.objective, rel=1e-6)
