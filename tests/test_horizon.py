"""Control over a whole horizon, against pyadjoint's tape, closed forms and a reference from SciPy."""

import json
import re
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from common import distance, extremes, recording
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    UnitSquareMesh,
    VertexOnlyMesh,
    assemble,
    cos,
    ds,
    dx,
    errornorm,
    exp,
    grad,
    inner,
    interpolate,
    pi,
    sin,
    solve,
    split,
)
from firedrake.adjoint import Control, ReducedFunctional

import fem_control as fc
from fem_control.cases.unsteady import flow_matching
from fem_control.cli import main


def optimum(horizon, method="auto", approach="dto", **parameters):
    return fc.solve(horizon, method, approach=approach, solver_parameters=parameters, verbose=False)


def heat(mesh, beta=1e-5, wind=(0, 0), diffusion=1, cubic=False, **keywords):
    """The problem of cashocs's demo, with its time and its ``update``."""
    V, x, t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0.0)
    y, u, d, v = Function(V), Function(V), Function(V), TestFunction(V)
    target = exp(-20 * ((x[0] - 0.5 - cos(2 * pi * t) / 4) ** 2 + (x[1] - 0.5 - sin(2 * pi * t) / 4) ** 2))
    F = (fc.Dt(y) * v + Constant(diffusion) * inner(grad(y), grad(v)) + inner(Constant(wind), grad(y)) * v - u * v) * dx
    F += 50 * y**3 * v * dx if cubic else 0
    J = 0.5 * (y - d) ** 2 * dx + Constant(beta) / 2 * u**2 * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), **keywords)
    return problem, t, lambda time: d.interpolate(target)


def over(unsteady, steps, **keywords):
    problem, t, update = unsteady
    return fc.Horizon(problem, t, 1 / steps, 1.0, update=update, **keywords)


@pytest.mark.parallel([1, 2, 3])
# CG meets the other ranks thousands of times, which takes minutes where three share two cores.
@pytest.mark.parametrize("method", ["direct", "sweep", pytest.param("reduced", marks=pytest.mark.slow(nprocs=3))])
def test_heat_has_the_reference_optimum_by_every_method(method):
    horizon = over(heat(UnitSquareMesh(20, 20)), 10, scheme="euler")
    result, problem = optimum(horizon, method), horizon.problem
    assert result.objective == pytest.approx(1.52084088e-3, rel=1e-8)
    assert result.times == [n / 10 for n in range(1, 11)] and float(horizon.t) == 1
    assert distance(problem.state, result.at(1).state) + distance(problem.control, result.controls[0]) < 1e-14
    # βu = λ, at every step.
    step = result.at(0.3)
    assert errornorm(1e-5 * step.controls[0], step.adjoint) < 1e-6 * errornorm(0 * step.adjoint, step.adjoint)


