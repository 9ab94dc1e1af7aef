"""Multigrid with no hierarchy, on Gmsh's meshes of a plate: its iterations, and how its cost grows with the mesh.

    scripts/run python benchmarks/algebraic.py [counts] [growth]

The time is CPU time, without the mesh. The memory is the peak, less that of the process before it had the mesh.
"""

import resource
import sys
import time

from measure import header, measure, row, serve

BETAS = 1e-2, 1e-4, 1e-6, 1e-8
COUNTED = 160  # cells along a side
GROWTH = 64, 640


def counts(bounded):
    import firedrake as fd
    from problems import BENCHMARKS

    import fem_control as fc

    mesh, found = BENCHMARKS["plate"].mesh(COUNTED), []
    V, x, beta = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.Constant(1)
    for value in BETAS:
        y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
        J = ((y - fd.conditional(x[0] < 0.5, 1, 0)) ** 2 + beta.assign(value) * u**2) / 2 * fd.dx
        F = (fd.inner(fd.grad(y), fd.grad(v)) - u * v) * fd.dx
        bounds = (0, 0.1 / value**0.5) if bounded else None  # both are active, for every β
        problem = fc.ControlProblem(J, F, state=y, control=u, bcs=fd.DirichletBC(V, 0, "on_boundary"), bounds=bounds)
        result = fc.solve(problem, "multilevel", verbose=False)
        found.append(f"{max(result.krylov_iterations)} ({result.newton_iterations})")
    return {"counts": found, "unknowns": result.unknowns}


def growth(cells):
    from problems import BENCHMARKS

    import fem_control as fc

    fc.solve(BENCHMARKS["plate"].build(24, None), "multilevel", verbose=False)  # loads the kernels
    with open("/proc/self/statm") as file:
        before = int(file.read().split()[1]) * resource.getpagesize() / 2**30
    problem, begin = BENCHMARKS["plate"].build(cells, None), time.process_time()
    result = fc.solve(problem, "multilevel", verbose=False)
    numbers = {"unknowns": result.unknowns, "krylov": result.krylov_iterations, "before": before}
    return numbers | {"seconds": time.process_time() - begin}


if __name__ == "__main__":
    serve(lambda task, **case: {"counts": counts, "growth": growth}[task](**case))
    parts = sys.argv[1:] or ("counts", "growth")
    if "counts" in parts:
        header("bounds", "ranks", "unknowns", *(f"β = {beta:g}: most iterations (solves)" for beta in BETAS))
        for bounded in (False, True):
            for ranks in (1, 2):
                run = measure(__file__, {"task": "counts", "bounded": bounded}, ranks)
                row("yes" if bounded else "no", ranks, f"{run['unknowns']:,}", *run["counts"])
    if "growth" in parts:
        header("cells", "unknowns", "Krylov iterations", "seconds", "GB", "µs an unknown", "kB an unknown")
        for cells in GROWTH:
            run = measure(__file__, {"task": "growth", "cells": cells})
            n, memory = run["unknowns"], run["gigabytes"] - run["before"]
            row(cells, f"{n:,}", run["krylov"], run["seconds"], memory, 1e6 * run["seconds"] / n, 2**20 * memory / n)
