"""Bounds that are active nearly everywhere, or two at once: the Newton steps on the finest mesh.

    scripts/run python benchmarks/bounds.py

The last rows are a horizon with a wall control, in CPU seconds, with active bounds and with none.
"""

import time

import firedrake as fd
from firedrake import Constant, Function, dx, grad, inner, pi, sin
from horizon import build
from measure import header, row

import fem_control as fc


def plate(mesh, beta, target, cubic=0, control=("CG", 1), **restrictions):
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(fd.FunctionSpace(mesh, *control)), fd.TestFunction(V)
    F = (inner(grad(y), grad(v)) + cubic * y**3 * v - u * v) * dx
    J = (y - target(*fd.SpatialCoordinate(mesh))) ** 2 / 2 * dx(degree=4) + Constant(beta) / 2 * u**2 * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=fd.DirichletBC(V, 0, "on_boundary"), **restrictions)


def wave(x, y):
    return sin(2 * pi * x) * sin(2 * pi * y)


def hill(x, y):
    return sin(pi * x) * sin(pi * y)


def half(x, y):
    return fd.conditional(x < 0.5, 1, 0)


PROBLEMS = {
    "bang-bang, β = 1e-8": lambda mesh: plate(mesh, 1e-8, wave, bounds=(-40, 40)),
    "bang-bang, β = 0": lambda mesh: plate(mesh, 0, wave, bounds=(-40, 40)),
    "bang-bang and singular, β = 1e-10": lambda mesh: plate(mesh, 1e-10, wave, bounds=(-70, 70)),
    "bang-bang, semilinear": lambda mesh: plate(mesh, 1e-8, wave, 10, bounds=(-40, 40)),
    "a jump, β = 1e-10": lambda mesh: plate(mesh, 1e-10, half, bounds=(0, 1e4)),
    "a jump, β = 0": lambda mesh: plate(mesh, 0, half, bounds=(-100, 100)),
    "a jump, piecewise constants": lambda mesh: plate(mesh, 1e-9, half, control=("DG", 0), bounds=(0, 200)),
    "a jump, semilinear": lambda mesh: plate(mesh, 1e-8, half, 10, bounds=(0, 300)),
    "two bounds on a plateau": lambda mesh: plate(mesh, 1e-6, lambda x, y: 1, bounds=(0, 30), state_bounds=(None, 0.6)),
    "two bounds": lambda mesh: plate(mesh, 1e-5, hill, bounds=(0, 20), state_bounds=(None, 0.5)),
}

header("problem", "cells", "hierarchy", "method", "steps", "seconds")
for name, make in PROBLEMS.items():
    for cells, refinements in ((32, 0), (128, 0), (128, 3)):
        mesh = fc.mesh_hierarchy(fd.UnitSquareMesh(cells >> refinements, cells >> refinements), refinements)[-1]
        start = time.process_time()
        result = fc.solve(make(mesh), verbose=False)
        row(
            name,
            cells,
            "yes" if refinements else "no",
            result.method,
            result.newton_iterations,
            time.process_time() - start,
        )


def on_a_wall(beta, bounds, cubic):
    """The result and its seconds."""
    free = build("boundary", 32, 64, beta)
    problem = free.problem
    y = problem.state
    F = problem.F + y**3 * problem.F.arguments()[0] * dx if cubic else problem.F
    bounded = fc.ControlProblem(problem.J, F, state=y, control=problem.control, bcs=problem.bcs, bounds=bounds)
    start = time.process_time()
    result = fc.solve(fc.Horizon(bounded, free.t, 1 / 64, 1), verbose=False)
    return result, time.process_time() - start


header("equation", "β", "method", "steps", "iterations", "seconds", "without bounds", "ratio")
for cubic in (False, True):
    for beta, bounds in ((1e-2, (0, 2)), (1e-4, (0, 20)), (1e-6, (0, 50))):
        on_a_wall(beta, bounds, cubic)  # to compile
        free = min(on_a_wall(beta, None, cubic)[1] for _ in range(2))
        result, seconds = on_a_wall(beta, bounds, cubic)
        counts = result.method, result.newton_iterations, sum(result.krylov_iterations)
        row("semilinear" if cubic else "heat", beta, *counts, seconds, free, seconds / free)
