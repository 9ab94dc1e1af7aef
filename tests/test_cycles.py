"""Periodic horizons, against the Fourier series of their discrete equations and against a factorisation."""

import numpy as np
import pytest
from common import distance, extremes
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Ensemble,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    cos,
    dx,
    pi,
    sin,
    split,
)
from tsfc.ufl_utils import extract_firedrake_constants

import fem_control as fc
from fem_control.blocks.ring import Ring

CELLS = 24


def optimum(horizon, method="auto", **parameters):
    return fc.solve(horizon, method, solver_parameters=parameters, verbose=False)


def rod(mesh, decay, steps=12, cubic=False, beta=0.1, unit=1.0, bounds=None, **keywords):
    """An insulated rod, whose mean loses the share ``decay`` in a period. The control is in multiples of ``unit``."""
    V, (x,), t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0.0)
    y, u, v = Function(V), Function(V), TestFunction(V)
    decay, unit = Constant(decay), Constant(unit)
    loss = y + y**3 if cubic else y
    F = ((fc.Dt(y) + decay * (loss - 2 - x) - unit * u) * v + decay * y.dx(0) * v.dx(0)) * dx
    J = ((y - 1 - cos(pi * x) * cos(2 * pi * t)) ** 2 + Constant(beta) * (unit * u) ** 2) / 2 * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bounds=bounds)
    return fc.Horizon(problem, t, 1 / steps, 1.0, periodic=True, **keywords)


def by_fourier(decay, steps, beta):
    """The optimal J of the linear ``rod`` with BDF2, harmonic by harmonic, with dense matrices."""
    h = 1 / CELLS
    x = np.linspace(0, 1, CELLS + 1)
    ends = np.diag(np.r_[1.0, np.full(CELLS - 1, 2), 1])
    neighbours = np.eye(CELLS + 1, k=1) + np.eye(CELLS + 1, k=-1)
    M, K = h * (2 * ends + neighbours) / 6, (ends - neighbours) / h
    # cos πx is a multiple of its projection, and the rest of it is out of reach.
    share = 6 * (2 - 2 * np.cos(np.pi * h)) / (np.pi * h) ** 2 / (4 + 2 * np.cos(np.pi * h))
    wave = share * np.cos(np.pi * x)
    objective = (1 / 2 - wave @ M @ wave) / 4
    shift = np.exp(-2j * np.pi / steps)
    rate = steps * (3 - 4 * shift + shift**2) / 2
    for symbol, source, target, weight in ((0, decay * (2 + x), 1 + 0 * x, 1), (rate, 0 * x, wave, 1 / 2)):
        S = np.linalg.solve(symbol * M + decay * (M + K), M)
        miss = target - S @ source
        u = np.linalg.solve(S.conj().T @ M @ S + beta * M, S.conj().T @ M @ miss)
        left = S @ u - miss
        objective += weight * (left.conj() @ M @ left + beta * u.conj() @ M @ u).real / 2
    return objective


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["direct", "sweep", "schur", "reduced"])
@pytest.mark.parametrize("decay, beta", [(8.0, 1e-2), (2e-3, 30.0)])
def test_each_method_closes_a_ring(method, decay, beta):
    result = optimum(rod(UnitIntervalMesh(CELLS), decay, beta=beta), method)
    assert result.objective == pytest.approx(by_fourier(decay, 12, beta), rel=1e-6)
    assert distance(result.at(0).state, result.state) < 1e-12 and result.minimum


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["schur", "reduced"])
def test_the_hessian_of_one_step_preconditions_a_control_that_acts_at_once(method):
    """The stiffness outweighs the time derivative. With the regularisation alone, each takes 60 iterations or more."""
    result = optimum(rod(UnitIntervalMesh(CELLS), 50.0, beta=1e-9), method)
    assert result.objective == pytest.approx(by_fourier(50.0, 12, 1e-9), rel=1e-5)
    assert sum(result.krylov_iterations) <= 25


@pytest.mark.parametrize("steps", [1, 2, 3])
def test_a_ring_of_very_few_steps(steps):
    mesh = UnitIntervalMesh(CELLS)
    expected = optimum(rod(mesh, 1e-2, steps, cubic=True), "direct")
    for method in ("sweep", "reduced"):
        assert optimum(rod(mesh, 1e-2, steps, cubic=True), method).objective == pytest.approx(expected.objective)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
@pytest.mark.parametrize("method, unit", [("sweep", 1.0), ("reduced", 1e5)])
def test_a_nonlinear_ring_that_settles_slowly_from_a_poor_guess(method, unit):
    mesh = UnitIntervalMesh(CELLS)
    expected = optimum(rod(mesh, 1e-3, cubic=True, bounds=(-0.5, 0.4)), "direct")
    horizon = rod(mesh, 1e-3, cubic=True, unit=unit, bounds=(-0.5 / unit, 0.4 / unit))
    horizon.problem.state.assign(-5)
    solver = fc.ControlSolver(horizon, method, verbose=False)
    for _ in range(2):
        assert solver.solve().objective == pytest.approx(expected.objective, rel=1e-7)