def every_kind(mesh):
    """A force, a flux, a boundary value, a function of time, a conductivity and the initial state are controls."""
    V, R, x, t = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh), Constant(0.0)
    v, P = TestFunction(V), FunctionSpace(VertexOnlyMesh(mesh, [(0.31, 0.42), (0.77, 0.63)]), "DG", 0)
    data = {time: Function(P).assign(time) for time in (0.2, 0.4)}

    def running(y, u, g, w, a, da, k, t):
        costs = (y - sin(3 * t + x[0])) ** 2 + 0.01 * u**2 + 0.1 * (a**2 + 0.1 * da**2) + 0.1 * k**2
        return costs * dx + 0.1 * g**2 * ds(2) + 0.1 * w**2 * ds(3)

    def residual(y, dy, u, g, a, k):
        return (dy * v + exp(k) / 5 * inner(grad(y), grad(v)) + (y**3 - u - a * x[1]) * v) * dx - g * v * ds(2)

    return SimpleNamespace(
        V=V,
        R=R,
        t=t,
        running=running,
        residual=residual,
        bcs=lambda w, t: [DirichletBC(V, w, 3), DirichletBC(V, t, 4)],
        initial=lambda m, k: m + 0.3 * m**2 + k * x[0],
        final=lambda y, m: (y - x[1]) ** 2 * dx + 0.1 * m**2 * dx,
        measured=lambda y, time: (y - data[time]) ** 2 * dx(P.mesh()),
        P=P,
    )


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.slow(nprocs=3)
def test_every_kind_of_control_is_stationary_for_the_tape():
    s = every_kind(UnitSquareMesh(5, 4))
    y, u, g, w, m, a, k = *(Function(s.V) for _ in range(5)), Function(s.R), Function(s.R)
    J, F = s.running(y, u, g, w, a, fc.Dt(a), k, s.t), s.residual(y, fc.Dt(y), u, g, a, k)
    problem = fc.ControlProblem(J, F, state=y, control=[u, g, w, a, k, m], bcs=s.bcs(w, s.t))
    at = {time: s.measured(interpolate(y, s.P), time) for time in (0.2, 0.4)}
    horizon = fc.Horizon(problem, s.t, 0.2, 0.7, final=s.final(y, m), at=at, static=[k, m], initial=s.initial(m, k))
    result = optimum(horizon)
    assert result.times == [0.2, 0.4, 0.6, 0.7] and len(horizon.step.costs) == 2
    for method, parameters in (("direct", {}), ("sweep", {}), ("schur", {"ksp_gmres_restart": 60})):
        for control in problem.controls:
            control.assign(0)
        other = optimum(horizon, method, snes_path="full", **parameters)
        assert other.objective == pytest.approx(result.objective, rel=1e-9) and other.newton_iterations <= 9

    # Euler, BDF2 twice, and BDF2 for a step of half the length; and the quadrature that these make of q' = J.
    rows = np.array([[5, -5, 0], [7.5, -10, 2.5], [7.5, -10, 2.5], [40 / 3, -15, 5 / 3]])
    weights = np.linalg.inv(sum(np.diag(rows[i:, i], -i) for i in range(3)))[-1]
    assert result.weights == pytest.approx(weights)

    def taped(scale):
        def copy(f):
            return Function(f.function_space()).assign(scale * f)

        steps = [list(map(copy, result.at(time).controls[:4])) for time in result.times]
        k, m = map(copy, result.controls[4:])
        with recording():
            ys, amplitudes, total = [Function(s.V).interpolate(s.initial(m, k))] * 2, [Function(s.R)] * 2, 0
            ys[0], amplitudes[0] = Function(s.V), Function(s.R)
            for time, (u, g, w, a), row, weight in zip(result.times, steps, rows, weights, strict=True):
                ys, amplitudes, t = [*ys, Function(s.V)], [*amplitudes, a], Constant(time)
                dy, da = (sum(Constant(c) * f[-1 - i] for i, c in enumerate(row)) for f in (ys, amplitudes))
                F = s.residual(ys[-1], dy, u, g, a, k)
                solve(F == 0, ys[-1], s.bcs(w, t), solver_parameters={"snes_rtol": 1e-13, "snes_stol": 0})
                total += float(weight) * assemble(s.running(ys[-1], u, g, w, a, da, k, t))
                if time in at:
                    total += assemble(s.measured(assemble(interpolate(ys[-1], s.P)), time))
            total += assemble(s.final(ys[-1], m))
            controls = [*(f for step in steps for f in step), k, m]
            gradient = ReducedFunctional(total, list(map(Control, controls))).derivative()
        return float(total), np.array([max(map(abs, extremes(each))) for each in gradient]), ys

    (objective, slopes, ys), (higher, elsewhere, _) = taped(1.0), taped(0.9)
    assert objective == pytest.approx(result.objective, rel=1e-10) and higher > objective
    assert (slopes < 1e-5 * elsewhere).all()
    assert distance(ys[1], result.at(0).state) < 1e-12 and distance(ys[3], result.at(0.4).state) < 1e-8


