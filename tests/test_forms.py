"""Ordinary UFL means here what it means to Firedrake."""

import firedrake as fd
import numpy as np
import pytest
from common import MUMPS, extremes, fields, solve, square
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    TestFunction,
    as_vector,
    assemble,
    dS,
    ds,
    dx,
    grad,
    inner,
    interpolate,
)

import fem_control as fc


def scalar(mesh):
    return Function(FunctionSpace(mesh, "R", 0))


def optimise(J, F, state, control, **keywords):
    return solve(fc.ControlProblem(J, F, state=state, control=control, **keywords))


def best_multiple(J, F, state, control, bcs=()):
    """The optimum of a J that is quadratic in one scalar control, from three of Firedrake's own solves."""
    values = []
    for value in (-1, 1, 0):
        control.assign(value)
        fd.solve(F == 0, state, bcs=bcs, solver_parameters=MUMPS)
        values.append(assemble(J))
    return pytest.approx((values[0] - values[1]) / (2 * (values[0] + values[1] - 2 * values[2])), rel=1e-6)


def test_tensor_algebra_in_the_objective():
    mesh = square(2)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    y, c, v, (x, z) = Function(V), scalar(mesh), TestFunction(V), fd.SpatialCoordinate(mesh)
    F, A = inner(y - as_vector([c * (x + z), z]), v) * dx, fd.variable(grad(y))
    tensors = fd.sym(A), fd.skew(A), fd.dev(A), fd.cofac(A), fd.det(A), fd.diff(fd.tr(A) ** 2, A)
    J = (sum(inner(T, T) for T in tensors) + fd.inv(A + 3 * fd.Identity(2))[1, 1] + (c - 3) ** 2) * dx
    expected = best_multiple(J, F, y, c)
    assert optimise(J, F, y, c).objective == pytest.approx(assemble(J))
    assert float(c) == expected


def marked(cells=4):
    """Marker 7 is x < 1/2, and 8 is x < 1/4. The facets at x = 1/2 have marker 9."""
    mesh = square(cells)
    x, z = fd.SpatialCoordinate(mesh)
    cuts = [Function(FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x < a, 1, 0)) for a in (0.5, 0.25)]
    line = Function(FunctionSpace(mesh, "HDiv Trace", 0)).interpolate(fd.conditional(abs(x - 0.5) < 1e-9, 1, 0))
    return fd.RelabeledMesh(mesh, [*cuts, line], [7, 8, 9])


def piecewise(mesh):
    V = FunctionSpace(mesh, "DG", 0)
    return V, Function(V), Function(V), TestFunction(V)


def everywhere(value):
    return pytest.approx((value, value), rel=1e-6)


def mean(f, measure):
    return assemble(f * measure) / assemble(1 * measure(domain=f.function_space().mesh()))


@pytest.mark.parallel([1, 2])
def test_overlapping_markers():
    _, y, u, v = piecewise(marked())
    optimise((y - 1) ** 2 * dx + u**2 * dx + u**2 * dx(8), y * v * dx - u * v * dx(7), y, u)
    assert (mean(u, dx(8)), mean(u, dx(7))) == pytest.approx((1 / 3, 5 / 12))
    with pytest.raises(fc.ProblemError, match="markers 7, 8, which overlap"):
        optimise(y**2 * dx + u**2 * dx((7, 8)), (y - u) * v * dx, y, u)


@pytest.mark.parallel([1, 2])
def test_a_subtracted_subdomain():
    _, y, u, v = piecewise(marked())
    optimise((y - 1) ** 2 * dx + u**2 * dx - u**2 * dx(7), (y - u) * v * dx + u * v * dx(7), y, u.assign(3))
    assert (mean(u, dx(7)), mean(u, dx)) == pytest.approx((3, 1.75))


