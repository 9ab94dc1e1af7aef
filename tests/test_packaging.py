"""The package works away from the checkout, from a wheel and from a git URL. So does the tutorial."""

import json
import os
import re
import shutil
import subprocess
import sys
from math import pi
from pathlib import Path

import pytest
from common import plate

ROOT = Path(__file__).parent.parent


@pytest.fixture(params=["wheel", "git"])
def run(request, tmp_path):
    """Runs Python on an installed copy, in a folder that has only the tutorial."""
    source, site, home = tmp_path / "source", tmp_path / "site", tmp_path / "home"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "docs"))
    shutil.copytree(ROOT / "tutorial", home)
    if request.param == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
        (package,) = source.glob("dist/*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
            subprocess.run([*git, *command], check=True, capture_output=True)
        package = f"git+{source.as_uri()}"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", site, package], check=True, env=os.environ | {"PYTHONPATH": ""})
    shutil.rmtree(source)

    def run(*arguments, ranks=1):
        command = [*["mpiexec", "-n", str(ranks)] * (ranks > 1), sys.executable, *arguments]
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def number(label, output):
    return float(re.findall(rf"{label} +([-+.\de]+)", output)[-1])


def test_an_installed_package_runs_the_tutorial_and_its_cases(run, tmp_path):
    script = "from fem_control.cases import geometry as g; print(g.__file__, g.load('cylinder2d').num_cells())"
    assert run("-c", script).split() == [str(tmp_path / "site/fem_control/cases/geometry.py"), "1530"]
    case = "poisson --beta 1 --cells 32 --method multilevel --json out.json"
    run(tmp_path / "site/bin/fem-control", *case.split())
    objective = json.loads((tmp_path / "home/out.json").read_text())["objective"]
    assert objective == pytest.approx(pi**4 / (2 + 8 * pi**4), rel=1e-4)

    output = run("poisson.py")
    assert number("objective", output) == pytest.approx(plate(1e-4), rel=2e-3) and number("‖λ‖ =", output) < 1e-8
    output = run("heater.py", ranks=2)
    assert number("dJ/db =", output) == pytest.approx(number("by differences", output), rel=1e-3)
    assert "a minimum: True" in output
    output = run("flow.py")
    assert number("dissipation", output) < number("from", output) and abs(number("net flux", output)) < 1e-12
    assert {"poisson.png", "heater.png", "flow.png"} <= {file.name for file in (tmp_path / "home").iterdir()}
