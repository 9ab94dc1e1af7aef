"""Quadratic programmes in the space of the controls, against active sets on the whole KKT matrix."""

import firedrake as fd
import numpy as np
import pytest
from common import fields, solve, square
from firedrake import Constant, ds, dx, grad, inner

import fem_control as fc
from fem_control.linalg.parallel import largest, total


def wall(beta, bounds, unit=1.0, guess=0.0, cells=14):
    """Heat through one wall, to follow a target that changes its sign. The control is in a ``unit``."""
    V, y, u, v = fields(square(cells))
    t = Constant(0.0)
    flux = Constant(unit) * u.assign(guess / unit)
    target = fd.SpatialCoordinate(V.mesh())[0] * fd.sin(7 * t)
    F = (fc.Dt(y) * v + inner(grad(y), grad(v))) * dx - flux * v * ds(2)
    J = (y - target) ** 2 * dx(degree=2) + (beta if isinstance(beta, Constant) else Constant(beta)) * flux**2 * ds(2)
    bounds = bounds and tuple(None if bound is None else bound / unit for bound in bounds)
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=fd.DirichletBC(V, 0, (1, 3)), bounds=bounds)
    return fc.Horizon(problem, t, 0.05, 0.6)


def controls(result):
    return np.array([result.at(t).controls[0].dat.data_ro for t in result.times])


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
@pytest.mark.parametrize("beta, bounds, most", [(1e-2, (0, 0.5), 20), (1e-5, (-1, 4), 70), (1e-3, None, 30)])
def test_the_optimum_and_its_active_set_in_any_units_and_from_any_guess(beta, bounds, most):
    expected = solve(wall(beta, bounds), "direct")
    u = controls(expected)
    comm = fd.COMM_WORLD
    on_the_wall = controls(solve(wall(beta, None), "direct")) != 0
    assert not bounds or all(total((u == bound) & on_the_wall, comm) > 5 for bound in bounds)
    for unit, guess in ((1.0, 0.0), (2.0**-20, 3.0), (2.0**20, -1e4)):
        result = solve(wall(beta, bounds, unit, guess), "reduced")
        found = unit * controls(result)
        assert result.minimum and result.newton_iterations <= 3
        assert sum(result.krylov_iterations) <= (most if abs(guess) < 10 else 2 * most)
        assert largest(abs(found - u)[on_the_wall], comm) < 1e-6 * largest(abs(u), comm)
        assert (np.isin(found, bounds or []) == np.isin(u, bounds or []))[on_the_wall].all()


def test_a_second_solve_follows_the_data():
    beta = Constant(1e-2)
    solver = fc.ControlSolver(wall(beta, (0, 2)), "reduced", verbose=False)
    solver.solve()
    beta.assign(1e-4)
    assert solver.solve().objective == pytest.approx(solve(wall(1e-4, (0, 2)), "direct").objective, rel=1e-10)


@pytest.mark.slow
def test_auto_takes_it_for_bounds_on_a_wall():
    result = solve(wall(1e-4, (0, 4), cells=32))
    assert result.method == "reduced"
    assert result.newton_iterations <= 2 and sum(result.krylov_iterations) <= 50


def other(kind, ensemble=None):
    """Each has few controls, some of which end on a bound."""
    mesh = square(12, **{"comm": ensemble.comm} if ensemble else {})
    V, y, u, v = fields(mesh)
    x, t = fd.SpatialCoordinate(mesh), Constant(0.0)
    heat = (fc.Dt(y) * v + Constant(0.05) * inner(grad(y), grad(v))) * dx
    misfit = (y - fd.sin(6 * x[0] - 2 * fd.pi * t) * x[1]) ** 2 * dx(degree=2)
    if kind == "initial state":
        J = misfit + Constant(1e-4) * (u**2 + inner(grad(u), grad(u))) * dx
        problem = fc.ControlProblem(J, heat, state=y, control=u, bounds=(0, None))
        return fc.Horizon(problem, t, 0.025, 0.4, static=u, initial=u)
    if kind == "numbers":
        a = fd.Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=2))
        J = misfit + Constant(1e-3) * inner(a, a) * dx
        problem = fc.ControlProblem(J, heat - inner(a, x) * v * dx, state=y, control=a, bounds=(-1, 1))
        return fc.Horizon(problem, t, 0.0625, 1.0)
    J = misfit + Constant(1e-3) * u**2 * ds(4)
    F = heat + y * v * dx - u * v * ds(4)
    problem = fc.ControlProblem(J, F, state=y, control=u, bounds=(-0.3, 0.2))
    return fc.Horizon(problem, t, 0.0625, 1.0, periodic=kind == "cycle", ensemble=ensemble)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["initial state", "numbers", "cycle", "ensemble"])
def test_other_kinds_of_bounded_controls(kind):
    ensemble = fd.Ensemble(fd.COMM_WORLD, 1) if kind == "ensemble" else None
    result = solve(other(kind, ensemble), "reduced")
    assert result.newton_iterations <= 2
    assert result.objective == pytest.approx(solve(other(kind), "direct").objective, rel=1e-9)
