"""The optimum beside its peers: mesh to optimum, each in a process of its own, with a warm compiler cache.

    scripts/run python benchmarks/optimum.py [PROBLEM ...] [--peers simulation,by-hand,pyadjoint] [--plot FILE]

- simulation: the state equation alone, in plain Firedrake with Newton and MUMPS;
- by hand: solve(derivative(L, z) == 0) with MUMPS;
- pyadjoint: TAO's limited-memory BFGS, or its Newton-Krylov method if that is faster, with the L² Riesz map.

The peers get a mesh with no hierarchy, which is quicker to build. By hand and pyadjoint run on smaller meshes unless
--full is given, with ours beside them. Ours reaches a relative error of 1e-8 in the control; pyadjoint may stop as
soon as its objective is within 1e-6 of ours, and is stopped after 40 s, which makes the ratio a lower bound.
"""

import argparse

from measure import header, measure, row, serve, timed


def work(name, solver, cells, objective=None):
    import peers
    from problems import BENCHMARKS

    import fem_control as fc

    benchmark, numbers = BENCHMARKS[name], {}

    def run(cells, objective):
        problem = benchmark.build(cells, hierarchy=solver == "ours", controlled=solver != "simulation")
        if solver == "ours":
            result = fc.solve(problem, verbose=False)
            return {
                "objective": result.objective,
                "method": result.method,
                "krylov": result.krylov_iterations,
                "unknowns": result.unknowns,
            }
        return {"simulation": peers.simulation, "by-hand": peers.by_hand, "lmvm": peers.lmvm, "nls": peers.nls}[solver](
            problem, objective
        )

    with timed(numbers):
        numbers |= run(cells, objective)
    return numbers


def warm(name, solver, cells, **more):
    """Compile the kernels on a small mesh, in another process, and then measure."""
    measure(
        __file__,
        {"name": name, "solver": solver, "cells": SMALLEST[name] * (1 if solver != "ours" else 4)}
        | {key: 1e99 for key in more},
    )
    return measure(__file__, {"name": name, "solver": solver, "cells": cells, **more})


def compare(name, peers, full):
    cells, by_hand_cells, pyadjoint_cells = SIZES[name]
    ours, ratios = {}, {}
    for peer in peers:
        size = cells if full or peer == "simulation" else by_hand_cells if peer == "by-hand" else pyadjoint_cells
        if size not in ours:
            ours[size] = warm(name, "ours", size)
        mine = ours[size]
        if peer == "pyadjoint":
            runs = {kind: warm(name, kind, size, objective=mine["objective"]) for kind in ("lmvm", "nls")}
            kind = min(runs, key=lambda k: (not runs[k]["reached"], runs[k]["seconds"]))
            theirs, note = runs[kind], kind + ("" if runs[kind]["reached"] else ", stopped short")
        else:
            theirs, note = warm(name, peer, size), ""
        if peer == "by-hand" and abs(theirs["objective"] / mine["objective"] - 1) > 1e-6:
            note = f"objective {theirs['objective']:.7g} against {mine['objective']:.7g}"
        ratios[peer] = theirs["seconds"] / mine["seconds"]
        ratio = f"{1 / ratios[peer]:.2f} simulations" if peer == "simulation" else f"{ratios[peer]:.1f}× faster"
        row(
            name,
            size,
            mine["method"],
            mine["seconds"],
            mine["gigabytes"],
            peer,
            theirs["seconds"],
            theirs["gigabytes"],
            ratio,
            note,
        )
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


# The cells for the table, for by hand, and for pyadjoint.
SIZES = {
    "cavity-vorticity": (256, 128, 64),
    "cavity-pressure": (128, 64, 32),
    "poisson": (1024, 384, 128),
    "double-glazing": (512, 256, 128),
    "semilinear": (48, 24, 24),
}
SMALLEST = {"cavity-vorticity": 16, "cavity-pressure": 8, "poisson": 32, "double-glazing": 32, "semilinear": 6}

serve(work)
if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(SIZES), metavar="PROBLEM", help=", ".join(SIZES))
    parser.add_argument("--peers", default="simulation,by-hand,pyadjoint")
    parser.add_argument("--full", action="store_true", help="run every peer at the table's size, however long it takes")
    parser.add_argument("--plot", metavar="FILE", help="draw the costs in simulations; needs that peer")
    options = parser.parse_args()
    header("problem", "cells", "method", "seconds", "GB", "peer", "seconds", "GB", "ratio", "note")
    table = {name: compare(name, options.peers.split(","), options.full) for name in options.problems}
    if options.plot:
        draw({name: 1 / ratios["simulation"] for name, ratios in table.items()}, options.plot)
