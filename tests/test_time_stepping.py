"""Time steps, against closed forms, a loop written by hand in Firedrake, and the flows' reference histories."""

import gc
import json
from pathlib import Path

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    EquationBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    UnitSquareMesh,
    cos,
    derivative,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    norm,
    sin,
    solve,
    split,
)

import fem_control as fc
from fem_control.cases import flows, unsteady

BETA = 0.05
TRACKING = [8.7277, 7.1310, 5.9539, 5.0925, 4.4870, 4.0738, 3.7845, 3.5581, 3.3530, 3.1547]


def heat(mesh, exact=None):
    """y' - Δy = u, where y follows (1 + x) sin t, which is its boundary value too. ``exact`` makes that the optimum."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, t = Function(V), Function(V), TestFunction(V), Constant(0.0)
    shape = 1 + SpatialCoordinate(mesh)[0]
    J = (y - shape * sin(t)) ** 2 / 2 * dx + BETA / 2 * (u - Constant(bool(exact)) * shape * cos(t)) ** 2 * dx
    F = fc.Dt(y) * v * dx + inner(grad(y), grad(v)) * dx - u * v * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, shape * sin(t), "on_boundary")), t


def tank(mesh):
    """y' + y = u, the same at every point, with y(0) = 1 and the target t."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, t = Function(V).assign(1), Function(V), TestFunction(V), Constant(0.0)
    J = (y - t) ** 2 / 2 * dx + BETA / 2 * u**2 * dx
    return fc.ControlProblem(J, (fc.Dt(y) + y - u) * v * dx, state=y, control=u), t


def tank_optimum(times):
    """y and J at each time. y' is the slope of the polynomial through the last three values, at first of two."""
    times, ys, objectives = [0, *times], [1.0], []
    for k in range(1, len(times)):
        nodes = np.array(times[max(k - 2, 0) : k + 1])
        *past, present = np.polyfit(nodes - nodes[-1], np.eye(len(nodes)), len(nodes) - 1)[-2]
        a, b = 1 + present, np.dot(past, ys[-2:])  # u = a y + b
        ys.append((times[k] - BETA * a * b) / (1 + BETA * a * a))
        objectives.append((ys[-1] - times[k]) ** 2 / 2 + BETA / 2 * (a * ys[-1] + b) ** 2)
    return ys[1:], objectives


@pytest.mark.parametrize("scheme, order", [("bdf2", 2), ("euler", 1)])
def test_order_on_a_manufactured_solution(scheme, order):
    mesh, errors = UnitSquareMesh(4, 4), []
    for steps in (10, 20, 40):
        problem, t = heat(mesh, exact=True)
        fc.TimeStepper(problem, t, 1 / steps, scheme=scheme).run(1.0)
        errors.append(errornorm((1 + SpatialCoordinate(mesh)[0]) * sin(t), problem.state))  # P1 holds it exactly
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([order] * 2, abs=0.1)


@pytest.mark.parallel([1, 2])
def test_steps_of_several_lengths_give_the_closed_form():
    problem, t = tank(UnitIntervalMesh(4))
    stepper, seen = fc.TimeStepper(problem, t, 0.1, quantities={"y": problem.state * dx}), []
    first = stepper.step()
    stepper.run(0.3)
    stepper.dt = Constant(0.2)
    trajectory = stepper.run(0.75, lambda time, result: seen.append((time, result.objective)))

    times = [0.1, 0.2, 0.3, 0.5, 0.7, 0.75]
    ys, objectives = tank_optimum(times)
    assert trajectory.times == times and float(t) == 0.75
    assert trajectory.quantities["y"] == pytest.approx(ys, rel=1e-10)
    assert first.state.dat.data_ro == pytest.approx(ys[0])
    assert np.array(seen) == pytest.approx(np.transpose([times, objectives])[3:])
    data = json.loads(json.dumps(trajectory.to_dict()))
    assert data["objective"] == pytest.approx(np.diff([0, *times]) @ objectives)
    assert data["newton_iterations"] == sum(step["newton_iterations"] for step in data["steps"]) <= 2 * len(times)


