"""What "auto" does with waves, with bounds that are never active, and with a method that makes no progress."""

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    RectangleMesh,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    div,
    ds,
    dx,
    grad,
    inner,
    pi,
    sin,
    split,
    sym,
)
from schemes import GAUSS

import fem_control as fc
from fem_control.blocks.elimination import Ties
from fem_control.methods import horizon as methods

CELLS = 24


@pytest.fixture(autouse=True)
def nothing_is_small(monkeypatch):
    monkeypatch.setattr(methods, "SMALL", 0)


def solved(horizon, method="auto", **parameters):
    solver = fc.ControlSolver(horizon, method, solver_parameters=parameters, verbose=False)
    return solver.solve(), str(solver.plan)


def string(steps, beta=0.1, viscosity=None, bounds=None, scheme="midpoint"):
    """Its lowest mode is to be at rest at t = 1."""
    V = FunctionSpace(UnitIntervalMesh(CELLS), "CG", 1)
    z, u, t, (x,) = Function(V * V), Function(V), Constant(0.0), SpatialCoordinate(V.mesh())
    (y, v), (a, b) = split(z), TestFunctions(V * V)
    z.sub(0).interpolate(sin(pi * x))
    stress = y.dx(0) if viscosity is None else y.dx(0) + Constant(viscosity) * v.dx(0)
    F = ((fc.Dt(y) - v) * b + (fc.Dt(v) - u) * a + stress * a.dx(0)) * dx
    bcs = DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    problem = fc.ControlProblem(Constant(beta) / 2 * u**2 * dx, F, state=z, control=u, bcs=bcs, bounds=bounds)
    return fc.Horizon(problem, t, 1 / steps, 1.0, final=(y**2 + v**2) / 2 * dx, scheme=scheme)


def by_its_mode(steps, beta):
    """The optimal J of ``string``: the midpoint rule for one oscillator, and its Gramian."""
    h, dt = 1 / CELLS, 1 / steps
    mass = (2 + np.cos(np.pi * h)) / 3
    A = np.array([[0, 1], [-(2 - 2 * np.cos(np.pi * h)) / h**2 / mass, 0]])
    step = np.linalg.solve(np.eye(2) - dt / 2 * A, np.eye(2) + dt / 2 * A)
    push = np.linalg.solve(np.eye(2) - dt / 2 * A, [0, dt])
    reach = np.array([np.linalg.matrix_power(step, k) @ push for k in range(steps)])
    free = np.linalg.matrix_power(step, steps)[:, 0]
    return mass / 4 * free @ np.linalg.solve(np.eye(2) + reach.T @ reach / (beta * dt), free)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("bounds", [None, (-100, 100)])
def test_a_wave_is_solved_by_the_first_choice(bounds):
    result, plan = solved(string(16, bounds=bounds))
    assert result.objective == pytest.approx(by_its_mode(16, 0.1), rel=1e-9)
    assert result.method == "reduced" and "failed" not in plan and result.minimum
    assert result.newton_iterations <= 2


def test_the_velocity_is_eliminated(monkeypatch):
    found = []
    find = Ties.find
    monkeypatch.setattr(Ties, "find", lambda self, A: found.append(find(self, A)) or found[-1])
    assert solved(string(8))[0].objective == pytest.approx(by_its_mode(8, 0.1), rel=1e-9)
    assert found and all(tied.sum() == CELLS + 1 for tied, _ in found)


def rough_string(steps, beta, **keywords):
    """With all the modes in it."""
    horizon = string(steps, beta, **keywords)
    y = horizon.problem.state.sub(0)
    y.dat.data[:] *= np.random.default_rng(0).uniform(0, 1, len(y.dat.data))
    return horizon


def test_the_iterations_do_not_grow_with_the_steps():
    few, many = (sum(solved(rough_string(steps, 0.1))[0].krylov_iterations) for steps in (32, 256))
    assert many <= 1.5 * few <= 60


def test_active_bounds_get_their_barrier():
    expected, _ = solved(string(16, bounds=(-0.5, 0.3)), "direct")
    result, plan = solved(string(16, bounds=(-0.5, 0.3)))
    assert expected.objective > 1.01 * by_its_mode(16, 0.1) and "failed" not in plan
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)


def test_a_sweep_that_makes_no_progress_gives_way(monkeypatch):
    monkeypatch.setattr(methods, "carries_waves", lambda step: False)
    short = {"ksp_gmres_restart": 4, "ksp_max_it": 40}
    expected, _ = solved(rough_string(32, 1e-4), "direct")
    result, plan = solved(rough_string(32, 1e-4), **short)
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert "sweep failed" in plan and result.method == "reduced"
    with pytest.raises(fc.ConvergenceError) as error:
        solved(rough_string(32, 1e-4), "sweep", snes_patience=3, **short)
    assert sum(error.value.result.krylov_iterations) <= 16


