"""Control over a whole horizon: iteration counts, the cost in simulations and beside pyadjoint, and growth with steps.

    scripts/run python benchmarks/horizon.py counts [heat convection boundary far] [--sizes 32x32 128x256]
    scripts/run python benchmarks/horizon.py cost [semilinear flow] [--sizes 128x100] [--refinements 0] [--pyadjoint]
    scripts/run python benchmarks/horizon.py steps [--sizes 32x125 32x1000]

With far, the control is on one side of the square and only the other half is observed. A size is cells x steps. Each
measurement has a process of its own, which first solves a small problem of the same forms. Times are CPU seconds,
without the mesh. The simulations are at the optimal control. pyadjoint tapes a plain loop, and runs L-BFGS-B until
its objective is within 1e-8 of the optimum, or for --patience times our time. That leaves about 1e-4 in the control,
so beside it our solve stops there too.
"""

import argparse
import time

from measure import header, measure, row, serve

MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
PLAIN = {"semilinear": [MUMPS, {"ksp_type": "cg", "pc_type": "icc", "ksp_rtol": 1e-5}], "flow": [MUMPS]}
SIZES = {"semilinear": "128x100", "flow": "64x20"}
ROUGH = 1e-4  # relative, in the control: a line search cannot reach 1e-8
BETAS = 1e-2, 1e-4, 1e-6, 1e-8


def build(name, cells, steps, beta=1e-4, refinements=0):
    import firedrake as fd
    from firedrake import cos, dx, exp, grad, inner, pi, sin

    import fem_control as fc
    from fem_control.cases.unsteady import flow_matching

    mesh = fd.UnitSquareMesh(cells >> refinements, cells >> refinements, quadrilateral=name == "flow")
    mesh = fc.mesh_hierarchy(mesh, refinements)[-1] if refinements else mesh
    if name == "flow":
        problem, t, _ = flow_matching(mesh, 200, "vorticity")
        return fc.Horizon(problem, t, 1 / steps, 1)
    V, x, t = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.Constant(0.0)
    y, u, v, wall = fd.Function(V), fd.Function(V), fd.TestFunction(V), name in ("boundary", "far")
    where, seen = fd.ds(2) if wall else dx, fd.conditional(x[0] < 0.5, 1, 0) if name == "far" else 1
    target = 3 * exp(-20 * ((x[0] - 0.5 - cos(2 * pi * t) / 4) ** 2 + (x[1] - 0.5 - sin(2 * pi * t) / 4) ** 2))
    diffusion, wind = (0.005 + 0.5 / cells, (1, 0.5)) if name == "convection" else (1, (0, 0))
    F = (fc.Dt(y) * v + fd.Constant(diffusion) * inner(grad(y), grad(v))) * dx - u * v * where
    F += y**3 * v * dx if name == "semilinear" else inner(fd.Constant(wind), grad(y)) * v * dx
    J = seen * (y - target) ** 2 / 2 * dx(degree=2) + fd.Constant(beta) / 2 * u**2 * where
    bcs = fd.DirichletBC(V, 0, (1, 3) if wall else "on_boundary")
    return fc.Horizon(fc.ControlProblem(J, F, state=y, control=u, bcs=bcs), t, 1 / steps, 1)


def plain_loop(horizon, controls, parameters, taped=False):
    """BDF2 with one NonlinearVariationalSolver. Return the objective, if it is taped."""
    import firedrake as fd

    from fem_control.problem.time_derivative import BackwardDifferences

    differences, R = BackwardDifferences(horizon.problem), fd.FunctionSpace(horizon.mesh, "R", 0)
    problem, y = differences.problem, horizon.problem.state
    numbers = {constant: fd.Function(R) for constant in (horizon.t, *differences.weights)}  # a tape follows these
    F, J, bcs = fd.replace(problem.F, numbers), fd.replace(problem.J, numbers), problem.bcs
    if taped:  # pyadjoint has no EquationBC, so a penalty stands in
        F = sum((1e10 * bc.eq.lhs for bc in horizon.problem.bcs if isinstance(bc, fd.EquationBC)), F)
        bcs = [bc for bc in bcs if isinstance(bc, fd.DirichletBC)]
    solver = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(F, y, bcs), solver_parameters=parameters)
    old, older, total = differences.old[y], differences.older[y], 0.0
    y.assign(horizon.start[y]), old.assign(y), older.assign(y)
    for n, control in enumerate(controls):
        for function, value in zip(numbers.values(), (horizon.times[n], *horizon.grid.differences[n]), strict=True):
            function.assign(float(value))
        problem.controls[0].assign(control)
        solver.solve()
        total += float(horizon.grid.weights[n]) * fd.assemble(J) if taped else 0.0
        older.assign(old), old.assign(y)
    return total


