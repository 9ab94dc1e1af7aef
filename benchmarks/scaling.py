"""Growth with the size of the mesh, two ranks and eight against one, and a run with an empty compiler cache.

scripts/run python benchmarks/scaling.py [size] [ranks] [cold] [--rounds N]
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from measure import finish, header, measure, row, start
from optimum import case

HERE = Path(__file__).parent
OPTIMUM = str(HERE / "optimum.py")
COMPILING = 128  # cells: enough for every level's kernels to be compiled
GROWTH = {"cavity-vorticity": (64, 640), "poisson": (64, 640)}
PARALLEL = {"cavity-vorticity": 256, "double-glazing": 512}
FIRST_RUNS = {
    "demos/poisson.py": [str(HERE.parent / "demos" / "poisson.py")],
    "fem-control cavity": ["-m", "fem_control.cli", "cavity"],
}


def solve(name, cells, ranks=1):
    return measure(OPTIMUM, case(name, "ours", cells), ranks)


def size():
    header("problem", "cells", "unknowns", "seconds", "GB", "µs an unknown", "kB an unknown")
    for name, sizes in GROWTH.items():
        solve(name, COMPILING)
        for cells in sizes:
            run = solve(name, cells)
            microseconds = 1e6 * run["seconds"] / run["unknowns"]
            kilobytes = 2**20 * run["gigabytes"] / run["unknowns"]
            row(name, cells, f"{run['unknowns']:,}", run["seconds"], run["gigabytes"], microseconds, kilobytes)


def side_by_side(name, cells):
    """The later of two runs at once, each on one rank."""
    processes = [start(OPTIMUM, case(name, "ours", cells)) for _ in range(2)]
    return max(map(finish, processes), key=lambda run: run["seconds"])


def ranks(rounds):
    header("problem", "cells", "throughput of two", "Krylov: one rank", "two", "eight", "GB: one rank", "of eight")
    for name, cells in PARALLEL.items():
        solve(name, COMPILING, 2)
        ones = []
        twos = []
        for _ in range(rounds):
            ones.append(side_by_side(name, cells))
            twos.append(solve(name, cells, 2))
        eight = solve(name, cells, 8)

        apart = median(run["seconds"] for run in ones)
        together = median(run["seconds"] for run in twos)
        iterations = [run["krylov"] for run in (ones[0], twos[0], eight)]
        row(name, cells, f"{apart / 2 / together:.0%}", *iterations, ones[0]["gigabytes"], max(eight["by rank"]))


def cold():
    header("with an empty compiler cache", "seconds")
    for name, command in FIRST_RUNS.items():
        with tempfile.TemporaryDirectory() as cache:
            variables = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            environment = os.environ | {variable: f"{cache}/{variable}" for variable in variables}
            begin = time.perf_counter()
            subprocess.run([sys.executable, *command], env=environment, check=True, capture_output=True)
            row(name, time.perf_counter() - begin)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["size", "ranks", "cold"], metavar="PART")
    parser.add_argument("--rounds", type=int, default=3, help="of one rank against two (3)")
    options = parser.parse_args()
    parts = {"size": size, "ranks": lambda: ranks(options.rounds), "cold": cold}
    for part in options.parts:
        parts[part]()
