"""The cylinder in a duct, with 112,000 state unknowns: table 12.2 of Biros and Ghattas, from the mesh to the optimum.

    scripts/run python benchmarks/cylinder.py [--reynolds 30] [RUN ...]

The runs are auto, I, II, II-TR and lagged-TR; and simulation and reduced, both with multigrid, our fastest
forward solver. All start from the coarse mesh's solution, and that starts from rest.
"""

import argparse
import math
import time

from measure import best, header, measure, row, serve, timed

HIERARCHY = {"multilevel_sequencing": True, "multilevel_operators": True}


def work(name, reynolds, refinements, patience=math.inf):
    from firedrake import Constant, assemble

    import fem_control as fc
    from fem_control.cases import geometry, three_dimensional
    from fem_control.solver.solver import StateSolver

    if name in ("simulation", "auto"):
        method = "auto"
        parameters = None
    elif name == "reduced":
        method = "reduced"
        parameters = three_dimensional.VARIANTS["II"] | HIERARCHY
    else:
        method = "schur"
        parameters = three_dimensional.VARIANTS[name]
    kind = StateSolver if name == "simulation" else fc.ControlSolver
    deadline = time.perf_counter() + patience

    def watch(export):
        if time.perf_counter() > deadline:
            raise TimeoutError

    numbers = {}
    with timed(numbers):
        parameter = Constant(min(reynolds, 60))
        problem, flow = three_dimensional.cylinder(geometry.load("cylinder", refinements=refinements), parameter)
        solver = kind(problem, method, solver_parameters=parameters, verbose=False)
        solver.on_iterate = watch if name == "reduced" else None
        try:
            result = fc.continuation(solver, parameter, reynolds)
        except TimeoutError:
            result = None
    if result is None:
        return numbers
    return numbers | {
        "krylov": result.krylov_iterations,
        "dissipation": assemble(flow.dissipation),
        "flux": assemble(flow.flux),
    }


if __name__ == "__main__":
    serve(work)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", nargs="*", default=["simulation", "auto", "I", "II-TR", "reduced"], metavar="RUN")
    parser.add_argument("--reynolds", type=float, default=30)
    parser.add_argument("--refinements", type=int, default=1)
    parser.add_argument("--patience", type=float, default=math.inf, metavar="SECONDS", help="with reduced")
    options = parser.parse_args()
    for name in ("simulation", "auto"):  # compiles the kernels
        measure(__file__, {"name": name, "reynolds": 1, "refinements": options.refinements})
    header("run", "steps", "Krylov", "dissipation", "net flux", "seconds", "GB")
    shared = {key: value for key, value in vars(options).items() if key != "runs"}
    runs = best(__file__, *({"name": name} | shared for name in options.runs))
    for name, run in zip(options.runs, runs, strict=True):
        if "krylov" in run:
            outcome = len(run["krylov"]), run["krylov"], f"{run['dissipation']:.6f}", f"{run['flux']:.0e}"
        else:
            outcome = "unfinished", "", "", ""
        row(name, *outcome, run["seconds"], run["gigabytes"])