def manufactured(steps, scheme):
    """y = cos 2t and λ = u = eᵗ, the same everywhere, so that the mesh makes no error."""
    mesh, t = UnitIntervalMesh(2), Constant(0.0)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, Y, L = Function(V).assign(1), Function(V), TestFunction(V), cos(2 * t), exp(t)
    F = (fc.Dt(y) + y**2 - u + 2 * sin(2 * t) - Y**2 + L) * v * dx + inner(grad(y), grad(v)) * dx
    J = ((y - Y - 2 * Y * L + L) ** 2 + u**2) / 2 * dx
    return fc.Horizon(fc.ControlProblem(J, F, state=y, control=u), t, 1 / steps, 1, scheme=scheme, final=-L * y * dx)


@pytest.mark.parametrize("scheme, order", [("euler", 1), ("bdf2", 2)])
@pytest.mark.parametrize("approach", ["dto", "otd"])
def test_a_manufactured_optimum_converges_in_time(scheme, order, approach):
    s, w = np.polynomial.legendre.leggauss(20)
    s = (s + 1) / 2
    objective = w @ (np.exp(2 * s) * ((1 - 2 * np.cos(2 * s)) ** 2 + 1)) / 4 - np.e * np.cos(2)
    errors = []
    for steps in (64, 128):
        result = optimum(manufactured(steps, scheme), approach=approach)
        times = np.array(result.times)
        y, u = np.transpose([[f.dat.data_ro[0] for f in (m.state, *m.controls)] for m in map(result.at, times)])
        du = abs(u - np.exp(times))
        # The discrete adjoint of BDF2 is of first order in the few steps next to either end.
        inner_steps = slice(steps // 4, -steps // 4) if (scheme, approach) == ("bdf2", "dto") else slice(None)
        errors.append(
            [abs(result.objective - objective), max(abs(y - np.cos(2 * times))), du.mean(), max(du[inner_steps])]
        )
    assert np.log2(np.divide(*errors)) == pytest.approx(order, abs=0.2)


def test_the_two_approaches_meet_as_the_steps_shrink():
    coarse, fine = (fc.compare_approaches(horizon := manufactured(steps, "euler")) for steps in (16, 32))
    assert fine.symmetric == {"dto": True, "otd": False} and fine.control / coarse.control == pytest.approx(
        0.5, abs=0.1
    )
    assert float(horizon.t) == 0 and extremes(horizon.problem.state) == (1, 1)


@pytest.mark.parametrize("beta", [1e-2, 1e-4, 1e-6, 1e-8])
@pytest.mark.parametrize("wind, diffusion", [((0, 0), 1), ((1, 0.5), 0.03)])
def test_the_sweep_takes_few_iterations(beta, wind, diffusion):
    result = optimum(over(heat(UnitSquareMesh(12, 12), beta, wind, diffusion), 64))
    assert result.method == "sweep" and max(result.krylov_iterations) <= 14 and result.newton_iterations <= 2


@pytest.mark.parallel([1, 2])
def test_levels_and_a_lack_of_memory_change_only_the_work():
    mesh = fc.mesh_hierarchy(UnitSquareMesh(10, 10), 1)[-1]
    plain = optimum(over(heat(mesh, 1e-4, cubic=True), 16), multilevel_sequencing=False)
    sequenced = optimum(over(heat(mesh, 1e-4, cubic=True), 16), horizon_memory=0)
    assert {row["level"] for row in sequenced.history} == {0, 1}
    cold, warm = (
        next(row for row in r.history if row["iteration"] == 0 and row["level"] == r.history[-1]["level"])
        for r in (plain, sequenced)
    )
    assert abs(warm["objective"] - plain.objective) < 0.1 * abs(cold["objective"] - plain.objective)
    assert distance(plain.at(0.5).controls[0], sequenced.at(0.5).controls[0]) < 1e-7


def drift(bounds=None, sparsity=None, state_bounds=None, restrictions=lambda y, u: {}, steps=4):
    """y' = u from zero, the same everywhere, with J = u²/2 and a reward of 2 y at t = 1: unrestricted, u = 2."""
    mesh, t = UnitIntervalMesh(3), Constant(0.0)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    given = {"bounds": bounds and bounds(t), "sparsity": sparsity and sparsity(t), "state_bounds": state_bounds}
    problem = fc.ControlProblem(
        u**2 / 2 * dx, (fc.Dt(y) - u) * v * dx, state=y, control=u, **given, **restrictions(y, u)
    )
    return fc.Horizon(problem, t, 1 / steps, 1, scheme="euler", final=-2 * y * dx)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "keywords, controls, multiplier, values",
    [
        ({"bounds": lambda t: (0, 3 * t)}, [0.75, 1.5, 2, 2], lambda m: m.bound_multipliers[0], [1.25, 0.5, 0, 0]),
        ({"sparsity": lambda t: 3 * t}, [1.25, 0.5, 0, 0], lambda m: m.sparsity_multipliers[0], [0.75, 1.5, 2, 2]),
        ({"state_bounds": (None, 0.5)}, [0.5] * 4, lambda m: m.state_bound_multiplier, [0, 0, 0, 6]),
        ({"restrictions": lambda y, u: {"constraints": (u + y - 1) * dx}}, [0.8, 0.64, 0.512, 0.4096], None, None),
        (
            {"restrictions": lambda y, u: {"inequalities": (y - 0.5) * dx}},
            [0.5] * 4,
            lambda m: m.inequality_multipliers[0],
            [0, 0, 0, 6],
        ),
    ],
    ids=["bounds", "sparsity", "state bounds", "constraint", "inequality"],
)
def test_restrictions_hold_at_each_step(keywords, controls, multiplier, values):
    for method in ("auto", "sweep", "reduced"):
        result = optimum(drift(**keywords), method)
        steps = list(map(result.at, result.times))
        assert [extremes(m.controls[0]) for m in steps] == [pytest.approx((u, u), abs=1e-6) for u in controls]
        if multiplier:
            found = [x if isinstance(x, float) else extremes(x)[0] for x in map(multiplier, steps)]
            assert found == pytest.approx(values, abs=1e-5)


