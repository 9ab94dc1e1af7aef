"""Control over a whole horizon: iteration counts, the cost in simulations and beside pyadjoint, and growth with steps.

    scripts/run python benchmarks/horizon.py counts [heat convection boundary far] [--sizes 32x32 128x256]
    scripts/run python benchmarks/horizon.py cost [semilinear flow] [--sizes 128x100] [--refinements 0] [--pyadjoint]
    scripts/run python benchmarks/horizon.py steps [--sizes 32x125 32x1000]
    scripts/run python benchmarks/horizon.py cube [--sizes 48x16] [--betas 1e-2 1e-8] [--refinements 0] [--ranks 1]

With far, the control is on one side of the square and only the other half is observed. A size is cells x steps. Each
measurement has a process of its own, which first solves a small problem of the same forms. Times are CPU seconds,
without the mesh. The simulations are at the optimal control. pyadjoint tapes a plain loop, and runs L-BFGS-B until
its objective is within 1e-8 of the optimum, or for --patience times our time. That leaves about 1e-4 in the control,
so beside it our solve stops there too. The cube is heat in three dimensions, with the memory of all the ranks.
"""

import argparse
import resource
import time

from measure import header, measure, row, serve

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
ICC = {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-5}
PLAIN = {"semilinear": [MUMPS, ICC], "flow": [MUMPS]}
SIZES = {"semilinear": "128x100", "flow": "64x20"}
ROUGH = 1e-4  # relative, in the control: a line search cannot reach 1e-8
BETAS = 1e-2, 1e-4, 1e-6, 1e-8
PENALTY = 1e10  # in place of an EquationBC, which pyadjoint lacks


def make_mesh(name, cells, refinements, ensemble=None):
    import firedrake as fd

    import fem_control as fc

    coarsest = cells >> refinements
    if name == "cube":
        mesh = fd.UnitCubeMesh(coarsest, coarsest, coarsest)
    else:
        comm = fd.COMM_WORLD if ensemble is None else ensemble.comm
        mesh = fd.UnitSquareMesh(coarsest, coarsest, quadrilateral=name == "flow", comm=comm)
    return fc.mesh_hierarchy(mesh, refinements)[-1] if refinements else mesh


def build(name, cells, steps, beta=1e-4, refinements=0, ensemble=None):
    import firedrake as fd
    from firedrake import cos, dx, exp, grad, inner, pi, sin

    import fem_control as fc
    from fem_control.cases.unsteady import flow_matching

    mesh = make_mesh(name, cells, refinements, ensemble)
    if name == "flow":
        problem, t, _ = flow_matching(mesh, 200, "vorticity")
        return fc.Horizon(problem, t, 1 / steps, 1)
    V = fd.FunctionSpace(mesh, "CG", 1)
    x = fd.SpatialCoordinate(mesh)
    t = fd.Constant(0.0)
    y = fd.Function(V)
    u = fd.Function(V)
    v = fd.TestFunction(V)
    on_a_wall = name in ("boundary", "far")
    where = fd.ds(2) if on_a_wall else dx
    seen = fd.conditional(x[0] < 0.5, 1, 0) if name == "far" else 1
    centre = [0.5 + cos(2 * pi * t) / 4, 0.5 + sin(2 * pi * t) / 4, 0.5]
    target = 3 * exp(-20 * sum((x[i] - centre[i]) ** 2 for i in range(len(x))))
    diffusion = 0.005 + 0.5 / cells if name == "convection" else 1
    F = (fc.Dt(y) * v + fd.Constant(diffusion) * inner(grad(y), grad(v))) * dx - u * v * where
    if name == "semilinear":
        F += y**3 * v * dx
    elif name != "cube":
        wind = fd.Constant((1, 0.5) if name == "convection" else (0, 0))
        F += inner(wind, grad(y)) * v * dx
    J = seen * (y - target) ** 2 / 2 * dx(degree=2) + fd.Constant(beta) / 2 * u**2 * where
    bcs = fd.DirichletBC(V, 0, (1, 3) if on_a_wall else "on_boundary")
    return fc.Horizon(fc.ControlProblem(J, F, state=y, control=u, bcs=bcs), t, 1 / steps, 1, ensemble=ensemble)


