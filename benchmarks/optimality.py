"""The share of a large solve that goes to checking its result.

    scripts/run python benchmarks/optimality.py [PROBLEM ...] [--cells N]

The problems and their sizes are those of simulations.py. Each first runs on a small mesh, which compiles its kernels.
The horizons are those of horizon.py. The times are the CPU time of one rank.
"""

import argparse
import time
from collections import Counter

from measure import header, measure, row, serve
from simulations import SIZES

HORIZONS = {"heat-horizon": (96, 8), "semilinear-horizon": (96, 8)}  # with as many steps as cells


def work(name, cells):
    from horizon import build
    from problems import BENCHMARKS

    import fem_control as fc
    from fem_control.discretisation.horizon.whole import HorizonDiscretisation
    from fem_control.discretisation.steady import SteadyDiscretisation
    from fem_control.optimise.newton import Iteration
    from fem_control.solver import rounds

    seconds = Counter()

    def clocked(function, key):
        def call(*arguments, **keywords):
            begin = time.process_time()
            result = function(*arguments, **keywords)
            seconds[key] += time.process_time() - begin
            return result

        return call

    rounds.examine = clocked(rounds.examine, "optimality")
    for kind in (SteadyDiscretisation, HorizonDiscretisation):
        kind.check = clocked(kind.check, "second opinion")
    Iteration._leave_saddle = clocked(Iteration._leave_saddle, "saddles")
    for size in (min((SIZES | HORIZONS)[name][1], cells), cells):
        if name in HORIZONS:
            problem, parameters = build(name.removesuffix("-horizon"), size, size), None
        else:
            problem, parameters = BENCHMARKS[name].build(size, fc.mesh_hierarchy), BENCHMARKS[name].parameters
        seconds.clear()
        result = clocked(fc.solve, "solve")(problem, solver_parameters=parameters, verbose=False)
    return {"unknowns": result.unknowns, "worst": result.optimality.worst, **seconds}


if __name__ == "__main__":
    serve(work)
    sizes = SIZES | HORIZONS
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(sizes), metavar="PROBLEM", help=", ".join(sizes))
    parser.add_argument("--cells", type=int, help="in place of the table's")
    options = parser.parse_args()
    header("problem", "unknowns", "seconds", "check of optimality", "second opinion", "saddles", "worst figure")
    for name in options.problems:
        found = measure(__file__, {"name": name, "cells": options.cells or sizes[name][0]})
        shares = (f"{found.get(key, 0) / found['solve']:.1%}" for key in ("optimality", "second opinion", "saddles"))
        row(name, f"{found['unknowns']:,}", found["solve"], *shares, f"{found['worst']:.0e}")
