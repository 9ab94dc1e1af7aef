"""Horizons that recompute their states, against dense normal equations and against the same horizon held in memory."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
from common import distance
from firedrake import (
    COMM_SELF,
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TrialFunction,
    UnitIntervalMesh,
    assemble,
    ds,
    dx,
    exp,
    pi,
    sin,
)

import fem_control as fc
from fem_control.linalg import room
from fem_control.recomputing import timetable
from fem_control.recomputing.checkpointing import Storage, backwards

CELLS = 20
RADAU = SimpleNamespace(A=[[5 / 12, -1 / 12], [3 / 4, 1 / 4]], b=[3 / 4, 1 / 4], c=[1 / 3, 1])


def optimum(horizon, method="recompute", **parameters):
    return fc.solve(horizon, method, solver_parameters=parameters, verbose=False)


@pytest.mark.parametrize("steps", [1, 2, 7, 100, 2000])
@pytest.mark.parametrize("share", [0.0, 0.5, 1.0])
def test_every_step_comes_back_from_the_checkpoints(steps, share):
    """For the recurrence xₙ = xₙ₋₁ + n, which sums the numbers."""
    storage = Storage.within(steps, share * Storage.ample(steps).size)
    computed = []

    def advance(n, past):
        computed.append(n)
        return n + (past[0] if past else 0)

    found = list(backwards(range(steps), (), advance, storage))
    assert found == [(n, tuple(k * (k + 1) // 2 for k in range(n, max(n - 3, -1), -1))) for n in range(steps)[::-1]]
    assert len(computed) <= steps * {1.0: 2, 0.5: 3, 0.0: 5}[share]


def cooling(steps, cells=CELLS, size=1.0, **keywords):
    """The initial state of y' = y''/20, from its final one. ``size`` is the unit of the state."""
    mesh = UnitIntervalMesh(cells)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    data = Function(V).interpolate(size * SpatialCoordinate(mesh)[0] ** 2)
    problem = fc.ControlProblem(0, (fc.Dt(y) * v + y.dx(0) * v.dx(0) / 20) * dx, state=y, control=u, **keywords)
    final = ((y - data) ** 2 + Constant(1e-2) * u**2) / 2 * dx
    return fc.Horizon(problem, Constant(0.0), 1 / steps, 1.0, static=u, initial=u, final=final), data


