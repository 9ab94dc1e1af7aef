"""The estimate for a horizon, against the true errors in space and in time of problems with one mode, sin(πx)."""

from types import SimpleNamespace

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    cos,
    dx,
    exp,
    le,
    pi,
    sin,
)
from scipy.integrate import quad
from scipy.linalg import expm

import fem_control as fc

BETA = 0.25
NU = 0.2
RADAU = SimpleNamespace(A=[[5 / 12, -1 / 12], [3 / 4, 1 / 4]], b=[3 / 4, 1 / 4], c=[1 / 3, 1])
ROOT = 3**0.5 / 6
GAUSS = SimpleNamespace(A=[[0.25, 0.25 - ROOT], [0.25 + ROOT, 0.25]], b=[0.5, 0.5], c=[0.5 - ROOT, 0.5 + ROOT])


def mode(cells):
    """The eigenvalue and the mass of the interpolant of sin(πx), and its factor in the projection; or their limits."""
    if cells is None:
        return NU * pi**2, 0.5, 1.0
    angle = pi / cells
    mass = (2 + np.cos(angle)) / 6
    return NU * cells**2 * (1 - np.cos(angle)) / mass, mass, (1 - np.cos(angle)) / angle**2 / mass


def posed(kind, cells, dt, scheme, size=1.0):
    mesh = UnitIntervalMesh(cells)
    V = FunctionSpace(mesh, "CG", 1)
    y, v, t = Function(V), TestFunction(V), Constant(0.0)
    u = Function(FunctionSpace(mesh, "R", 0) if kind == "bounded" else V)
    shape = sin(pi * SpatialCoordinate(mesh)[0])
    sized = Constant(size) * shape
    source = {"periodic": u + cos(2 * pi * t) * sized, "bounded": u * shape}.get(kind, u)
    F = (fc.Dt(y, 2 if kind == "wave" else 1) * v + NU * y.dx(0) * v.dx(0) - source * v) * dx
    J = (BETA * u**2 + (0 if kind == "bounded" else y**2)) / 2 * dx
    bounds = (None, 1) if kind == "bounded" else None
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), bounds=bounds)
    keywords = {"periodic": {"periodic": True}, "bounded": {"final": -y * shape * dx}}.get(kind, {"initial": sized})
    return fc.Horizon(problem, t, dt, 1.0, scheme=scheme, **keywords)


def without_steps(kind, cells):
    """The optimal value in continuous time."""
    rate, mass, factor = mode(cells)
    if kind == "periodic":
        return mass * factor**2 / 4 * BETA / (1 + BETA * (rate**2 + 4 * pi**2))
    if kind == "bounded":

        def least(t):
            price = factor**2 * mass * np.exp(rate * (t - 1))
            u = min(price / BETA, 1)
            return BETA / 2 * u**2 - price * u

        return quad(least, 0, 1, epsabs=1e-12, epsrel=1e-12, limit=200)[0]
    A = np.array([[0, 1], [-rate, 0]] if kind == "wave" else [[-rate]])
    n = len(A)
    first, last = np.eye(n)[[0, -1]]
    flow = expm(np.block([[A, -np.outer(last, last) / BETA], [-np.outer(first, first), -A.T]]))
    return -mass / 2 * np.linalg.solve(flow[n:, n:], flow[n:, :n])[0, 0]


def estimated(horizon):
    solver = fc.ControlSolver(horizon, verbose=False)
    return solver.solve().objective, solver.estimate_error()


