"""What pytest needs in order to share a process with MPI and PETSc."""

import gc
import hashlib
import importlib
import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest

# Every kernel starts with these, and parsing them is two thirds of the C compiler's work.
HEADERS = """
#include <complex.h>
#include <math.h>
#include <petsc.h>
"""

# Two tests may run at once, so a rank must neither claim a core nor spin on it.
os.environ.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")
os.environ.setdefault("OMPI_MCA_hwloc_base_binding_policy", "none")
os.environ.setdefault("PRTE_MCA_hwloc_default_binding_policy", "none")

# The tests compile thousands of kernels, and run them on tiny meshes.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")

# Where Python is told to leave no bytecode, every launch of a script would compile the whole package again.
if os.environ.pop("PYTHONDONTWRITEBYTECODE", None):
    sys.dont_write_bytecode = False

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


def precompile_headers():
    """Compile the kernels' headers once, for this process and those that it starts.

    Before GCC reads the first header, ``complex.h``, it looks on its path for a folder ``complex.h.gch``, and takes any
    file there that was made with the same flags. Other compilers do not look.
    """
    import petsctools
    from mpi4py import MPI
    from pyop2.compilation import sniff_compiler  # only after Firedrake, which sets PyOP2's cache

    folder = Path(os.environ["PYOP2_CACHE_DIR"], "headers")
    os.environ["CPATH"] = os.pathsep.join(filter(None, [str(folder), os.environ.get("CPATH")]))

    includes = [f"-I{directory}/include" for directory in petsctools.get_petsc_dirs()]
    cc = petsctools.get_petscvariables()["CC"]
    compiler = sniff_compiler(cc, MPI.COMM_SELF)(includes)
    name = hashlib.sha256(repr((compiler, compiler.cflags)).encode()).hexdigest()
    precompiled = folder / "complex.h.gch" / name
    if precompiled.exists():
        return

    precompiled.parent.mkdir(parents=True, exist_ok=True)
    with TemporaryDirectory(dir=folder) as scratch:  # another pytest may be making it too
        source = Path(scratch, "headers.h")
        source.write_text(HEADERS)
        output = Path(scratch, "headers.gch")
        subprocess.run([cc, *compiler.cflags, "-c", source, "-o", output], check=True)
        output.replace(precompiled)


precompile_headers()


def keep_to_own_cores(worker, workers):
    """A rank that shared a core with another worker's test would wait for a whole time slice at every message."""
    cores = sorted(os.sched_getaffinity(0))
    shares = min(workers, len(cores))
    os.sched_setaffinity(0, cores[worker % shares :: shares])


def pytest_configure(config):
    if hasattr(config, "workerinput") and hasattr(os, "sched_setaffinity"):
        worker = int(config.workerinput["workerid"].removeprefix("gw"))
        keep_to_own_cores(worker, config.workerinput["workercount"])


def pytest_collection_finish():
    # What has been imported stays, so the garbage collector need not go through it again and again.
    gc.collect()
    gc.freeze()


def pytest_runtest_setup(item):
    # A variable, and not `-m`, since the ranks of a parallel test must see it too.
    slow = item.get_closest_marker("slow")
    if not slow or os.environ.get("FEM_CONTROL_SLOW", "0") != "0":
        return
    if "nprocs" not in slow.kwargs or item.get_closest_marker(f"parallel[{slow.kwargs['nprocs']}]"):
        pytest.skip("slow: set FEM_CONTROL_SLOW=1")
