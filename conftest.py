"""What pytest needs in order to share a process with MPI and PETSc."""

import importlib
import os
import subprocess

import pytest

# Two tests may run at once, so a rank must neither claim a core nor spin on it.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")

# The tests compile thousands of kernels, and run them on tiny meshes.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")

# At exit PETSc would list pytest's arguments as options that nothing used.
os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"] = "1"
importlib.import_module("firedrake")
del os.environ["FIREDRAKE_DISABLE_OPTIONS_LEFT"]

# Open MPI has now marked this process as a job of one rank, in variables that os.environ does not see.
# The mpiexec of a parallel test would inherit them and refuse to start.
for variable in subprocess.check_output(["env", "-0"]).split(b"\0"):
    name = variable.partition(b"=")[0]
    if name.startswith((b"OMPI_", b"ORTE_", b"PMIX_")) and name not in os.environb:
        os.unsetenv(name)


def pytest_configure(config):
    # Each worker of xdist keeps to its own cores, with the ranks that it starts. A rank that shared a core with
    # another worker would wait for a whole time slice at every message.
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        worker = int(config.workerinput["workerid"].removeprefix("gw"))
        shares = min(config.workerinput["workercount"], len(cores))
        os.sched_setaffinity(0, cores[worker % shares :: shares])


def pytest_runtest_setup(item):
    # A variable, and not `-m`, since the ranks of a parallel test must see it too.
    slow = item.get_closest_marker("slow")
    if not slow or os.environ.get("FEM_CONTROL_SLOW", "0") != "0":
        return
    if "nprocs" not in slow.kwargs or item.get_closest_marker(f"parallel[{slow.kwargs['nprocs']}]"):
        pytest.skip("slow: set FEM_CONTROL_SLOW=1")
