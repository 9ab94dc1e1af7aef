"""Bounds, scalar controls, inverse problems and pyadjoint."""

import firedrake as fd
import numpy as np
import pytest
from common import (
    MUMPS,
    assert_stationary,
    bump,
    distance,
    extremes,
    fields,
    norm,
    poisson,
    recording,
    reduced_gradient,
    semilinear,
    solve,
    square,
    taped,
)
from firedrake import Constant, DirichletBC, Function, FunctionSpace, ds, dx, exp, grad, inner, pi
from firedrake.adjoint import Control, ReducedFunctional, minimize, taylor_to_dict
from hypothesis import given, settings
from hypothesis import strategies as st

import fem_control as fc


def real(mesh):
    return Function(FunctionSpace(mesh, "R", 0))


def assert_meets_bounds(problem, lower, upper):
    """The discrete optimality conditions, with pyadjoint's gradient."""
    u, (g,) = problem.control.dat.data_ro.copy(), reduced_gradient(problem)
    assert (lower <= u).all() and (u <= upper).all()
    assert norm([u == upper]) > 0 and norm([(lower < u) & (u < upper) & (g != 0)]) > 0
    assert norm([np.where(((u == lower) & (g > 0)) | ((u == upper) & (g < 0)), 0, g)]) < 1e-6 * norm([g])


@pytest.mark.parallel([1, 2])
def test_bounds_are_exact_with_every_method():
    for method in ("direct", "multilevel", "schwarz", "schur", "reduced"):
        problem = semilinear(square(4, 2), bounds=(5, 30))
        solve(problem, method)
        assert_meets_bounds(problem, 5, 30)


def test_bounds_on_a_quadratic_control_that_are_functions():
    mesh = square(4, 1)
    upper = Function(FunctionSpace(mesh, "CG", 2)).interpolate(8 + 4 * fd.SpatialCoordinate(mesh)[0])
    for method in ("direct", "multilevel"):
        problem = poisson(mesh, degree=2, bounds=(None, upper))
        solve(problem, method)
        assert_meets_bounds(problem, -np.inf, upper.dat.data_ro)


@pytest.mark.parametrize("method", ["direct", "multilevel"])
@pytest.mark.parametrize("kind", ["Dirichlet", "Neumann"])
def test_bounds_on_a_boundary_control(kind, method):
    V, y, u, v = fields(square(4, 2))
    F = inner(grad(y), grad(v)) * dx + y * v * dx - Constant(kind == "Neumann") * u * v * ds
    problem = fc.ControlProblem(
        (y - fd.SpatialCoordinate(V.mesh())[0]) ** 2 * dx + 1e-3 * u**2 * ds,
        F,
        state=y,
        control=u,
        bcs=[DirichletBC(V, u, "on_boundary")] * (kind == "Dirichlet"),
        bounds=(-0.5, 0.8),
    )
    solve(problem, method)
    assert_meets_bounds(problem, -0.5, 0.8)


@pytest.mark.parametrize(
    ("beta", "method", "most"),
    [(1e-4, "direct", 8), (1e-4, "multilevel", 5), (1e-7, "direct", 30), (1e-7, "multilevel", 30)],
)
def test_the_newton_count_with_bounds_does_not_grow(beta, method, most):
    for k in (2, 3):
        problem = poisson(square(8, k), beta, bounds=(0, 12))
        assert solve(problem, method).newton_iterations <= most
    assert_meets_bounds(problem, 0, 12)


@pytest.mark.parallel([1, 2])
def test_a_scalar_source():
    mesh = fd.MeshHierarchy(fd.UnitIntervalMesh(4), 2)[-1]
    V, y, _, v = fields(mesh, 2)
    c, x, alpha = real(mesh), fd.SpatialCoordinate(mesh)[0], 0.01
    J, F = (y - x * (1 - x) / 2) ** 2 / 2 * dx + alpha / 2 * c**2 * dx, inner(grad(y), grad(v)) * dx - c * v * dx
    for method in ("auto", "multilevel", "schwarz", "schur", "reduced"):
        solve(fc.ControlProblem(J, F, state=y.assign(0), control=c.assign(0), bcs=DirichletBC(V, 0, (1, 2))), method)
        assert float(c) == pytest.approx(1 / (1 + 120 * alpha), rel=1e-7)
    solve(fc.ControlProblem(J, F, state=y, control=c, bcs=DirichletBC(V, 0, (1, 2)), bounds=(0, 0.25)))
    assert float(c) == 0.25


