"""The cost of the optimum, in the quickest simulations at hand.

    scripts/run python benchmarks/simulations.py [PROBLEM ...] [--rounds N] [--plot FILE]

The unit is the quickest of fc.simulate, plain Firedrake with MUMPS, and plain Firedrake with each multigrid that suits
the problem. Each solves the state equation at the optimal control, from the same first guess and on the same mesh as
the optimisation, to a relative tolerance of 1e-8. A simulation counts only if its objective is the optimum's.

Each solver first runs on a small mesh, which compiles and loads its kernels. The time is the user CPU time of one
rank. A second ratio includes the system's, which on a virtual machine can be seconds for each fresh gigabyte.

The simulations first compete in forks of one process, where each is stopped once it is slower by half than the
quickest so far. The optimum and the winner then take turns, each in a process of its own, and the least time
of each counts.
"""

import argparse
import gc
import os
import pickle
import signal
import warnings
from functools import partial
from pathlib import Path
from tempfile import NamedTemporaryFile, TemporaryFile

from measure import header, measure, row, serve

SIZES = {  # the cells of the run, and of the one that compiles
    "cavity-vorticity": (256, 64),
    "cavity-pressure": (128, 32),
    "poisson": (1024, 128),
    "double-glazing": (512, 128),
    "semilinear": (48, 24),
    "reaction": (256, 64),
    "forced-flow": (128, 32),
    "elasticity": (40, 20),
    "plate": (390, 220),
    "solid": (30, 24),
    "cylinder": (2, 1),  # cells along an edge of the supplied mesh
}
PATIENCE = 1.5  # times the quickest simulation so far
AGREEMENT = 1e-5  # of the objectives

NEWTON = {"snes_rtol": 1e-8, "snes_linesearch_type": "basic", "ksp_type": "fgmres", "ksp_max_it": 100}
COARSE_LU = {"mg_coarse_pc_type": "lu", "mg_coarse_pc_factor_mat_solver_type": "mumps"}
ONE_STEP = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": 1}
MULTIGRIDS = {
    "geometric": {"pc_type": "mg"} | COARSE_LU,
    "geometric, ILU": {"pc_type": "mg", "mg_levels_pc_type": "ilu"} | ONE_STEP | COARSE_LU,
    "geometric, Vanka": {
        "pc_type": "mg",
        "mg_levels_ksp_type": "gmres",
        "mg_levels_pc_type": "python",
        "mg_levels_pc_python_type": "firedrake.ASMVankaPC",
        "mg_levels_pc_vanka_construct_dim": 0,
        "mg_levels_pc_vanka_exclude_subspaces": "1",
        "mg_coarse_mat_mumps_icntl_24": 1,
    }
    | COARSE_LU,
    "GAMG": {"pc_type": "gamg"},
    "hypre": {"pc_type": "hypre", "pc_hypre_boomeramg_coarsen_type": "HMIS", "pc_hypre_boomeramg_interp_type": "ext+i"}
    | {"pc_hypre_boomeramg_P_max": 4, "pc_hypre_boomeramg_strong_threshold": 0.5},
}
PEERS = {
    **dict.fromkeys(SIZES, ("geometric", "geometric, ILU", "GAMG", "hypre")),
    **dict.fromkeys(("plate", "solid"), ("GAMG", "hypre")),
    **dict.fromkeys(("cavity-pressure", "forced-flow", "cylinder"), ("geometric, Vanka",)),
    "cavity-vorticity": ("geometric, ILU", "hypre"),
}
LINEAR = ("poisson", "double-glazing", "elasticity", "solid")


def plain(name, problem, peer):
    import firedrake as fd
    from peers import MUMPS

    V = problem.state.function_space()
    modes = None
    parameters = MUMPS
    if peer != "MUMPS":
        parameters = NEWTON | MULTIGRIDS[peer] | ({"ksp_rtol": 1e-8} if name in LINEAR else {"snes_ksp_ew": None})
    if peer == "GAMG" and V.value_shape == (3,):
        x = fd.SpatialCoordinate(V.mesh())
        axes = [fd.Identity(3)[i, :] for i in range(3)]
        modes = fd.VectorSpaceBasis([fd.Function(V).interpolate(m) for m in axes + [fd.cross(a, x) for a in axes]])
        modes.orthonormalize()
    keywords = {"nullspace": problem.nullspace, "near_nullspace": modes, "solver_parameters": parameters}
    fd.solve(problem.F == 0, problem.state, bcs=problem.bcs, **keywords)


def run(name, problem, solver, control):
    import firedrake as fd
    from problems import BENCHMARKS

    import fem_control as fc

    if solver != "optimum":
        problem.control.dat.data_wo[:] = control
    numbers = {}
    begin = os.times()
    if solver == "optimum":
        result = fc.solve(problem, solver_parameters=BENCHMARKS[name].parameters, verbose=False)
        numbers = {"method": f"{result.method} {result.krylov_iterations}", "unknowns": result.unknowns}
    elif solver == "fc.simulate":
        fc.simulate(problem, verbose=False)
    else:
        plain(name, problem, solver)
    numbers |= {"seconds": os.times().user - begin.user, "system": os.times().system - begin.system}
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    return numbers | {"objective": fd.assemble(problem.J), "control": problem.control.dat.data_ro.copy()}


