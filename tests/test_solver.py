"""Options, repeated solves, results and the reasons of failures."""

import json
import warnings

import firedrake as fd
import numpy as np
import pytest
from common import bump, distance, extremes, fields, poisson, semilinear, solve, square
from firedrake import Constant, DirichletBC, Function, dx, grad, inner
from firedrake.petsc import PETSc

import fem_control as fc
from fem_control.solver.solver import StateSolver

LU = {"ksp_type": "preonly", "pc_type": "lu"}
OPTIONS = {
    "PETSc's LU": {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc"},
    "Cholesky": {"pc_type": "cholesky"},
    "ILU": {"pc_type": "ilu"},
    "ASM": {"ksp_type": "gmres", "pc_type": "asm", "sub_pc_type": "lu"},
    "named splits": {
        "pc_type": "fieldsplit",
        "fieldsplit_state": LU,
        "fieldsplit_control": LU,
        "fieldsplit_adjoint": LU,
    },
    "Schur of splits": {
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_0_fields": "0,2",
        "pc_fieldsplit_1_fields": "1",
        "fieldsplit_0": LU,
        "fieldsplit_control_ksp_rtol": 1e-8,
    },
    "finite differences": {"snes_mf_operator": None, "snes_type": "newtonls", "snes_rtol": 1e-12},
    "PETSc's Newton": {"snes_type": "newtonls", "snes_rtol": 1e-12},
    "PETSc's line search": {"snes_linesearch_type": "basic", "snes_rtol": 1e-12},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_any_petsc_solver(name):
    with warnings.catch_warnings():
        warnings.filterwarnings("error", message="No solver used")
        result = solve(semilinear(mesh := square(6)), **OPTIONS[name])
    assert distance(solve(semilinear(mesh)).controls[0], result.controls[0]) < 1e-7
    assert result.newton_iterations == len(result.krylov_iterations) > 1


def test_the_command_line_comes_through_the_prefix_and_nothing_is_left():
    options, before = PETSc.Options(), PETSc.Options().getAll()
    options["mine_snes_max_it"] = 1
    try:
        with pytest.raises(fc.ConvergenceError, match="out of iterations"):
            fc.solve(semilinear(square(4)), options_prefix="mine_", solver_parameters={"snes_max_it": 9}, verbose=False)
        assert fc.solve(semilinear(square(4)), options_prefix="other_", verbose=False).converged
    finally:
        del options["mine_snes_max_it"]
    assert PETSc.Options().getAll() == before


@pytest.mark.parametrize(
    ("method", "word"), [("multilevel", "in blocks of 3"), ("schwarz", "type: asm"), ("schur", "BFGS with")]
)
def test_petscs_reports(method, word, capfd):
    solve(poisson(square(2, 1)), method, snes_view=None, snes_monitor=None, snes_converged_reason=None)
    output = capfd.readouterr().out
    assert word in output and "1 SNES Function norm" in output and "converged due to" in output


def test_an_unused_option_draws_a_warning():
    with pytest.warns(UserWarning, match="options: ksp_rtool, schwarz_overlap\\."):
        solve(poisson(square(4)), ksp_rtool=1e-3, schwarz_overlap=1, ksp_rtol=1e-3)


@pytest.mark.parallel([1, 2])
def test_solving_again_after_the_data_change():
    for method in ("direct", "multilevel", "schur"):
        V, y, u, v = fields(square(4, 2))
        beta, wall, target, where = Constant(1e-2), Constant(0), Function(V).assign(1), Function(V).assign(1)
        J = (y - target) ** 2 * dx + beta * where * u**2 * dx
        F = inner(grad(y), grad(v)) * dx + y**3 * v * dx - where * u * v * dx
        problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, wall, "on_boundary"))
        solver = fc.ControlSolver(problem, method, verbose=False)
        first, snes = solver.solve(), solver.snes
        half = fd.conditional(fd.SpatialCoordinate(V.mesh())[0] < 0.5, 1, 0)
        for datum, value in ((beta, 1e-4), (wall, 0.5), (target, 2 * bump(V.mesh())), (where, half)):
            assert solver.snes == snes
            datum.assign(value) if isinstance(datum, Constant) else datum.interpolate(value)
            again = solver.solve()
            y.assign(0)
            assert distance(solve(problem, "direct").state, again.state) < 1e-7
            y.assign(again.state), u.assign(again.controls[0])
        assert distance(first.state, y) > 0.1  # results are copies


