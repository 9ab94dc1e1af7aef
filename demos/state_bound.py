"""Heat a plate towards a target, but nowhere above 0.6: -Δy = u, with y = 0 on the edge.

    minimise  ½‖y - w‖² + β/2 ‖u‖²   with   y ≤ 0.6.

The bound's multiplier is a measure, which gathers on the rim of the plateau.

python state_bound.py [refinements]   writes state_bound.png.
"""

import sys

from firedrake import *

import fem_control as fc

mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), int(sys.argv[1]) if sys.argv[1:] else 4)[-1]
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, u, v = Function(V, name="temperature"), Function(V, name="heating"), TestFunction(V)

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 / 2 * dx + 1e-5 / 2 * u**2 * dx

result = fc.solve(
    fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), state_bounds=(None, 0.6))
)
PETSc.Sys.Print(f"{result}\nthe price of the bound is {assemble(result.state_bound_multiplier * dx):.5f} a degree")
fc.plot(result, "state_bound.png")
