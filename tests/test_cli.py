"""The command line, called in this process but for one test of the real command."""

import errno
import json
import subprocess
import sys
from math import pi
from xml.etree import ElementTree

import pytest
from firedrake import COMM_WORLD
from firedrake.petsc import PETSc

from fem_control import cli
from fem_control.cases import CASES

POISSON = ["poisson", "--cells", "16", "--beta", "1e-2"]
FLOW = ["flow-matching", "--cells", "8", "--reynolds", "20"]
OPTIMUM = 1e-2 * pi**4 / (2 + 8e-2 * pi**4)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    folder = COMM_WORLD.bcast(tmp_path)
    monkeypatch.chdir(folder)
    return folder


def run(*arguments, code=0):
    assert cli.main([*arguments, "--json", "result.json"]) == code
    COMM_WORLD.barrier()
    with open("result.json") as file:
        return json.load(file)


def times(series):
    return [float(entry.get("timestep")) for entry in ElementTree.parse(series).iter("DataSet")]


@pytest.mark.parallel([1, 2])
def test_json_and_errors():
    result = run(*POISSON)
    assert {
        "converged",
        "objective",
        "method",
        "newton_iterations",
        "krylov_iterations",
        "history",
        "case",
        "ranks",
        "unknowns",
        "seconds",
        "quantities",
    } <= set(result)
    assert result["converged"] and result["objective"] == pytest.approx(OPTIMUM, rel=1e-2)
    assert (result["case"], result["ranks"], result["unknowns"]) == ("poisson", COMM_WORLD.size, 2 * 15**2 + 17**2)
    assert cli.main([*POISSON, "--checkpoint", "result.json"]) == 2


@pytest.mark.parallel([1, 2])
def test_a_full_disk_has_code_2_on_every_rank(monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(cli.Path, "write_text", full)
    assert cli.main([*POISSON, "--json", "result.json"]) == 2
    said = capsys.readouterr()
    assert COMM_WORLD.rank or ("No space left" in said.err and "objective" in said.out)


def test_nothing_is_written_or_said_unasked(folder, capsys):
    assert cli.main([*POISSON, "--quiet"]) == 0
    assert not list(folder.iterdir()) and capsys.readouterr().out == ""


def test_simulate():
    assert run(*POISSON, "--simulate")["objective"] == pytest.approx(1 / 8)  # y = 0


def test_petsc_options_reach_the_solver_and_do_not_stay(capfd):
    result = run(*POISSON, "--method", "schwarz", "-ksp_converged_reason", "-schwarz_subdomains", "1")
    assert "CONVERGED" in capfd.readouterr().out and set(result["krylov_iterations"]) == {1}
    assert not PETSc.Options().hasName("schwarz_subdomains")
    with pytest.warns(UserWarning, match="-ksp_rtoll"):
        run(*POISSON, "-ksp_rtoll", "1e-3")


def test_a_failure_has_code_1_and_no_output(folder, capsys):
    result = run(*FLOW, "-snes_max_it", "1", "--output", "out", code=1)
    assert result["converged"] is False and result["steps"] == []
    assert "from t = 0 to 0.1 failed" in capsys.readouterr().err and not list((folder / "out").iterdir())


@pytest.mark.parametrize(
    "arguments, message",
    [
        ([], "CASE"),
        (["teapot"], "invalid choice"),
        (["poisson", "--cells", "-4"], "whole number"),
        (["poisson", "--cells", "10000000"], "memory"),
        (["poisson", "--beta", "nan"], "positive"),
        (["poisson", "--method", "direct", "--overlap", "2"], "--overlap needs"),
        (["poisson", "--cells", "24", "--coarse-cells", "8"], "does not divide"),
        (["poisson", "--json", "."], "Cannot write"),
        (["poisson", "--output", "file"], "Cannot write"),
        (["poisson", "--json", "a", "--checkpoint", "./a"], "a path each"),
        ([*POISSON, "--checkpoint", "file"], "'file' is damaged, or is no checkpoint"),
        ([*POISSON, "-ksp_rtol", "abc"], "abc has no numeric value. Check -ksp_rtol"),
        ([*POISSON, "-ksp_type", "abc"], "KSP type abc"),
        (["flow-matching", "--dt", "0"], "positive"),
        (["unsteady-step", "--cells", "5"], "multiples of 2"),
    ],
)
def test_bad_input_has_code_2(folder, capsys, arguments, message):
    (folder / "file").write_text("notes")
    assert cli.main(arguments) == 2
    assert message in capsys.readouterr().err and (folder / "file").read_text() == "notes"


@pytest.mark.parametrize("case", CASES)
def test_every_case_has_the_common_options(capsys, case):
    with pytest.raises(SystemExit, match="0"):
        cli.main([case, "--help"])
    words = set(capsys.readouterr().out.split())
    assert {"--cells", "--method", "--simulate", "--output", "--json", "--checkpoint"} <= words


def test_steady_output_and_checkpoint(folder):
    first = run(*POISSON, "--output", "out", "--checkpoint", "run.h5")
    assert [times(folder / "out" / f"{role}.pvd") for role in ("state", "control", "adjoint")] == [[0]] * 3
    assert (folder / "out" / "result.png").read_bytes().startswith(b"\x89PNG")
    second = run(*POISSON, "--checkpoint", "run.h5")
    assert second["history"][0]["objective"] == pytest.approx(first["objective"], rel=1e-10)


def test_unsteady_output_and_checkpoint(folder):
    files = "--output", "out", "--checkpoint", "run.h5"
    run(*FLOW, "--end-time", "0.2", *files)
    resumed, whole = run(*FLOW, "--end-time", "0.4", *files), run(*FLOW, "--end-time", "0.4")
    assert resumed["quantities"]["tracking"] == pytest.approx(whole["quantities"]["tracking"], rel=1e-7)
    assert resumed["newton_iterations"] == sum(step["newton_iterations"] for step in resumed["steps"])
    assert times(folder / "out" / "state.pvd") == resumed["times"] == [0.1, 0.2, 0.3, 0.4]
    assert (folder / "out" / "result.png").exists()


def test_the_command_has_no_traceback():
    done = subprocess.run(
        [sys.executable, "-m", "fem_control.cli", "poisson", "--cells", "x"],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 2 and done.stderr.startswith("fem-control: error:") and done.stderr.count("\n") == 1
