"""The optimiser's scales follow the iterate. Each right value is a closed form, or SciPy's."""

import firedrake as fd
import numpy as np
import pytest
from common import fields, solve, square
from firedrake import Constant, DirichletBC, Function, FunctionSpace, ds, dx, grad, inner
from scipy.optimize import least_squares, lsq_linear

import fem_control as fc

CELLS = 8
FORCE = (np.arange(CELLS) + 0.5) / CELLS  # in the cells of a bar that hangs under its own weight


def line(cells=CELLS):
    mesh = fd.UnitIntervalMesh(cells)
    V = FunctionSpace(mesh, "CG", 1)
    return Function(V), Function(FunctionSpace(mesh, "DG", 0)), fd.TestFunction(V)


def bar(y, area, v, J, lower=1e-9, **keywords):
    """The stress y' is FORCE/area."""
    F = area * y.dx(0) * v.dx(0) * dx - v * dx
    bc = DirichletBC(y.function_space(), 0, 1)
    return fc.ControlProblem(J, F, state=y, control=area, bcs=bc, bounds=(lower, None), **keywords)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
def test_a_bar_from_areas_of_any_size():
    """By Lagrange's rule the area is proportional to the force to the power p/(p + 1), for a limit on ∫ y'ᵖ."""
    y, area, v = line()
    mean = np.mean(FORCE ** (8 / 9))
    cases = [
        ((area + y.dx(0) ** 8) * dx, {}, 9 / 8 * 8 ** (1 / 9) * mean),
        (area * dx, {"inequalities": (y.dx(0) ** 8 - 1) * dx}, mean ** (9 / 8)),
        (area * dx, {"inequalities": fc.integral(y.dx(0) ** 8 * dx) ** (1 / 8) - 1}, mean ** (9 / 8)),
        (area * dx, {"constraints": (y - 1) * dx}, np.mean(FORCE) ** 2),
    ]
    for J, keywords, least in cases:
        solver = fc.ControlSolver(bar(y, area, v, J, **keywords), verbose=False)
        for guess, steps in ((1e-4, 110), (1, 40), (1e6, 110)):
            y.assign(0), area.assign(guess)
            result = solver.solve()
            assert result.objective == pytest.approx(least, rel=1e-7)
            assert result.newton_iterations <= steps and result.minimum and not result.note


@pytest.mark.parametrize(("lower", "contrast"), [(1e-3, 1), (1e-8, 1), (1e-2, 1e7)])
def test_a_coefficient_from_its_lower_bound(lower, contrast):
    """The data are those of a known coefficient, which no other fits."""
    y, k, v = line()
    (x,) = fd.SpatialCoordinate(y.function_space().mesh())
    truth = Function(k).interpolate(fd.conditional(x < 0.5, Constant(contrast), 1))
    data = Function(y.function_space())
    problem = bar(y, k, v, (y - data) ** 2 * dx + 1e-3 * (k / truth - 1) ** 2 * dx, lower)
    k.assign(truth)
    data.assign(fc.simulate(problem, verbose=False).state)
    y.assign(0), k.assign(0)
    result = solve(problem)
    assert k.dat.data_ro == pytest.approx(truth.dat.data_ro, rel=1e-6)
    assert result.newton_iterations <= 70 and not result.note


def test_the_same_solver_after_its_data_have_changed_a_millionfold():
    """With no other bound than zero, J is homogeneous of degree two in the target."""
    V, y, u, v = fields(square(4))
    target = Constant(1)
    J = (y - target * (1 - 2 * fd.SpatialCoordinate(V.mesh())[1])) ** 2 * dx + 1e-2 * u**2 * dx
    F, bc = inner(grad(y), grad(v)) * dx - u * v * dx, DirichletBC(V, 0, 1)
    by_active_sets = solve(fc.ControlProblem(J, F, state=y, control=u, bcs=bc, bounds=(0, None)))
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=bc, bounds=(0, None), state_bounds=(None, 1e12))
    solver = fc.ControlSolver(problem, verbose=False)
    for size in (1e6, 1, 1e-6, 1, 0):
        target.assign(size)
        result = solver.solve()
        assert result.objective == pytest.approx(size**2 * by_active_sets.objective, rel=1e-8, abs=0)
        assert ((u.dat.data_ro == 0) == (size * by_active_sets.controls[0].dat.data_ro == 0)).all()


