"""Waves, periodic flows and ranks in time: their cost, and how their iterations grow with the steps.

    scripts/run python benchmarks/cycles.py cost [wave wall flow] [--sizes 64x200] [--beta 1e-2]
    scripts/run python benchmarks/cycles.py counts [wave wall flow ring] [--sizes 16x32 16x256]
    scripts/run python benchmarks/cycles.py members [heat semilinear] [--sizes 48x512] [--layouts 1x1 2x1 2x2 8x1]

The wave has a distributed control, and the wall one on a side. The flow in a channel is periodic, and controlled by
blowing through a wall. The ring is periodic heat that takes some hundred periods to settle. A size is cells x steps,
and a layout is members x ranks. Each measurement has a process of its own, which first solves a small problem of the
same forms. Times are CPU seconds, but those of the members are by the clock, and so need a core for each rank.
"""

import argparse
import resource
import time

import horizon as heat
from measure import header, measure, row, serve

SIZES = {"wave": "64x200", "wall": "64x200", "flow": "16x40", "ring": "64x64"}


def wave(mesh, steps, beta, on_a_wall, scheme):
    """A pulse is to be calmed."""
    import firedrake as fd
    from firedrake import dx, exp, grad, inner

    import fem_control as fc

    V = fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(V * V)
    u = fd.Function(V)
    y, v = fd.split(z)
    a, b = fd.TestFunctions(V * V)
    x = fd.SpatialCoordinate(mesh)
    t = fd.Constant(0.0)
    bubble = 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1])
    z.sub(0).interpolate(bubble * exp(-30 * ((x[0] - 0.6) ** 2 + (x[1] - 0.5) ** 2)))
    where = fd.ds(2) if on_a_wall else dx
    F = ((fc.Dt(y) - v) * b + fc.Dt(v) * a + inner(grad(y), grad(a))) * dx - u * a * where
    bcs = fd.DirichletBC(z.function_space().sub(0), 0, (1, 3, 4) if on_a_wall else "on_boundary")
    J = y**2 / 2 * dx + fd.Constant(beta) / 2 * u**2 * where
    problem = fc.ControlProblem(J, F, state=z, control=u, bcs=bcs)
    return fc.Horizon(problem, t, 2 / steps, 2.0, final=(y**2 + v**2) / 2 * dx, scheme=scheme)


def flow(cells, steps, beta, periodic=True):
    """The inflow swings from side to side, and the flow should stay a parabola."""
    import firedrake as fd
    from firedrake import as_vector, div, grad, inner, pi, sin

    import fem_control as fc

    mesh = fd.RectangleMesh(3 * cells, cells, 3, 1)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z = fd.Function(Z)
    u = fd.Function(fd.FunctionSpace(mesh, "CG", 2))
    v, p = fd.split(z)
    w, q = fd.TestFunctions(Z)
    t = fd.Constant(0.0)
    y = fd.SpatialCoordinate(mesh)[1]
    dx = fd.dx(degree=5)
    parabola = as_vector([4 * y * (1 - y), 0])
    z.sub(0).interpolate(parabola)
    F = (inner(fc.Dt(v) + grad(v) * v, w) + fd.Constant(0.02) * inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dx
    J = inner(v - parabola, v - parabola) / 2 * dx + fd.Constant(beta) / 2 * u**2 * fd.ds(3)
    bcs = [
        fd.DirichletBC(Z.sub(0), as_vector([0, u]), 3),
        fd.DirichletBC(Z.sub(0), as_vector([4 * y * (1 - y), 4 * sin(2 * pi * t) * y * (1 - y)]), 1),
        fd.DirichletBC(Z.sub(0), 0, 4),
    ]
    return fc.Horizon(fc.ControlProblem(J, F, state=z, control=u, bcs=bcs), t, 1 / steps, 1.0, periodic=periodic)


def ring(mesh, steps, beta, periodic=True):
    import firedrake as fd
    from firedrake import cos, dx, grad, inner, pi

    import fem_control as fc

    V = fd.FunctionSpace(mesh, "CG", 1)
    y = fd.Function(V)
    u = fd.Function(V)
    v = fd.TestFunction(V)
    x = fd.SpatialCoordinate(mesh)
    t = fd.Constant(0.0)
    F = ((fc.Dt(y) - u) * v + fd.Constant(1e-3) * inner(grad(y), grad(v))) * dx
    J = ((y - x[1] - x[0] * cos(2 * pi * t)) ** 2 + fd.Constant(beta) * u**2) / 2 * dx(degree=2)
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=fd.DirichletBC(V, 0, 1))
    return fc.Horizon(problem, t, 1 / steps, 1.0, periodic=periodic)