def test_constants_of_two_shapes():
    _, y, u, v = piecewise(square(2))
    for c, value in ((Constant([[1, 2], [3, 4]]), 3), (Constant([[1, 2, 3], [4, 5, 6]]), 4)):
        optimise((y - c[1, 0]) ** 2 * dx + u**2 * dx, (y - u) * v * dx, y, u)
        assert extremes(u) == everywhere(value / 2)


@pytest.mark.parallel([1, 2])
def test_interpolants():
    mesh = marked()
    V, y, u, v = piecewise(mesh)
    F, c = (y - u) * v * dx, scalar(mesh)
    nested = interpolate(interpolate(y + u, FunctionSpace(mesh, "DG", 1)) - 1, V)
    optimise(nested**2 * dx(mesh) + u**2 * dx, F, y, u)
    assert extremes(u) == everywhere(0.4)
    left = interpolate(y, V, subset=mesh.cell_subset(7))
    assert optimise((left - 1) ** 2 * dx(mesh) + u**2 * dx, F, y, u).objective == pytest.approx(0.75)
    # At a vertex, one of the cells gives the value.
    J = (interpolate(y, FunctionSpace(mesh, "CG", 1)) - 1) ** 2 * dx(mesh) + c**2 * dx
    optimise(J, (y - c) * v * dx, y, c)
    assert float(c) == pytest.approx(0.5)
    with pytest.raises(fc.ProblemError, match="access=MIN or MAX"):
        optimise(interpolate(y, V, access=fd.MAX) ** 2 * dx(mesh), F, y, u)
    with pytest.raises(fc.ProblemError, match="different keywords"):
        optimise((left - interpolate(y, V, subset=mesh.cell_subset(8))) ** 2 * dx(mesh), F, y, u)


@pytest.mark.parallel([1, 2])
def test_the_unknowns_are_parts_of_one_function():
    V = piecewise(square(2))[0]
    for z in (Function(V * V * V), Function(fd.VectorFunctionSpace(V.mesh(), "DG", 0, dim=3))):
        z.sub(2).assign(3)
        v = TestFunction(z.sub(0).function_space())
        optimise((z[0] - z.sub(2)) ** 2 * dx + z[1] ** 2 * dx, (z[0] - z[1]) * v * dx, z.sub(0), z.sub(1))
        assert assemble(z[1] * dx) == pytest.approx(1.5)


@pytest.mark.parallel([1, 2])
def test_a_condition_has_its_present_value():
    V, y, g, v = fields(square(2), 2)
    bc = DirichletBC(V, 0, 1)
    J, F = (y - 1) ** 2 * dx + g**2 * ds(1), inner(grad(y), grad(v)) * dx
    bc.function_arg = g
    solver = fc.ControlSolver(fc.ControlProblem(J, F, state=y, control=g, bcs=bc), verbose=False)
    doubled = interpolate(2 * g, V)
    for change, value in ((lambda: None, 0.5), (bc.homogenize, 0), (lambda: bc.set_value(doubled), 0.8)):
        change()
        solver.solve()
        assert assemble(y * dx) == pytest.approx(value, abs=1e-6)


class AtTheCentre(DirichletBC):
    @property
    def nodes(self):
        x = self.function_space().mesh().coordinates.dat.data_ro_with_halos
        return np.flatnonzero(np.abs(x - 0.5).sum(axis=1) < 1e-9).astype(fd.PETSc.IntType)


@pytest.mark.parallel([1, 2])
def test_a_dirichlet_control_at_any_node():
    V, y, _, v = fields(marked())
    c = scalar(V.mesh())
    for bc in (DirichletBC(V, c, ((1, 3),)), DirichletBC(V, c, 9), AtTheCentre(V, c, "on_boundary")):
        optimise((y - 1) ** 2 * dx + c**2 * dx, inner(grad(y), grad(v)) * dx, y.assign(0), c.assign(0), bcs=bc)
        assert (float(c), assemble(y * dx)) == everywhere(0.5)


