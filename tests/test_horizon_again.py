"""A horizon that is used again: new data, a new initial state, a replay of its optimum, and its second opinion."""

import numpy as np
import pytest
from common import extremes
from firedrake import Constant, Function, FunctionSpace, TestFunction, UnitIntervalMesh, dx

import fem_control as fc


def drift(dt=0.25, twin_in=None, update=None, **keywords):
    """y' = u, the same everywhere, with J = u²/2 + (y(1) - 3)²/2. So u = (3 - y(0))/2, and J = u²."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    y, u, v, t = Function(V), Function(V), TestFunction(V), Constant(0.0)
    twin = Function(V, val=u.dat.data_with_halos)  # data, for all that the library can tell
    a, b, c = (twin if twin_in == place else Function(V) for place in ("J", "equations", "cost"))
    F = (fc.Dt(y) - u - b) * v * dx
    upper = keywords.pop("upper", None)
    problem = fc.ControlProblem((u - a) ** 2 / 2 * dx, F, state=y, control=u, bounds=upper and (None, upper(t)))
    given = update and (lambda time: update(time, y, u))
    horizon = fc.Horizon(problem, t, dt, 1, scheme="euler", final=(y - 3 - c) ** 2 / 2 * dx, update=given)
    return horizon, y, u, t


def optimum(horizon, **parameters):
    return fc.solve(horizon, solver_parameters=parameters, verbose=False).objective


def simulated(horizon):
    return fc.simulate(horizon, verbose=False).objective


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
def test_every_method_solves_again_from_a_new_initial_state():
    for method in ("direct", "sweep", "schur", "reduced", "feasible"):
        horizon, y, _, t = drift()
        solver = fc.ControlSolver(horizon, method, verbose=False)
        assert [solver.solve().objective for _ in range(2)] == pytest.approx([2.25] * 2)
        y.assign(1)
        assert solver.solve().objective == pytest.approx(1)
        t.assign(0)  # alone, this does not make the last step the start
        assert solver.solve().objective == pytest.approx(1)
        y.assign(-1e6)
        assert solver.solve().objective == pytest.approx((3 + 1e6) ** 2 / 4)


def test_two_horizons_of_one_problem_keep_their_own_starts():
    first, y, _, t = drift()
    y.assign(1)
    second = fc.Horizon(first.problem, t, 0.25, 1, scheme="euler", final=first.costs[1])
    assert [optimum(each) for each in (first, second, first, second)] == pytest.approx([2.25, 1, 2.25, 1])


def test_the_last_step_of_a_stepper_is_no_start():
    horizon, _, u, t = drift()
    u.assign(1)
    fc.TimeStepper(horizon.problem, t, 0.25, simulate=True, verbose=False).run(0.5)
    assert optimum(horizon) == pytest.approx(2.25)


def test_a_state_at_another_time_is_no_start():
    horizon, y, _, t = drift()
    t.assign(0.5)
    y.assign(1)
    with pytest.raises(fc.ProblemError, match="starts at t = 0"):
        optimum(horizon)
    t.assign(0)
    assert optimum(horizon) == pytest.approx(1)


def test_update_sets_the_initial_state():
    horizon, *_ = drift(update=lambda time, y, u: time or y.assign(1))
    assert [simulated(horizon), optimum(horizon), simulated(horizon)] == pytest.approx([2, 1, 1])


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
def test_a_simulation_replays_the_optimum_until_the_control_is_set():
    horizon, y, u, _ = drift(upper=lambda t: 1 - t)
    steps = np.array([0.75, 0.5, 0.25, 0])
    best = np.mean(steps**2) / 2 + (steps.mean() - 3) ** 2 / 2
    assert [optimum(horizon), simulated(horizon), simulated(horizon)] == pytest.approx([best] * 3)
    fc.compare_approaches(horizon)
    assert simulated(horizon) == pytest.approx(best)
    y.assign(3)
    assert simulated(horizon) == pytest.approx(np.mean(steps**2) / 2 + steps.mean() ** 2 / 2)
    y.assign(0)
    for value in (0, 2):  # the first is what the last step has left
        optimum(horizon)
        assert extremes(u) == (0, 0)
        u.assign(value)
        assert simulated(horizon) == pytest.approx(value**2 / 2 + (value - 3) ** 2 / 2)


def test_a_step_that_changes_is_refused():
    dt = Constant(0.25)
    horizon, y, _, t = drift(dt, update=lambda time, y, u: dt.assign(0.25 if time < 0.4 else 0.125))
    for run in (optimum, simulated):
        with pytest.raises(fc.ProblemError, match="dt has changed from 0.25 to 0.125 by t = 0.5"):
            run(horizon)
        assert float(t) == 0 and extremes(y) == (0, 0)


@pytest.mark.parametrize("place", ["J", "equations", "cost"])
def test_the_second_opinion_sees_a_hidden_dependence(place):
    horizon, y, u, _ = drift(twin_in=place)
    with pytest.raises(fc.ProblemError, match=f"second opinion disagrees.*{place}"):
        optimum(horizon)
    assert extremes(y) == extremes(u) == (0, 0)
    assert optimum(horizon, second_opinion=False) == pytest.approx(2.25)