def build(name, cells, steps, beta, scheme="midpoint", periodic=True):
    import firedrake as fd

    if name == "flow":
        return flow(cells, steps, beta, periodic)
    mesh = fd.UnitSquareMesh(cells, cells)
    if name == "ring":
        return ring(mesh, steps, beta, periodic)
    return wave(mesh, steps, beta, name == "wall", scheme)


def replay(horizon, result):
    """Simulate the optimal controls over one period, from the optimal start. Return the seconds."""
    import fem_control as fc

    problem = horizon.problem
    if horizon.periodic:
        horizon.t.assign(0)
        problem.state.assign(result.at(0).state)

        def update(t):
            problem.control.assign(result.at(t).controls[0])

        horizon = fc.Horizon(problem, horizon.t, horizon.grid.lengths[0], horizon.times[-1], update=update)
    return heat.timed(fc.simulate, horizon, verbose=False)[1]


def solved(horizon, method):
    import fem_control as fc

    clock = time.perf_counter()
    result, seconds = heat.timed(fc.solve, horizon, method, verbose=False)
    numbers = {"seconds": seconds, "clock": time.perf_counter() - clock, "objective": result.objective}
    numbers["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    return result, numbers | {"method": result.method, "counts": result.krylov_iterations}


def on_members(name, cells, steps, beta, ranks):
    """The memory is what the solve adds to that of the process, on the rank where that is most."""
    import firedrake as fd
    from mpi4py import MPI

    ensemble = fd.Ensemble(fd.COMM_WORLD, ranks)
    solved(heat.build(name, 8, 4 * ensemble.ensemble_size, beta, ensemble=ensemble), "sweep")
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    _, numbers = solved(heat.build(name, cells, steps, beta, ensemble=ensemble), "auto")
    numbers["added"] = fd.COMM_WORLD.allreduce(numbers["peak"] - before, MPI.MAX)
    return numbers


def work(task, name, cells, steps, beta, scheme, method, ranks=1):
    if task == "members":
        return on_members(name, cells, steps, beta, ranks)
    if task == "cost":  # compile the kernels first
        small = build(name, 2, 4, beta, scheme)
        replay(small, solved(small, "schur" if name == "flow" else "reduced")[0])
    horizon = build(name, cells, steps, beta, scheme)
    result, numbers = solved(horizon, method)
    if task == "cost":
        numbers["simulation"] = replay(horizon, result)
    return numbers


def measurements(options, names, sizes, processes=1, **more):
    for name in options.names or names:
        for size in options.sizes or sizes or [SIZES[name]]:
            cells, steps = map(int, size.split("x"))
            arguments = {"task": options.task, "name": name, "cells": cells, "steps": steps, "beta": options.beta}
            arguments |= {"scheme": options.scheme, "method": options.method}
            yield name, cells, steps, measure(__file__, arguments | more, processes)


def show_cost(options):
    header("problem", "cells", "steps", "method", "Krylov iterations", "seconds", "GB", "`fc.simulate`", "cost")
    for *case, found in measurements(options, ("wave", "wall", "flow"), None):
        times = found["seconds"], found["peak"], found["simulation"], found["seconds"] / found["simulation"]
        row(*case, found["method"], heat.listed(found["counts"]), *times)


def show_counts(options):
    header("problem", "cells", "steps", "method", "Krylov iterations")
    for *case, found in measurements(options, SIZES, ("16x32", "16x256")):
        row(*case, found["method"], heat.listed(found["counts"]))


def show_members(options):
    header("problem", "cells", "steps", "members", "ranks", "objective", "Krylov iterations", "seconds", "GB added")
    for layout in options.layouts:
        members, ranks = map(int, layout.split("x"))
        for *case, found in measurements(options, ("heat", "semilinear"), ["48x512"], members * ranks, ranks=ranks):
            figures = heat.listed(found["counts"]), found["clock"], found["added"]
            row(*case, members, ranks, f"{found['objective']:.10g}", *figures)


def main():
    tasks = {"cost": show_cost, "counts": show_counts, "members": show_members}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--sizes", nargs="*")
    parser.add_argument("--layouts", nargs="*", default=["1x1", "2x1"])
    parser.add_argument("--beta", type=float, default=1e-2)
    parser.add_argument("--scheme", default="midpoint")
    parser.add_argument("--method", default="auto")
    options = parser.parse_args()
    tasks[options.task](options)


if __name__ == "__main__":
    serve(work)
    main()