@pytest.fixture(scope="module")
def by_hand():
    """The mesh, and the control after three steps of the optimality system, written out."""
    mesh = MeshHierarchy(UnitSquareMesh(4, 4), 1)[-1]
    V, t, a = FunctionSpace(mesh, "CG", 1), Constant(0.0), Constant([10, -10, 0])
    z, old, older = Function(V * V * V), Function(V), Function(V)
    (y, u, p), wanted = split(z), (1 + SpatialCoordinate(mesh)[0]) * sin(t)
    L = (
        (y - wanted) ** 2 / 2
        + BETA / 2 * u**2
        + (a[0] * y + a[1] * old + a[2] * older - u) * p
        + inner(grad(y), grad(p))
    ) * dx
    bcs = [DirichletBC(z.function_space().sub(i), value, "on_boundary") for i, value in ((0, wanted), (2, 0))]
    for time in (0.1, 0.2, 0.3):
        t.assign(time)
        solve(derivative(L, z) == 0, z, bcs)
        older.assign(old)
        old.assign(z.subfunctions[0])
        a.assign([15, -20, 5])
    return mesh, z.subfunctions[1]


@pytest.mark.parametrize("method", ["direct", "schwarz", "multilevel", "schur", "reduced", "minres", "bramble-pasciak"])
def test_every_method_agrees_with_a_loop_written_by_hand(by_hand, method):
    mesh, control = by_hand
    problem, t = heat(mesh)
    assert fc.TimeStepper(problem, t, 0.1, method).run(0.3).method == method
    assert errornorm(control, problem.control) < 1e-6 * norm(control)


def test_derivative_of_a_product_with_data_beside_an_algebraic_field():
    """d/dt (ρ y² + t) = 3 + u with ρ = 1 + t, and z = 2 y. BDF is exact, as what it differentiates is linear in t."""
    mesh = UnitIntervalMesh(2)
    V = FunctionSpace(mesh, "CG", 1)
    w, u, density, t = Function(V * V), Function(V), Function(V), Constant(0.0)
    (y, z), (p, q) = split(w), TestFunctions(w.function_space())
    F = (fc.Dt(density * y**2 + t) - 3 - u) * p * dx + (z - 2 * y) * q * dx
    stepper = fc.TimeStepper(
        fc.ControlProblem(u**2 * dx, F, state=w, control=u),
        t,
        0.25,
        simulate=True,
        update=lambda time: density.assign(1 + time),
    )
    w.subfunctions[0].assign(1)  # the initial condition may come late
    stepper.run(1.0)
    assert w.subfunctions[1].dat.data_ro == pytest.approx(2 * np.sqrt(3 / 2))


def test_derivative_in_a_boundary_equation():
    """y'' = 0, y(0) = 0 and y'(t) = 2 at x = 1: y = 2 t x."""
    mesh = UnitIntervalMesh(4)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    bcs = [DirichletBC(V, 0, 1), EquationBC((fc.Dt(y) - 2) * v * ds(2) == 0, y, 2)]
    problem = fc.ControlProblem(u**2 * dx, inner(grad(y), grad(v)) * dx - u * v * dx, state=y, control=u, bcs=bcs)
    fc.TimeStepper(problem, Constant(0.0), 0.25, simulate=True).run(1.0)
    assert y.dat.data_ro == pytest.approx(2 * mesh.coordinates.dat.data_ro)


def test_a_failed_step_changes_nothing_and_can_be_tried_again():
    """Backward Euler for y' = y² solves Δt y² - y + y_old = 0, which has no root if 4 Δt y_old > 1."""
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    y, u, v, t = Function(V).assign(1), Function(V), TestFunction(V), Constant(0.0)
    problem = fc.ControlProblem(u**2 * dx, (fc.Dt(y) - y**2 - u) * v * dx, state=y, control=u)
    stepper = fc.TimeStepper(problem, t, 0.2, scheme="euler", simulate=True)
    with pytest.raises(fc.ConvergenceError, match=r"from t = 0.2 to 0.4") as caught:
        stepper.run(1.0)
    first = (1 - np.sqrt(1 - 0.8)) / 0.4
    assert not caught.value.result.converged and caught.value.result.times == [0.2]
    assert stepper.time == 0.2 and y.dat.data_ro == pytest.approx(first)
    stepper.dt = 0.1
    stepper.step()
    assert y.dat.data_ro == pytest.approx((1 - np.sqrt(1 - 0.4 * first)) / 0.2)


