"""Runge-Kutta schemes and second derivatives in a horizon, against closed forms and pyadjoint on a plain loop."""

from types import SimpleNamespace

import numpy as np
import pytest
from common import MUMPS, distance, extremes, recording
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MixedVectorSpaceBasis,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    VectorSpaceBasis,
    as_vector,
    assemble,
    cos,
    div,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    le,
    sin,
    solve,
    split,
)
from firedrake.adjoint import Control, ReducedFunctional
from schemes import CELLS, GAUSS, MIDPOINT, OMEGA, ORDERS, RADAU, TRAPEZOID, Tableau, mode, mode_optimum, optimum

import fem_control as fc


def rate_of(errors):
    return np.log2(abs(errors[0] / errors[1]))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "derivative, rate, scheme, order",
    [
        *((1, 1.0, *each) for each in ORDERS),
        (2, 30.0, *ORDERS[0]),
        *(pytest.param(2, 30.0, *each, marks=pytest.mark.slow) for each in ORDERS[1:]),
    ],
)
def test_the_optimal_value_has_the_order_of_the_scheme(derivative, rate, scheme, order):
    exact, _ = mode_optimum(derivative, rate, start=(1, 2))
    errors = []
    for steps in (48, 96):
        m = mode(derivative, rate)
        velocity = 2 * m.s if derivative == 2 else None
        errors.append(
            optimum(fc.Horizon(m.problem, m.t, 1 / steps, 1, scheme=scheme, velocity=velocity)).objective - exact
        )
    assert rate_of(errors) == pytest.approx(order, abs=0.15)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme, order", ORDERS)
def test_so_has_that_of_a_cycle_which_would_take_hundreds_of_periods_to_settle(scheme, order):
    rate, beta = 0.003, 0.1
    squares = beta * np.array([rate**2, rate**2 + OMEGA**2])  # each harmonic is a problem by itself
    exact = squares / (1 + squares) @ [1 / 2, 1 / 4]
    errors = []
    for steps in (12, 24):
        m = mode(1, rate, beta, start=-30)
        errors.append(optimum(fc.Horizon(m.problem, m.t, 1 / steps, 1, scheme=scheme, periodic=True)).objective - exact)
    assert rate_of(errors) >= order - 0.15 and abs(errors[1]) < 3e-3 * exact


@pytest.mark.parametrize("scheme, order", ORDERS)
def test_unequal_steps_keep_the_order_and_the_result_is_known_between_them(scheme, order):
    exact, at = mode_optimum(1)
    errors = []
    for steps in (16, 32):
        m = mode(1)
        result = optimum(fc.Horizon(m.problem, m.t, np.diff(np.linspace(0, 1, steps + 1) ** 1.5), scheme=scheme))
        times = np.linspace(0.01, 0.99, 41)
        found = [[m.amplitude(f) for f in (each.state, *each.controls)] for each in map(result.at, times)]
        errors.append([result.objective - exact, *np.abs(np.subtract(found, list(map(at, times)))).mean(axis=0)])
    stages = len(result.stage_times) // steps
    assert np.log2(np.abs(np.divide(*errors))) == pytest.approx([order, stages + 1, stages], abs=0.35)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [None, pytest.param(GAUSS, marks=pytest.mark.slow)])
def test_a_free_wave_keeps_its_energy(scheme):
    m = mode(2, 30.0)
    m.y.interpolate(m.s * SpatialCoordinate(m.problem.mesh)[0])
    start = assemble((m.s**2 + m.kappa * m.y.dx(0) ** 2) * dx)
    energy = {"energy": (fc.Dt(m.y) ** 2 + m.kappa * m.y.dx(0) ** 2) * dx}
    horizon = fc.Horizon(m.problem, m.t, [0.1, 0.3] * 20, scheme=scheme, velocity=m.s, quantities=energy)
    assert fc.simulate(horizon, verbose=False).quantities["energy"] == pytest.approx([start] * 40, rel=1e-12)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_readings_between_the_steps_give_a_frequency_and_an_initial_velocity():
    m = mode(2, 1.0)
    R, v = FunctionSpace(m.problem.mesh, "R", 0), TestFunction(m.y.function_space())
    square, push = Function(R).assign(8), Function(R)
    F = (fc.Dt(m.y, 2) * v + square * m.kappa * m.y.dx(0) * v.dx(0)) * dx
    problem = fc.ControlProblem(0, F, state=m.y, control=[square, push], bcs=m.problem.bcs)
    times = (0.013, 0.27, 0.28, 0.61, 1.0)
    at = {time: (m.y - Constant(np.cos(3 * time) + np.sin(3 * time) / 2) * m.s) ** 2 * dx for time in times}
    optimum(fc.Horizon(problem, m.t, 0.02, 1, at=at, static=[square, push], velocity=push * m.s))
    assert [float(square), float(push)] == pytest.approx([9, 1.5], rel=2e-3)