def checked(kind, cells, dt, scheme, size=1.0):
    """The estimate, once both its parts are near the true errors."""
    objective, estimate = estimated(posed(kind, cells, dt, scheme, size))
    on_the_mesh, true = (size**2 * without_steps(kind, each) for each in (cells, None))
    assert estimate.time / (on_the_mesh - objective) == pytest.approx(1, abs=0.15)
    assert estimate.space / (true - on_the_mesh) == pytest.approx(1, abs=0.15)
    assert estimate.objective == estimate.space + estimate.time == sum(estimate.parts.values())
    cells = estimate.indicators
    assert 0.5 < cells.comm.allreduce(cells.dat.data_ro.sum()) / abs(estimate.space) < 5
    return estimate


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.parametrize(
    "kind, scheme, order",
    [
        ("heat", "euler", 1),
        ("heat", "bdf2", 2),
        ("wave", "midpoint", 2),
        slow("heat", RADAU, 3),
        slow("heat", GAUSS, 4),
        slow("periodic", "bdf2", 2),
        slow("periodic", "midpoint", 2),
        slow("bounded", "euler", 1),
    ],
)
def test_each_part_is_near_its_true_error_and_falls_at_its_own_order(kind, scheme, order):
    steps = 16 if order < 3 else 8
    coarse = checked(kind, 8, 1 / steps, scheme)
    fine = checked(kind, 32, 0.5 / steps, scheme)
    assert np.log2(coarse.time / fine.time) == pytest.approx(order, abs=0.3)
    assert np.log2(coarse.space / fine.space) / 2 == pytest.approx(2, abs=0.1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_uneven_steps_in_other_units(size):
    checked("heat", 8, np.diff(np.linspace(0, 1, 13) ** 1.5).tolist(), "bdf2", size)


@pytest.mark.parametrize("kind, scheme, order", [("heat", "euler", 1), ("wave", "midpoint", 2)])
def test_a_steps_share_is_what_halving_it_alone_would_gain(kind, scheme, order):
    objective, estimate = estimated(posed(kind, 4, 1 / 16, scheme))
    for n in (0, 5, 11):
        lengths = [1 / 16] * n + [1 / 32] * 2 + [1 / 16] * (15 - n)
        gain = fc.solve(posed(kind, 4, lengths, scheme), verbose=False).objective - objective
        assert (1 - 0.5**order) * estimate.steps[n] == pytest.approx(gain, abs=0.05 * abs(estimate.steps).max())


def test_the_steps_of_bdf2_show_its_first_step_and_no_noise():
    """The first is Euler's. All others have an error of the third order."""
    coarse, fine = (estimated(posed("heat", 4, dt, "bdf2"))[1].steps for dt in (1 / 32, 1 / 64))
    assert np.log2(coarse[0] / fine[0]) == pytest.approx(2, abs=0.2)
    assert np.log2(abs(coarse[12:]).max() / abs(fine[24:]).max()) > 2.7


def test_update_acts_as_expressions_do_and_all_is_left_as_it_was():
    """It sets the initial state, a source, and a new boundary value."""

    def heated(by_update):
        mesh = UnitIntervalMesh(4)
        V = FunctionSpace(mesh, "CG", 1)
        y, u, v, t, f = Function(V), Function(V), TestFunction(V), Constant(0.0), Constant(0.0)
        bc = DirichletBC(V, 0 if by_update else cos(3 * t), 1)

        def update(time):
            f.assign(np.sin(5 * time))
            bc.function_arg = Constant(np.cos(3 * time))
            if time == 0:
                y.assign(1)

        F = (fc.Dt(y) * v + NU * y.dx(0) * v.dx(0) - (u + (f if by_update else sin(5 * t))) * v) * dx
        problem = fc.ControlProblem((BETA * u**2 + y**2) / 2 * dx, F, state=y.assign(not by_update), control=u, bcs=bc)
        return fc.Horizon(problem, t, 0.125, 1.0, update=update if by_update else None), f

    horizon, f = heated(True)
    solver = fc.ControlSolver(horizon, verbose=False)
    result = solver.solve()
    first, second = solver.estimate_error(), solver.estimate_error()
    assert first.parts == pytest.approx(estimated(heated(False)[0])[1].parts, rel=1e-6)
    assert second.parts == pytest.approx(first.parts, rel=1e-9)
    assert float(horizon.t) == 1 and float(f) == np.sin(5)
    assert np.array_equal(horizon.problem.state.dat.data_ro, result.state.dat.data_ro)
    assert fc.simulate(horizon, verbose=False).objective == pytest.approx(result.objective, rel=1e-7)


@pytest.mark.slow
def test_a_nonlinear_fit_with_a_prior_readings_and_a_total():
    """Against the same problem on a far finer mesh, and with far shorter steps."""

    def fit(cells, steps):
        mesh = UnitIntervalMesh(cells)
        V = FunctionSpace(mesh, "CG", 1)
        y, m, v, u = Function(V), Function(V), TestFunction(V), Function(FunctionSpace(mesh, "R", 0))
        (x,) = SpatialCoordinate(mesh)
        F = (fc.Dt(y) * v + NU * y.dx(0) * v.dx(0) + (y**3 - u * exp(x)) * v) * dx
        problem = fc.ControlProblem((u**2 + 0.01 * fc.Dt(u) ** 2) * dx, F, state=y, control=[u, m])
        readings = {time: 20 * (y - Constant(time) * cos(3 * x)) ** 2 * dx for time in (0.5, 1.0)}
        keywords = {"static": m, "initial": m, "at": readings, "total_constraints": (u - 0.2) * dx}
        horizon = fc.Horizon(problem, Constant(0.0), 1 / steps, 1.0, scheme="euler", **keywords)
        return fc.MaternPrior(m, variance=1, length=1).added_to(horizon)

    objective, estimate = estimated(fit(8, 16))
    in_space, in_time = (fc.solve(fit(*size), verbose=False).objective - objective for size in ((64, 16), (8, 128)))
    assert estimate.space == pytest.approx(in_space * 64 / 63, rel=0.1)
    assert estimate.time == pytest.approx(in_time * 8 / 7, rel=0.1)


def test_what_cannot_be_estimated_is_refused():
    horizon = posed("heat", 4, 0.25, "euler")
    problem = horizon.problem
    capped = fc.Horizon(problem, horizon.t, 0.25, 1.0, final_inequalities=le(problem.state, 1))
    with pytest.raises(fc.ProblemError, match="final inequality at the nodes"):
        fc.ControlSolver(capped, verbose=False).estimate_error()
    readings = dict.fromkeys(np.arange(5) / 4, 0.0)
    solver = fc.ControlSolver(
        fc.Horizon(problem, horizon.t, 0.25, 1.0, scheme="euler", update=readings.__getitem__), verbose=False
    )
    solver.solve()
    with pytest.raises(KeyError, match="halves the steps"):
        solver.estimate_error()
    assert float(horizon.t) == 1 and solver.solve().newton_iterations <= 1