@pytest.mark.parallel([1, 2])
def test_two_scalar_controls_at_a_corner_in_any_order():
    V, y, _, v = fields(square(4))
    a, b = scalar(V.mesh()), scalar(V.mesh())
    J, F = (y - 1) ** 2 * dx + (a**2 + 2 * b**2) * dx, inner(grad(y), grad(v)) * dx
    bcs = [DirichletBC(V, a, 1), DirichletBC(V, b, 3)]
    objectives = [optimise(J, F, y, [a, b], bcs=bcs[::order]).objective for order in (1, -1)]
    fd.solve(F == 0, y, bcs=bcs, solver_parameters=MUMPS)
    assert objectives == everywhere(assemble(J))


@pytest.mark.parallel([1, 2])
def test_a_normal_flux_as_control():
    mesh = square(2)
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    w, g, c = Function(W), Function(FunctionSpace(mesh, "RT", 1)), scalar(mesh)
    (sigma, y), (tau, v) = fd.split(w), fd.TestFunctions(W)
    F = (inner(sigma, tau) - y * fd.div(tau) + fd.div(sigma) * v) * dx
    for control, value in ((g, g), (c, as_vector([c, 0]))):
        bcs = [DirichletBC(W.sub(0), value, 1), DirichletBC(W.sub(0), 0, (3, 4))]
        optimise((sigma[0] - 1) ** 2 * dx + value[0] ** 2 * ds(1), F, w, control, bcs=bcs)
        assert assemble(sigma[0] * dx) == pytest.approx(0.5)


@pytest.mark.parallel([1, 2])
def test_a_restricted_space_holds_its_boundary():
    V, _, u, _ = fields(square(4))
    y = Function(fd.RestrictedFunctionSpace(V, [1]))
    v = TestFunction(y.function_space())
    F = (inner(grad(y), grad(v)) + (y - u.assign(1)) * v) * dx
    found = fc.simulate(fc.ControlProblem(y * dx, F, state=y, control=u), verbose=False).objective
    fd.solve(F == 0, y.assign(0), solver_parameters=MUMPS)
    assert found == pytest.approx(assemble(y * dx))


@pytest.mark.parallel([1, 2])
def test_the_coarser_levels_take_the_cell_orientations():
    mesh = fc.mesh_hierarchy(fd.UnitOctahedralSphereMesh(0), 1)[-1]
    mesh.init_cell_orientations(-fd.SpatialCoordinate(mesh))
    _, y, u, v = piecewise(mesh)
    target = inner(fd.CellNormal(mesh), fd.SpatialCoordinate(mesh))
    problem = fc.ControlProblem((y - target) ** 2 * dx + u**2 * dx, (y - u) * v * dx, state=y, control=u)
    result = solve(problem, "multilevel")
    assert assemble(u * dx) == pytest.approx(assemble(target / 2 * dx)) and assemble(u * dx) < 0
    assert [row for row in result.history if row["level"] == 1][0]["objective"] < assemble(target**2 * dx)


def test_a_trace_space():
    mesh = square(2)
    T = FunctionSpace(mesh, "HDiv Trace", 0)
    y, u, v = Function(T), Function(T), TestFunction(T)
    J, F = (y - 1) ** 2 + u**2, (y - u) * v
    optimise(J * ds + J("+") * dS, F * ds + F("+") * dS, y, u, bounds=(0, 1))
    assert extremes(u) == everywhere(0.5)


def test_a_quadrature_space_imposes_its_rule():
    _, y, _, v = fields(square(2))
    u = Function(FunctionSpace(y.function_space().mesh(), "Quadrature", 2))
    optimise(((y - 1) ** 2 + u**2) * dx, (y - u) * v * dx, y, u, bounds=(0, 1))
    assert extremes(u) == everywhere(0.5)


