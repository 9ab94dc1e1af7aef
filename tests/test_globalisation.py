"""Each safeguard, on a problem that fails without it."""

import firedrake as fd
import numpy as np
import pytest
from common import distance, fields, poisson, semilinear, solve, square
from firedrake import Constant, Function, FunctionSpace, dx, grad, inner
from test_controls import conductivity

import fem_control as fc
from fem_control.cases import flows
from fem_control.kkt.system import SteadySystem


def scalar_problem(J, C, y0, u0):
    """A problem in two numbers, with constant fields: the state equation is C(y, u) = 0 at each point."""
    mesh = fd.UnitIntervalMesh(2)
    V = FunctionSpace(mesh, "DG", 0)
    y, u = Function(V).assign(y0), Function(FunctionSpace(mesh, "R", 0)).assign(u0)
    return fc.ControlProblem(J(y, u) * dx, C(y, u) * fd.TestFunction(V) * dx, state=y, control=u)


def fails(problem, **parameters):
    with pytest.raises(fc.ConvergenceError):
        solve(problem, "direct", **parameters)
    return True


def kinds(result):
    return {row["kind"] for row in result.history}


@pytest.mark.parametrize("merit", ["augmented_lagrangian", "l1", "residual"])
def test_the_line_search(merit):
    """Newton's full steps on √(1 + y²) go from y to -y³."""
    problem = scalar_problem(lambda y, u: fd.sqrt(1 + y**2), lambda y, u: y - u, 2, 2)
    assert fails(problem, snes_merit="none")
    assert solve(problem, "direct", snes_merit=merit, snes_fallback=False).objective == pytest.approx(1)


def test_the_second_order_correction():
    """Maratos's example: on the unit circle, Newton's step raises both the objective and the violation."""

    def problem():
        return scalar_problem(
            lambda y, u: 4 * (y**2 + u**2 - 1) - y, lambda y, u: y**2 + u**2 - 1, np.cos(0.5), np.sin(0.5)
        )

    parameters = {
        "snes_merit": "l1",
        "snes_nonmonotone": 0,
        "snes_fallback": False,
        "snes_max_it": 12,
        "snes_penalty": 1e3,
    }
    assert fails(problem(), snes_correction=False, **parameters)
    result = solve(problem(), "direct", **parameters)
    assert result.objective == pytest.approx(-1) and "corrected" in kinds(result)


def test_the_non_monotone_search():
    problem, _ = flows.cavity(square(24, quadrilateral=True), 300, "vorticity")
    assert fails(problem, snes_nonmonotone=0, snes_max_it=9)
    assert "non-monotone" in kinds(solve(problem, "direct", snes_max_it=9, snes_saddle="keep"))


def test_the_feasible_path():
    truth, smoothness, rest = conductivity(square(16), 1e-7)
    problem = fc.ControlProblem((rest["state"] - truth) ** 2 / 2 * dx + smoothness, **rest)
    assert fails(problem, snes_fallback=False, snes_max_it=30)
    assert "feasible" in kinds(solve(problem, "direct", snes_path="full", snes_max_it=30))


def double_well(mesh, start):
    """y = u for a constant u, so the minima are near y = ±1 and there is a saddle at zero."""
    V, y, u, v = fields(mesh)
    J = (y**2 - 1) ** 2 / 4 * dx + 0.1 / 2 * u**2 * dx
    return fc.ControlProblem(J, inner(grad(y), grad(v)) * dx + (y - u) * v * dx, state=y, control=u.assign(start))


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_from_near_a_saddle_to_a_minimum():
    mesh = square(3, 1)
    solver = fc.ControlSolver(double_well(mesh, 1e-3), solver_parameters={"snes_saddle": "keep"}, verbose=False)
    assert solver.solve().objective == pytest.approx(0.25)
    curvature = solver.check_minimum()
    assert not curvature.is_minimum and curvature.lowest == pytest.approx((0.1 - 1) / 0.1, rel=1e-3)
    for method, start in [(m, 1e-3) for m in ("direct", "multilevel", "schwarz", "schur", "reduced")] + [("direct", 0)]:
        solver = fc.ControlSolver(double_well(mesh, start), method, verbose=False)
        assert solver.solve().objective == pytest.approx(0.1**2 / 4 + 0.1 / 2 * 0.9)
        assert solver.check_minimum().is_minimum


