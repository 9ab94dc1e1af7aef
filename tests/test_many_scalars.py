"""Scalar controls that meet in one nonlinear term, and so share their forms."""

import firedrake as fd
import numpy as np
import pytest
from common import fields, optimality_system, square
from firedrake import Constant, DirichletBC, Function, FunctionSpace, cos, dS, ds, exp, grad, inner, pi
from scipy.optimize import least_squares

import fem_control as fc
from fem_control.kkt import derivation, terms
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.parallel import product, total

dx = fd.dx(degree=3)
KINDS = ["list", "vector"]


def scalars(mesh, n, kind):
    """The controls, and their n components."""
    if kind == "vector":
        a = Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=n))
        return [a], [a[i] for i in range(n)]
    a = [Function(FunctionSpace(mesh, "R", 0)) for _ in range(n)]
    return a, a


def series(mesh, a):
    return sum(each * cos(pi * i * fd.SpatialCoordinate(mesh)[0]) for i, each in enumerate(a))


def values(controls):
    return np.concatenate([control.dat.data_ro.ravel() for control in controls])


def conductivity(mesh, a, controls, rate=None):
    V, y, _, v = fields(mesh)
    x = fd.SpatialCoordinate(mesh)[0]
    F = (exp(series(mesh, a)) * inner(grad(y), grad(v)) - 5 * v) * dx
    J = ((y - 4 * x**2 * (1 - x)) ** 2 + 1e-3 * sum(each**2 for each in a)) * dx
    F = F + rate(y) * v * dx if rate else F
    return fc.ControlProblem(J, F, state=y, control=controls, bcs=DirichletBC(V, 0, (1, 2)))


@pytest.mark.parametrize("kind", KINDS)
def test_the_forms_are_as_many_for_any_number_of_scalars(kind):
    def count(n):
        mesh = square(2)
        controls, a = scalars(mesh, n, kind)
        lagrangian = Lagrangian(UserModel(conductivity(mesh, a, controls)), "dto")
        return len({term.assembly for term in (*lagrangian.gradients, *lagrangian.blocks)})

    assert count(10) == count(40) == 8  # by y, a and λ; and by yy, ay, aa, λy and λa


def test_the_components_of_a_vector_with_terms_of_their_own_have_short_forms():
    mesh = square(2)
    (control,), a = scalars(mesh, 12, "vector")
    _, y, _, v = fields(mesh)
    J, F = (y**2 + sum(each**2 for each in a)) * dx, (y - series(mesh, a)) * v * dx
    lagrangian = Lagrangian(UserModel(fc.ControlProblem(J, F, state=y, control=control)), "dto")
    own = [block for block in lagrangian.blocks if block.column.field.real]
    assert len(own) == 2 * 12 and all(str(block.form).count("cos") <= 1 for block in own)


def by_hand(n, cells, steps=None):
    """The same optimum on an interval, by NumPy and SciPy alone. Over a horizon each step has its own scalars."""
    h = 1 / cells
    s = (1 + np.array([-1, 1]) / np.sqrt(3)) / 2
    x = (h * (np.arange(cells)[:, None] + s)).ravel()
    at = np.maximum(0, 1 - abs(x[:, None] / h - np.arange(1, cells)))
    slopes = np.where(at > 0, np.sign(np.arange(1, cells) - x[:, None] / h) / h, 0)
    modes, w, dt = np.cos(np.pi * np.outer(x, np.arange(n))), h / 2, 1 / (steps or 1)
    mass = w * at.T @ at / dt * bool(steps)

    def residuals(a):
        y, found = np.zeros(cells - 1), []
        for each in a.reshape(-1, n):
            stiffness = w * slopes.T @ (np.exp(modes @ each)[:, None] * slopes)
            y = np.linalg.solve(mass + stiffness, mass @ y + 5 * w * at.sum(axis=0))
            found += [np.sqrt(w) * (at @ y - 4 * x**2 * (1 - x)), np.sqrt(1e-3) * each]
        return np.sqrt(dt) * np.concatenate(found)

    best = least_squares(residuals, np.zeros(n * (steps or 1)), "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    return 2 * best.cost, best.x.reshape(-1, n)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "kind, method, guesses",
    [
        ("list", "auto", [0]),
        pytest.param("list", "multilevel", [0, 0.5], marks=pytest.mark.slow),
        pytest.param("vector", "auto", [0, 0.5], marks=pytest.mark.slow),
        pytest.param("vector", "multilevel", [0], marks=pytest.mark.slow),
    ],
)
def test_a_conductivity_is_that_found_by_hand(kind, method, guesses):
    mesh = fd.MeshHierarchy(fd.UnitIntervalMesh(8), 1)[-1]
    controls, a = scalars(mesh, 5, kind)
    problem = conductivity(mesh, a, controls)
    objective, (best,) = by_hand(5, 16)
    solver = fc.ControlSolver(problem, method, verbose=False)
    for guess in guesses:
        for control in controls:
            control.dat.data[...] = guess
        assert solver.solve().objective == pytest.approx(objective, rel=1e-8)
        assert values(controls) == pytest.approx(best, abs=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["vector", pytest.param("list", marks=pytest.mark.slow)])
