"""Heat a slab through one face, so that at t = 1 it is as even as can be at 1 degree. The power p depends on time only.

    minimise  ½‖y(1) - 1‖² + β/2 ∫ p² dt   with   y' - κ Δy = 0,   κ ∂y/∂n = p on the left,   0 ≤ p ≤ 2.

The slab loses a little heat through its other faces. It is best to heat at full power, and then to let the heat spread.

python furnace.py [refinements]   writes furnace.png.
"""

import sys

from firedrake import *

import fem_control as fc

refinements = int(sys.argv[1]) if sys.argv[1:] else 2
mesh, t = RectangleMesh(8 << refinements, 4 << refinements, 1, 0.5), Constant(0.0)
V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
y, p, v = Function(V, name="temperature"), Function(R, name="power"), TestFunction(V)

F = (fc.Dt(y) * v + 0.4 * inner(grad(y), grad(v))) * dx - p * v * ds(1) + 0.03 * y * v * ds((2, 3, 4))
problem = fc.ControlProblem(1e-4 / 2 * p**2 * dx, F, state=y, control=p, bounds=(0, 2))

result = fc.solve(fc.Horizon(problem, t, 0.05 / 2**refinements, 1.0, final=(y - 1) ** 2 / 2 * dx))
PETSc.Sys.Print(f"{result}\nthe final temperature is off by {sqrt(assemble((y - 1) ** 2 * dx) / 0.5):.4f}")
fc.plot(result, "furnace.png")