@pytest.mark.parametrize("decay, beta", [(1.0, 1e-3), (2e-3, 1e-1), (2e-3, 1e2)])
def test_the_iterations_do_not_grow_with_the_steps(decay, beta):
    mesh = UnitIntervalMesh(CELLS)
    few, many = (sum(optimum(rod(mesh, decay, steps, beta=beta), "sweep").krylov_iterations) for steps in (32, 256))
    assert many <= 1.5 * few <= 45


def test_a_ring_that_conserves_its_mass_has_an_optimum():
    """The state equation alone is singular. The control must have no mean, and J sets that of the state."""
    mesh = UnitIntervalMesh(CELLS)
    expected = by_fourier(1e-9, 12, 0.1)
    for method in ("direct", "sweep", "reduced"):
        assert optimum(rod(mesh, 0.0), method).objective == pytest.approx(expected, rel=1e-6)


def string(mesh, damping, steps, **keywords):
    """It is forced next to a resonance."""
    V, (x,), t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0.0)
    z, u = Function(V * V), Function(V)
    (y, v), (a, b) = split(z), TestFunctions(V * V)
    force = u + x * sin(2 * pi * t)
    F = ((fc.Dt(y) - v) * a + (fc.Dt(v) + Constant(damping) * v - force) * b + y.dx(0) * b.dx(0)) * dx
    bcs = DirichletBC(z.function_space().sub(0), 0, "on_boundary")
    problem = fc.ControlProblem((y**2 + Constant(1e-2) * u**2) * dx, F, state=z, control=u, bcs=bcs)
    return fc.Horizon(problem, t, 1 / steps, 1.0, periodic=True, **keywords)


def test_a_ring_that_rings_gets_all_its_harmonics(monkeypatch):
    counts = []
    close = Ring.close

    def counting(self, *arguments):
        counts.append(self.harmonics.count)
        return close(self, *arguments)

    monkeypatch.setattr(Ring, "close", counting)
    mesh = UnitIntervalMesh(CELLS)
    expected = optimum(string(mesh, 1e-2, 200), "direct")
    assert optimum(string(mesh, 1e-2, 200), "reduced").objective == pytest.approx(expected.objective, rel=1e-8)
    assert counts[-1] > 100


@pytest.mark.parallel(2)
@pytest.mark.parametrize("method", ["sweep", "schur", "reduced"])
@pytest.mark.parametrize("decay, beta", [(8.0, 1e-2), (2e-3, 30.0)])
def test_a_ring_on_two_members(method, decay, beta):
    ensemble = Ensemble(COMM_WORLD, 1)
    mesh = UnitIntervalMesh(CELLS, comm=ensemble.comm)
    expected = optimum(rod(mesh, decay, 11, cubic=True, beta=beta), "direct")
    result = optimum(rod(mesh, decay, 11, cubic=True, beta=beta, ensemble=ensemble), method)
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert extremes(result.state) == pytest.approx(extremes(expected.state), rel=1e-6)


@pytest.mark.parametrize("method, decay", [("sweep", 2e-3), ("reduced", 1.0)])
def test_the_calls_that_follow_the_optimum_of_a_ring(method, decay):
    """The Hessian of the misfit has the eigenvalues 1 / (β |s + decay (1 + k²)|²), for each harmonic and each mode."""
    steps, beta, h = 6, 0.1, 1 / CELLS
    horizon = rod(UnitIntervalMesh(CELLS), decay, steps, beta=beta)
    problem = horizon.problem
    solver = fc.ControlSolver(horizon, method, verbose=False)
    solver.solve()
    (price,) = (c for c in extract_firedrake_constants(problem.J) if float(c) == beta)
    above, below = (by_fourier(decay, steps, beta * factor) for factor in (1.001, 0.999))
    assert solver.sensitivity(price).objective == pytest.approx((above - below) / (0.002 * beta), rel=1e-4)

    cosines = np.cos(np.pi * h * np.arange(CELLS + 1))
    shifts = np.exp(-2j * np.pi * np.arange(steps) / steps)[:, None]
    symbols = steps * (3 - 4 * shifts + shifts**2) / 2 + decay * (1 + 6 * (1 - cosines) / (2 + cosines) / h**2)
    values = np.sort(1 / (beta * abs(symbols.ravel()) ** 2))[::-1]
    prior = price / 2 * problem.control**2 * dx
    assert solver.posterior(prior).eigenvalues[:5] == pytest.approx(values[:5], rel=1e-5)
    assert solver.check_minimum().is_minimum


@pytest.mark.parametrize("method", ["direct", "reduced"])
def test_a_ring_leaves_a_saddle(method):
    """Zero is stationary. The minima are steady and uniform, with u = y and y² = 1 - β."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    F = ((fc.Dt(y) + y - u) * v + y.dx(0) * v.dx(0)) * dx
    problem = fc.ControlProblem(((y**2 - 1) ** 2 / 4 + 0.25 * u**2) * dx, F, state=y, control=u)
    result = optimum(fc.Horizon(problem, Constant(0.0), 0.125, 1.0, periodic=True), method)
    assert result.objective == pytest.approx(3 / 16) and result.minimum