def by_pyadjoint(horizon, optimum, patience):
    """Its seconds, its iterations and its relative distance from the optimal objective."""
    import firedrake as fd
    from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
    from pyadjoint import set_working_tape
    from pyadjoint.reduced_functional_numpy import ReducedFunctionalNumPy
    from scipy.optimize import minimize

    start, controls = (
        time.process_time(),
        [fd.Function(horizon.problem.control.function_space()) for _ in horizon.times],
    )
    with set_working_tape():
        continue_annotation()
        J = plain_loop(horizon, controls, MUMPS | {"snes_rtol": 0, "snes_atol": 1e-9, "snes_stol": 1e-5}, taped=True)
        functional = ReducedFunctionalNumPy(ReducedFunctional(J, [Control(u, riesz_map="l2") for u in controls]))
        pause_annotation()
        zero, gaps = functional.get_controls(), []
        unit = len(zero) ** 0.5  # on a uniform mesh, x / unit has the L² norm

        def watch(intermediate_result):
            gaps.append(intermediate_result.fun / optimum - 1)
            if gaps[-1] < ROUGH**2 or time.process_time() - start > patience:
                raise StopIteration

        def both(x):
            return float(functional(unit * x)), unit * functional.derivative()

        minimize(both, zero, jac=True, method="L-BFGS-B", callback=watch, options={"gtol": 0, "ftol": 0, "maxcor": 30})
    return time.process_time() - start, len(gaps), gaps[-1]


def work(task, name, cells, steps, refinements=0, patience=0):
    import resource

    import fem_control as fc

    def timed(function, *arguments, **keywords):
        start = time.process_time()
        return function(*arguments, **keywords), time.process_time() - start

    if task == "counts":
        return {"counts": [fc.solve(build(name, cells, steps, b), verbose=False).krylov_iterations for b in BETAS]}

    def run(cells, steps, refinements, patience, method="auto"):
        horizon = build(name, cells, steps, refinements=refinements)
        result, seconds = timed(fc.solve, horizon, method, verbose=False)
        numbers = {"seconds": seconds, "method": result.method, "counts": result.krylov_iterations}
        numbers["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
        if task == "cost":
            controls, u = [result.at(t).controls[0] for t in result.times], horizon.problem.control
            horizon.update = lambda t: u.assign(result.at(t).controls[0])
            numbers["ours"] = timed(fc.simulate, horizon, verbose=False)[1]
            numbers["plain"] = min(timed(plain_loop, horizon, controls, each)[1] for each in PLAIN[name])
        if patience:
            again, rough = build(name, cells, steps, refinements=refinements), {"snes_rtol": ROUGH}
            numbers["rough"] = timed(fc.solve, again, method, solver_parameters=rough, verbose=False)[1]
            numbers["pyadjoint"] = by_pyadjoint(horizon, result.objective, patience * numbers["rough"])
        return numbers

    run(24 if name == "flow" else 8, 4, min(refinements, 1), patience and 1e-9, "schur" if name == "flow" else "sweep")
    if refinements:  # the kernels of the transfers
        fc.solve(build(name, 48, 3, refinements=1), solver_parameters={"snes_rtol": 0.1}, verbose=False)
    return run(cells, steps, refinements, patience)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=("counts", "cost", "steps"))
    parser.add_argument("names", nargs="*")
    parser.add_argument("--sizes", nargs="*")
    parser.add_argument("--refinements", type=int, default=0)
    parser.add_argument("--pyadjoint", action="store_true")
    parser.add_argument("--patience", type=float, default=30)
    options = parser.parse_args()

    def runs(names, sizes, **more):
        for name in options.names or names:
            for size in options.sizes or sizes or [SIZES[name]]:
                cells, steps = map(int, size.split("x"))
                arguments = {"task": options.task, "name": name, "cells": cells, "steps": steps}
                yield name, cells, steps, measure(__file__, arguments | more)

    if options.task == "counts":
        header("problem", "cells", "steps", *(f"β = {beta:g}" for beta in BETAS))
        for *case, found in runs(("heat", "convection", "boundary", "far"), ("32x32", "32x256", "128x32", "128x256")):
            row(*case, *(", ".join(map(str, counts)) for counts in found["counts"]))
    elif options.task == "steps":
        header("cells", "steps", "Krylov iterations", "seconds", "GB")
        for _, *case, found in runs(("semilinear",), ("32x125", "32x250", "32x500", "32x1000")):
            row(*case, found["counts"], found["seconds"], found["peak"])
    else:
        header(
            "problem", "cells", "steps", "method", "seconds", "GB", "`fc.simulate`", "plain loop", "cost", "pyadjoint"
        )
        patience = options.patience * options.pyadjoint
        for *case, found in runs(SIZES, None, refinements=options.refinements, patience=patience):
            ours, simulations, peer = found["seconds"], (found["ours"], found["plain"]), found.get("pyadjoint")
            peer = peer and f"{peer[0]:.3g} s against {found['rough']:.3g}, {peer[1]} iterations, J off {peer[2]:.0e}"
            method = f"{found['method']} {found['counts']}"
            row(*case, method, ours, found["peak"], *simulations, ours / min(simulations), peer or "")


if __name__ == "__main__":
    serve(work)
    main()