def nonlinear(mesh):
    """A reaction with a flux as an algebraic field, a force, a boundary value, and a known one that moves."""
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)

    def residual(y, dy, q, u, t, v, r):
        return (dy * v + q * v.dx(0) + (y**3 - u - sin(3 * t) * x) * v + (q - y.dx(0) / 5) * r) * dx

    def running(y, q, u, g, t):
        return ((y - cos(2 * t)) ** 2 + q**2 + u**2 / 10) * dx + g**2 / 10 * ds(1)

    return SimpleNamespace(V=V, start=x * (1 - x), residual=residual, running=running, final=lambda y: y**4 * dx)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("tableau", [MIDPOINT, RADAU, GAUSS])
@pytest.mark.slow
def test_a_nonlinear_optimum_is_stationary_for_the_tape_of_a_plain_loop(tableau):
    s, t, lengths = nonlinear(UnitIntervalMesh(6)), Constant(0.0), [0.2, 0.3, 0.1]
    V, count = s.V, len(tableau.b)
    z, u, g = Function(V * V), Function(V), Function(V)
    (y, q), Z = split(z), z.function_space()
    z.sub(0).interpolate(s.start)
    F = s.residual(y, fc.Dt(y), q, u, t, *TestFunctions(Z))
    problem = fc.ControlProblem(s.running(y, q, u, g, t), F, state=z, control=[u, g], bcs=DirichletBC(Z.sub(0), g, 1))
    result = optimum(fc.Horizon(problem, t, lengths, scheme=tableau, final=s.final(y)))

    W = V * V if count == 1 else V * V * V * V
    inverse = np.linalg.inv(tableau.A).tolist()

    def taped(scale):
        """In the values at the stages."""
        controls = [[Function(V).assign(scale * f) for f in stage.controls] for stage in result.stages]
        with recording():
            old, total, tests = Function(V).interpolate(s.start), 0, TestFunctions(W)
            for n, (start, h) in enumerate(zip([0, *result.times], lengths, strict=False)):
                w, own = Function(W), controls[n * count : (n + 1) * count]
                Y, Q = split(w)[::2], split(w)[1::2]
                times = [Constant(start + c * h) for c in tableau.c]
                K = [sum(a * (each - old) for a, each in zip(row, Y, strict=True)) / Constant(h) for row in inverse]
                F = sum(s.residual(Y[i], K[i], Q[i], own[i][0], times[i], *tests[2 * i :][:2]) for i in range(count))
                solve(
                    F == 0, w, [DirichletBC(W.sub(2 * i), own[i][1], 1) for i in range(count)], solver_parameters=MUMPS
                )
                for i, b in enumerate(tableau.b.tolist()):
                    total += h * b * assemble(s.running(Y[i], Q[i], *own[i], times[i]))
                old = Function(V).interpolate(
                    old + Constant(h) * sum(b * k for b, k in zip(tableau.b.tolist(), K, strict=True))
                )
            total += assemble(s.final(old))
            gradient = ReducedFunctional(total, [Control(f) for stage in controls for f in stage]).derivative()
        return float(total), max(abs(value) for each in gradient for value in extremes(each)), old

    (objective, slope, last), (higher, elsewhere, _) = taped(1.0), taped(0.9)
    assert objective == pytest.approx(result.objective, rel=1e-9) and higher > objective
    assert slope < 1e-6 * elsewhere and distance(last, result.state.sub(0)) < 1e-8


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme, order", ORDERS)
@pytest.mark.slow
def test_stokes_with_a_null_space_and_moving_walls(scheme, order):
    """v = (y², x²) sin 2t and p = (x - ½) cos t are in the spaces, and J is zero at the force that makes them."""
    mesh, errors = UnitSquareMesh(2, 2), []
    V, (x, y) = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    Z = V * FunctionSpace(mesh, "CG", 1)
    for steps in (8, 16):
        z, u, t = Function(Z), Function(V), Constant(0.0)
        (v, p), (w, q), shape = split(z), TestFunctions(Z), as_vector([y**2, x**2])
        force = 2 * cos(2 * t) * shape + as_vector([cos(t), 0]) - sin(2 * t) * as_vector([0.02, 0.02])
        F = (inner(fc.Dt(v) - u, w) + inner(grad(v), grad(w)) / 100 - p * div(w) - q * div(v)) * dx
        J = (inner(v - sin(2 * t) * shape, v - sin(2 * t) * shape) + inner(u - force, u - force)) * dx
        nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
        bc = DirichletBC(Z.sub(0), sin(2 * t) * shape, "on_boundary")
        problem = fc.ControlProblem(J, F, state=z, control=u, bcs=bc, nullspace=nullspace)
        result = optimum(fc.Horizon(problem, t, 1 / steps, 1, scheme=scheme))
        stage = result.stages[-1]
        pressure = stage.state.sub(1) - Constant(assemble(stage.state.sub(1) * dx))
        gap = assemble((pressure - (x - 0.5) * Constant(np.cos(stage.time))) ** 2 * dx) ** 0.5
        errors.append([errornorm(sin(2 * t) * shape, result.state.sub(0)), gap])
    velocity, pressure = np.log2(np.divide(*errors))
    assert velocity > order - 0.3 and pressure > 1.7 and errors[1][1] < 1e-2


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "scheme", ["midpoint", *(pytest.param(each, marks=pytest.mark.slow) for each in (RADAU, GAUSS))]
)
@pytest.mark.parametrize("kind", ["bounds", "inequality", "constraint", "sparsity", "state bounds", "total"])
def test_restrictions_hold_at_the_stages(kind, scheme):
    """y' = u from zero, the same everywhere, with J = u²/2 and a reward of 2 y at t = 1: unrestricted, u = 2."""
    V, t = FunctionSpace(UnitIntervalMesh(3), "CG", 1), Constant(0.0)
    y, u, v = Function(V), Function(V), TestFunction(V)
    each, once, control, objective = {
        "bounds": ({"bounds": (0, 4 * t)}, {}, lambda time: min(4 * time, 2), None),
        "inequality": ({"inequalities": le(u, 4 * t)}, {}, lambda time: min(4 * time, 2), None),
        "constraint": ({"constraints": (u - 3 * t) * dx}, {}, lambda time: 3 * time, None),
        "sparsity": ({"sparsity": 4 * t}, {}, lambda time: max(2 - 4 * time, 0), None),
        "state bounds": ({"state_bounds": (None, t / 2)}, {}, lambda time: 0.5, -0.875),
        "total": ({}, {"total_inequalities": le(fc.integral(u * dx), 0.5)}, lambda time: 0.5, -0.875),
    }[kind]
    problem = fc.ControlProblem(u**2 / 2 * dx, (fc.Dt(y) - u) * v * dx, state=y, control=u, **each)
    result = optimum(fc.Horizon(problem, t, 0.25, 1, scheme=scheme, final=-2 * y * dx, **once))
    for stage in result.stages:
        # With Radau a stage is at the kink, where a barrier is only as good as the root of its parameter.
        tolerance = 2e-3 if abs(stage.time - 0.5) < 1e-9 or kind == "state bounds" else 1e-5
        assert extremes(stage.controls[0]) == pytest.approx([control(stage.time)] * 2, abs=tolerance)
    assert objective is None or result.objective == pytest.approx(objective, abs=1e-6)


