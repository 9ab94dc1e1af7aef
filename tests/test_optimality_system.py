"""The derived system against closed forms, rates and pyadjoint."""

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
    optimality_system,
    poisson,
    poisson_optimum,
    semilinear,
    solve,
    square,
    taped,
)
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, cos, ds, dx, exp, grad, inner, pi
from firedrake.adjoint import minimize

import fem_control as fc
from fem_control.linalg.parallel import product
from fem_control.problem import forms

MESHES = {1: fd.UnitIntervalMesh, 2: square, 3: lambda n: fd.UnitCubeMesh(n, n, n)}


@pytest.mark.parametrize(("dimension", "degree", "cells"), [(1, 1, 16), (2, 1, 16), (2, 2, 8), (3, 1, 6)])
def test_poisson_converges_at_the_element_rate(dimension, degree, cells):
    errors = []
    for n in (cells, 2 * cells):
        mesh = MESHES[dimension](n)
        problem = poisson(mesh, 1e-3, degree)
        solve(problem)
        errors.append(fd.errornorm(poisson_optimum(mesh, 1e-3)[0], problem.control))
    assert np.log2(errors[0] / errors[1]) > degree + 0.75


@pytest.mark.parametrize("method", ["direct", "multilevel", "schwarz"])
@pytest.mark.parametrize("beta", [1, 1e-5, 1e-10])
def test_the_control_is_accurate_for_any_beta(method, beta):
    mesh = square(8, 2)
    problem = poisson(mesh, beta)
    result = solve(problem, method)
    # By hand, with the control eliminated and the multiplier scaled by √β.
    z = Function(problem.state.function_space() * problem.state.function_space())
    (y, p), (v, q), root = fd.split(z), fd.TestFunctions(z.function_space()), Constant(beta**0.5)
    G = (
        (y - bump(mesh)) * v * dx(degree=4)
        + root * inner(grad(p), grad(v)) * dx
        + root * inner(grad(y), grad(q)) * dx
        - p * q * dx
    )
    fd.solve(G == 0, z, [DirichletBC(V, 0, "on_boundary") for V in z.function_space()], solver_parameters=MUMPS)
    assert distance(p / root, problem.control) < 1e-7
    assert distance(p * root, result.adjoint) < 1e-6
    assert result.newton_iterations <= 3


def test_taylor_remainders_of_the_lagrangian():
    mesh = square(4)
    V, y, u, v = fields(mesh)
    problem = fc.ControlProblem(
        fd.cosh(y) * dx + y * u**2 * ds,
        exp(u) * inner(grad(y), grad(v)) * dx - fd.sin(y) * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 1, 1),
    )
    system = optimality_system(problem)
    z, h = np.random.default_rng(1).uniform(-1, 1, (2, system.layout.size))

    def lagrangian(t):
        return system.objective(z + t * h) + fd.assemble(forms.finalise(system.model.equations, False))

    value, gradient = lagrangian(0), system.evaluate(z).gradient
    slope, curvature = gradient @ h, system.linearise(z).apply(h) @ h
    steps = 0.02 / 2 ** np.arange(3)
    first = np.array([lagrangian(t) - value - t * slope for t in steps])
    second = first - steps**2 / 2 * curvature
    assert np.log2(first[:-1] / first[1:]) == pytest.approx(2, abs=0.1)
    assert np.log2(second[:-1] / second[1:]) == pytest.approx(3, abs=0.1)


def test_a_nonlinear_optimum_agrees_with_pyadjoint():
    problem = semilinear(square(6), beta=1e-2)
    theirs = minimize(taped(problem), method="L-BFGS-B", options={"ftol": 1e-14, "gtol": 1e-9}).copy(deepcopy=True)
    problem = fc.ControlProblem(
        problem.J, problem.F, state=problem.state.assign(0), control=problem.control.assign(0), bcs=problem.bcs
    )
    solve(problem)
    assert distance(theirs, problem.control) < 1e-4


def test_quadrature_degrees_are_kept_and_do_not_grow():
    mesh = square(4)
    V, y, u, v = fields(mesh)
    J = (y - 1) ** 2 * dx(degree=1) + u**2 * dx
    F = exp(u) / (1 + y**2) * inner(grad(y), grad(v)) * dx - v * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
    system = optimality_system(problem)
    degrees = {
        i.metadata()["quadrature_degree"]
        for block in system.lagrangian.blocks
        for i in forms.finalise(block.form, True).integrals()
    }
    assert max(degrees) == 5  # UFL's estimate for F itself
    assert solve(problem).objective == pytest.approx(fd.assemble(J), rel=1e-12)
    assert fd.assemble(J) != pytest.approx(fd.assemble((y - 1) ** 2 * dx + u**2 * dx), rel=1e-6)


