"""Running a measurement in a process of its own, with its own peak memory and no caches but the compiler's."""

import json
import os
import resource
import subprocess
import sys
import time
from contextlib import contextmanager

MARK = "measured: "


def start(script, arguments, ranks=1):
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    # A parent that has imported Firedrake is an MPI job, and its children must not think that they belong to it.
    return subprocess.Popen(
        [*launcher, sys.executable, script, "--worker", json.dumps(arguments)],
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | {"FIREDRAKE_DISABLE_OPTIONS_LEFT": "1"},
    )


def finish(process):
    output = process.communicate()[0]
    if process.returncode:
        raise SystemExit(f"{process.args} failed:\n{output}")
    return json.loads(output.split(MARK)[-1].splitlines()[0])


def measure(script, arguments, ranks=1):
    return finish(start(script, arguments, ranks))


def best(script, arguments, ranks=1):
    """A run of under 45 seconds is made twice, and the quicker counts."""
    runs = [measure(script, arguments, ranks)]
    if runs[0]["seconds"] < 45:
        runs.append(measure(script, arguments, ranks))
    return min(runs, key=lambda numbers: numbers["seconds"])


@contextmanager
def timed(numbers):
    begin = time.perf_counter()
    yield
    numbers["seconds"] = time.perf_counter() - begin


def serve(work):
    """In a worker, call ``work`` with its arguments, report what that returns, and exit."""
    if sys.argv[1:2] == ["--worker"]:
        arguments = json.loads(sys.argv[2])
        del sys.argv[1:]
        numbers = work(**arguments)
        from mpi4py import MPI

        memory = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
        if MPI.COMM_WORLD.rank == 0:
            print(MARK + json.dumps(numbers | {"gigabytes": memory}), flush=True)
        sys.exit()


def row(*cells):
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))
