r"""
# Heating a slab by a deadline

A slab is heated through one face, with a power $p$ that depends on time only. At $t=1$ it should be as even as can
be, at 1 degree. No step by itself knows that, so all the steps are found at once.

$$\min\ \frac12\|y(1)-1\|^2+\frac\beta2\int_0^1p^2\,dt \quad\text{subject to}\quad \partial_ty-\kappa\Delta y=0,\quad
\kappa\,\partial_ny=p\text{ on the left},\quad 0\le p\le2.$$

    mpiexec -n 2 python demos/furnace.py [REFINEMENTS]
"""
import sys

from firedrake import *

import fem_control as fc

# %%
# ## One instant
#
# The problem states the equation, with `fc.Dt`, and the running cost. The slab loses a little heat through its other
# faces.
refinements = int(sys.argv[1]) if sys.argv[1:] else 2
mesh, t = RectangleMesh(8 << refinements, 4 << refinements, 1, 0.5), Constant(0.0)
V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
y, p, v = Function(V, name="temperature"), Function(R, name="power"), TestFunction(V)

F = (fc.Dt(y) * v + 0.4 * inner(grad(y), grad(v))) * dx - p * v * ds(1) + 0.03 * y * v * ds((2, 3, 4))
problem = fc.ControlProblem(1e-4 / 2 * p**2 * dx, F, state=y, control=p, bounds=(0, 2))

# %%
# ## The whole interval
#
# A `Horizon` adds the steps and the final cost. A control has a value for each step, so a Real one is a function of
# time.
result = fc.solve(fc.Horizon(problem, t, 0.05 / 2**refinements, 1.0, final=(y - 1) ** 2 / 2 * dx))
PETSc.Sys.Print(f"{result}\nthe final temperature is off by {sqrt(assemble((y - 1) ** 2 * dx) / 0.5):.4f}")
fc.plot(result, "furnace.png")

# %%
# ## The answer
#
# The control is bang-bang. It is best to heat at full power for a little over half the time, and then to let the heat
# spread.
