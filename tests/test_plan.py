"""Options are resolved once, and reach only the solver that they are meant for."""

import dataclasses
import re
import warnings
from pathlib import Path

import pytest
from common import distance, poisson, semilinear, solve, square
from firedrake.petsc import PETSc

import fem_control as fc
from fem_control.cases import flows
from fem_control.methods import heuristics


@pytest.fixture
def database():
    options = PETSc.Options()
    before = options.getAll()
    yield options
    for key in options.getAll().keys() - before.keys():
        del options[key]


def test_the_plan_is_frozen_and_gives_its_reasons(capfd):
    solver = fc.ControlSolver(poisson(square(4)), solver_parameters={"snes_view": None}, verbose=False)
    assert solver.plan.method == "direct" and "nothing beats a factorisation" in str(solver.plan)
    with pytest.raises(dataclasses.FrozenInstanceError):
        solver.plan.method = "schur"
    with pytest.raises(TypeError):
        solver.plan.parameters["pc_type"] = "none"
    solver.solve()
    assert "because up to" in capfd.readouterr().out


def test_another_solvers_options_are_neither_taken_nor_lost(database):
    problem = poisson(square(4, 1))
    alone = fc.ControlSolver(problem, "multilevel").plan.parameters
    database["other_mg_coarse_ksp_type"] = "cg"
    solver = fc.ControlSolver(problem, "multilevel", verbose=False)
    solver.solve()
    assert solver.plan.parameters == alone | {"other_mg_coarse_ksp_type": "cg"}
    assert database["other_mg_coarse_ksp_type"] == "cg"


def test_an_option_that_is_set_later_changes_nothing(database):
    solver = fc.ControlSolver(semilinear(square(4)), verbose=False)
    database["snes_max_it"] = 1
    assert solver.solve().newton_iterations > 1 and database["snes_max_it"] == "1"


@pytest.mark.parallel([1, 2])
def test_a_level_has_options_of_its_own():
    def steps(**parameters):
        history = solve(semilinear(square(4, 1)), "multilevel", **parameters).history
        return max(row["iteration"] for row in history if row["level"] == 0)

    with warnings.catch_warnings():
        warnings.filterwarnings("error", "No solver used")
        assert steps(level0_snes_max_it=1) == 1 < steps()
    with pytest.warns(UserWarning, match="level7_snes_max_it"):
        steps(level7_snes_max_it=1)


def test_a_solver_made_during_a_solve_has_its_own_options():
    mesh, inner = square(4), []
    outer = fc.ControlSolver(poisson(mesh), "schwarz", solver_parameters={"snes_max_it": 2}, verbose=False)
    outer.on_iterate = lambda export: inner.append(solve(semilinear(mesh)))
    outer.solve()
    assert inner[0].krylov_iterations == solve(semilinear(mesh)).krylov_iterations


@pytest.mark.parallel([1, 2])
def test_the_manuals_preconditioner(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text()
    (tmp_path / "by_role.py").write_text(re.search(r"```python\n(.*?)```", manual, re.S)[1])
    monkeypatch.syspath_prepend(tmp_path)
    mesh = square(8)
    result = solve(poisson(mesh), "direct", pc_type="python", pc_python_type="by_role.ByRole")
    assert distance(result.state, solve(poisson(mesh)).state) < 1e-6 and max(result.krylov_iterations) < 40


@pytest.mark.parallel([1, 2])
def test_auto_gives_up_schur_iterations_that_cost_more_than_factorisations(monkeypatch):
    monkeypatch.setattr(heuristics, "SMALL", 500)
    for method, second in (("auto", "direct"), ("schur", "schur")):
        problem = flows.cavity(square(4, 1, quadrilateral=True), 20, "pressure", True)[0]
        solver = fc.ControlSolver(problem, method, verbose=False)
        first = solver.solve()
        problem.state.assign(0), problem.control.assign(0)
        again = solver.solve()
        assert (first.method, again.method) == ("schur", second)
        assert again.objective == pytest.approx(first.objective, rel=1e-8)