def steered(derivative, scheme, steps):
    """A period with the force, the left boundary value g at a cost of g²/20, and sin² ωt on the right."""
    m = mode(derivative, 5.0)
    V = m.y.function_space()
    g = Function(FunctionSpace(V.mesh(), "R", 0))
    bcs = [DirichletBC(V, g, 1), DirichletBC(V, sin(OMEGA * m.t) ** 2, 2)]
    problem = fc.ControlProblem(m.problem.J + g**2 / 20 * ds(1), m.problem.F, state=m.y, control=[m.u, g], bcs=bcs)
    return fc.Horizon(problem, m.t, 1 / steps, 1, scheme=scheme, periodic=True)


@pytest.mark.slow
@pytest.mark.parametrize("derivative, scheme", [(1, "midpoint"), (1, GAUSS), (2, "midpoint")])
def test_a_periodic_dirichlet_control_against_its_harmonics(derivative, scheme):
    """These schemes do not damp the boundary values at the ends of the steps, which the optimum must not exploit."""
    eye = np.eye(CELLS + 1)
    left, right = eye[:-1], eye[1:]
    M = (left.T @ left + right.T @ right + (left + right).T @ (left + right)) / (6 * CELLS)
    K = CELLS * (right - left).T @ (right - left)
    s = np.sin(np.linspace(0, np.pi, CELLS + 1))
    s /= np.sqrt(s @ M @ s)
    root, exact = np.linalg.cholesky(M).T, 0
    for k, (target, known, mean_square) in enumerate([(1, 1 / 2, 1), (1, 0, 1 / 2), (0, -1 / 2, 1 / 2)]):
        A = (1j * k * OMEGA) ** derivative * M + 5 / (s @ K @ s) * K
        A[[0, -1]] = eye[[0, -1]]
        response = np.linalg.solve(A, np.column_stack([np.diag([0, *[1] * (CELLS - 1), 0]) @ M, eye[0], eye[-1]]))
        costs = np.block([[root, 0 * eye[:, :1]], [0 * eye[:1], np.ones((1, 1))]]) * 0.1**0.5
        gap = np.append(root @ (target * s - known * response[:, -1]), np.zeros(CELLS + 2))
        exact += mean_square / 2 * np.linalg.lstsq(np.vstack([root @ response[:, :-1], costs]), gap)[1][0]
    errors = [optimum(steered(derivative, scheme, steps)).objective - exact for steps in (40, 80)]
    assert rate_of(errors) > 1.7 and (scheme is not GAUSS or abs(errors[1]) < 1e-6)  # Gauss loses its order here