@pytest.mark.parallel([1, 2])
def test_a_flow_with_a_null_space_follows_its_own_controls():
    mesh = UnitSquareMesh(5, 5, quadrilateral=True)
    problem, t, _ = flow_matching(mesh, 20, "pressure")
    start = Function(problem.state)
    result = optimum(fc.Horizon(problem, t, 0.1, 0.3))

    def simulated(scale):
        t.assign(0), problem.state.assign(start)
        update = lambda time: problem.control.assign(scale * result.at(time).controls[0])  # noqa: E731
        return fc.simulate(fc.Horizon(problem, t, 0.1, 0.3, update=update), verbose=False)

    below, same, above = map(simulated, (0.99, 1, 1.01))
    assert same.objective == pytest.approx(result.objective, rel=1e-9)
    assert all(distance(same.at(time).state, result.at(time).state) < 1e-7 for time in result.times)
    rise = above.objective + below.objective - 2 * same.objective
    assert abs(above.objective - below.objective) < 0.01 * rise


@pytest.mark.parallel([1, 2])
def test_lookahead_lies_between_the_greedy_steps_and_the_optimum():
    mesh, runs = UnitSquareMesh(6, 6), {}
    best = optimum(over(heat(mesh, 1e-3, diffusion=0.1, cubic=True), 6))
    for count in (1, 2, 6):
        problem, t, update = heat(mesh, 1e-3, diffusion=0.1, cubic=True)
        runs[count] = fc.TimeStepper(problem, t, 1 / 6, lookahead=count, update=update, verbose=False).run(1)
    totals = [np.dot(best.weights, [step["objective"] for step in run.steps]) for run in runs.values()]
    assert totals[0] > 1.001 * totals[1] > 1.001 * totals[2] and totals[2] == pytest.approx(best.objective, rel=1e-9)
    # By Bellman's principle the rest of the first window is optimal, so the warm starts have nothing left to do.
    assert distance(runs[6].state, best.state) < 1e-7 and max(s["newton_iterations"] for s in runs[6].steps[1:]) <= 2