def apart(job):
    """What a job returns in a copy of this process, or else why it returns nothing."""
    gc.freeze()  # or the child's collector would touch, and so copy, every page
    with TemporaryFile() as file, warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # MPI's thread
        child = os.fork()
        if child == 0:
            try:
                pickle.dump(job(), file)
                file.flush()
                os._exit(0)
            finally:
                os._exit(1)
        _, status = os.waitpid(child, 0)
        code = os.waitstatus_to_exitcode(status)
        if code:
            return "stopped" if code == -signal.SIGVTALRM else "fails"
        file.seek(0)
        return pickle.load(file)


def work(name, cells, file, solver=None, peers=()):
    """Time one ``solver``, or else let the ``peers`` compete. The ``file`` holds the optimum."""
    from problems import BENCHMARKS

    import fem_control as fc

    def build(size):
        return BENCHMARKS[name].build(size, fc.mesh_hierarchy)

    def timed(solver, limit=0):
        if solver not in ("optimum", "fc.simulate"):
            run(name, build(SIZES[name][1] // 2), solver, 0)
        signal.setitimer(signal.ITIMER_VIRTUAL, limit)  # which ends the process
        return run(name, problem, solver, optimum.get("control"))

    optimum = {} if solver == "optimum" else pickle.loads(Path(file).read_bytes())
    small = run(name, build(SIZES[name][1]), "optimum", None)
    run(name, build(SIZES[name][1]), "fc.simulate", small["control"])
    problem = build(cells)
    if solver:
        numbers = timed(solver)
        if solver == "optimum":
            Path(file).write_bytes(pickle.dumps(numbers))
        return {key: value for key, value in numbers.items() if key != "control"}

    times = {}
    notes = {}
    for peer in ("fc.simulate", *peers):
        numbers = apart(partial(timed, peer, PATIENCE * min(times.values(), default=0)))
        if isinstance(numbers, str):
            notes[peer] = numbers
        elif abs(numbers["objective"] / optimum["objective"] - 1) > AGREEMENT:
            notes[peer] = "another solution"
        else:
            times[peer] = numbers["seconds"]
    notes = {peer: f"{seconds:.3g}" for peer, seconds in times.items()} | notes
    return {"unit": min(times, key=times.get), "notes": "; ".join(f"{peer}: {note}" for peer, note in notes.items())}


def cost(name, cells, rounds, peers):
    """Print a problem's row, and return the cost of its optimum in simulations."""
    with NamedTemporaryFile() as file:
        case = {"name": name, "cells": cells, "file": file.name}
        optima = [measure(__file__, case | {"solver": "optimum"})]
        contest = {"unit": "fc.simulate", "notes": ""}
        if peers:
            contest = measure(__file__, case | {"peers": peers})
        simulations = [measure(__file__, case | {"solver": contest["unit"]})]
        for _ in range(rounds - 1):
            optima.append(measure(__file__, case | {"solver": "optimum"}))
            simulations.append(measure(__file__, case | {"solver": contest["unit"]}))

    ours = least(optima, "seconds")
    unit = least(simulations, "seconds")
    with_system = least(optima, "seconds", "system") / least(simulations, "seconds", "system")
    problem = name, f"{optima[0]['unknowns']:,}", optima[0]["method"]
    row(*problem, ours, contest["unit"], unit, ours / unit, with_system, contest["notes"])
    return ours / unit


def least(runs, *times):
    """The least sum of the named ``times`` in any run."""
    return min(sum(run[time] for time in times) for run in runs)


def draw(costs, filename):
    """``costs`` maps each problem to the cost of its optimum in simulations."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7.5, 0.9 + 0.32 * len(costs)), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(list(costs), list(costs.values()), 0.6), fmt="%.1f", padding=3)
    axes.axvline(2, color="black", linewidth=0.8, zorder=0)
    axes.set(xlabel="time to the optimum, in the quickest simulations", xlim=(0, 1.15 * max(costs.values())))
    axes.invert_yaxis()
    figure.savefig(filename, dpi=100)


if __name__ == "__main__":
    serve(work)
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", default=list(SIZES), metavar="PROBLEM", help=", ".join(SIZES))
    parser.add_argument("--cells", type=int, help="in place of the table's")
    parser.add_argument("--rounds", type=int, default=2, help="of the optimum and the quickest simulation (2)")
    parser.add_argument("--ours", action="store_true", help="leave out plain Firedrake")
    parser.add_argument("--plot", metavar="FILE", help="draw the costs")
    options = parser.parse_args()
    table = {}
    header("problem", "unknowns", "method", "seconds", "unit", "seconds", "cost", "with system time", "contest")
    for name in options.problems:
        peers = () if options.ours else (*PEERS[name], "MUMPS")
        table[name] = cost(name, options.cells or SIZES[name][0], options.rounds, peers)
    if options.plot:
        draw(table, options.plot)