@pytest.mark.parallel([1, 2])
def test_a_dirichlet_value_that_is_an_expression():
    V, y, _, v = fields(fd.UnitIntervalMesh(4))
    g, alpha = real(V.mesh()), 0.25
    solve(
        fc.ControlProblem(
            (y - 1) ** 2 / 2 * dx + alpha / 2 * g**2 * dx,
            inner(grad(y), grad(v)) * dx,
            state=y,
            control=g,
            bcs=DirichletBC(V, g, 1),
        )
    )
    assert float(g) == pytest.approx(1 / (1 + alpha))

    # An amplitude times a profile: y = a² w with w harmonic, so J = ½(a² - 1)²‖w‖² + α/2 a² has a² = 1 - α/(2‖w‖²).
    for method, quadrilateral in (("direct", False), ("direct", True), ("multilevel", False), ("schur", False)):
        V, y, _, v = fields(square(2, 1, quadrilateral=quadrilateral), 2)
        a, x = real(V.mesh()).assign(1), fd.SpatialCoordinate(V.mesh())
        w = x[0] ** 2 - x[1] ** 2 + x[0]
        solve(
            fc.ControlProblem(
                (y - w) ** 2 / 2 * dx + alpha / 2 * a**2 * dx,
                inner(grad(y), grad(v)) * dx,
                state=y,
                control=a,
                bcs=DirichletBC(V, a**2 * w, "on_boundary"),
            ),
            method,
        )
        assert float(a) ** 2 == pytest.approx(1 - alpha / 2 / fd.assemble(w**2 * dx))
        assert distance(a**2 * w, y) < 1e-7


@pytest.mark.parallel([1, 2])
def test_scalars_beside_a_field_on_a_subdomain_and_a_boundary():
    mesh = square(4)
    left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(fd.SpatialCoordinate(mesh)[0] < 0.5, 1, 0))
    mesh = fd.MeshHierarchy(fd.RelabeledMesh(mesh, [left], [9]), 1)[-1]
    for method in ("auto", "multilevel"):
        V, y, u, v = fields(mesh)
        a, b = real(mesh), real(mesh)
        J = (y - bump(mesh)) ** 2 * dx(degree=4) + 1e-2 * u**2 * dx(9) + 1e-3 * (a**2 + b**2) * dx
        F = inner(grad(y), grad(v)) * dx - (a + u) * v * dx(9) - b * v * ds(2)
        assert_stationary(fc.ControlProblem(J, F, state=y, control=[a, u, b], bcs=DirichletBC(V, 0, 1)), method)


def conductivity(mesh, beta):
    V, y, u, v = fields(mesh)
    x, bc = fd.SpatialCoordinate(mesh), DirichletBC(V, 0, "on_boundary")
    F = exp(u) * inner(grad(y), grad(v)) * dx(degree=2) - 10 * v * dx
    u.interpolate(2 * fd.sin(4 * x[0]) * x[1] - 1)
    fd.solve(F == 0, y, bc, solver_parameters=MUMPS)
    truth = y.copy(deepcopy=True)
    smoothness = Constant(beta) / 2 * (u**2 + inner(grad(u), grad(u))) * dx
    return truth, smoothness, {"F": F, "state": y.assign(0), "control": u.assign(0), "bcs": bc}


@pytest.mark.parametrize("beta", [1e-3, 1e-7])
def test_a_coefficient_from_a_cold_start(beta):
    truth, smoothness, rest = conductivity(square(16), beta)
    assert (
        assert_stationary(
            fc.ControlProblem((rest["state"] - truth) ** 2 / 2 * dx + smoothness, **rest)
        ).newton_iterations
        <= 25
    )


@pytest.mark.parallel([1, 2])
def test_point_measurements():
    for method in ("auto", "multilevel"):
        mesh = square(8, 1)
        truth, smoothness, rest = conductivity(mesh, 1e-1)
        P = FunctionSpace(fd.VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))), "DG", 0)
        data, y, u = Function(P).interpolate(truth), rest["state"], rest["control"]

        def gradient():
            with recording():
                control = Control(u)  # noqa: B023
                fd.solve(rest["F"] == 0, y, rest["bcs"], solver_parameters=MUMPS)  # noqa: B023
                misfit = fd.assemble((fd.assemble(fd.interpolate(y, P)) - data) ** 2 / 2 * dx)  # noqa: B023
                return norm([ReducedFunctional(misfit + fd.assemble(smoothness), control).derivative().dat.data_ro])  # noqa: B023

        first = gradient()
        solve(fc.ControlProblem((fd.interpolate(y, P) - data) ** 2 / 2 * dx(P.mesh()) + smoothness, **rest), method)
        assert gradient() < 1e-7 * first


