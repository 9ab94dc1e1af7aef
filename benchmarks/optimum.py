"""The optimum beside its peers: mesh to optimum, each in a process of its own, with a warm compiler cache.

    scripts/run python benchmarks/optimum.py [PROBLEM ...] [--peers simulation,by-hand,pyadjoint] [--plot FILE]

- simulation: the state equation alone, in plain Firedrake with Newton and MUMPS;
- by hand: solve(derivative(L, z) == 0) with MUMPS;
- pyadjoint: the quickest of TAO's limited-memory BFGS and Newton-Krylov, with the L² Riesz map, and SciPy's L-BFGS-B.

The peers get a mesh with no hierarchy, which is quicker to build. One that would take over ten minutes runs on a
smaller mesh, with ours beside it. A run that takes under half a minute is made twice, and the quicker counts.

Ours reaches a relative error of 1e-8 in the control. pyadjoint may stop much sooner, once its objective is within 1e-6
of ours. If it is not there after --patience seconds, it is stopped, and the ratio is a lower bound.
"""

import argparse

from measure import header, measure, row, serve, timed


def work(name, solver, cells, **goal):
    import peers
    from problems import BENCHMARKS

    import fem_control as fc

    with timed(numbers := {}):
        problem = BENCHMARKS[name].build(cells, hierarchy=solver == "ours", controlled=solver != "simulation")
        if solver == "ours":
            result = fc.solve(problem, verbose=False)
            numbers |= {
                "objective": result.objective,
                "method": result.method,
                "krylov": result.krylov_iterations,
                "unknowns": result.unknowns,
            }
        else:
            numbers |= getattr(peers, solver.replace("-", "_"))(problem, **goal)
    return numbers


def run(name, solver, cells, **goal):
    return measure(__file__, {"name": name, "solver": solver, "cells": cells, **goal})


def best(name, solver, cells, **goal):
    runs = [run(name, solver, cells, **goal)]
    if runs[0]["seconds"] < 30:
        runs.append(run(name, solver, cells, **goal))
    return min(runs, key=lambda numbers: numbers["seconds"])


def best_optimiser(name):
    """The quickest of pyadjoint's optimisers on a small mesh, with their kernels compiled."""
    goal = {"objective": run(name, "ours", SMALL[name])["objective"], "patience": 30}
    runs = {}
    for kind in ("lmvm", "nls", "lbfgsb"):
        run(name, kind, SMALL[name], objective=1e99, patience=0)
        runs[kind] = run(name, kind, SMALL[name], **goal)
    return min(runs, key=lambda kind: (not runs[kind]["reached"], runs[kind]["seconds"]))


def compare(name, peers, sizes, patience):
    ours, ratios = {}, {}
    run(name, "ours", 4 * SMALL[name])  # compiles the kernels
    for peer in peers:
        cells = sizes[peer]
        if cells not in ours:
            ours[cells] = best(name, "ours", cells)
        mine, note = ours[cells], ""
        if peer == "pyadjoint":
            kind = best_optimiser(name)
            theirs = best(name, kind, cells, objective=mine["objective"], patience=patience)
            note = f"{kind}, {theirs['iterations']} iterations; " + ("" if theirs["reached"] else "stopped short; ")
        else:
            run(name, peer, SMALL[name])
            theirs = best(name, peer, cells)
        if peer != "simulation":
            note += f"objective off by {theirs['objective'] / mine['objective'] - 1:.0e}"
        ratios[peer] = theirs["seconds"] / mine["seconds"]
        ratio = f"{1 / ratios[peer]:.2f} simulations" if peer == "simulation" else f"{ratios[peer]:.1f}× faster"
        costs = [(numbers["seconds"], numbers["gigabytes"]) for numbers in (mine, theirs)]
        row(name, cells, mine["method"], *costs[0], peer, *costs[1], ratio, note)
    return ratios


def draw(costs, filename):
    """``costs`` maps each problem to the cost of its optimum in simulations."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6, 0.9 + 0.32 * len(costs)), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(costs), list(costs.values()), 0.6), fmt="%.2f", padding=3)
    axes.axvline(1, color="black", linewidth=0.8, zorder=0)
    axes.set(xlabel="time to the optimum, in plain simulations", xlim=(0, 1.15 * max(costs.values())))
    axes.invert_yaxis()
    figure.savefig(filename, dpi=100)


PEERS = ("simulation", "by-hand", "pyadjoint")
SIZES = {  # the cells for each peer
    "cavity-vorticity": (256, 256, 128),
    "cavity-pressure": (128, 128, 64),
    "poisson": (1024, 1024, 512),
    "double-glazing": (512, 512, 512),
    "semilinear": (48, 32, 24),
}
SMALL = {"cavity-vorticity": 16, "cavity-pressure": 8, "poisson": 32, "double-glazing": 32, "semilinear": 6}

serve(work)
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(SIZES), metavar="PROBLEM", help=", ".join(SIZES))
    parser.add_argument("--peers", default=",".join(PEERS))
    parser.add_argument("--cells", type=int, help="for every peer, in place of the table's")
    parser.add_argument("--patience", type=float, default=600, metavar="SECONDS", help="with pyadjoint (600)")
    parser.add_argument("--plot", metavar="FILE", help="draw the costs in simulations; needs that peer")
    options, table = parser.parse_args(), {}
    header("problem", "cells", "method", "seconds", "GB", "peer", "seconds", "GB", "ratio", "note")
    for name in options.problems:
        sizes = {peer: options.cells or cells for peer, cells in zip(PEERS, SIZES[name], strict=True)}
        table[name] = compare(name, options.peers.split(","), sizes, options.patience)
    if options.plot:
        draw({name: 1 / ratios["simulation"] for name, ratios in table.items()}, options.plot)
