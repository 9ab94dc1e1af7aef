"""Every solve looks for negative curvature and follows it, and the look itself is right."""

import firedrake as fd
import numpy as np
import pytest
from common import fields, poisson, semilinear, solve, square
from firedrake import Constant, DirichletBC, dx, grad, inner
from scipy.optimize import minimize

import fem_control as fc
from fem_control.methods import heuristics
from fem_control.methods import horizon as methods
from fem_control.optimise import saddles
from fem_control.solver import level

BETA = 0.1
LEAST = BETA / 2 - BETA**2 / 4  # of (u² - 1)²/4 + βu²/2, at u² = 1 - β


def double_well(mesh, size=1.0, cost=1.0, beta=BETA, rate=False, **keywords):
    """In its own units y = u for a constant u, so that zero is a saddle, with J = 1/4."""
    V, state, control, v = fields(mesh)
    y, u = state / Constant(size), control / Constant(size)
    J = (
        Constant(cost)
        * ((y**2 - 1) ** 2 / 4 + (beta if isinstance(beta, Constant) else Constant(beta)) / 2 * u**2)
        * dx
    )
    F = inner(grad(y), grad(v)) * dx + (y - u) * v * dx
    return fc.ControlProblem(J, F + fc.Dt(state) * v * dx if rate else F, state=state, control=control, **keywords)


@pytest.fixture
def looks(monkeypatch):
    """The sizes of the systems whose curvature is looked at."""
    sizes, inspect = [], saddles.inspect
    monkeypatch.setattr(saddles, "inspect", lambda b, p: sizes.append(b.layout.global_size) or inspect(b, p))
    return sizes


@pytest.mark.parallel([1, 2])
def test_from_the_saddle_itself_by_any_method(monkeypatch):
    monkeypatch.setattr(heuristics, "SMALL", 0)
    mesh = square(2, 1)
    ways = [(method, {}) for method in ("direct", "multilevel", "schwarz", "schur", "reduced", "feasible")]
    for method, parameters in [*ways, ("direct", {"snes_type": "newtonls"}), ("direct", {"snes_merit": "residual"})]:
        result = solve(double_well(mesh), method, **parameters)
        assert result.objective == pytest.approx(LEAST) and result.minimum is True
    for method in ("direct", "feasible"):
        kept = solve(double_well(mesh), method, snes_saddle="keep")
        assert kept.objective == pytest.approx(0.25) and kept.minimum is False


@pytest.mark.parametrize(("size", "cost"), [(1e-8, 1e8), (1e8, 1e-8), (1e8, 1e8)])
def test_in_any_units_and_on_a_bound_that_does_not_hold(size, cost):
    for keywords in ({}, {"bounds": (0, None)}):
        assert solve(double_well(square(2), size, cost, **keywords)).objective == pytest.approx(cost * LEAST)


def test_a_minimum_that_new_data_turn_into_a_saddle():
    beta = Constant(2.0)
    solver = fc.ControlSolver(double_well(square(2), beta=beta), verbose=False)
    assert solver.solve().objective == pytest.approx(0.25)
    beta.assign(BETA)
    assert solver.solve().objective == pytest.approx(LEAST)


@pytest.mark.parametrize("method", ["sweep", "reduced"])
def test_a_horizon_of_any_size(monkeypatch, method):
    """The optimum is the same all over the square, so SciPy can find it from Euler's steps for y' + y = u."""
    for module in (methods, level):
        monkeypatch.setattr(module, "SMALL", 0)
    monkeypatch.setattr(methods, "AFFORDABLE", 0)
    steps, dt = 8, 0.5

    def objective(y):
        u = np.diff(y, prepend=0) / dt + y
        return dt * np.sum((y**2 - 1) ** 2 / 4 + BETA / 2 * u**2)

    result = solve(
        fc.Horizon(double_well(square(2, 1), rate=True), Constant(0.0), dt, steps * dt, scheme="euler"), method
    )
    assert result.objective == pytest.approx(minimize(objective, np.ones(steps), tol=1e-12).fun, rel=1e-7)
    assert result.minimum is True


def test_a_coarser_levels_word_spares_the_finer_ones(monkeypatch, looks):
    monkeypatch.setattr(heuristics, "SMALL", 0)
    result = solve(semilinear(square(8, 2)))
    assert result.minimum is True and len(looks) == 1 and looks[0] < result.unknowns / 10
    assert solve(semilinear(square(8, 2)), snes_saddle="leave").minimum is True and looks[-1] == result.unknowns


def test_but_not_if_it_is_a_close_thing(monkeypatch):
    """-|y|² + β|u|² has the least curvature β - 1/λ², and the Laplacian's λ falls to 2π² as the mesh is refined."""
    monkeypatch.setattr(heuristics, "SMALL", 0)
    base = poisson(square(4, 2))
    J = (Constant(1 / 20.5**2) * (base.control - 1) ** 2 - base.state**2) * dx
    with pytest.raises(fc.ConvergenceError, match="unbounded"):
        solve(fc.ControlProblem(J, base.F, state=base.state, control=base.control, bcs=base.bcs), "multilevel")


@pytest.mark.parallel([1, 2])
def test_algebraic_levels_vouch_for_a_clear_minimum_alone(looks):
    base, beta = poisson(square(40)), Constant(1.0)
    J = (beta * (base.control - 1) ** 2 - base.state**2) * dx
    problem = fc.ControlProblem(J, base.F, state=base.state, control=base.control, bcs=base.bcs)
    solver = fc.ControlSolver(problem, "multilevel", verbose=False)
    for factor, looked in ((10, False), (1.2, True)):
        beta.assign(factor / (2 * np.pi**2) ** 2)
        assert solver.solve().minimum is True and bool(looks) == looked
    beta.assign(0.8 / (2 * np.pi**2) ** 2)
    with pytest.raises(fc.ConvergenceError, match="unbounded"):
        solver.solve()


@pytest.mark.parallel([1, 2])
def test_few_sensors_leave_the_regularisations_curvature():
    """The misfit's Hessian has rank three, so the lowest eigenvalue is one in the regularisation's inner product."""
    V, y, u, v = fields(square(5))
    points = fd.VertexOnlyMesh(V.mesh(), [[0.31, 0.47], [0.83, 0.12], [0.58, 0.91]])
    misfit = (fd.interpolate(y, fd.FunctionSpace(points, "DG", 0)) - 1) ** 2 * dx(points)
    F, bc, beta = inner(grad(y), grad(v)) * dx - u * v * dx, DirichletBC(V, 0, 1), Constant(1.0)
    problem = fc.ControlProblem(
        misfit + beta * u**2 * dx(V.mesh()), F, state=y, control=u, bcs=bc, constraints=(y - 0.4) * dx
    )
    solver = fc.ControlSolver(problem, verbose=False)
    for weight in (1, 1e-2, 1e-6):
        beta.assign(weight)
        assert solver.solve().minimum is True
        assert solver.check_minimum().lowest == pytest.approx(1, rel=1e-3)
