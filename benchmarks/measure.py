"""Running a measurement in a process of its own, with its own peak memory and no caches but the compiler's."""

import json
import os
import resource
import subprocess
import sys
import time
from contextlib import contextmanager

MARK = "measured: "
SHORT = 45  # seconds: a run that is shorter is worth making twice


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


def best(script, *cases):
    """Run each case, and then the short ones again. The quicker run counts."""
    runs = [measure(script, case) for case in cases]
    for index, case in enumerate(cases):
        if runs[index]["seconds"] < SHORT:
            again = measure(script, case)
            runs[index] = min(runs[index], again, key=lambda run: run["seconds"])
    return runs


@contextmanager
def timed(numbers):
    """From when all the ranks have done their imports, which end up to half a second apart, until all are through."""
    from mpi4py import MPI

    MPI.COMM_WORLD.barrier()
    begin = time.perf_counter()
    yield
    MPI.COMM_WORLD.barrier()
    numbers["seconds"] = time.perf_counter() - begin


def serve(work):
    """In a worker, call ``work`` with its arguments, report what that returns, and exit."""
    if sys.argv[1:2] == ["--worker"]:
        arguments = json.loads(sys.argv[2])
        del sys.argv[1:]
        numbers = work(**arguments)
        from mpi4py import MPI

        memory = MPI.COMM_WORLD.gather(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20)
        if MPI.COMM_WORLD.rank == 0:
            print(MARK + json.dumps(numbers | {"gigabytes": sum(memory), "by rank": memory}), flush=True)
        sys.exit()


def row(*cells):
    print("| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |", flush=True)


def header(*names):
    print()
    row(*names)
    row(*["---"] * len(names))
