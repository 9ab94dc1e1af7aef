"""The tests that share a launch of mpiexec each keep their own outcome."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

TESTS = """
import os
import time

import pytest
from mpi4py.MPI import COMM_WORLD

sizes = []

@pytest.mark.parallel([2, 3])
def test_first():
    sizes.append(COMM_WORLD.allreduce(1))

@pytest.mark.parallel([2, 3])
def test_in_the_same_launch(_nprocs):
    assert sizes == [_nprocs]

@pytest.mark.parallel(2)
def test_skips():
    pytest.skip()

@pytest.mark.parallel(2)
def test_one_rank_fails():
    assert COMM_WORLD.rank == 0, "the second rank's complaint"
    COMM_WORLD.allreduce(1)

@pytest.mark.parallel(2)
def test_one_rank_dies():
    if COMM_WORLD.rank == 1:
        os._exit(0)

@pytest.mark.parallel(2)
def test_one_rank_hangs():
    time.sleep(1000 * COMM_WORLD.rank)

@pytest.mark.parallel(2)
def test_after_the_failures():
    assert COMM_WORLD.size == 2
"""

# Only the test that hangs has a short time, so that a busy machine fails no other.
SHORT_TIME = """
@pytest.fixture(autouse=True)
def short_time(request, monkeypatch):
    if "hangs" in request.node.name:
        monkeypatch.setattr("ranks.SECONDS_TO_RUN", 3)
"""


def test_a_failure_on_one_rank_is_reported_and_the_other_tests_run(tmp_path):
    for name in ("conftest.py", "ranks.py"):
        shutil.copy(Path(__file__).with_name(name), tmp_path)
    (tmp_path / "test_it.py").write_text(TESTS + SHORT_TIME)

    command = [sys.executable, "-m", "pytest", "-v"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=600)

    assert dict(re.findall(r"^test_it.py::test_(\S+) ([A-Z]+)", done.stdout, re.MULTILINE)) == {
        "first[nprocs=2]": "PASSED",
        "first[nprocs=3]": "PASSED",
        "in_the_same_launch[nprocs=2]": "PASSED",
        "in_the_same_launch[nprocs=3]": "PASSED",
        "skips": "SKIPPED",
        "one_rank_fails": "FAILED",
        "one_rank_dies": "FAILED",
        "one_rank_hangs": "FAILED",
        "after_the_failures": "PASSED",
    }
    for reason in ("the second rank's complaint", "A rank has died", "A rank is late"):
        assert reason in done.stdout
    assert done.returncode == 1