def plain_loop(horizon, controls, parameters, taped=False):
    """BDF2 with one NonlinearVariationalSolver. Return the objective, if it is taped."""
    import firedrake as fd

    from fem_control.problem.time_derivative import BackwardDifferences

    differences = BackwardDifferences(horizon.problem)
    problem = differences.problem
    y = horizon.problem.state
    R = fd.FunctionSpace(horizon.mesh, "R", 0)
    numbers = {constant: fd.Function(R) for constant in (horizon.t, *differences.weights)}  # a tape follows these
    F = fd.replace(problem.F, numbers)
    J = fd.replace(problem.J, numbers)
    bcs = problem.bcs
    if taped:
        F = sum((PENALTY * bc.eq.lhs for bc in horizon.problem.bcs if isinstance(bc, fd.EquationBC)), F)
        bcs = [bc for bc in bcs if isinstance(bc, fd.DirichletBC)]
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, y, bcs), solver_parameters=parameters)
    old = differences.old[y]
    older = differences.older[y]
    y.assign(horizon.start[y])
    old.assign(y)
    older.assign(y)
    total = 0.0
    for n, control in enumerate(controls):
        values = (horizon.times[n], *horizon.grid.differences[n])
        for function, value in zip(numbers.values(), values, strict=True):
            function.assign(float(value))
        problem.controls[0].assign(control)
        solver.solve()
        if taped:
            total += float(horizon.grid.weights[n]) * fd.assemble(J)
        older.assign(old)
        old.assign(y)
    return total


def by_pyadjoint(horizon, optimum, patience):
    """Its seconds, its iterations and its relative distance from the optimal objective."""
    import firedrake as fd
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
    from pyadjoint import set_working_tape
    from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
    from scipy.optimize import minimize

    start = time.process_time()
    controls = [fd.Function(horizon.problem.control.function_space()) for _ in horizon.times]
    with set_working_tape():
        continue_annotation()
        J = plain_loop(horizon, controls, MUMPS | {"snes_rtol": 0, "snes_atol": 1e-9, "snes_stol": 1e-5}, taped=True)
        functional = ReducedFunctionalNumPy(ReducedFunctional(J, [Control(u, riesz_map="l2") for u in controls]))
        pause_annotation()
        zero = functional.get_controls()
        unit = len(zero) ** 0.5  # on a uniform mesh, x / unit has the L² norm
        gaps = []

        def watch(intermediate_result):
            gaps.append(intermediate_result.fun / optimum - 1)
            if gaps[-1] < ROUGH**2 or time.process_time() - start > patience:
                raise StopIteration

        def both(x):
            return float(functional(unit * x)), unit * functional.derivative()

        minimize(both, zero, jac=True, method="L-BFGS-B", callback=watch, options={"gtol": 0, "ftol": 0, "maxcor": 30})
    return time.process_time() - start, len(gaps), gaps[-1]


def timed(function, *arguments, **keywords):
    """Its result, and its CPU seconds."""
    start = time.process_time()
    result = function(*arguments, **keywords)
    return result, time.process_time() - start


