"""Flows, Dirichlet controls and barriers on meshes with no hierarchy: what "auto" takes, and its iterations.

    scripts/run python benchmarks/flat.py [NAME ...]

Each entry has the Newton steps and their mean Krylov iterations. The last column is the CPU time over that of "direct",
on the two coarser meshes.
"""

import sys
import time

import firedrake as fd
from firedrake import Constant, DirichletBC, Function, div, ds, dx, grad, inner, pi, sin
from measure import header, row
from problems import BENCHMARKS

import fem_control as fc
from fem_control.cases import flows

PLATE = BENCHMARKS["plate"].mesh


def flow(cells):
    """A force calms the flow that a lid drives around a pillar, at a viscosity of 0.002."""
    mesh = PLATE(cells)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    Z, x = V * fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    z, f, (v, q) = Function(Z), Function(V), fd.TestFunctions(Z)
    u, p = fd.split(z)
    lid = Function(V).interpolate(fd.as_vector([fd.conditional(x[1] > 1 - 1e-9, (4 * x[0] * (1 - x[0])) ** 2, 0), 0]))
    return fc.ControlProblem(
        inner(u, u) / 2 * dx + Constant(0.1) / 2 * inner(f, f) * dx,
        (Constant(0.002) * inner(grad(u), grad(v)) + inner(grad(u) * u - f, v) - p * div(v) - q * div(u)) * dx,
        state=z,
        control=f,
        bcs=DirichletBC(Z.sub(0), lid, "on_boundary"),
        nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]),
    )


def cavity(cells):
    """The stirred cavity at a viscosity of 0.002, whose walls are the control."""
    return flows.cavity(fd.UnitSquareMesh(cells, cells, quadrilateral=True), 500, "pressure")[0]


def rim(cells):
    V = fd.FunctionSpace(PLATE(cells), "CG", 1)
    y, g, v, x = Function(V), Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    J = (y - Function(V).interpolate(fd.conditional(x[0] < 0.5, 1, 0))) ** 2 / 2 * dx + Constant(1e-4) / 2 * g**2 * ds
    F = (inner(grad(y), grad(v)) - v) * dx
    return fc.ControlProblem(J, F, state=y, control=g, bcs=DirichletBC(V, g, "on_boundary"))


def restricted(restrictions):
    def build(cells):
        V = fd.FunctionSpace(PLATE(cells), "CG", 1)
        y, u, v, x = Function(V), Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
        J = (y - Function(V).interpolate(sin(pi * x[0]) * sin(pi * x[1]))) ** 2 / 2 * dx + Constant(
            1e-4
        ) / 2 * u**2 * dx
        F = (inner(grad(y), grad(v)) - u * v) * dx
        return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), **restrictions(y, u))

    return build


# Each with the cells on a side of its coarsest mesh, and its options.
PROBLEMS = {
    "flow": (flow, 24, {}),
    "cavity": (cavity, 28, flows.SYMMETRIC),
    "dirichlet": (rim, 80, {}),
    "integral": (restricted(lambda y, u: {"inequalities": (u - Constant(5)) * dx}), 80, {}),
    "nodes": (restricted(lambda y, u: {"inequalities": fd.le(u, Constant(10) * y + 5)}), 80, {}),
    "state": (restricted(lambda y, u: {"state_bounds": (None, 0.5)}), 80, {}),
}


def timed(problem, method, options):
    start = time.process_time()
    result = fc.solve(problem, method, solver_parameters=options, verbose=False)
    return result, time.process_time() - start


header("problem", "method", "unknowns", "h", "h/2", "h/4", "time over direct")
for name in sys.argv[1:] or PROBLEMS:
    build, cells, options = PROBLEMS[name]
    timed(build(cells), "auto", options)  # loads the kernels
    results, seconds = zip(*(timed(build(cells * n), "auto", options) for n in (1, 2, 4)), strict=True)
    ratios = (own / timed(build(cells * n), "direct", options)[1] for n, own in zip((1, 2), seconds, strict=False))
    row(
        name,
        "/".join(dict.fromkeys(result.method for result in results)),
        f"{results[0].unknowns:,} to {results[-1].unknowns:,}",
        *(f"{r.newton_iterations} × {sum(r.krylov_iterations) / r.newton_iterations:.0f}" for r in results),
        ", ".join(f"{ratio:.2f}" for ratio in ratios),
    )