@pytest.mark.parallel([1, 3])
def test_the_blocks_and_the_merged_matrix_are_firedrakes():
    """A vector state with terms on interior facets, which reach into the halo, and a control of another width."""
    mesh = square(4)
    V, U = fd.VectorFunctionSpace(mesh, "DG", 1), FunctionSpace(mesh, "CG", 2)
    y, u, v = Function(V), Function(U), TestFunction(V)
    F = inner(y, v) * dx + inner(fd.jump(y), fd.avg(v)) * fd.dS + inner(grad(u), v) * dx + u * v[0] * ds(1)
    system = optimality_system(fc.ControlProblem((y**2 + u**2) * dx, F, state=y, control=u))
    z = np.random.default_rng(mesh.comm.rank).standard_normal(system.layout.size)
    gradient = system.evaluate(z).gradient  # which is linear, and made of vectors alone
    assert system.linearise(z).apply(z) == pytest.approx(gradient, abs=1e-12)
    for block in system.lagrangian.blocks:
        theirs = product(fd.assemble(block.form).petscmat, block.column.field.values)
        assert block.times(block.column.field.values)[0] == pytest.approx(theirs, abs=1e-12)


def boundary_and_subdomain_controls(mesh):
    """A Neumann control, one on the left half in DG0, and a Dirichlet control that meets a fixed value."""
    V, y, g, v = fields(mesh)
    x, d, f = fd.SpatialCoordinate(mesh), Function(V), Function(FunctionSpace(mesh, "DG", 0))
    left = Function(f.function_space()).interpolate(fd.conditional(x[0] < 0.5, 1, 0))
    J = (y - x[0] * x[1]) ** 2 / 2 * dx + 1e-3 * (g**2 * ds(2) + left * f**2 * dx + d**2 * ds(3))
    F = inner(grad(y), grad(v)) * dx - g * v * ds(2) - left * f * v * dx
    return fc.ControlProblem(J, F, state=y, control=[g, f, d], bcs=[DirichletBC(V, d, 3), DirichletBC(V, 0, 1)])


@pytest.mark.parallel([1, 2])
def test_several_controls_and_their_untouched_values():
    for method in ("direct", "multilevel", "schwarz", "schur"):
        problem = boundary_and_subdomain_controls(square(4, 2))
        g, f, d = problem.controls
        g.assign(7), f.assign(7)
        assert_stationary(problem, method)
        x = problem.mesh.coordinates.dat.data_ro
        assert (g.dat.data_ro[x[:, 0] < 1] == 7).all() and (g.dat.data_ro[x[:, 0] == 1] != 7).all()
        assert fd.assemble(fd.conditional(abs(f - 7) < 1e-12, 1, 0) * dx) == pytest.approx(0.5)


@pytest.mark.parametrize("order", [1, -1])
def test_a_fixed_value_wins_over_a_control_in_any_order(order):
    mesh = square(4)
    V, y, u, v = fields(mesh)
    bcs = [DirichletBC(V, u, 3), DirichletBC(V, 2, 1)][::order]
    solve(fc.ControlProblem(y**2 * dx + u**2 * ds(3), inner(grad(y), grad(v)) * dx, state=y, control=u, bcs=bcs))
    corner, bottom = (mesh.coordinates.dat.data_ro == 0).all(axis=1), mesh.coordinates.dat.data_ro[:, 1] == 0
    assert y.dat.data_ro[corner] == u.dat.data_ro[corner] == 2
    assert (y.dat.data_ro[bottom] == u.dat.data_ro[bottom]).all()


@pytest.mark.parallel([1, 2])
def test_two_controlled_boundaries_share_a_corner():
    V, y, u, v = fields(square(4))
    w, F = Function(V), inner(grad(y), grad(v)) * dx
    J = (y - fd.SpatialCoordinate(V.mesh())[0]) ** 2 * dx
    two = solve(
        fc.ControlProblem(
            J + 0.1 * (u**2 * ds(1) + w**2 * ds(3)),
            F,
            state=y,
            control=[u, w],
            bcs=[DirichletBC(V, u, 1), DirichletBC(V, w, 3)],
        )
    )
    one = assert_stationary(
        fc.ControlProblem(J + 0.1 * u**2 * ds((1, 3)), F, state=y, control=u.assign(0), bcs=DirichletBC(V, u, (1, 3)))
    )
    assert distance(one.state, two.state) < 1e-9


