"""A 0-form constraint at each step of a horizon: the optimum against SciPy's, and a cost that is linear in the steps.

Two cells each hold an ordinary differential equation, so that SciPy can solve the same discrete problem.
"""

from collections import Counter

import numpy as np
import pytest
from firedrake import Constant, Function, FunctionSpace, SpatialCoordinate, TestFunction, UnitIntervalMesh, dx
from scipy.optimize import minimize

import fem_control as fc
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.reduced import space

PRICE = 1e-2
CENTRES = np.array([0.25, 0.75])
# The mean of a y + b u + c u² - d, by its coefficients.
ON_THE_STATE = (1, 0, 0, 0.3)
ON_THE_CONTROL = (0, 1, 0, 1.2)
ON_A_SPHERE = (0, 0, 1, 1.5)
CASES = {
    "an equality on the state": ("constraints", (1, 0.1, 0, 0.3), None),
    "an inequality on the state, with bounds": ("inequalities", ON_THE_STATE, (-0.2, 2.0)),
    "an equality on the control, with bounds": ("constraints", ON_THE_CONTROL, (-0.2, 2.0)),
    "a curved inequality on the control": ("inequalities", ON_A_SPHERE, None),
}


@pytest.fixture(autouse=True)
def few_are_many(monkeypatch):
    monkeypatch.setattr(space, "MANY", 2)


@pytest.fixture
def products(monkeypatch):
    """Counts those with the Jacobian of the whole horizon. Each solve in the reduced space takes one."""
    counts = Counter()
    product = SpaceTimeJacobian.product

    def counted(jacobian, *arguments):
        counts[jacobian.layout.steps] += 1
        return product(jacobian, *arguments)

    monkeypatch.setattr(SpaceTimeJacobian, "product", counted)
    return counts


def running_cost(y, u, x, t, well):
    """With a ``well``, y = 0 is a saddle."""
    return (1 - well) * (y - 2 * x * t) ** 2 / 2 + well * (y**2 - 1) ** 2 / 4 + PRICE / 2 * u**2


def restriction(y, u, coefficients):
    a, b, c, d = coefficients
    return a * y + b * u + c * u**2 - d


def horizon(steps, kind, coefficients, bounds, well=0, unit=1.0):
    """The control is in a ``unit`` of its own, and so are J and the constraint."""
    mesh = UnitIntervalMesh(2)
    V = FunctionSpace(mesh, "DG", 0)
    y, control, v = Function(V), Function(V), TestFunction(V)
    x = Function(V).interpolate(SpatialCoordinate(mesh)[0])
    t = Constant(0.0)
    scale = Constant(unit)
    u = control / scale
    problem = fc.ControlProblem(
        running_cost(y, u, x, t, Constant(well)) / scale * dx,
        (fc.Dt(y) + y - u) * v * dx,
        state=y,
        control=control,
        bounds=bounds and (unit * bounds[0], unit * bounds[1]),
        **{kind: scale * restriction(y, u, [Constant(c) for c in coefficients]) * dx},
    )
    return fc.Horizon(problem, t, 1 / steps, 1.0, scheme="euler")


def by_scipy(steps, kind, coefficients, bounds, well=0):
    """The least J."""
    times = np.arange(1, steps + 1)[:, None] / steps
    lags = np.subtract.outer(np.arange(steps), np.arange(steps))
    response = np.tril((1 + 1 / steps) ** (-1.0 - lags)) / steps

    def fields(controls):
        u = controls.reshape(steps, 2)
        return response @ u, u

    def objective(controls):
        return running_cost(*fields(controls), CENTRES, times, well).mean()

    def slack(controls):
        return -restriction(*fields(controls), coefficients).mean(axis=1)

    constraint = {"type": "eq" if kind == "constraints" else "ineq", "fun": slack}
    limits = bounds and [bounds] * (2 * steps)
    guess = np.tile([-0.1, 1.0], steps)
    found = minimize(objective, guess, method="SLSQP", bounds=limits, constraints=constraint, tol=1e-14)
    assert np.abs(slack(found.x)).min() < 1e-9  # it is active
    return found.fun


def solve(problem, method="auto", **parameters):
    return fc.solve(problem, method, solver_parameters=parameters, verbose=False)


@pytest.mark.parametrize("case", CASES)
def test_four_times_the_steps_take_no_more_solves(case, products):
    newton = {}
    for steps in (3, 12):
        result = solve(horizon(steps, *CASES[case]), "feasible")
        assert result.objective == pytest.approx(by_scipy(steps, *CASES[case]), rel=1e-6)
        assert result.minimum
        assert result.newton_iterations <= 25
        newton[steps] = result.newton_iterations
    # Taking the scales costs the same however few the Newton steps are.
    assert products[12] <= 1.3 * products[3] * max(newton[12] / newton[3], 1)


def test_with_a_gradient_for_each_constraint_they_take_far_more(products, monkeypatch):
    monkeypatch.setattr(space, "MANY", 100)
    results = {steps: solve(horizon(steps, *CASES["an equality on the state"]), "feasible") for steps in (3, 12)}
    few, many = (products[steps] / result.newton_iterations for steps, result in results.items())
    assert many > 1.5 * few


@pytest.mark.parallel([1, 2])
def test_by_the_sweep_in_other_units_and_twice():
    case = CASES["an inequality on the state, with bounds"]
    expected = by_scipy(3, *case)
    solver = fc.ControlSolver(horizon(3, *case, unit=1e-6), "reduced", verbose=False)
    for _ in range(2):
        assert solver.solve().objective == pytest.approx(1e6 * expected, rel=1e-6)


def test_the_direct_method_agrees_and_a_failing_solver_is_done_without():
    case = CASES["an equality on the state"]
    expected = solve(horizon(3, *case), "direct").objective
    assert expected == pytest.approx(by_scipy(3, *case), rel=1e-6)
    assert solve(horizon(3, *case), "reduced").objective == pytest.approx(expected, rel=1e-8)
    assert solve(horizon(3, *case), "reduced", ksp_max_it=1).objective == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize("method", ["direct", "feasible"])
def test_a_saddle_along_the_constraints_is_left(method, monkeypatch):
    """The guess is the saddle. The cells' controls must add up to zero, so one state rises and the other falls."""
    monkeypatch.setattr(space.ReducedSpace, "normals", property(lambda _: pytest.fail("A solve for each constraint")))
    case = ("constraints", (0, 1, 0, 0), None)
    assert solve(horizon(3, *case, well=1), method, snes_saddle="keep").minimum is False
    result = solve(horizon(3, *case, well=1), method)
    assert result.minimum
    assert result.objective == pytest.approx(by_scipy(3, *case, well=1), rel=1e-6)