def dense_cooling(steps):
    """The least J, by the normal equations; and the integral of the state squared at t = 1/2."""
    mesh = UnitIntervalMesh(CELLS, comm=COMM_SELF)
    V = FunctionSpace(mesh, "CG", 1)
    w, v = TrialFunction(V), TestFunction(V)
    M, K = (assemble(a).M.values for a in (w * v * dx, w.dx(0) * v.dx(0) * dx))
    S = [np.eye(CELLS + 1)] * 2
    for n in range(steps):
        a = (1.5, -2, 0.5) if n else (1, -1, 0)
        S.append(np.linalg.solve(a[0] * M + K / 20 / steps, -M @ (a[1] * S[-1] + a[2] * S[-2])))
    G, data = S[-1], mesh.coordinates.dat.data_ro**2
    u = np.linalg.solve(G.T @ M @ G + 1e-2 * M, G.T @ M @ data)
    middle = S[1 + steps // 2] @ u
    return ((G @ u - data) @ M @ (G @ u - data) + 1e-2 * u @ M @ u) / 2, middle @ M @ middle


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("size, memory", [(1.0, 0), (1e-7, 4e-3), (1e7, None)])
def test_an_initial_state_is_recovered_in_any_memory_and_any_units(size, memory):
    horizon, data = cooling(40, size=size)
    horizon.problem.control.assign(1e3 * size)
    method, parameters = ("recompute", {}) if memory is None else ("auto", {"horizon_memory": memory})
    solver = fc.ControlSolver(horizon, method, solver_parameters=parameters, verbose=False)
    first = solver.solve()
    assert first.method == "recompute" and first.minimum and first.unknowns == CELLS + 1
    assert first.newton_iterations <= 6 and float(horizon.t) == 1

    data.assign(2 * data)
    second = solver.solve()
    objective, middle = dense_cooling(40)
    # The first result still recomputes its own steps, and leaves the user's data alone.
    for result, factor in ((first, size**2), (second, 4 * size**2)):
        assert result.objective == pytest.approx(factor * objective, rel=1e-9)
        assert assemble(result.at(0.5).state ** 2 * dx) == pytest.approx(factor * middle, rel=1e-7)
    assert solver.solve().newton_iterations <= 1


def test_a_horizon_that_does_not_fit_needs_no_option(monkeypatch):
    horizon, _ = cooling(40)
    monkeypatch.setattr(room, "memory", lambda comm: 3e5)
    solver = fc.ControlSolver(horizon, verbose=False)
    assert solver.solve().objective == pytest.approx(dense_cooling(40)[0], rel=1e-9)
    assert "would take" in str(solver.plan)
    with pytest.raises(fc.ProblemError, match="GB of memory"):
        fc.ControlSolver(horizon, "direct")


def furnace(steps=12, cells=CELLS, stateful=False, scheme="bdf2", **keywords):
    """A nonlinear equation, with a bounded power in time, a static conductivity and a nonlinear initial state.

    It has a source from ``update``, a boundary value that changes, and readings.
    """
    mesh = UnitIntervalMesh(cells)
    V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
    (x,), t = SpatialCoordinate(mesh), Constant(0.0)
    y, m, f, v = Function(V), Function(V), Function(V), TestFunction(V)
    power, k = Function(R), Function(R)
    nodes = Function(V).interpolate(x).dat.data_ro
    most, calls = Constant(0.0), []

    def update(time):
        calls.append(time)
        most.assign(time / 4 - 0.3)
        f.dat.data[:] = np.sin(5 * time + nodes) + stateful * len(calls) / 100

    F = (fc.Dt(y) * v + exp(k) / 5 * y.dx(0) * v.dx(0) + (y**3 - f - power * x) * v) * dx
    J = ((y - t) ** 2 + 0.1 * power**2 + 1e-3 * fc.Dt(power) ** 2) * dx
    bounds = [(None, most), (-1, 1), (-0.05, None)]
    problem = fc.ControlProblem(J, F, state=y, control=[power, k, m], bounds=bounds, bcs=DirichletBC(V, sin(t), 1))
    readings = {time: (y - Constant(time) * x) ** 2 * dx for time in (0.25, 0.5)}
    final = (0.1 * m**2 + 0.1 * k**2) * dx
    keywords |= {"static": [k, m], "initial": m + m**2 / 3, "at": readings, "final": final, "update": update}
    horizon = fc.Horizon(problem, t, 1 / steps, 1.0, scheme=scheme, **keywords)
    return SimpleNamespace(horizon=horizon, y=y, f=f, t=t, power=power, calls=calls, nodes=nodes)


def same_steps(ours, theirs, times):
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
    for time in times:
        one, other = ours.at(time), theirs.at(time)
        pairs = [(one.state, other.state), *zip(one.controls, other.controls, strict=True)]
        if other.adjoint is not None:
            pairs.append((one.adjoint, other.adjoint))
            pairs += [pair for pair in zip(one.bound_multipliers, other.bound_multipliers, strict=True) if pair[1]]
        for a, b in pairs:
            assert np.allclose(a.dat.data_ro, b.dat.data_ro, rtol=1e-4, atol=1e-6), (time, b.name())


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
def test_every_kind_of_datum_and_control_gives_the_optimum_of_the_whole(monkeypatch):
    monkeypatch.setattr(timetable, "NEGLIGIBLE", 0)
    monkeypatch.setattr(timetable, "SMALL", 2)
    held = optimum(furnace(cells=6).horizon, "direct")
    case = furnace(cells=6)
    result = optimum(case.horizon, horizon_memory=0)
    assert len(case.calls) > 100, "the source is too large to record"
    assert result.newton_iterations <= held.newton_iterations + 4
    same_steps(result, held, [0.5, 0, 1, 1 / 12, 0.75])
    assert result.to_dict()["objectives"] == pytest.approx(held.to_dict()["objectives"], rel=1e-5)
    assert float(case.t) == 1 and np.array_equal(case.f.dat.data_ro, np.sin(5 + case.nodes))
    assert distance(case.y, result.state) == 0
    assert fc.simulate(case.horizon, verbose=False).objective == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.parallel([1, 2])
def test_the_hessian_is_the_derivative_of_the_gradient():
    solver = fc.ControlSolver(furnace().horizon, "recompute", verbose=False)
    discretisation = solver.discretisation
    discretisation.read_data()
    system = discretisation.system
    comm = system.layout.comm
    z, direction = np.random.default_rng(comm.rank).uniform(-0.5, 0.5, (2, system.layout.size))
    ahead, behind = (system.evaluate(z + step * direction) for step in (1e-4, -1e-4))
    slope = comm.allreduce(system.evaluate(z).gradient @ direction)
    assert slope == pytest.approx((ahead.objective - behind.objective) / 2e-4, rel=1e-6)
    product = system.linearise(z).apply(direction)
    assert np.allclose(product, (ahead.gradient - behind.gradient) / 2e-4, rtol=1e-6, atol=1e-10)


def test_a_checkpoint_has_the_controls_alone(tmp_path):
    first, again = (fc.solve_with_checkpoint(furnace(4, 6).horizon, tmp_path / "run.h5", "recompute") for _ in range(2))
    assert again.objective == pytest.approx(first.objective, rel=1e-9)
    assert again.history[0]["objective"] == pytest.approx(first.objective, rel=1e-9)
    assert again.newton_iterations < first.newton_iterations
    with pytest.raises(fc.ProblemError, match="run.h5"):
        fc.solve_with_checkpoint(furnace(4, 6).horizon, tmp_path / "run.h5", "direct")


def test_an_update_that_cannot_be_repeated_is_refused(monkeypatch):
    monkeypatch.setattr(timetable, "NEGLIGIBLE", 0)
    case = furnace(stateful=True)
    with pytest.raises(fc.ProblemError, match="same values whenever"):
        optimum(case.horizon)
    assert float(case.t) == 0


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_a_rate_is_fitted_to_readings_without_regularisation(noise):
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 1)
    y, v, rate = Function(V).assign(1), TestFunction(V), Function(FunctionSpace(mesh, "R", 0)).assign(20)
    problem = fc.ControlProblem(0, (fc.Dt(y) + rate * y) * v * dx, state=y, control=rate)
    # Backward Euler's own solution for a rate of two. The error has no mean, so it leaves the best fit as it is.
    error = Constant(noise) * (SpatialCoordinate(mesh)[0] - 0.5)
    readings = {n / 20: (y - Constant(1.1**-n) - error) ** 2 * dx for n in (4, 10, 20)}
    result = optimum(fc.Horizon(problem, Constant(0.0), 0.05, 1.0, scheme="euler", at=readings, static=rate))
    assert float(rate) == pytest.approx(2, rel=1e-7) and result.newton_iterations <= 15


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_a_prior_a_final_constraint_and_quantities():
    def posed():
        mesh = UnitIntervalMesh(6)
        V = FunctionSpace(mesh, "CG", 1)
        y, m, v = Function(V), Function(V), TestFunction(V)
        problem = fc.ControlProblem(0, (fc.Dt(y) * v + y.dx(0) * v.dx(0)) * dx, state=y, control=m)
        final = 500 * (y - sin(pi * SpatialCoordinate(mesh)[0] / 2)) ** 2 * dx
        keywords = {"final_constraints": (y - 0.5) * dx, "quantities": {"rate": fc.Dt(y) ** 2 * dx}}
        horizon = fc.Horizon(problem, Constant(0.0), 0.01, 0.12, static=m, initial=m, final=final, **keywords)
        return fc.MaternPrior(m, variance=1, length=1).added_to(horizon)

    result, held = optimum(posed()), optimum(posed(), "direct")
    assert result.objective == pytest.approx(held.objective, rel=1e-8)
    assert result.final_multipliers == pytest.approx(held.final_multipliers, rel=1e-5)
    assert result.quantities["rate"] == pytest.approx(held.quantities["rate"], rel=1e-5)
    for time in (0, 0.05):
        for ours, theirs in zip(result.at(time).state.dat, held.at(time).state.dat, strict=True):
            assert np.allclose(ours.data_ro, theirs.data_ro, atol=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["midpoint", RADAU], ids=["midpoint", "Radau"])