@pytest.mark.parametrize("spelling", ["scalar", "sub", "index", "vector"])
def test_dirichlet_control_of_one_component(spelling):
    """y₀ = g on a line, and y₁ = 0: with J = ½‖y - 1‖² + α/2 g², g = 1/(1 + α)."""
    mesh = fd.UnitIntervalMesh(4)
    V = fd.VectorFunctionSpace(mesh, "CG", 1, dim=2)
    y, v = Function(V), TestFunction(V)
    u = Function({"scalar": V.sub(0), "vector": FunctionSpace(mesh, "CG", 1)}.get(spelling, V))
    g = u[int(spelling == "index")] if u.ufl_shape else u
    bcs = (
        [DirichletBC(V, fd.as_vector([u, 0]), 1)]
        if spelling == "vector"
        else [DirichletBC(V.sub(0), u.sub(0) if spelling == "sub" else g, 1), DirichletBC(V.sub(1), 0, 1)]
    )
    J = ((y[0] - 1) ** 2 + (y[1] - 1) ** 2) / 2 * dx + 0.25 / 2 * g**2 * ds(1)
    solve(fc.ControlProblem(J, inner(grad(y), grad(v)) * dx, state=y, control=u, bcs=bcs))
    assert y.dat.data_ro == pytest.approx(np.tile([0.8, 0], (5, 1)), abs=1e-10)


def test_a_dirichlet_condition_on_the_control():
    mesh = square(4)
    problem, U = poisson(mesh), FunctionSpace(mesh, "CG", 1)
    u = Function(U)
    J, F = (fd.replace(form, {problem.control: u}) for form in (problem.J, problem.F))
    bc = DirichletBC(U, 3, 1)
    solve(fc.ControlProblem(J, F, state=problem.state, control=u, bcs=[*problem.bcs, bc]))
    gradient = (
        taped(fc.ControlProblem(J, F, state=problem.state, control=u, bcs=problem.bcs)).derivative()[0].dat.data_ro
    )
    assert (u.dat.data_ro[bc.nodes] == 3).all() and np.abs(gradient[bc.nodes]).min() > 1e-7
    assert np.abs(np.delete(gradient, bc.nodes)).max() < 1e-13


def test_an_equation_bc_is_a_constraint():
    """A projected Dirichlet condition: y'' = -u with y(0) = 0 and y(1) + y(1)³ = 2, so y(1) = 1."""
    V, y, u, v = fields(fd.UnitIntervalMesh(8))
    x = fd.SpatialCoordinate(V.mesh())[0]
    J, F = (y - x**2) ** 2 * dx + 1e-3 * u**2 * dx, inner(grad(y), grad(v)) * dx - u * v * dx
    equation = fd.EquationBC((y + y**3 - 2) * v * ds(2) == 0, y, 2)
    first = solve(fc.ControlProblem(J, F, state=y, control=u, bcs=[DirichletBC(V, 0, 1), equation]))
    second = assert_stationary(
        fc.ControlProblem(J, F, state=y, control=u.assign(0), bcs=[DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)])
    )
    assert distance(second.controls[0], first.controls[0]) < 1e-8


def test_a_mixed_state_with_piola_elements():
    mesh = square(8)
    Z = FunctionSpace(mesh, "RT", 2) * FunctionSpace(mesh, "DG", 1)
    z, u = Function(Z), Function(FunctionSpace(mesh, "DG", 1))
    (sigma, y), (tau, v) = fd.split(z), fd.TestFunctions(Z)
    F = inner(sigma, tau) * dx + y * fd.div(tau) * dx + (fd.div(sigma) + u) * v * dx
    result = solve(fc.ControlProblem((y - bump(mesh)) ** 2 / 2 * dx + 1e-2 / 2 * u**2 * dx, F, state=z, control=u))
    assert result.objective == pytest.approx(poisson_optimum(mesh, 1e-2)[1], rel=1e-3)


@pytest.mark.parallel([1, 2])
def test_a_null_space_that_the_objective_sees():
    """Pure Neumann: the state has zero mean, and the control must too, or no state exists."""
    for method in ("direct", "multilevel", "schur"):
        V, y, u, v = fields(square(8, 2, diagonal="crossed"))
        x = fd.SpatialCoordinate(V.mesh())
        wave, beta = cos(pi * x[0]), 1e-2
        problem = fc.ControlProblem(
            (y - wave) ** 2 / 2 * dx + beta / 2 * (u - 1) ** 2 * dx,
            inner(grad(y), grad(v)) * dx - u * v * dx,
            state=y,
            control=u,
            nullspace=fd.VectorSpaceBasis(constant=True, comm=V.comm),
        )
        solve(problem, method)
        assert distance(pi**2 / (1 + beta * pi**4) * wave, u) < 2e-3
        assert abs(fd.assemble(u * dx)) < 1e-9
        optimum = y.copy(deepcopy=True)
        fc.simulate(problem, "direct", verbose=False)
        assert distance(optimum, y) < 1e-7


