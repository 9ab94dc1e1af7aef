"""Growth with the size of the mesh, two ranks against two runs side by side, and eight ranks against one.

scripts/run python benchmarks/scaling.py [size] [ranks] [eight] [cold]
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median, quantiles

from measure import finish, header, measure, row, serve, start, timed
from optimum import SIZES, SMALL, case

HERE = Path(__file__).parent
OPTIMUM = str(HERE / "optimum.py")


def ours(name, cells):
    return case(name, "ours", cells)


def size():
    header("problem", "cells", "unknowns", "seconds", "GB", "µs an unknown", "kB an unknown")
    for name in ("cavity-vorticity", "poisson"):
        measure(OPTIMUM, ours(name, 128))
        for cells in (64, 640):
            run = measure(OPTIMUM, ours(name, cells))
            row(
                name,
                cells,
                run["unknowns"],
                run["seconds"],
                run["gigabytes"],
                1e6 * run["seconds"] / run["unknowns"],
                2**20 * run["gigabytes"] / run["unknowns"],
            )


def even_work(steps=100):
    """Work with no serial part, whose ranks meet after each step. It shows what the machine allows."""
    import numpy as np
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    order = np.arange(4_000_000 // comm.size)[::-1].copy()
    with timed(numbers := {}):
        for _ in range(steps):
            np.ones(len(order))[order].cumsum()
            sum(k * k for k in range(len(order) // 10))
            comm.barrier()
    return numbers


def ranks(count=19):
    """The problems take turns in each round, so that a slow spell of the machine does not fall on one alone."""
    jobs = {name: (OPTIMUM, ours(name, cells)) for name, (cells, _, _) in SIZES.items()}
    jobs["work with no serial part"] = __file__, {}
    rounds = {name: [] for name in jobs}
    for job in jobs.values():
        measure(*job, 2)  # compiles the kernels
    for _ in range(count):
        for name, job in jobs.items():
            alone = [finish(process) for process in [start(*job) for _ in range(2)]]
            rounds[name].append((max(run["seconds"] for run in alone), measure(*job, 2)["seconds"]))
    header("problem", "two runs side by side", "two ranks", "throughput", "the middle half of the rounds")
    for name, pairs in rounds.items():
        apart, together = map(median, zip(*pairs, strict=True))
        lower, _, upper = quantiles(a / 2 / b for a, b in pairs)
        row(name, apart, together, f"{apart / 2 / together:.1%}", f"{lower:.0%} to {upper:.0%}")


def eight():
    header("problem", "Krylov, one rank", "two", "eight", "GB, one rank", "the first of eight", "the others")
    for name, (cells, _, _) in SIZES.items():
        measure(OPTIMUM, ours(name, 4 * SMALL[name]), 2)
        runs = [measure(OPTIMUM, ours(name, cells), ranks) for ranks in (1, 2, 8)]
        first, *others = runs[-1]["by rank"]
        spread = f"{min(others):.2f} to {max(others):.2f}"
        row(name, *(run["krylov"] for run in runs), runs[0]["gigabytes"], f"{first:.2f}", spread)


def cold():
    header("with an empty compiler cache", "seconds")
    for name, command in {
        "demos/poisson.py": [str(HERE.parent / "demos" / "poisson.py")],
        "fem-control cavity": ["-m", "fem_control.cli", "cavity"],
    }.items():
        with tempfile.TemporaryDirectory() as cache:
            variables = {
                name: f"{cache}/{name}"
                for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            }
            begin = time.perf_counter()
            subprocess.run([sys.executable, *command], env=os.environ | variables, check=True, capture_output=True)
            row(name, time.perf_counter() - begin)


if __name__ == "__main__":
    serve(even_work)
    for part in sys.argv[1:] or ("size", "ranks", "eight", "cold"):
        {"size": size, "ranks": ranks, "eight": eight, "cold": cold}[part]()