def test_schemes_that_do_not_suit_are_refused_by_name():
    m, V = mode(1), FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    z, u, t = Function(V * V), Function(V), Constant(0.0)
    (y, p), (v, q) = split(z), TestFunctions(V * V)
    algebraic = fc.ControlProblem(u**2 * dx, ((fc.Dt(y) - p) * v + (p - u) * q) * dx, state=z, control=u)
    heun = Tableau("Heun", [[0, 0], [1, 0]], [1 / 2, 1 / 2])
    for run in (lambda *given, **more: fc.Horizon(*given, 1.0, **more), fc.TimeStepper):
        with pytest.raises(fc.ProblemError, match="Heun is explicit"):
            run(m.problem, m.t, 0.1, scheme=heun)
        with pytest.raises(fc.ProblemError, match=r"LobattoIIIA\(2\) does not suit field 1"):
            run(algebraic, t, 0.1, scheme=TRAPEZOID)
        with pytest.raises(fc.ProblemError, match="velocity is for the fields under"):
            run(m.problem, m.t, 0.1, velocity=m.s)
        with pytest.raises(fc.ProblemError, match="positive step"):
            run(m.problem, m.t, [0.5, 0.0, 0.5])
    with pytest.raises(fc.ProblemError, match=r"GaussLegendre\(2\) does not suit a Dirichlet control of a periodic"):
        steered(2, GAUSS, 4)
    with pytest.raises(fc.ProblemError, match="Leave it out"):
        fc.Horizon(m.problem, m.t, [0.5, 0.25], 1.0)