def test_a_wave_with_readings_between_the_steps(scheme, monkeypatch):
    """Its speed is a static control, and its force at one end a function of time. The other end moves."""
    monkeypatch.setattr(timetable, "NEGLIGIBLE", 0)
    monkeypatch.setattr(timetable, "SMALL", 0)

    def posed():
        mesh = UnitIntervalMesh(2)
        V, R, t = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), Constant(0.0)
        y, v, speed, force = Function(V), TestFunction(V), Function(R).assign(1), Function(R)
        F = (fc.Dt(y, 2) * v + speed * y.dx(0) * v.dx(0)) * dx - force * v * ds(2)
        J = (force**2 + (speed - 1) ** 2) / 10 * dx
        problem = fc.ControlProblem(J, F, state=y, control=[speed, force], bcs=DirichletBC(V, t**2, 1))
        readings = {time: (y - Constant(time)) ** 2 * dx for time in (0.33, 0.71)}
        keywords = {"static": speed, "at": readings, "quantities": {"motion": fc.Dt(y) ** 2 * dx}}
        return fc.Horizon(problem, t, [0.02] * 10 + [0.04] * 20, scheme=scheme, **keywords)

    horizon = posed()
    result, held = optimum(horizon), optimum(posed(), "direct")
    same_steps(result, held, [0.33, 0.6, 0.01, 1])
    assert result.quantities["motion"] == pytest.approx(held.quantities["motion"], rel=1e-5)
    assert fc.simulate(horizon, verbose=False).objective == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.slow
