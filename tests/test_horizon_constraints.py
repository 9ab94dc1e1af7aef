"""Final and total constraints, free starts and quantities, against SciPy on a problem that is uniform in space."""

import json
from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import (
    Constant,
    Function,
    FunctionSpace,
    IntervalMesh,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    assemble,
    ds,
    dx,
    eq,
    ge,
    le,
    sqrt,
)
from scipy.optimize import minimize

import fem_control as fc

LENGTH = 2.0  # of the interval
END = 1.4  # of the time: three steps of 0.4, and a shorter one
PRICE = 0.1


def tank(mesh=None, unit=1.0, smooth=0.0, real=False, **keywords):
    """y' + y = u from y = 0, with the cost (y - 1 - t)²/2 + 0.1 u²/2 + smooth u'²/2. Both are in a ``unit``."""
    mesh = mesh or IntervalMesh(4, LENGTH)
    V = FunctionSpace(mesh, "CG", 1)
    y, v, t, unit = Function(V), TestFunction(V), Constant(0.0), Constant(unit)
    u = Function(FunctionSpace(mesh, "R", 0) if real else V)
    J = ((y - unit * (1 + t)) ** 2 + PRICE * u**2) / 2 * dx
    if smooth:
        J += Constant(smooth) / 2 * fc.Dt(u) ** 2 * dx(mesh)
    problem = fc.ControlProblem(J, (fc.Dt(y) + y - u) * v * dx, state=y, control=u, **keywords)
    return SimpleNamespace(problem=problem, y=y, u=u, t=t, mesh=mesh, V=V)


def horizon(case, dt=0.4, **keywords):
    return fc.Horizon(case.problem, case.t, dt, END, **keywords)


def solve(horizon, method="auto", **keywords):
    return fc.solve(horizon, method, verbose=False, **keywords)


class Reference:
    """The same steps for numbers. The unknowns are u at the start, and at each step."""

    times = np.array([0.0, 0.4, 0.8, 1.2, 1.4])

    def __init__(self, scheme="bdf2", smooth=0.0):
        self.smooth = smooth
        self.D = np.zeros((4, 5))  # the slope of the polynomial through the last two or three values
        for n in range(1, 5):
            first = max(n - (2 if scheme == "bdf2" else 1), 0)
            nodes = self.times[first : n + 1] - self.times[n]
            self.D[n - 1, first : n + 1] = np.linalg.inv(np.vander(nodes, increasing=True))[1]
        self.weights = np.linalg.inv(self.D[:, 1:])[-1]  # q' = f from q = 0 ends at weights @ f

    def state(self, u):
        return np.linalg.solve(self.D[:, 1:] + np.eye(4), u[1:])

    def total(self, values):
        return LENGTH * self.weights @ values

    def cost(self, u):
        misfit = self.state(u) - 1 - self.times[1:]
        return self.total(misfit**2 + PRICE * u[1:] ** 2 + self.smooth * (self.D @ u) ** 2) / 2

    def optimum(self, zero=(), at_most_zero=(), bounds=None):
        constraints = [{"type": "eq", "fun": g} for g in zero]
        constraints += [{"type": "ineq", "fun": lambda u, g=g: -g(u)} for g in at_most_zero]
        found = minimize(
            self.cost, np.ones(5), method="SLSQP", jac="3-point", constraints=constraints, bounds=bounds, tol=1e-14
        )
        return found.x, found.fun


def means(result, unit=1.0):
    """Of the control, at the start and at each step."""
    controls = [result.at(time).controls[0] for time in (0, *result.times)]
    return np.array([assemble(u * dx(u.function_space().mesh())) for u in controls]) / LENGTH / unit


def price_of(optimum, bound, step=1e-4):
    """How fast the optimal cost falls as a bound grows."""
    return (optimum(bound - step)[1] - optimum(bound + step)[1]) / (2 * step)


def with_equalities(reference, final, total):
    return reference.optimum(
        zero=[lambda u: LENGTH * reference.state(u)[-1] - final, lambda u: reference.total(u[1:]) - total]
    )


