"""The optimum beside its peers: mesh to optimum, each in a process of its own, with a warm compiler cache.

    scripts/run python benchmarks/optimum.py [PROBLEM ...] [--large]

The peers are solve(derivative(L, z) == 0) with MUMPS, "by hand", and pyadjoint with SciPy's L-BFGS-B. Ours runs on
fc.mesh_hierarchy. A short run is made twice, and the quicker counts.

Ours reaches a relative error of 1e-8 in the control. An optimiser that searches along lines cannot, so against
pyadjoint both stop at 1e-4. If pyadjoint is not there after --patience seconds, the ratio is a lower bound.
"""

import argparse
from tempfile import NamedTemporaryFile
from typing import NamedTuple

from measure import best, header, measure, row, serve, timed

ACCURACY = 1e-4  # of the control, against pyadjoint


class Cells(NamedTuple):
    compiling: int  # for the run that compiles a peer's kernels
    usual: int
    large: int


SIZES = {
    "cavity-vorticity": Cells(24, 96, 256),
    "cavity-pressure": Cells(16, 48, 128),
    "poisson": Cells(32, 256, 1024),
    "semilinear": Cells(6, 24, 40),
}


def work(name, solver, cells, save=None, **goal):
    """Time one ``solver``: ours, or a function of peers.py. ``save`` is a file for the optimal control."""
    import numpy as np
    import peers
    from problems import BENCHMARKS

    import fem_control as fc

    benchmark = BENCHMARKS[name]
    # Refined tetrahedra differ from those of a fine UnitCubeMesh, and so would the optimum.
    refined = solver == "ours" or name == "semilinear"
    numbers = {}
    with timed(numbers):
        problem = benchmark.build(cells, fc.mesh_hierarchy if refined else None)
        if solver == "ours":
            result = fc.solve(problem, verbose=False, solver_parameters=(benchmark.parameters or {}) | goal)
            numbers["objective"] = result.objective
            numbers["krylov"] = result.krylov_iterations
            numbers["unknowns"] = result.unknowns
        else:
            numbers |= getattr(peers, solver)(problem, **goal)
    if save:
        np.save(save, problem.control.dat.data_ro[peers.by_position(problem.control)])
    return numbers


def case(name, solver, cells, **goal):
    return {"name": name, "solver": solver, "cells": cells, **goal}


def columns(ours, theirs):
    return ours["seconds"], theirs["seconds"], theirs["seconds"] / ours["seconds"]


def compare(name, cells, optimiser, patience):
    few = SIZES[name].compiling
    with NamedTemporaryFile(suffix=".npy") as file:
        goal = {"optimum": file.name, "accuracy": ACCURACY}

        # These compile the kernels. The last also saves the control at which pyadjoint is to stop.
        measure(__file__, case(name, "ours", few, save=file.name))
        measure(__file__, case(name, "by_hand", few))
        measure(__file__, case(name, optimiser, few, **goal, patience=0))
        measure(__file__, case(name, "ours", cells, save=file.name))

        ours, by_hand, ours_loosely, pyadjoint = best(
            __file__,
            case(name, "ours", cells),
            case(name, "by_hand", cells),
            case(name, "ours", cells, snes_rtol=ACCURACY),
            case(name, optimiser, cells, **goal, patience=patience),
        )
    difference = by_hand["objective"] / ours["objective"] - 1
    note = f"J by hand differs by {difference:.0e}, and pyadjoint's control by {pyadjoint['error']:.0e}"
    row(name, cells, *columns(ours, by_hand), *columns(ours_loosely, pyadjoint), note)


if __name__ == "__main__":
    serve(work)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(SIZES), metavar="PROBLEM", help=", ".join(SIZES))
    parser.add_argument("--large", action="store_true", help="meshes on which each peer takes minutes")
    parser.add_argument("--cells", type=int, help="in place of the table's")
    parser.add_argument("--optimiser", choices=("lbfgsb", "lmvm", "nls"), default="lbfgsb", help="pyadjoint's")
    parser.add_argument("--patience", type=float, default=600, metavar="SECONDS", help="with pyadjoint (600)")
    options = parser.parse_args()
    header("problem", "cells", "ours", "by hand", "times faster", "ours to 1e-4", "pyadjoint", "times faster", "note")
    for name in options.problems:
        cells = SIZES[name].large if options.large else SIZES[name].usual
        compare(name, options.cells or cells, options.optimiser, options.patience)
