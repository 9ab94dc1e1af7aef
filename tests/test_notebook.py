"""What a notebook shows. A stand-in for IPython keeps the outputs, as a notebook's page does."""

import sys
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest
from common import poisson, semilinear, solve, square
from firedrake import Constant
from test_horizon import heat

import fem_control as fc
from fem_control import display


@pytest.fixture
def notebook(monkeypatch):
    shell = SimpleNamespace(kernel=object(), execution_count=1, outputs=[])

    def show(content, raw, display_id):
        shell.outputs.append(output := dict(content))
        return SimpleNamespace(update=lambda content, raw: output.update(content))

    ipython = SimpleNamespace(get_ipython=lambda: shell, display=SimpleNamespace(display=show))
    monkeypatch.setitem(sys.modules, "IPython", ipython)
    monkeypatch.setattr(display, "_window", type(display._window)())
    return shell


def cells(thing):
    page = ElementTree.fromstring(f"<div>{thing._repr_html_().replace(' open>', '>')}</div>")
    return [[cell.text for cell in row] for row in page.iter("tr")]


def test_the_solves_of_a_cell_share_one_short_output(notebook, capsys):
    results = [fc.solve(semilinear(square(4))) for _ in range(6)]
    (output,) = notebook.outputs
    lines = output["text/plain"].splitlines()
    assert sum(len(result.history) for result in results) > 24 and len(lines) == 13 and not capsys.readouterr().out
    assert lines[0].split()[:3] == ["level", "iteration", "objective"]
    assert float(lines[-1].split()[2]) == pytest.approx(results[-1].objective)

    notebook.execution_count += 1
    problem, t, update = heat(square(4))
    trajectory = fc.TimeStepper(problem, t, 0.1, update=update).run(0.5)
    (line,) = notebook.outputs[1]["text/plain"].splitlines()
    assert "100%" in line and ["time steps", "5"] in cells(trajectory) and cells(trajectory)[-1][0] == "0.5"


def test_a_terminals_ipython_gets_the_whole_table(notebook, capsys):
    del notebook.kernel
    result = fc.solve(semilinear(square(4)))
    assert not notebook.outputs and len(capsys.readouterr().out.splitlines()) == 1 + len(result.history)


def test_results_are_tables():
    result = solve(problem := poisson(square(4), beta := Constant(1e-2)))
    result.note = "a < b"
    rows = cells(result)
    assert ["unknowns", "43"] in rows and ["note", "a < b"] in rows and len(rows) == 6 + len(result.history)
    solver = fc.ControlSolver(problem, verbose=False)
    solver.solve()
    path = fc.regularisation_path(solver, beta, 1e-4, discrepancy=0.01)
    assert [float(row[0]) for row in cells(path)[3:]] == pytest.approx(path.weights, rel=1e-5)
    study = fc.convergence(poisson, [square(n) for n in (2, 4, 8)])
    assert [row[1] for row in cells(study)] == ["unknowns", "11", "43"]
    assert ["DTO", f"{path.result.objective:.6g}", "True"] in cells(fc.compare_approaches(problem))