def equalities(case, final, total, **keywords):
    conditions = {"final_constraints": (case.y - final / LENGTH) * dx}
    return horizon(case, **conditions, total_constraints=eq(fc.integral(case.u * dx), total), **keywords)


@pytest.mark.parametrize("method", ["direct", "sweep", "schur", "reduced", "feasible"])
@pytest.mark.parametrize("unit", [1.0, 1e-5])
def test_final_and_total_constraints_by_each_method(method, unit):
    reference = Reference()
    u, cost = with_equalities(reference, 1.0, 3.0)
    result = solve(equalities(tank(unit=unit), Constant(unit), Constant(3 * unit)), method)
    assert result.method == method and result.multipliers == []
    assert means(result, unit)[1:] == pytest.approx(u[1:], abs=1e-5)
    assert result.objective / unit**2 == pytest.approx(cost, rel=1e-7)
    final = price_of(lambda bound: with_equalities(reference, bound, 3.0), 1.0)
    total = price_of(lambda bound: with_equalities(reference, 1.0, bound), 3.0)
    assert result.final_multipliers == pytest.approx([final * unit], rel=1e-5)
    assert result.total_multipliers == pytest.approx([total * unit], rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_a_budget_and_a_final_cap_with_bounds_and_again():
    reference = Reference("euler")

    def optimum(budget, cap):
        conditions = [lambda u: reference.total(u[1:] ** 2) - budget, lambda u: reference.state(u)[-1] - cap]
        return reference.optimum(at_most_zero=conditions, bounds=[(0.1, 2.0)] * 5)

    case = tank(bounds=(0.1, 2.0))
    budget, cap = Constant(3.0), Constant(0.55)
    whole = horizon(
        case,
        scheme="euler",
        total_inequalities=le(fc.integral(case.u**2 * dx), budget),
        final_inequalities=[le(case.y, cap), (case.y - 9) * dx],
        quantities={"effort": case.u**2 * dx},
    )
    solver = fc.ControlSolver(whole, verbose=False)
    result = solver.solve()
    u, cost = optimum(3.0, 0.55)
    assert means(result)[1:] == pytest.approx(u[1:], abs=1e-5)
    assert result.objective == pytest.approx(cost, rel=1e-6)
    assert result.controls[0].dat.data_ro.tolist() == [0.1] * len(case.u.dat.data_ro)  # exactly at its bound
    assert np.dot(result.weights, result.quantities["effort"]) == pytest.approx(3, rel=1e-6)
    assert max(assemble(result.at(time).state * dx) / LENGTH for time in result.times) > 0.57  # the cap is final

    price = price_of(lambda bound: optimum(bound, 0.55), 3.0)
    density, idle = result.final_inequality_multipliers
    assert price > 0.01 and result.total_inequality_multipliers == pytest.approx([price], rel=1e-4)
    assert assemble(density * dx) == pytest.approx(price_of(lambda bound: optimum(3.0, bound), 0.55), rel=1e-4)
    assert abs(idle) < 1e-6 and result.inequality_multipliers == []
    assert json.loads(json.dumps(result.to_dict()))["final_inequality_multipliers"][0] is None
    assert solver.sensitivity(budget).objective == pytest.approx(-price, rel=1e-4)
    assert fc.simulate(whole, verbose=False).objective == pytest.approx(cost, rel=1e-6)

    budget.assign(100.0)
    again = solver.solve()
    assert again.objective == pytest.approx(optimum(100.0, 0.55)[1], rel=1e-6)
    assert again.total_inequality_multipliers == pytest.approx([0], abs=1e-6)


def test_a_sensitivity_holds_a_control_that_the_barrier_has_left_beside_its_bound(monkeypatch):
    monkeypatch.setattr("fem_control.optimise.feasible.cross_over", lambda *arguments: None)
    case, budget = tank(bounds=(0.1, 2.0)), Constant(3.0)
    whole = horizon(
        case,
        scheme="euler",
        total_inequalities=le(fc.integral(case.u**2 * dx), budget),
        final_inequalities=[le(case.y, Constant(0.55)), (case.y - 9) * dx],
    )
    solver = fc.ControlSolver(whole, verbose=False)
    (price,) = solver.solve().total_inequality_multipliers
    assert solver.sensitivity(budget).objective == pytest.approx(-price, rel=1e-4)


def test_the_sensitivity_of_a_multiplier_and_a_checkpoint(tmp_path):
    reference = Reference()
    total = Constant(3.0)
    whole = equalities(tank(), Constant(1.0), total)
    solver = fc.ControlSolver(whole, verbose=False)
    first = solver.solve()
    below, middle, above = (with_equalities(reference, 1.0, bound)[1] for bound in (2.0, 3.0, 4.0))
    assert solver.sensitivity(total).total_multipliers == pytest.approx([2 * middle - below - above], rel=1e-6)

    path = tmp_path / "run.h5"
    fc.solve_with_checkpoint(whole, path, verbose=False)
    resumed = fc.solve_with_checkpoint(equalities(tank(), Constant(1.0), Constant(3.0)), path, verbose=False)
    assert resumed.history[0]["objective"] == pytest.approx(first.objective, rel=1e-10)
    assert resumed.total_multipliers == pytest.approx(first.total_multipliers)
    with pytest.raises(fc.ProblemError, match="total constraints"):
        fc.solve_with_checkpoint(equalities(tank(), Constant(1.0), Constant(4.0)), path, verbose=False)


def test_both_approaches_converge_to_one_multiplier():
    def gaps(dt):
        results = [solve(equalities(tank(), Constant(1.0), Constant(3.0), dt=dt), approach=a) for a in ("dto", "otd")]
        discrete, continuous = (np.array([r.objective, *r.final_multipliers, *r.total_multipliers]) for r in results)
        return np.abs(continuous / discrete - 1)

    coarse, fine = gaps(0.05), gaps(0.025)
    assert (fine > 1e-9).all() and (fine < 4e-2).all()
    assert (fine < coarse / 3).all()  # second order


def test_coarser_levels_give_the_guess(monkeypatch):
    monkeypatch.setattr("fem_control.methods.horizon.SMALL", 0)
    case = tank(MeshHierarchy(IntervalMesh(2, LENGTH), 2)[-1], smooth=0.01, bounds=(0.1, 2.0))
    cap = Function(case.V).assign(0.55)
    whole = horizon(
        case,
        dt=0.08,
        free_start=case.u,
        total_inequalities=le(fc.integral(case.u**2 * dx), 3),
        final_inequalities=[le(case.y, cap), (case.y - 2 * cap) * dx],
    )
    result = solve(whole)
    assert len({row["level"] for row in result.history}) == 3
    case.u.assign(0)
    alone = solve(whole, solver_parameters={"multilevel_sequencing": False})
    assert result.objective == pytest.approx(alone.objective, rel=1e-7)
    assert result.newton_iterations < alone.newton_iterations


@pytest.mark.parallel([1, 2])
def test_a_free_start():
    reference = Reference(smooth=0.05)
    u, cost = reference.optimum()
    case = tank(smooth=0.05)
    whole = horizon(case, free_start=case.u)
    for method in ("direct", "reduced", "sweep", "schur"):
        case.u.assign(0)
        result = solve(whole, method)
        assert means(result) == pytest.approx(u, abs=1e-5)
        assert result.objective == pytest.approx(cost, rel=1e-8)
    replayed = fc.simulate(whole, verbose=False)
    assert replayed.objective == pytest.approx(cost, rel=1e-8)
    case.u.assign(1.5)
    assert fc.simulate(whole, verbose=False).objective == pytest.approx(reference.cost(np.full(5, 1.5)))


def test_the_free_start_of_a_scalar_has_the_bounds_of_its_own_time():
    reference = Reference(smooth=0.05)

    def optimum(cap):
        return reference.optimum(bounds=[(0, cap + time) for time in reference.times])

    cap = Constant(0.0)
    case = tank(smooth=0.05, real=True, bounds=(0, cap))
    whole = horizon(case, free_start=case.u, update=lambda time: cap.assign(2 + time))
    u, _ = optimum(2.0)
    assert u[0] == pytest.approx(2) and means(solve(whole)) == pytest.approx(u, abs=1e-5)


def test_a_free_start_on_the_boundary_follows_its_bound():
    mesh = IntervalMesh(4, LENGTH)
    V, t, cap = FunctionSpace(mesh, "CG", 1), Constant(0.0), Constant(0.5)
    y, u, v = Function(V), Function(V), TestFunction(V)
    J = (y - 1) ** 2 * dx + (fc.Dt(u) ** 2 + u**2) / 100 * ds(1)
    F = (fc.Dt(y) * v + y.dx(0) * v.dx(0)) * dx - u * v * ds(1)
    problem = fc.ControlProblem(J, F, state=y, control=u, bounds=(None, cap + t / 10))
    solver = fc.ControlSolver(fc.Horizon(problem, t, 0.4, END, free_start=u), verbose=False)
    start = solver.solve().at(0).controls[0]
    assert assemble(start * ds(1)) == pytest.approx(0.5) and assemble(start * ds(2)) == 0
    assert assemble(solver.sensitivity(cap).at(0).controls[0] * ds(1)) == pytest.approx(1)


def test_quantities_hold_the_time_data_and_rates():
    reference = Reference()
    case = tank()
    datum = Function(case.V)
    calls = []

    def update(time):
        calls.append(time)
        datum.assign(time**2)

    quantities = {
        "rate": fc.Dt(case.u + datum) * dx,
        "mean": fc.integral(case.t * case.y * dx) / LENGTH,
        "balance": (fc.Dt(case.y) + case.y - case.u) * dx,
    }
    whole = horizon(case, quantities=quantities, update=update)
    result = solve(whole)
    assert calls == reference.times.tolist()
    u, _ = reference.optimum()
    u[0] = 0
    rates = LENGTH * reference.D @ (u + reference.times**2)
    for found in (result.to_dict()["quantities"], fc.simulate(whole, verbose=False).quantities):
        assert found["rate"] == pytest.approx(rates, rel=1e-5)
        assert found["mean"] == pytest.approx(reference.times[1:] * reference.state(u), rel=1e-5)
        assert found["balance"] == pytest.approx([0] * 4, abs=1e-8)

    case.t.assign(0), case.y.assign(0), case.u.assign(1)
    stepper = fc.TimeStepper(case.problem, case.t, 0.4, simulate=True, quantities=quantities, update=update)
    assert stepper.run(END).quantities["rate"] == pytest.approx(LENGTH * reference.D @ reference.times**2)


def test_what_could_be_read_in_two_ways_is_refused():
    case = tank()
    y, u, effort = case.y, case.u, fc.integral(case.u**2 * dx)
    mistakes = [
        ("constant term", {"total_inequalities": effort - 3}),
        ("constant term", {"total_inequalities": le(2 * (effort - 3), 0)}),
        ("function of an integral", {"total_inequalities": le(sqrt(effort), 3)}),
        ("not fields", {"total_inequalities": le(u, 3)}),
        ("not fields", {"total_inequalities": ge(SpatialCoordinate(case.mesh)[0], effort)}),
        ("changes with time", {"total_inequalities": le(effort, 3), "static": u}),
        (r"eq\(fc.integral", {"total_constraints": le(effort, 3)}),
        (r"eq\(fc.integral", {"total_constraints": effort == 3}),
        ("at every node", {"final_constraints": eq(y, 1)}),
        ("neither the state", {"final_constraints": case.t * dx(case.mesh)}),
        ("test or a trial", {"final_inequalities": y * TestFunction(case.V) * dx}),
        ("nothing depends", {"free_start": u}),
        ("one value", {"free_start": u, "static": u}),
        ("free_start must hold", {"free_start": y}),
        ("0-form", {"quantities": {"y": y}}),
    ]
    for words, keywords in mistakes:
        with pytest.raises(fc.ProblemError, match=words):
            horizon(case, **keywords)
    with pytest.raises(fc.ProblemError, match="bound in total_inequalities changes"):
        solve(horizon(case, total_inequalities=le(effort, 3 * case.t)))