@pytest.mark.parallel([1, 2])
def test_cofunctions():
    _, y, u, v = fields(square(2))
    load, c = assemble(v * dx), scalar(u.function_space().mesh())
    problem = fc.ControlProblem(y**2 * dx + u**2 * dx, (y - u) * v * dx - load, state=y, control=u)
    solver = fc.ControlSolver(problem, verbose=False)
    for expected in (-0.5, -1):
        solver.solve()
        assert extremes(u) == everywhere(expected)
        load.assign(2 * load)
    optimise(y**2 * dx - fd.action(load, y), y * v * dx - c * load, y, c)
    assert float(c) == pytest.approx(0.5)


@pytest.mark.parallel([1, 2])
def test_point_sources_as_controls():
    V, y, _, v = fields(square(4))
    P = FunctionSpace(fd.VertexOnlyMesh(V.mesh(), [[0.3, 0.3], [0.8, 0.6]]), "DG", 0)
    q, c, points = Function(P).assign(2), scalar(V.mesh()), dx(P.mesh())
    a, measured = (inner(grad(y), grad(v)) + y * v) * dx, Function(V)
    fd.solve(a - assemble(interpolate(v, assemble(q * TestFunction(P) * points))) == 0, y, solver_parameters=MUMPS)
    J = (y - measured.assign(y)) ** 2 * dx
    for F in (a - q * interpolate(v, P) * points, a + interpolate(v, -q * TestFunction(P) * points)):
        optimise(J, F, y.assign(0), q.assign(0))
        assert extremes(q) == everywhere(2)
    optimise(J, F, y.assign(0), q.assign(0), bounds=(0, 1))
    assert extremes(q) == everywhere(1)
    optimise(J, a - interpolate(c * v, P) * points, y.assign(0), c)
    assert float(c) == pytest.approx(2)


@pytest.mark.parallel([1, 2])
def test_what_cannot_be_honoured_is_refused():
    V, y, u, v = fields(square(2))
    g, flux, X = Function(V.collapse()), Function(FunctionSpace(V.mesh(), "RT", 1)), V.mesh().coordinates
    hierarchical = Function(FunctionSpace(V.mesh(), "DG", 1, variant="integral"))
    mistakes = [
        ("depends on the state", u, u, {"bounds": (None, y / 2)}),
        ("are not values", flux, flux[0], {"bounds": (0, 1)}),
        ("are not values", hierarchical, hierarchical, {"bounds": (0, None)}),
        ("outside its bounds", g, g, {"bounds": (0, 1), "bcs": DirichletBC(g.function_space(), 2, 1)}),
        ("coordinates cannot", X, X[0], {}),
    ]
    for message, control, source, keywords in mistakes:
        with pytest.raises(fc.ProblemError, match=message):
            optimise((y - 1) ** 2 * dx + source**2 * dx, (y - source) * v * dx, y, control, **keywords)
    with pytest.warns(UserWarning, match="does not act on the state"):
        optimise((y - 1) ** 2 * dx + u**2 * dx, (y - Function(u)) * v * dx, y, u)
    assert not fc.ControlProblem((y - u) ** 2 * dx, (y - 1) * v * dx, state=y, control=u).doubts


@pytest.mark.parallel([1, 2])
def test_a_control_that_acts_only_at_large_values_of_the_state():
    _, y, _, v = piecewise(square(2))
    k = scalar(y.function_space().mesh())
    optimise((y - 520) ** 2 * dx, (y - 500 - k * fd.exp(-1000 / y)) * v * dx, y.assign(500), k.assign(100))
    assert float(k) == pytest.approx(20 * np.exp(1000 / 520))


@pytest.mark.parallel([1, 2])
def test_a_control_with_a_tiny_weight_still_counts():
    V, y, u, v = piecewise(marked())
    weight = Function(V).assign(1).interpolate(Constant(1e-20), subset=V.mesh().cell_subset(7))
    optimise(weight * ((y - 1) ** 2 + u**2) * dx, weight * (y - u) * v * dx, y, u)
    assert extremes(u) == everywhere(0.5)