def run(task, name, cells, steps, refinements, patience, method="auto", beta=1e-4):
    import fem_control as fc

    horizon = build(name, cells, steps, beta, refinements)
    result, seconds = timed(fc.solve, horizon, method, verbose=False)
    numbers = {"seconds": seconds, "method": result.method, "counts": result.krylov_iterations}
    numbers["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    if task == "cost":
        controls = [result.at(t).controls[0] for t in result.times]
        u = horizon.problem.control
        horizon.update = lambda t: u.assign(result.at(t).controls[0])
        numbers["ours"] = timed(fc.simulate, horizon, verbose=False)[1]
        numbers["plain"] = min(timed(plain_loop, horizon, controls, each)[1] for each in PLAIN[name])
    if patience:
        again = build(name, cells, steps, beta, refinements)
        numbers["rough"] = timed(fc.solve, again, method, solver_parameters={"snes_rtol": ROUGH}, verbose=False)[1]
        numbers["pyadjoint"] = by_pyadjoint(horizon, result.objective, patience * numbers["rough"])
    return numbers


def work(task, name, cells, steps, refinements=0, patience=0, beta=1e-4):
    import fem_control as fc

    if task == "counts":
        results = (fc.solve(build(name, cells, steps, each), verbose=False) for each in BETAS)
        return {"counts": [result.krylov_iterations for result in results]}
    # Compile the kernels first. Of pyadjoint, one iteration will do.
    small, method = (24, "schur") if name == "flow" else (8, "sweep")
    run(task, name, small, 4, min(refinements, 1), 1e-9 if patience else 0, method)
    if refinements and name != "cube":  # those of the transfers
        fc.solve(build(name, 48, 3, refinements=1), solver_parameters={"snes_rtol": 0.1}, verbose=False)
    return run(task, name, cells, steps, refinements, patience, beta=beta)


def measurements(options, names, sizes, **more):
    """The name, the cells, the steps and the figures of each. The command line's names and sizes come first."""
    for name in options.names or names:
        for size in options.sizes or sizes or [SIZES[name]]:
            cells, steps = map(int, size.split("x"))
            arguments = {"task": options.task, "name": name, "cells": cells, "steps": steps}
            yield name, cells, steps, measure(__file__, arguments | more, options.ranks)


def listed(counts):
    return ", ".join(map(str, counts))


def show_counts(options):
    header("problem", "cells", "steps", *(f"β = {beta:g}" for beta in BETAS))
    names = ("heat", "convection", "boundary", "far")
    for *case, found in measurements(options, names, ("32x32", "32x256", "128x32", "128x256")):
        row(*case, *map(listed, found["counts"]))


def show_steps(options):
    header("cells", "steps", "Krylov iterations", "seconds", "GB")
    for _, *case, found in measurements(options, ["semilinear"], ("32x125", "32x250", "32x500", "32x1000")):
        row(*case, found["counts"], found["seconds"], found["peak"])


def show_cube(options):
    header("cells", "steps", "refinements", "ranks", "β", "Krylov iterations", "seconds", "GB")
    for beta in options.betas:
        for _, *case, found in measurements(options, ["cube"], ["48x16"], refinements=options.refinements, beta=beta):
            figures = listed(found["counts"]), found["seconds"], found["gigabytes"]
            row(*case, options.refinements, options.ranks, beta, *figures)


def show_cost(options):
    header("problem", "cells", "steps", "method", "seconds", "GB", "`fc.simulate`", "plain loop", "cost", "pyadjoint")
    patience = options.patience if options.pyadjoint else 0
    for *case, found in measurements(options, SIZES, None, refinements=options.refinements, patience=patience):
        simulations = found["ours"], found["plain"]
        peer = ""
        if patience:
            seconds, iterations, gap = found["pyadjoint"]
            peer = f"{seconds:.3g} s against {found['rough']:.3g}, {iterations} iterations, J off {gap:.0e}"
        method = f"{found['method']} {found['counts']}"
        row(*case, method, found["seconds"], found["peak"], *simulations, found["seconds"] / min(simulations), peer)


def main():
    tasks = {"counts": show_counts, "cost": show_cost, "steps": show_steps, "cube": show_cube}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--sizes", nargs="*")
    parser.add_argument("--betas", nargs="*", type=float, default=BETAS)
    parser.add_argument("--refinements", type=int, default=0)
    parser.add_argument("--ranks", type=int, default=1)
    parser.add_argument("--pyadjoint", action="store_true")
    parser.add_argument("--patience", type=float, default=30)
    options = parser.parse_args()
    tasks[options.task](options)


if __name__ == "__main__":
    serve(work)
    main()