@pytest.mark.parallel([1, 2])
def test_a_run_that_was_cut_short_resumes(tmp_path):
    mesh = UnitSquareMesh(6, 6)
    file = mesh.comm.bcast(tmp_path / "horizon.h5")

    def run(beta=1e-4, **parameters):
        horizon = over(heat(mesh, beta, cubic=True), 4)
        try:
            return fc.solve_with_checkpoint(horizon, file, "direct", solver_parameters=parameters, verbose=False)
        except fc.ConvergenceError as error:
            assert float(horizon.t) == 0 and extremes(horizon.problem.state) == (0, 0)
            return error.result

    whole, first, second = optimum(over(heat(mesh, 1e-4, cubic=True), 4)), run(snes_max_it=1), run()
    assert not first.converged and second.history[0]["objective"] == pytest.approx(first.objective, rel=1e-12)
    assert second.objective == pytest.approx(whole.objective) and second.newton_iterations < whole.newton_iterations
    with pytest.raises(fc.ProblemError, match="objective"):
        run(1e-3)


def test_a_solver_follows_its_data():
    horizon = manufactured(8, "bdf2")
    solver = fc.ControlSolver(horizon, verbose=False)
    first, again = solver.solve(), solver.solve()
    assert again.objective == pytest.approx(first.objective, rel=1e-10) and again.newton_iterations <= 1
    scale, (problem, t, update) = [1], heat(UnitSquareMesh(4, 4))
    solver = fc.ControlSolver(
        over((problem, t, lambda time: (d := update(time)).assign(scale[0] * d)), 4), verbose=False
    )
    first, scale[0] = solver.solve(), 3
    assert solver.solve().objective == pytest.approx(9 * first.objective, rel=1e-10)


def test_the_command_line(tmp_path):
    case = ["flow-matching", "--cells", "5", "--formulation", "pressure", "--reynolds", "20", "--end-time", "0.3"]
    numbers = []
    for more in (["--horizon", "--output", str(tmp_path)], ["--lookahead", "2"], []):
        assert main([*case, *more, "--scheme", "bdf2", "--quiet", "--json", str(tmp_path / "r.json")]) == 0
        numbers.append(json.loads((tmp_path / "r.json").read_text()))
    horizon, *stepped = numbers
    totals = [np.dot(horizon["weights"], [step["objective"] for step in run["steps"]]) for run in stepped]
    assert horizon["objective"] < totals[0] < totals[1] and len(horizon["quantities"]["tracking"]) == 3
    assert re.findall(r'timestep="(.*?)"', (tmp_path / "control.pvd").read_text()) == ["0.1", "0.2", "0.3"]
    assert (tmp_path / "result.png").exists()


def test_the_plot_shows_the_controls_against_time(tmp_path):
    figure = fc.plot(optimum(drift(bounds=lambda t: (0, 3 * t))), tmp_path / "plot.png")
    (axes,) = (axes for axes in figure.axes if (axes.get_title(), axes.get_xlabel()) == ("control", "t"))
    assert axes.lines[0].get_xydata() == pytest.approx(np.array([[0.25, 0.75], [0.5, 1.5], [0.75, 2], [1, 2]]))