@pytest.mark.parallel([1, 2])
def test_every_level_sees_the_measurements():
    """Without them a level's optimum is zero, and its objective is one."""
    mesh, results = fd.MeshHierarchy(square(4), 3)[-1], []
    P = FunctionSpace(fd.VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.1, 0.9, (12, 2))), "DG", 0)
    for method, parameters in (("direct", {}), ("multilevel", {"pc_mg_levels": 4})):
        base = poisson(mesh)
        y, u = base.state, base.control
        J = Constant(1 / 12) * (fd.interpolate(y, P) - 1) ** 2 * dx(P.mesh()) + Constant(1e-3) * u**2 * dx
        results.append(solve(fc.ControlProblem(J, base.F, state=y, control=u, bcs=base.bcs), method, **parameters))
    direct, multilevel = results
    assert distance(direct.controls[0], multilevel.controls[0]) < 1e-7 and sum(multilevel.krylov_iterations) <= 8
    objectives = {row["level"]: row["objective"] for row in multilevel.history}
    assert objectives == pytest.approx(dict.fromkeys(range(4), direct.objective), abs=0.2)
    assert direct.objective < 0.6


@pytest.mark.parallel([1, 2])
def test_the_reduced_functional_is_pyadjoints():
    problem = semilinear(square(6), beta=1e-2)
    problem.control.interpolate(10 * bump(problem.mesh))
    ours, h = (
        fc.reduced_functional(problem),
        Function(problem.control.function_space()).interpolate(fd.SpatialCoordinate(problem.mesh)[0]),
    )
    assert extremes(problem.state) == (0, 0)
    theirs = taped(problem)
    assert ours(problem.control) == pytest.approx(theirs([problem.control]), rel=1e-9)
    assert ours.derivative().dat.data_ro == pytest.approx(theirs.derivative()[0].dat.data_ro, abs=1e-10)
    assert ours.hessian(h).dat.data_ro == pytest.approx(theirs.hessian([h])[0].dat.data_ro, abs=1e-10)


def test_the_reduced_functional_passes_taylor_tests_and_can_be_minimised():
    V, y, u, v = fields(square(4))
    a = real(V.mesh())
    problem = fc.ControlProblem(
        (y - 1) ** 2 * dx + 0.1 * u**2 * ds + a**2 * dx,
        inner(grad(y), grad(v)) * dx + y**3 * v * dx - a * v * dx,
        state=y,
        control=[u, a],
        bcs=[DirichletBC(V, u, (1, 3)), DirichletBC(V, 0.5, 2)],
    )
    functional = fc.reduced_functional(problem, solver_parameters={"snes_rtol": 1e-13})
    rates = taylor_to_dict(
        functional,
        [Function(V).assign(0.5), real(V.mesh()).assign(1)],
        [Function(V).assign(3), real(V.mesh()).assign(5)],
    )
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9
    best = minimize(functional, options={"ftol": 1e-14, "gtol": 1e-9})
    assert functional(best) == pytest.approx(solve(problem).objective, rel=1e-8)


def test_a_solve_leaves_a_recording_tape_alone():
    problem = poisson(square(4))
    with recording() as tape:
        fd.assemble(problem.control**2 * dx)
        result = solve(problem)
        assert len(tape.get_blocks()) == 1
        functional = ReducedFunctional(fd.assemble(problem.control**2 * dx), Control(problem.control))
    assert fd.norm(functional.derivative(apply_riesz=True)) == pytest.approx(2 * fd.norm(result.controls[0]), rel=1e-6)


@settings(max_examples=20, deadline=None, derandomize=True, database=None)
@given(
    cells=st.integers(2, 6),
    family=st.sampled_from([("CG", 1), ("DG", 0)]),
    log_beta=st.integers(-6, 0),
    numbers=st.lists(st.integers(-20, 20).map(lambda n: n / 10), min_size=6, max_size=6),
    sides=st.sets(st.integers(1, 4), min_size=1),
    method=st.sampled_from(["direct", "multilevel", "schwarz", "schur"]),
)
def test_random_problems(cells, family, log_beta, numbers, sides, method):
    mesh = square(cells, 1)
    V, y, _, v = fields(mesh)
    u, x = Function(FunctionSpace(mesh, *family)), fd.SpatialCoordinate(mesh)
    wind, cubic, value, wave = (
        Constant(numbers[:2]),
        Constant(abs(numbers[2])),
        Constant(numbers[3]),
        Constant(numbers[4:]),
    )
    target = Function(V).interpolate(3 + fd.sin(pi * inner(wave, x)))
    F = inner(grad(y), grad(v)) * dx + (inner(wind, grad(y)) + cubic * y**3 - u) * v * dx
    assert_stationary(
        fc.ControlProblem(
            (y - target) ** 2 * dx + Constant(10.0**log_beta) * u**2 * dx,
            F,
            state=y,
            control=u,
            bcs=DirichletBC(V, value, tuple(sides)),
        ),
        method,
    )