def test_simulating_again_on_a_hierarchy():
    problem = semilinear(mesh := square(4, 2), constraints=Constant(0) * dx(mesh))
    solver = StateSolver(problem, "multilevel", verbose=False)
    for value in (30, 31):
        problem.control.assign(value)
        result = solver.solve()
    assert result.newton_iterations <= 2
    assert distance(fc.simulate(problem, "direct", verbose=False).state, result.state) < 1e-7


def test_the_table_and_the_result(capfd):
    result = fc.solve(poisson(square(4)))
    assert len(capfd.readouterr().out.splitlines()) == 1 + len(result.history) == 2 + result.newton_iterations
    solve(poisson(square(4)))
    assert capfd.readouterr().out == ""
    numbers = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert (numbers["objective"], numbers["method"], numbers["minimum"]) == (result.objective, "direct", True)
    assert f"{result.objective:.10g}" in str(result)


def test_auto_takes_the_hierarchy_and_falls_back():
    assert solve(semilinear(square(20, 2))).method == "multilevel"
    assert solve(semilinear(square(20, 2)), ksp_max_it=1, ksp_rtol=1e-12).method == "direct"


def test_an_optimum_at_zero():
    V, y, u, v = fields(square(8))
    bc, F = DirichletBC(V, 0, "on_boundary"), inner(grad(y), grad(v)) * dx + y**3 * v * dx - (u + 30) * v * dx
    target = Function(V)
    problem = fc.ControlProblem((y - target) ** 2 * dx + 1e-4 * u**2 * dx, F, state=y, control=u, bcs=bc)
    target.assign(fc.simulate(problem, verbose=False, solver_parameters={"snes_rtol": 1e-14}).state)
    for guess in (target, 0):
        for method in ("auto", "feasible"):
            y.assign(guess), u.assign(0)
            assert solve(problem, method).newton_iterations <= 8
            assert np.abs(u.dat.data_ro).max() < 1e-8


@pytest.mark.parallel([1, 2])
def test_mumps_gets_more_workspace():
    problem = poisson(square(24))
    parameters = {"pc_type": "cholesky", "mat_mumps_icntl_14": 0, "mat_mumps_cntl_1": 0.5}
    solver = fc.ControlSolver(problem, "direct", solver_parameters=parameters, verbose=False)
    assert solver.solve().converged
    assert solver.snes.ksp.pc.getFactorMatrix().getMumpsIcntl(14) > 0


@pytest.mark.parallel([1, 2])
def test_failures_are_told_apart_and_lose_nothing():
    V, y, u, v = fields(square(6))
    bc, laplace = DirichletBC(V, 0, "on_boundary"), inner(grad(y), grad(v)) * dx
    J, tracking = (y - 1) ** 2 * dx + 1e-3 * u**2 * dx, (y - 1) ** 2 * dx
    cases = [
        ("state operator is singular", fc.simulate, J, laplace - u * v * dx, (), "direct", {}),
        ("lacks regularisation", fc.solve, tracking, laplace - u * v * dx, bc, "direct", {"snes_fallback": False}),
        (
            "state equation could not be solved",
            fc.simulate,
            J,
            laplace - (50 * fd.exp(y) + u) * v * dx,
            bc,
            "direct",
            {},
        ),
        (
            "line search stalled",
            fc.simulate,
            J,
            laplace - (50 * fd.exp(y) + u) * v * dx,
            bc,
            "direct",
            {"snes_nonmonotone": 0, "snes_fallback": False},
        ),
        ("Krylov solver ran out of iterations", fc.solve, J, laplace - u * v * dx, bc, "schwarz", {"ksp_max_it": 2}),
        ("Newton's method ran out", fc.solve, J, laplace + (y**3 - u) * v * dx, bc, "direct", {"snes_max_it": 1}),
        ("NaN or infinite at the initial guess", fc.solve, J, laplace + (fd.ln(y - 1) - u) * v * dx, bc, "direct", {}),
        ("unbounded below", fc.solve, 1e-6 * u**2 * dx - tracking, laplace - u * v * dx, bc, "direct", {}),
    ]
    for message, call, J, F, bcs, method, parameters in cases:
        y.assign(0.25), u.assign(0.5)
        with pytest.raises(fd.ConvergenceError, match=message) as error:
            call(
                fc.ControlProblem(J, F, state=y, control=u, bcs=bcs),
                method,
                solver_parameters=parameters,
                verbose=False,
            )
        assert not error.value.result.converged and "NOT converged" in str(error.value.result)
        json.dumps(error.value.result.to_dict(), allow_nan=False)
        assert extremes(y) == (0.25, 0.25) and extremes(u) == (0.5, 0.5)
