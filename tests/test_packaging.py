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
PIP_NOTES = ("RECORD", "direct_url.json")


def install(kind, folder):
    """Install a copy of the checkout in ``folder/kind``, from a wheel or from a git URL, and delete the copy."""
    source = folder / "source"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "__pycache__", "build", "docs"))
    if kind == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", "--no-isolation", source], check=True)
        (package,) = source.glob("dist/*.whl")
    else:
        git = ["git", "-C", source, "-c", "user.name=test", "-c", "user.email=test@example.org"]
        for command in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "All"]):
            subprocess.run([*git, *command], check=True, capture_output=True)
        package = f"git+{source.as_uri()}"
    pip = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-index", "--no-build-isolation"]
    subprocess.run([*pip, "--target", folder / kind, package], check=True, env=os.environ | {"PYTHONPATH": ""})
    shutil.rmtree(source)
    return folder / kind


def contents(site):
    """All but the bytecode, and pip's notes of where the package came from."""
    files = [path for path in site.rglob("*") if path.is_file() and path.suffix != ".pyc"]
    return {path.relative_to(site): path.read_bytes() for path in files if path.name not in PIP_NOTES}


@pytest.fixture
def site(tmp_path):
    return install("wheel", tmp_path)


@pytest.fixture
def run(site, tmp_path):
    """Runs Python on the installed copy, in a folder that has only the tutorial."""
    home = shutil.copytree(ROOT / "tutorial", tmp_path / "home")

    def run(*arguments, ranks=1):
        launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
        command = [*launcher, sys.executable, *arguments]
        environment = os.environ | {"PYTHONPATH": str(site)}
        done = subprocess.run(command, cwd=home, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


def number(label, output):
    return float(re.findall(rf"{label} +([-+.\de]+)", output)[-1])


def test_a_git_url_installs_the_same_files_as_a_wheel(site, tmp_path):
    assert Path("fem_control/__init__.py") in contents(site)
    assert contents(install("git", tmp_path)) == contents(site)


def test_an_installed_package_runs_the_tutorial_and_its_cases(run, site, tmp_path):
    script = "from fem_control.cases import geometry as g; print(g.__file__, g.load('cylinder2d').num_cells())"
    assert run("-c", script).split() == [str(site / "fem_control/cases/geometry.py"), "1530"]
    case = "poisson --beta 1 --cells 32 --method multilevel --json out.json"
    run(site / "bin/fem-control", *case.split())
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
