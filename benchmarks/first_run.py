"""First runs, with an empty compiler cache.

    scripts/run python benchmarks/first_run.py [FLOW ...]   # small flow controls, beside plain Firedrake's simulation
    scripts/run python benchmarks/first_run.py scalars      # a conductivity exp(Σ aᵢφᵢ), for more and more scalars

The seconds are CPU time, the compiler's included, from the mesh to the answer. The imports are not timed.
"""

import os
import sys
import tempfile

from measure import header, measure, row, serve

CACHES = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
FLOWS = ("channel", "stokes", "quadrilaterals", "inflow", "tetrahedra")


def flow(name, optimising):
    """A force drives a channel's flow, or in ``"inflow"`` the velocity on one wall does."""
    import firedrake as fd
    from firedrake import div, ds, dx, grad, inner

    import fem_control as fc

    if name == "tetrahedra":
        mesh = fd.UnitCubeMesh(3, 3, 3)
    else:
        mesh = fd.UnitSquareMesh(16, 16, quadrilateral=name == "quadrilaterals")
    dimension = mesh.geometric_dimension
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    z, f = fd.Function(Z), fd.Function(fd.VectorFunctionSpace(mesh, "CG", 2 if name == "inflow" else 1))
    (v, p), (w, q) = fd.split(z), fd.TestFunctions(Z)
    y = fd.SpatialCoordinate(mesh)[1]
    inflow = fd.as_vector([4 * y * (1 - y)] + [0] * (dimension - 1))
    bcs = [fd.DirichletBC(Z.sub(0), inflow, 1), fd.DirichletBC(Z.sub(0), 0, (3, 4))]
    source = {"stokes": -f, "inflow": grad(v) * v}.get(name, grad(v) * v - f)
    F = (inner(grad(v), grad(w)) / 50 + inner(source, w) - p * div(w) - q * div(v)) * dx
    J = (inner(grad(v), grad(v)) + inner(f, f)) * dx
    if name == "inflow":
        J = inner(grad(v), grad(v)) * dx + 100 * inner(f, f) * ds(4)
        bcs[1:] = [fd.DirichletBC(Z.sub(0), 0, 3), fd.DirichletBC(Z.sub(0), f, 4)]
    if optimising:
        fc.solve(fc.ControlProblem(J, F, state=z, control=f, bcs=bcs), verbose=False)
    else:
        fd.solve(F == 0, z, bcs)
        fd.assemble(J)


def conductivity(n, vector):
    import firedrake as fd
    from firedrake import cos, grad, inner, pi

    import fem_control as fc

    mesh = fd.UnitSquareMesh(16, 16)
    V, x, dx = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh), fd.dx(degree=4)
    y, v = fd.Function(V), fd.TestFunction(V)
    if vector:
        a = fd.Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=n))
    else:
        a = [fd.Function(fd.FunctionSpace(mesh, "R", 0)) for _ in range(n)]
    series = sum(a[i] * cos(pi * (i % 9) * x[0]) * cos(pi * (i // 9) * x[1]) for i in range(n))
    F = (fd.exp(series) * inner(grad(y), grad(v)) - 10 * v) * dx
    J = ((y - 4 * x[0] * (1 - x[0]) * x[1]) ** 2 + sum(a[i] ** 2 for i in range(n)) / 100) * dx
    fc.solve(fc.ControlProblem(J, F, state=y, control=a, bcs=fd.DirichletBC(V, 0, "on_boundary")), verbose=False)


def work(task, arguments):
    import fem_control  # noqa: F401

    start = sum(os.times()[:4])
    globals()[task](*arguments)
    return {"seconds": sum(os.times()[:4]) - start}


def cold(task, *arguments):
    with tempfile.TemporaryDirectory() as cache:
        os.environ.update({variable: f"{cache}/{variable}" for variable in CACHES})
        return measure(__file__, {"task": task.__name__, "arguments": arguments})["seconds"]


if __name__ == "__main__":
    serve(work)
    if sys.argv[1:] == ["scalars"]:
        header("scalars", "as a list, s", "as a vector, s")
        for n in (10, 20, 40, 80):
            row(n, cold(conductivity, n, False), cold(conductivity, n, True))
    else:
        header("flow", "optimum, s", "plain simulation, s", "ratio")
        for name in sys.argv[1:] or FLOWS:
            ours, plain = cold(flow, name, True), cold(flow, name, False)
            row(name, ours, plain, ours / plain)