@pytest.mark.parallel([1, 2])
def test_constraints_hold_and_have_the_right_multipliers():
    for method in ("direct", "multilevel", "schwarz", "schur", "reduced"):
        mesh = square(4, 2)
        plain = poisson(mesh, 1e-2)
        y, u = plain.state, plain.control
        constraints = [(y - 0.3) * dx, (u * fd.SpatialCoordinate(mesh)[0] - 1) * dx]
        result = solve(
            fc.ControlProblem(plain.J, plain.F, state=y, control=u, bcs=plain.bcs, constraints=constraints), method
        )
        assert [fd.assemble(c) for c in constraints] == pytest.approx([0, 0], abs=1e-8)
        optimum = u.copy(deepcopy=True)
        J = plain.J + sum(Constant(mu) * c for mu, c in zip(result.multipliers, constraints, strict=True))
        solve(fc.ControlProblem(J, plain.F, state=y, control=u, bcs=plain.bcs), "direct")
        assert distance(u, optimum) < 1e-6


@pytest.mark.parallel([1, 2])
def test_simulate_agrees_with_firedrake():
    for method in ("direct", "multilevel", "schwarz", "schur"):
        problem = semilinear(square(4, 2))
        problem.control.assign(40)
        result = fc.simulate(problem, method, verbose=False)
        fd.solve(problem.F == 0, problem.state.assign(0), bcs=problem.bcs, solver_parameters=MUMPS)
        assert distance(problem.state, result.state) < 1e-7
        assert result.adjoint is None and extremes(problem.control) == (40, 40)


def unusual_problem(kind):
    if kind == "a scalar in the state":
        mesh = square(3)
        Z = FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0)
        z, u = Function(Z), Function(FunctionSpace(mesh, "CG", 1))
        (y, c), (v, d) = fd.split(z), fd.TestFunctions(Z)
        F = inner(grad(y), grad(v)) * dx + (c - u) * v * dx + y * d * dx
    else:
        mesh = fd.ExtrudedMesh(fd.UnitIntervalMesh(3), 3) if kind == "extruded" else fd.PeriodicUnitSquareMesh(3, 3)
        V = FunctionSpace(mesh, "CG" if kind == "extruded" else "DG", 1)
        z = y = Function(V)
        u, v = Function(V), TestFunction(V)
        F = inner(grad(y), grad(v)) * dx + (y - u) * v * dx
        F += 0 if kind == "extruded" else 10 * fd.jump(y) * fd.jump(v) * fd.dS
    target = fd.SpatialCoordinate(mesh)[0] ** 2
    return fc.ControlProblem((y - target) ** 2 * dx + 1e-2 * u**2 * dx, F, state=z, control=u)


@pytest.mark.parametrize("kind", ["a scalar in the state", "extruded", "periodic and discontinuous"])
def test_unusual_spaces(kind):
    """The reduced objective is quadratic, so at its minimum it rises equally on both sides."""
    problem = unusual_problem(kind)
    result, u = solve(problem), problem.control
    step = np.random.default_rng(0).standard_normal(len(u.dat.data_ro))
    rises, matrix_free = [], {"mat_type": "matfree", "ksp_type": "gmres", "ksp_rtol": 1e-13, "pc_type": "none"}
    for sign in (1, -1):
        u.dat.data[:] = result.controls[0].dat.data_ro + sign * step
        fd.solve(problem.F == 0, problem.state, solver_parameters=matrix_free)
        rises.append(fd.assemble(problem.J) - result.objective)
    assert rises[0] == pytest.approx(rises[1], rel=1e-6) and rises[0] > 0


@pytest.mark.parallel(3)
@pytest.mark.slow
def test_more_ranks_than_coarse_cells():
    for method in ("direct", "multilevel", "schwarz", "schur", "minres"):
        shared, alone = (
            solve(poisson(fd.MeshHierarchy(fd.UnitIntervalMesh(2, comm=comm), 1)[-1]), method)
            for comm in (fd.COMM_WORLD, fd.COMM_SELF)
        )
        assert shared.objective == pytest.approx(alone.objective)