def test_a_saddle_is_left_and_a_blow_up_is_reported():
    mesh = UnitIntervalMesh(2)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    growth = Constant(0.0)
    problem = fc.ControlProblem(0, (fc.Dt(y) - growth * y**2) * v * dx, state=y, control=u)
    horizon = fc.Horizon(problem, Constant(0.0), 0.1, 1.0, static=u, initial=u, final=(y**2 - 1) ** 2 * dx)
    solver = fc.ControlSolver(horizon, "recompute", verbose=False)
    result = solver.solve()
    assert result.minimum and result.objective < 0.6
    growth.assign(1)
    u.assign(2)
    with pytest.raises(fc.ConvergenceError, match="could not be solved in the step to t = 0.[345]"):
        solver.solve()


def test_what_cannot_be_recomputed_is_refused_by_name():
    horizon, _ = cooling(8)
    problem = horizon.problem
    with pytest.raises(fc.ProblemError, match="space and time"):
        optimum(fc.Horizon(problem, horizon.t, 0.125, 1.0, final=(problem.state - problem.control) ** 2 * dx))
    with pytest.raises(fc.ProblemError, match="state_bounds"):
        optimum(cooling(8, state_bounds=(0, None))[0])
    y, u = problem.state, problem.control
    tied = fc.ControlProblem(y**2 * dx, problem.F, state=y, control=u, constraints=(y - 1) * dx)
    with pytest.raises(fc.ProblemError, match="constraint of its own"):
        optimum(fc.Horizon(tied, horizon.t, 0.125, 1.0, static=u, initial=u))
    with pytest.raises(fc.ProblemError, match="otd"):
        fc.solve(horizon, "recompute", approach="otd")
    with pytest.raises(fc.ProblemError, match="Leave the option pc_type out"):
        optimum(horizon, pc_type="lu")
    with pytest.raises(fc.ProblemError, match="horizon_memory is -1"):
        optimum(horizon, horizon_memory=-1)
    solver = fc.ControlSolver(horizon, "recompute", verbose=False)
    solver.solve()
    with pytest.raises(fc.ProblemError, match="posterior needs all the steps"):
        solver.posterior()


def test_memory_grows_far_less_than_the_trajectory():
    """With a source that ``update`` sets in every step, and so with a record that would be a trajectory too."""
    V = FunctionSpace(UnitIntervalMesh(8000), "CG", 1)
    y, u, f, v = Function(V), Function(V), Function(V), TestFunction(V)
    problem = fc.ControlProblem(0, (fc.Dt(y) + y - f) * v * dx, state=y, control=u)

    def update(time):
        f.dat.data[:] = time

    def peak(steps):
        horizon = fc.Horizon(problem, Constant(0.0), 1, steps, static=u, initial=u, final=y**2 * dx, update=update)
        discretisation = fc.ControlSolver(horizon, "recompute", verbose=False).discretisation
        tracemalloc.start()
        try:
            discretisation.read_data()
            discretisation.system.evaluate(discretisation.first_guess(True))
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(4)  # compiles
    assert peak(400) - peak(100) < 0.25 * 8 * 8000 * 300