def test_one_that_changes_in_time_is_that_found_by_hand(kind):
    mesh = fd.UnitIntervalMesh(8)
    controls, a = scalars(mesh, 5, kind)
    horizon = fc.Horizon(conductivity(mesh, a, controls, fc.Dt), Constant(0.0), 1 / 3, 1.0, scheme="euler")
    result = fc.solve(horizon, verbose=False)
    objective, best = by_hand(5, 8, steps=3)
    assert result.objective == pytest.approx(objective, rel=1e-8)
    assert np.array([values(result.at(time).controls) for time in result.times]) == pytest.approx(best, abs=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_the_derivatives_are_the_differences_of_firedrakes_lagrangian():
    """A tensor, a list and a field meet on cells and facets and in a constraint."""
    mesh = square(3)
    V, y, u, v = fields(mesh)
    A = Function(fd.TensorFunctionSpace(mesh, "R", 0))
    (*b, c), _ = scalars(mesh, 4, "list")
    s = series(mesh, [A[0, 0], A[0, 1], A[1, 1], *b])
    F = (exp(s * u) * inner(grad(y), grad(v)) + c * s**2 * v + inner(A * grad(y), grad(v))) * dx + s * y * v * ds(1)
    F += fd.avg(exp(s)) * (b[0] + A[1, 0] + c) ** 2 * fd.jump(grad(y))[0] * fd.avg(v) * dS(degree=2)
    J = (y**2 + u**2 + c**4 + inner(A, A)) * dx + (s - y) ** 2 * ds(2, degree=3)
    constraint = (s**2 - y) * dx
    problem = fc.ControlProblem(J, F, state=y, control=[b[0], A, u, c, *b[1:]], constraints=constraint)
    system = optimality_system(problem)
    assert any(term.is_shared for term in system.lagrangian.gradients)
    model, comm = system.model, mesh.comm

    def lagrangian(z):
        system.load(z)
        with model.shown():
            mu = float(model.multipliers[0].function)
            return fd.assemble(J + fd.action(F, model.adjoint())) + mu * fd.assemble(constraint)

    z, d = np.random.default_rng(comm.rank).uniform(-0.5, 0.5, (2, system.layout.size))
    h = 1e-5
    slope = (lagrangian(z + h * d) - lagrangian(z - h * d)) / (2 * h)
    assert total(system.evaluate(z).gradient * d, comm) == pytest.approx(slope, rel=1e-7)
    jacobian = system.linearise(0 * z)
    jacobian = system.linearise(z, jacobian)
    change = (system.evaluate(z + h * d).gradient - system.evaluate(z - h * d).gradient) / (2 * h)
    assert jacobian.apply(d) == pytest.approx(change, rel=1e-6, abs=1e-7)


def test_a_shared_derivative_follows_its_data():
    mesh = fd.UnitIntervalMesh(2)
    controls, a = scalars(mesh, 5, "list")
    _, y, f, v = fields(mesh)
    k = Constant(1)
    model = UserModel(fc.ControlProblem(k * f * sum(a) ** 2 * dx, (y - a[0]) * v * dx, state=y, control=controls))
    variables = terms.variables(model)
    first, *_, last = derivation.blocks(derivation.gradients(model.objective, variables, True), variables, True)
    for block, change, expected in ((first, f.assign, 6), (last, k.assign, 18)):
        block.assemble()
        change(3)
        assert product(block.assemble(), np.ones(1)) == pytest.approx([expected])
