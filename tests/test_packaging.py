"""The package works from a wheel, away from the checkout."""

import json
import os
import shutil
import subprocess
import sys
from math import pi
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def test_an_installed_package_has_its_meshes_and_kernels(tmp_path):
    source, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "__pycache__"))
    subprocess.run(
        [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "--no-index",
            "--no-build-isolation",
            "--target",
            site,
            source,
        ],
        check=True,
    )
    shutil.rmtree(source)

    def run(*arguments):
        return subprocess.run(
            [sys.executable, *arguments],
            cwd=tmp_path,
            env=os.environ | {"PYTHONPATH": str(site)},
            check=True,
            capture_output=True,
            text=True,
        ).stdout

    script = "from fem_control.cases import geometry as g; print(g.__file__, g.load('cylinder2d').num_cells())"
    assert run("-c", script).split() == [str(site / "fem_control/cases/geometry.py"), "1530"]
    run(
        site / "bin/fem-control",
        "poisson",
        "--beta",
        "1",
        "--cells",
        "32",
        "--method",
        "multilevel",
        "--json",
        "out.json",
    )
    assert json.loads((tmp_path / "out.json").read_text())["objective"] == pytest.approx(
        pi**4 / (2 + 8 * pi**4), rel=1e-4
    )