def test_bad_input_is_refused():
    problem, t = tank(UnitIntervalMesh(4))
    y, v = problem.state, TestFunction(problem.state.function_space())

    def having(F):
        return fc.ControlProblem(problem.J, F, state=y, control=problem.control)

    for message, call in {
        "TimeStepper": lambda: fc.solve(problem),
        "no time derivative": lambda: fc.TimeStepper(having(y * v * dx), t, 0.1),
        "third time derivative": lambda: fc.TimeStepper(having(fc.Dt(fc.Dt(y, 2)) * v * dx), t, 0.1),
        "t must be": lambda: fc.TimeStepper(problem, 0.0, 0.1),
        "positive step": lambda: fc.TimeStepper(problem, t, 0),
        "finite number": lambda: fc.TimeStepper(problem, t, float("nan")),
        "bdf2, euler": lambda: fc.TimeStepper(problem, t, 0.1, scheme="rk4"),
        "0-form": lambda: fc.TimeStepper(problem, t, 0.1, quantities={"y": y}),
        "checkpoint_every": lambda: fc.TimeStepper(problem, t, 0.1, checkpoint_every=0),
        "later end time": lambda: fc.TimeStepper(problem, t, 0.1).run(0.0),
    }.items():
        with pytest.raises(fc.ProblemError, match=message):
            call()
    assert float(t) == 0 and (y.dat.data_ro == 1).all()


def test_progress_bar(capsys):
    fc.TimeStepper(*tank(UnitIntervalMesh(4)), 0.5, verbose=False).run(1.0)
    assert capsys.readouterr().out == ""
    fc.TimeStepper(*tank(UnitIntervalMesh(4)), 0.5).run(1.0)
    half, whole = capsys.readouterr().out.splitlines()
    assert "50%" in half and "100%" in whole and whole.endswith("0:00:00 left")


@pytest.mark.skipif(not Path("/proc/self/statm").exists(), reason="reads Linux's account of the memory")
def test_memory_is_flat_over_500_steps():
    def pages():
        gc.collect()
        return int(Path("/proc/self/statm").read_text().split()[1])

    stepper = fc.TimeStepper(*heat(MeshHierarchy(UnitSquareMesh(24, 24), 1)[-1]), 0.01, "multilevel", verbose=False)
    stepper.run(0.5)
    before, snes = pages(), stepper.solver.snes
    stepper.run(5.0)
    assert stepper.solver.snes is snes
    assert (pages() - before) * 4096 < 450 * 8 * 49**2 / 2  # less than half a scalar field a step


def test_flow_matching_in_velocity_and_pressure():
    problem, t, quantities = unsteady.flow_matching(UnitSquareMesh(32, 32, quadrilateral=True), 200, "pressure")
    trajectory = fc.TimeStepper(problem, t, 0.1, quantities=quantities).run(0.2)
    assert trajectory.quantities["tracking"] == pytest.approx(TRACKING[:2], rel=1e-3)


def test_two_grid_newton_on_flow_matching():
    mesh = MeshHierarchy(UnitSquareMesh(32, 32, quadrilateral=True), 1)[-1]
    problem, t, quantities = unsteady.flow_matching(mesh, 200, "vorticity")
    two_grid = fc.TimeStepper(problem, t, 0.1, quantities=quantities).run(1.0)
    assert two_grid.quantities["tracking"] == pytest.approx(TRACKING, rel=4e-3)  # the error of Q1 on 64 cells
    assert max(step["newton_iterations"] for step in two_grid.steps) <= 2 and max(two_grid.krylov_iterations) <= 20

    problem, t, _ = unsteady.flow_matching(mesh, 200, "vorticity")
    two_level = fc.TimeStepper(problem, t, 0.1, solver_parameters={"multilevel_sequencing": False}).step()
    assert two_level.objective == pytest.approx(two_grid.steps[0]["objective"], rel=1e-7)
    assert two_level.newton_iterations > 2


@pytest.mark.slow
def test_a_force_behind_the_step_lowers_the_enstrophy():
    mesh, enstrophy = flows.step_mesh(8), {}
    for simulate in (True, False):
        problem, t, quantities = unsteady.unsteady_step(mesh, 200, "vorticity")
        run = fc.TimeStepper(problem, t, 0.1, simulate=simulate, quantities=quantities).run(1.0)
        enstrophy[simulate] = run.quantities["enstrophy"][-1]
    assert enstrophy[False] < 0.99 * enstrophy[True]
    x, y = mesh.coordinates.dat.data_ro.T
    assert not problem.control.dat.data_ro[(x > 1.01) | (y > 0.51)].any()
