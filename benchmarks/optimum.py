"""The optimum beside its peers: mesh to optimum, each in a process of its own, with a warm compiler cache.

    scripts/run python benchmarks/optimum.py [PROBLEM ...] [--peers simulation,by-hand,pyadjoint]

- simulation: the state equation alone, in plain Firedrake with Newton and MUMPS;
- by hand: solve(derivative(L, z) == 0) with MUMPS;
- pyadjoint: SciPy's L-BFGS-B, or TAO's Newton-Krylov method with the L² Riesz map, as OPTIMISERS says.

Ours runs on fc.mesh_hierarchy. The peers build the fine mesh at once. One that would take over ten minutes runs on a
smaller mesh, with ours beside it. A run that takes under 45 seconds is made twice, and the quicker counts. The note
beside a simulation has the ratio if that uses fc.mesh_hierarchy too, and if ours uses Firedrake's MeshHierarchy.

Ours reaches a relative error of 1e-8 in the control. An optimiser that searches along lines cannot, so against
pyadjoint both stop at 1e-4. If pyadjoint is not there after --patience seconds, the ratio is a lower bound.
"""

import argparse
from tempfile import NamedTemporaryFile

from measure import best, header, measure, row, serve, timed

ACCURACY = 1e-4


def work(name, solver, cells, hierarchy=None, save=None, **goal):
    import firedrake
    import numpy as np
    import peers
    from problems import BENCHMARKS

    import fem_control as fc

    # Refined tetrahedra differ from those of a fine UnitCubeMesh, and so would the optimum.
    if hierarchy is None and (solver == "ours" or (name == "semilinear" and solver != "simulation")):
        hierarchy = "ours"
    refine = {"ours": fc.mesh_hierarchy, "firedrake": firedrake.MeshHierarchy, None: None}[hierarchy]
    with timed(numbers := {}):
        problem = BENCHMARKS[name].build(cells, refine, controlled=solver != "simulation")
        if solver == "ours":
            result = fc.solve(problem, verbose=False, solver_parameters=(BENCHMARKS[name].parameters or {}) | goal)
            numbers |= {
                "objective": result.objective,
                "method": result.method,
                "krylov": result.krylov_iterations,
                "unknowns": result.unknowns,
            }
        else:
            numbers |= getattr(peers, solver.replace("-", "_"))(problem, **goal)
    if save:
        np.save(save, problem.control.dat.data_ro[peers.by_position(problem.control)])
    return numbers


def case(name, solver, cells, **goal):
    return {"name": name, "solver": solver, "cells": cells, **goal}


def against_pyadjoint(name, cells, optimiser, patience):
    with NamedTemporaryFile(suffix=".npy") as file:
        theirs = {"optimum": file.name, "accuracy": ACCURACY}
        measure(__file__, case(name, "ours", SMALL[name], save=file.name))
        measure(__file__, case(name, optimiser, SMALL[name], **theirs, patience=0))
        measure(__file__, case(name, "ours", cells, save=file.name))
        ours = case(name, "ours", cells, snes_rtol=ACCURACY)
        return best(__file__, ours, case(name, optimiser, cells, **theirs, patience=patience))


def compare(name, peers, sizes, optimiser, patience):
    """The runs on small meshes compile the kernels."""
    measure(__file__, case(name, "ours", 4 * SMALL[name]))
    for peer in peers:
        cells, note = sizes[peer], ""
        if peer == "pyadjoint":
            mine, theirs = against_pyadjoint(name, cells, optimiser, patience)
            note = f"{optimiser}, {theirs['iterations']} iterations; control off by {theirs['error']:.0e}; "
        elif peer == "simulation":
            measure(__file__, case(name, peer, SMALL[name]))
            others = case(name, peer, cells, hierarchy="ours"), case(name, "ours", cells, hierarchy="firedrake")
            mine, theirs, quick, slow = best(__file__, case(name, "ours", cells), case(name, peer, cells), *others)
            note = f"{mine['seconds'] / quick['seconds']:.2f} with both on fc.mesh_hierarchy; "
            note += f"{slow['seconds'] / theirs['seconds']:.2f} with ours on MeshHierarchy"
        else:
            measure(__file__, case(name, peer, SMALL[name]))
            mine, theirs = best(__file__, case(name, "ours", cells), case(name, peer, cells))
        if peer != "simulation":
            note += f"objective off by {theirs['objective'] / mine['objective'] - 1:.0e}"
        gain = theirs["seconds"] / mine["seconds"]
        ratio = f"{1 / gain:.2f} simulations" if peer == "simulation" else f"{gain:.1f}× faster"
        costs = [(numbers["seconds"], numbers["gigabytes"]) for numbers in (mine, theirs)]
        row(name, cells, mine["method"], *costs[0], peer, *costs[1], ratio, note)


PEERS = ("simulation", "by-hand", "pyadjoint")
SIZES = {  # the cells for each peer
    "cavity-vorticity": (256, 256, 256),
    "cavity-pressure": (128, 128, 128),
    "poisson": (1024, 1024, 1024),
    "double-glazing": (512, 512, 64),
    "semilinear": (48, 40, 40),
}
# TAO's BFGS keeps the scale of the Riesz map, and its Newton-Krylov method factors in each product with the Hessian.
# Only the latter copes with the ill-conditioning of double glazing.
OPTIMISERS = dict.fromkeys(SIZES, "lbfgsb") | {"double-glazing": "nls"}
SMALL = {"cavity-vorticity": 24, "cavity-pressure": 16, "poisson": 32, "double-glazing": 32, "semilinear": 6}

if __name__ == "__main__":
    serve(work)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(SIZES), metavar="PROBLEM", help=", ".join(SIZES))
    parser.add_argument("--peers", default=",".join(PEERS))
    parser.add_argument("--cells", type=int, help="for every peer, in place of the table's")
    parser.add_argument("--optimiser", choices=("lmvm", "nls", "lbfgsb"), help="pyadjoint's, in place of its quickest")
    parser.add_argument("--patience", type=float, default=600, metavar="SECONDS", help="with pyadjoint (600)")
    options = parser.parse_args()
    header("problem", "cells", "method", "seconds", "GB", "peer", "seconds", "GB", "ratio", "note")
    for name in options.problems:
        sizes = {peer: options.cells or cells for peer, cells in zip(PEERS, SIZES[name], strict=True)}
        optimiser = options.optimiser or OPTIMISERS[name]
        compare(name, options.peers.split(","), sizes, optimiser, options.patience)
