"""The papers' cavity is a saddle, and a minimum lies beyond it. Plain Firedrake confirms both.

    scripts/run python benchmarks/saddle.py [pressure] [vorticity]

At each point, plain Firedrake solves the state equation for the control u, and for u ± h d along smooth directions d
on the walls. The table has the least and the largest relative change in J.
"""

import sys

import firedrake as fd
import numpy as np
from measure import header, row
from peers import MUMPS

import fem_control as fc
from fem_control.cases import flows

MESHES = {"pressure": (12, 2), "vorticity": (32, 2)}  # coarse cells, and refinements
STEP = 0.01  # beside wall velocities of about 0.3


def directions(u):
    """Each pair of opposite walls, moved together and against each other, in the first two sine modes."""
    x = fd.SpatialCoordinate(u.function_space().mesh())
    for axis in (0, 1):
        for across in (1, 2 * x[1 - axis] - 1):
            for mode in (1, 2):
                along = across * fd.sin(fd.Constant(mode * np.pi) * x[axis])
                yield fd.Function(u.function_space()).interpolate(along * fd.Identity(2)[axis, :])


def simulated(problem, state, control):
    problem.state.assign(state)
    problem.control.assign(control)
    fd.solve(problem.F == 0, problem.state, bcs=problem.bcs, nullspace=problem.nullspace, solver_parameters=PLAIN)
    return fd.assemble(problem.J)


PLAIN = MUMPS | {"snes_rtol": 1e-9, "snes_atol": 1e-10, "snes_lag_jacobian": 4}
header("form", "cells", "snes_saddle", "enstrophy", "lowest curvature", "J", "J by Firedrake", "change in J")
for formulation in sys.argv[1:] or MESHES:
    cells, refinements = MESHES[formulation]
    mesh = fc.mesh_hierarchy(fd.UnitSquareMesh(cells, cells, quadrilateral=True), refinements)[-1]
    for saddle in ("keep", "auto"):
        problem, flow = flows.cavity(mesh, 200, formulation)
        solver = fc.ControlSolver(problem, solver_parameters={"snes_saddle": saddle}, verbose=False)
        result = solver.solve()
        enstrophy = flow.quantities()["enstrophy"]
        curvature = solver.check_minimum()
        y = result.state
        (u,) = result.controls
        J = simulated(problem, y, u)
        changes = [simulated(problem, y, u + h * d) / J - 1 for d in directions(u) for h in (STEP, -STEP)]
        numbers = f"{enstrophy:.4f}", curvature.lowest, f"{result.objective:.8f}", f"{J:.8f}"
        row(formulation, cells << refinements, saddle, *numbers, f"{min(changes):+.1e} to {max(changes):+.1e}")