@pytest.mark.parametrize(
    "keywords, words",
    [
        (lambda y, u: {"end_time": 0}, "later end time"),
        (lambda y, u: {"dt": -1}, "positive step"),
        (lambda y, u: {"dt": 1e-11}, r"needs [\d,.]+ GB"),
        (lambda y, u: {"scheme": "rk4"}, "Unknown scheme"),
        (lambda y, u: {"final": y}, "0-form"),
        (lambda y, u: {"at": {30: y * dx}}, "the Horizon runs from"),
        (lambda y, u: {"at": [y * dx]}, "dictionary"),
        (lambda y, u: {"static": y}, "problem's controls"),
        (lambda y, u: {"initial": u}, "static="),
        (lambda y, u: {"initial": grad(u), "static": u}, "shape"),
    ],
)
def test_mistakes(keywords, words):
    problem = drift().problem
    with pytest.raises(fc.ProblemError, match=words):
        fc.Horizon(problem, Constant(0.0), **{"dt": 0.25, "end_time": 1} | keywords(problem.state, problem.control))


def test_mistakes_in_a_solve():
    with pytest.raises(fc.ProblemError, match="no method 'schwarz'"):
        optimum(drift(), "schwarz")
    with pytest.raises(fc.ProblemError, match="no solution at t = 3"):
        optimum(drift()).at(3)
    with pytest.raises(fc.ConvergenceError, match="infeasible"):
        optimum(drift(bounds=lambda t: (1, 2), state_bounds=(None, 0.5)))
    with pytest.raises(fc.ProblemError, match="lookahead"):
        fc.TimeStepper(drift().problem, Constant(0.0), 0.1, lookahead=0)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
def test_parameters_are_fitted_to_a_time_series():
    """A capacity under Dt, a static boundary value and the amplitude of an initial field, in a mixed state."""
    mesh, t = fc.mesh_hierarchy(UnitIntervalMesh(100), 1)[-1], Constant(0.0)
    V, R, (x,) = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0), SpatialCoordinate(mesh)
    state, (v, q), data = Function(V * V), TestFunctions(V * V), Function(V)
    (y, flux), (c, a), g = split(state), (Function(R), Function(R)), Function(V)
    F = (fc.Dt(c * y + t**2) * v + flux * v.dx(0) + (flux - y.dx(0) / 10) * q) * dx
    bc = DirichletBC(state.function_space().sub(0), g, 1)
    controls, keywords = [c, a, g], {"constraints": (c + a - 5) * dx}
    problem = fc.ControlProblem((y - data) ** 2 * dx, F, state=state, control=controls, bcs=bc, **keywords)

    def horizon(values, update=None):
        for function, value in zip((t, state, *controls), (0, 0, *values), strict=True):
            function.assign(value)
        return fc.Horizon(problem, t, 0.05, 1, static=controls, initial=[a * sin(pi * x), None], update=update)

    truth = fc.simulate(horizon((2, 3, 0.5)), verbose=False)
    result = optimum(horizon((1, 1, 0), lambda time: data.assign(truth.at(time).state.sub(0))))
    assert {row["level"] for row in result.history} == {0, 1}
    assert [float(c), float(a), extremes(g)[1]] == pytest.approx([2, 3, 0.5], rel=1e-6)


def demo(name, folder, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setattr(sys, "argv", [name, "0"])
    found = SimpleNamespace(**runpy.run_path(str(Path(__file__).parent.parent / "demos" / f"{name}.py")))
    assert (folder / f"{name}.png").exists()
    return found


def test_the_furnace_heats_at_full_power_and_then_waits(tmp_path, monkeypatch):
    result = demo("furnace", tmp_path, monkeypatch).result
    power = [float(result.at(time).controls[0]) for time in result.times]
    assert power[:9] == [2] * 9 and power[-8:] == [0] * 8  # without losses, half the time would do


def test_the_initial_state_of_burgers_equation_is_recovered(tmp_path, monkeypatch):
    found = demo("burgers", tmp_path, monkeypatch)
    assert distance(found.truth, found.result.at(0).state) < 0.06
