"""approach="otd" with each scheme, against the continuous optimality system."""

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
    as_vector,
    dx,
    errornorm,
)
from schemes import GAUSS, MIDPOINT, OMEGA, RADAU, mode, mode_optimum, optimum

import fem_control as fc
from fem_control.equations import local_projection, stabilisation_term, supg

slow = pytest.mark.slow


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("tableau, backwards", [(MIDPOINT, [[1 / 2]]), (RADAU, [[5 / 12, 1 / 4], [-1 / 4, 1 / 4]])])
def test_a_runge_kutta_scheme_commutes(tableau, backwards, periodic):
    """y' = u - y forwards, and -p' = y - d - p backwards by the midpoint rule or by Radau IA, with βu = -p."""
    steps, beta, s = 4, 0.1, len(tableau.b)
    later = np.triu(np.ones((steps, steps)), 1)
    forwards, backwards = (
        (np.kron(others, np.tile(tableau.b, (s, 1))) + np.kron(np.eye(steps), own)) / steps
        for others, own in ((later.T, tableau.A), (later, backwards))
    )
    one, eye, zero = np.ones((steps * s, 1)), np.eye(steps * s), np.zeros((steps * s, 1))
    b = np.tile(tableau.b, steps)[None] / steps
    d = 1 + np.cos(OMEGA * (np.arange(steps)[:, None] + tableau.c).ravel() / steps)
    rows = [[eye + forwards, forwards / beta, -one, zero], [-backwards, eye + backwards, zero, -one]]
    # The last two unknowns are y at the start, and the adjoint at the end.
    rows += [[b, b / beta, 0, 0], [b, -b, 0, 0]] if periodic else [[0 * b, 0 * b, 1, 0], [0 * b, 0 * b, 0, 1]]
    rhs = [*0 * d, *-backwards @ d, *([0, b[0] @ d] if periodic else [1, 0])]
    controls = -np.linalg.solve(np.block(rows), rhs)[steps * s : -2] / beta

    m = mode(1)
    comparison = fc.compare_approaches(fc.Horizon(m.problem, m.t, 1 / steps, 1, scheme=tableau, periodic=periodic))
    for result in (comparison.otd, comparison.dto):
        assert [m.amplitude(stage.controls[0]) for stage in result.stages] == pytest.approx(controls, rel=1e-8)
    assert comparison.symmetric == {"dto": True, "otd": True} and "same system" in comparison.note


@pytest.mark.parametrize("derivative, periodic", [(1, True), pytest.param(2, False, marks=slow)])
def test_with_bdf2_the_control_is_of_second_order_at_every_step(derivative, periodic):
    def exact(time):
        if not periodic:
            return mode_optimum(derivative)[1](time)[1]
        return sum((L * np.exp(1j * k * time) / (1 + 0.1 * abs(L) ** 2)).real for k in (0, OMEGA) for L in [1 + 1j * k])

    errors = []
    for steps in (40, 80):
        m = mode(derivative)
        result = optimum(fc.Horizon(m.problem, m.t, 1 / steps, 1, scheme="bdf2", periodic=periodic), approach="otd")
        errors.append(max(abs(m.amplitude(step.controls[0]) - exact(step.time)) for step in result.stages))
    assert np.log2(np.divide(*errors)) == pytest.approx(2, abs=0.2)


def carried(stabilised):
    """y = (1 + x) t and u = λ = x (1 - x)(1 + t) are in the spaces. The wind changes, and there is a final cost."""
    V, t = FunctionSpace(UnitIntervalMesh(3), "CG", 2), Constant(0.0)
    y, u, v, (x,) = Function(V), Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    wind, diffusion, Y, L = 1 + 2 * t, Constant(1e-3), (1 + x) * t, x * (1 - x) * (1 + t)
    source = 1 + x + wind * t - L
    F = ((fc.Dt(y) + wind * y.dx(0) - u - source) * v + diffusion * y.dx(0) * v.dx(0)) * dx
    F += stabilised(F, y, as_vector([wind]), diffusion)
    adjoint = -x * (1 - x) - wind * L.dx(0) - diffusion * L.dx(0).dx(0)
    J = ((y - Y - adjoint) ** 2 + u**2) / 2 * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, Y, "on_boundary"))
    return problem, t, -L * y * dx, L


def by_hand(F, y, wind, diffusion):
    (v,) = F.arguments()
    term = supg(F, y, wind, diffusion).integrals()[0]
    delta = 1 / (12 * wind[0]) - diffusion / wind[0] ** 2
    return stabilisation_term(
        term.integrand() * dx(degree=5),
        lambda multiplier, test, residual: -delta * residual * wind[0] * test.dx(0) * dx,
    )


def error_in_the_control(stabilised, scheme, steps, approach):
    problem, t, final, exact = carried(stabilised)
    result = optimum(fc.Horizon(problem, t, 1 / steps, 1, scheme=scheme, final=final), approach=approach)
    errors = []
    for stage in result.stages:
        t.assign(stage.time)
        errors.append(errornorm(exact, stage.controls[0]))
    return np.dot(result.stage_weights, errors)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "stabilised, scheme",
    [
        (supg, "bdf2"),
        *(pytest.param(supg, scheme, marks=slow) for scheme in ("euler", "midpoint", RADAU, GAUSS)),
        pytest.param(by_hand, "midpoint", marks=slow),
    ],
)
def test_supg_with_dt_in_its_residual_is_consistent_only_if_optimised_first(stabilised, scheme):
    """So the error falls with the steps alone. That of the discrete adjoint stays, being in space."""
    coarse, fine = (error_in_the_control(stabilised, scheme, steps, "otd") for steps in (16, 32))
    assert fine < max(coarse / (1.8 if scheme == "euler" else 3.5), 1e-7)
    assert error_in_the_control(stabilised, scheme, 32, "dto") > 10 * fine


@slow
def test_a_local_projection_commutes_with_the_midpoint_rule():
    problem, t, final, _ = carried(lambda F, *given: local_projection(*given))
    assert fc.compare_approaches(fc.Horizon(problem, t, 0.25, 1, scheme="midpoint", final=final)).control < 1e-9
