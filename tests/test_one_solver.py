"""A horizon has the steady problem's solver, and so its safeguards."""

import inspect

import pytest
from common import poisson, square
from test_horizon import heat, over

import fem_control as fc


def horizon():
    return over(heat(square(4), beta=1e-1), 4)


def solver(problem, method="auto", **parameters):
    return fc.ControlSolver(problem, method, solver_parameters=parameters, verbose=False)


def test_the_solver_of_a_horizon_is_a_control_solver():
    assert type(solver(horizon())) is fc.ControlSolver
    assert type(fc.StateSolver(horizon())) is fc.StateSolver
    assert list(inspect.signature(fc.ControlSolver).parameters)[:3] == ["problem", "method", "approach"]


def test_a_simulation_in_time_has_no_optimum_to_differentiate():
    problem = horizon()
    simulation = fc.StateSolver(problem, verbose=False)
    simulation.solve()
    with pytest.raises(fc.ProblemError, match="Use a ControlSolver"):
        simulation.sensitivity(problem.t)


@pytest.mark.parametrize("build", [horizon, lambda: poisson(square(4))])
def test_an_unused_option_is_reported_at_the_users_line(build):
    with pytest.warns(UserWarning, match="level7_snes_rtol") as caught:
        solver(build(), level7_snes_rtol=1e-3).solve()
    assert caught[0].filename == __file__


def test_the_fields_of_a_horizon_can_be_split():
    """One Gauss-Seidel sweep over the state, the control and the adjoint."""
    expected = solver(horizon(), "direct").solve()
    exact = {f"fieldsplit_{name}_pc_type": "lu" for name in ("state", "control", "adjoint")}
    result = solver(horizon(), pc_type="fieldsplit", ksp_max_it=200, ksp_gmres_restart=200, **exact).solve()
    assert result.objective == pytest.approx(expected.objective, rel=1e-8)
    assert sum(result.krylov_iterations) > sum(expected.krylov_iterations)


def test_a_horizon_names_a_lack_of_memory():
    with pytest.raises(fc.ConvergenceError, match="not enough memory"):
        solver(over(heat(square(16)), 16), "direct", mat_mumps_icntl_23=1).solve()


def test_after_every_method_has_failed_the_next_solve_starts_with_the_first():
    problem, t, _ = heat(square(4), cubic=True)
    (target,) = set(problem.J.coefficients()) - {problem.state, problem.control}
    again = solver(fc.Horizon(problem, t, 0.25, 1.0))
    target.assign(1e200)
    with pytest.raises(fc.ConvergenceError):
        again.solve()
    assert again.plan.method == "reduced"
    target.assign(1)
    assert again.solve().method == "direct"