@pytest.mark.parametrize(("steps", "floor"), [(30, 0.1), (60, 0.1), (60, None)])
def test_an_unstable_equation(steps, floor):
    """y' = 5y + u doubles y in each of Euler's steps, so u = Dy - e determines y only through 2⁶⁰."""
    V, y, u, v = fields(fd.UnitIntervalMesh(2))
    F = (fc.Dt(y) - 5 * y - u) * v * dx + y.dx(0) * v.dx(0) * dx
    keywords = {"state_bounds": (floor, None)} if floor else {}
    problem = fc.ControlProblem((y**2 + u**2) * dx, F, state=y.assign(1), control=u, **keywords)
    result = solve(fc.Horizon(problem, Constant(0.0), 0.1, steps / 10, scheme="euler"))
    D, e = 5 * np.eye(steps) - 10 * np.eye(steps, k=-1), 10 * np.eye(steps)[0]
    best = lsq_linear(np.vstack([np.eye(steps), D]), np.append(0 * e, e), (floor or -np.inf, np.inf), "bvls", 1e-14)
    assert result.objective == pytest.approx(0.2 * best.cost, rel=1e-7)
    assert result.newton_iterations <= 90


@pytest.mark.slow
def test_an_unstable_equation_that_is_nonlinear():
    """Without control, y' = 5y - y³/100 + u runs up to a stable state, where no instability shows."""
    V, y, u, v = fields(fd.UnitIntervalMesh(2))
    F = (fc.Dt(y) - 5 * y + y**3 / 100 - u) * v * dx + y.dx(0) * v.dx(0) * dx
    problem = fc.ControlProblem((y**2 + u**2) * dx, F, state=y.assign(1), control=u, state_bounds=(0.1, None))
    result = solve(fc.Horizon(problem, Constant(0.0), 0.1, 4, scheme="euler"))

    def terms(y):
        return np.append(y, 10 * np.diff(y, prepend=1) - 5 * y + y**3 / 100)

    best = least_squares(terms, np.full(40, 0.5), bounds=(0.1, np.inf), ftol=1e-15, xtol=1e-15, gtol=1e-15)
    assert result.objective == pytest.approx(0.2 * best.cost, rel=1e-7) and result.newton_iterations <= 150


@pytest.mark.parallel([1, 2])
def test_a_fit_with_a_null_space():
    """A unit flux passes through, so y' = exp(-u). The nodal values of y add up to zero."""
    y, u, v = line()
    F = fd.exp(u) * y.dx(0) * v.dx(0) * dx + v * ds(1) - v * ds(2)
    J = (y + 2) ** 2 * ds(1) + (y - 3) ** 2 * ds(2) + u**2 * dx
    constants = fd.VectorSpaceBasis(constant=True, comm=y.comm)
    result = solve(fc.ControlProblem(J, F, state=y, control=u, nullspace=constants))

    def misfits(u):
        y = np.append(0, np.cumsum(np.exp(-u)) / CELLS)
        return np.append(y[[0, -1]] - y.mean() - [-2, 3], u / np.sqrt(CELLS))

    best = least_squares(misfits, np.zeros(CELLS), ftol=1e-15, xtol=1e-15, gtol=1e-15)
    assert result.objective == pytest.approx(2 * best.cost, rel=1e-7)
    assert result.newton_iterations <= 40


def test_a_message_names_a_kink_only_where_there_is_one():
    y, u, v = line()
    F = (y - u) * v * dx + y.dx(0) * v.dx(0) * dx
    u.assign(1)
    with pytest.raises(fc.ConvergenceError, match="apply abs to the unknowns"):
        solve(fc.ControlProblem(abs(y - 0.3) * dx + 0.1 * u**2 * dx, F, state=y, control=u), "feasible", snes_max_it=25)
    # J has no minimum: it falls to -∞ as u goes to zero, where the equation has no solution.
    F, bc = u * y.dx(0) * v.dx(0) * dx - v * dx, DirichletBC(y.function_space(), 0, 1)
    with pytest.raises(fc.ConvergenceError, match="unbounded") as caught:
        solve(fc.ControlProblem((u**2 - y) * dx, F, state=y, control=u, bcs=bc))
    assert "Smooth" not in str(caught.value)


def test_a_local_minimum_of_the_residual_is_no_unbounded_objective():
    """-y'' = 8 exp(y) has no solution, as 8 is past Bratu's limit of 3.51."""
    y, u, v = line()
    F = Constant(1e-6) * (y.dx(0) * v.dx(0) - 8 * fd.exp(y) * v) * dx(degree=2) - u * v * dx
    problem = fc.ControlProblem(u**2 * dx, F, state=y, control=u, bcs=DirichletBC(y.function_space(), 0, (1, 2)))
    with pytest.raises(fc.ConvergenceError) as caught:
        fc.simulate(problem, solver_parameters={"snes_type": "newtonls"}, verbose=False)
    assert "unbounded" not in str(caught.value)
