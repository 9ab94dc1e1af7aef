"""What a horizon's checkpoint costs: its share of the solve's time, and its size beside that of its numbers.

    scripts/run python benchmarks/checkpoints.py [heat semilinear] [--sizes 6x500 32x100]

A size is cells x steps. Times are CPU seconds, with the kernels compiled. That of the checkpoint is all that a solve
with it takes outside ``ControlSolver``, and its writes from inside.
"""

import argparse
import tempfile
import time
from pathlib import Path
from unittest.mock import patch

from horizon import build, timed
from measure import header, measure, row, serve

FIELDS = 3  # the state, the control and the adjoint


def with_checkpoint(horizon, path):
    import fem_control as fc
    from fem_control.drivers import resumption

    solving = []
    writing = []

    def noting(function, seconds):
        def call(*arguments, **keywords):
            start = time.process_time()
            result = function(*arguments, **keywords)
            seconds.append(time.process_time() - start)
            return result

        return call

    with (
        patch.object(fc.ControlSolver, "__init__", noting(fc.ControlSolver.__init__, solving)),
        patch.object(fc.ControlSolver, "solve", noting(fc.ControlSolver.solve, solving)),
        patch.object(resumption.Run, "_save", noting(resumption.Run._save, writing)),
    ):
        _, whole = timed(fc.solve_with_checkpoint, horizon, path, verbose=False)
    solve = sum(solving) - sum(writing)
    return {"solve": solve, "checkpoint": whole - solve, "writes": len(writing) + 1}


def work(name, cells, steps):
    import fem_control as fc

    fc.solve(build(name, cells, steps), verbose=False)  # to compile the kernels
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "run.h5")
        return with_checkpoint(build(name, cells, steps), path) | {"megabytes": path.stat().st_size / 1e6}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", default=["heat", "semilinear"])
    parser.add_argument("--sizes", nargs="*", default=["6x500", "32x100"])
    options = parser.parse_args()
    header("problem", "nodes", "steps", "solve", "checkpoint", "share", "writes", "file, MB", "numbers, MB")
    for name in options.names:
        for size in options.sizes:
            cells, steps = map(int, size.split("x"))
            found = measure(__file__, {"name": name, "cells": cells, "steps": steps})
            nodes = (cells + 1) ** 2
            seconds = found["solve"], found["checkpoint"]
            sizes = found["megabytes"], 8 * FIELDS * nodes * steps / 1e6
            row(name, nodes, steps, *seconds, found["checkpoint"] / found["solve"], found["writes"], *sizes)


if __name__ == "__main__":
    serve(work)
    main()