@pytest.mark.parallel([1, 2])
def test_a_quadratic_has_a_minimum_if_its_reduced_hessian_is_definite():
    """The reduced Hessian's lowest eigenvalue is β + min(w, 0)/λ², where λ = 2π² is the Laplacian's."""
    for weight, beta, minimum in [(1, 1e-3, True), (0, 1e-3, True), (-1, 3e-3, True), (-1, 2e-3, False)]:
        base = poisson(square(12))
        y, u = base.state, base.control
        J = Constant(weight) * (y - 1) ** 2 * dx + Constant(beta) * (u - 1) ** 2 * dx
        solver = fc.ControlSolver(fc.ControlProblem(J, base.F, state=y, control=u, bcs=base.bcs), verbose=False)
        if minimum:
            assert solver.solve().minimum is True
        else:
            with pytest.raises(fc.ConvergenceError) as failure:
                solver.solve()
            assert failure.value.result.minimum is False


def test_continuation_backs_off():
    """Full Newton steps on atan converge only from nearby."""
    shift = Constant(0)
    problem = scalar_problem(lambda y, u: u**2, lambda y, u: fd.atan(y - shift) - u, 0, 0)
    solver = fc.ControlSolver(problem, solver_parameters={"snes_merit": "none", "snes_max_it": 10}, verbose=False)
    shift.assign(10)
    with pytest.raises(fc.ConvergenceError):
        solver.solve()
    shift.assign(0)
    result = fc.continuation(solver, shift, 10, predictor=False)
    assert float(shift) == 10 and problem.state.dat.data_ro == pytest.approx(10)
    assert len({row["parameter"] for row in result.history}) > 5


def test_continuation_stops_at_a_fold_with_the_last_solution():
    load = Constant(1)
    problem = scalar_problem(lambda y, u: u**2, lambda y, u: y**2 - load, 1, 0)
    with pytest.raises(fc.ConvergenceError, match="cannot pass"):
        fc.continuation(fc.ControlSolver(problem, solver_parameters={"snes_max_it": 10}, verbose=False), load, -1.1)
    assert 0 < float(load) < 0.1 and problem.state.dat.data_ro**2 == pytest.approx(float(load), rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_continuation_is_rough_on_the_way_alone():
    def steps(**keywords):
        load = Constant(1)
        problem = scalar_problem(lambda y, u: u**2, lambda y, u: y**2 - load, 1, 0)
        result = fc.continuation(fc.ControlSolver(problem, verbose=False), load, 9, steps=4, **keywords)
        assert problem.state.dat.data_ro == pytest.approx(3, rel=1e-8)
        return len(result.history)

    assert steps() <= steps(stage_rtol=0) - 3
    with pytest.raises(fc.ProblemError, match="relative error"):
        steps(stage_rtol=1)


@pytest.mark.parallel([1, 2])
def test_a_jacobian_is_kept_while_the_residual_falls_fast(monkeypatch):
    mesh, calls, linearise = square(8), [], SteadySystem.linearise
    monkeypatch.setattr(SteadySystem, "linearise", lambda *arguments: calls.append(1) or linearise(*arguments))

    def run(ratio):
        calls.clear()
        return solve(semilinear(mesh), "direct", snes_reuse_ratio=ratio), len(calls)

    (fresh, many), (kept, few) = run(0), run(0.5)
    assert few < many and kept.newton_iterations > fresh.newton_iterations
    assert distance(fresh.state, kept.state) < 1e-7


def test_continuation_carries_the_bfgs_pairs():
    def count(pairs):
        beta = Constant(1e-6)
        solver = fc.ControlSolver(
            poisson(square(12), beta), "schur", solver_parameters={"bfgs_pairs": pairs}, verbose=False
        )
        return sum(fc.continuation(solver, beta, 1.2e-6, stage_rtol=0, predictor=False).krylov_iterations)

    assert count(30) < 0.8 * count(0)


def test_the_reduced_method_does_not_slow_on_finer_meshes():
    counts = [solve(semilinear(square(n)), "reduced").newton_iterations for n in (8, 16, 32)]
    assert max(counts) <= min(counts) + 3 <= 30