def test_conjugate_gradients_that_make_no_progress_give_way(monkeypatch):
    for module in ("directions", "reduced_newton"):
        monkeypatch.setattr(f"fem_control.optimise.{module}.PATIENCE", 5)
    expected, _ = solved(rough_string(16, 1e-6), "direct")
    result, plan = solved(rough_string(16, 1e-6))
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    assert "reduced failed" in plan and len(result.history) <= 12


def elastic(scheme):
    mesh = UnitSquareMesh(3, 3)
    V, x = VectorFunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, u, w = Function(V).interpolate(as_vector([0, x[0] ** 2])), Function(V), TestFunction(V)
    F = (inner(fc.Dt(y, 2), w) + inner(sym(grad(y)), grad(w)) + div(y) * div(w)) * dx - inner(u, w) * ds(2)
    problem = fc.ControlProblem(y**2 * dx + u**2 * ds(2), F, state=y, control=u, bcs=DirichletBC(V, 0, 1))
    return fc.Horizon(problem, Constant(0.0), 0.2, 2.0, scheme=scheme)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["viscous", "bdf2", "elastic", "elastic by stages"])
def test_other_waves(kind):
    horizon = {
        "viscous": lambda: string(16, viscosity=1e-3),
        "bdf2": lambda: string(16, scheme="bdf2"),
        "elastic": lambda: elastic(None),
        "elastic by stages": lambda: elastic(GAUSS),
    }[kind]
    result, plan = solved(horizon())
    assert result.method == "reduced" and "waves" in plan
    assert result.objective == pytest.approx(solved(horizon(), "direct")[0].objective, rel=1e-8)


@pytest.mark.parametrize("limits", [{"bounds": (-100, 100)}, {"bounds": (0, None)}, {"state_bounds": (None, 50)}])
def test_bounds_that_are_never_active_cost_no_steps(limits):
    V = FunctionSpace(UnitIntervalMesh(CELLS), "CG", 1)
    y, v, u = Function(V), TestFunction(V), Function(FunctionSpace(V.mesh(), "R", 0))
    F = (fc.Dt(y) * v + y.dx(0) * v.dx(0)) * dx - u * v * ds(1)
    results = []
    for keywords in ({}, limits):
        y.assign(0), u.assign(0)
        problem = fc.ControlProblem((y - 1) ** 2 * dx + u**2 * dx, F, state=y, control=u, **keywords)
        results.append(solved(fc.Horizon(problem, Constant(0.0), 0.05, 1.0))[0])
    free, bounded = results
    assert bounded.objective == pytest.approx(free.objective, rel=1e-10)
    assert bounded.newton_iterations <= 2  # one to solve, and one to confirm


@pytest.mark.slow
def test_a_flow_that_a_penalty_makes_periodic():
    mesh = RectangleMesh(12, 4, 3, 1)
    V = VectorFunctionSpace(mesh, "CG", 2)
    Z = V * FunctionSpace(mesh, "CG", 1)
    z, u, t, y = Function(Z), Function(FunctionSpace(mesh, "CG", 2)), Constant(0.0), SpatialCoordinate(mesh)[1]
    (v, p), (w, q) = split(z), TestFunctions(Z)
    nu, dq, parabola = Constant(0.02), dx(degree=5), as_vector([4 * y * (1 - y), 0])
    start = Function(V).interpolate(parabola)
    z.sub(0).assign(start)
    F = (inner(fc.Dt(v), w) + nu * inner(grad(v), grad(w)) + inner(grad(v) * v, w) - p * div(w) - q * div(v)) * dq
    J = inner(v - parabola, v - parabola) / 2 * dq + 1e-2 / 2 * u**2 * ds(3)
    inflow = as_vector([4 * y * (1 - y), 4 * sin(2 * pi * t) * y * (1 - y)])
    bcs = [DirichletBC(Z.sub(0), as_vector([0, u]), 3), DirichletBC(Z.sub(0), inflow, 1), DirichletBC(Z.sub(0), 0, 4)]
    problem = fc.ControlProblem(J, F, state=z, control=[u, start], bcs=bcs)
    gap = Constant(1e4) * inner(v - start, v - start) * dx
    result, plan = solved(fc.Horizon(problem, t, 0.05, 1.0, static=start, initial=[start, None], final=gap))
    assert result.objective == pytest.approx(0.0289637, rel=1e-5)
    assert result.newton_iterations <= 8 and "failed" not in plan
