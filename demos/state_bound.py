r"""
# A limit on the temperature

We heat a plate towards a target $w$ that peaks at 1, but the plate may nowhere be hotter than 0.6.

$$\min\ \frac12\|y-w\|^2+\frac\beta2\|u\|^2 \quad\text{subject to}\quad -\Delta y=u,\quad y\le0.6.$$

    mpiexec -n 2 python demos/state_bound.py [REFINEMENTS]
"""
import sys

from firedrake import *

import fem_control as fc

# %%
# ## The problem
#
# The forms are those of [Poisson's equation](poisson.py), with $\beta=10^{-5}$.
mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), int(sys.argv[1]) if sys.argv[1:] else 4)[-1]
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, u, v = Function(V, name="temperature"), Function(V, name="heating"), TestFunction(V)

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 / 2 * dx(degree=4) + 1e-5 / 2 * u**2 * dx

# %%
# ## The solve
#
# `state_bounds` hold at the state's nodes. The integral of their multiplier is what the objective would gain for each
# degree more.
result = fc.solve(
    fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), state_bounds=(None, 0.6))
)
PETSc.Sys.Print(f"{result}\nthe price of the bound is {assemble(result.state_bound_multiplier * dx):.5f} a degree")
fc.plot(result, "state_bound.png")

# %%
# ## The answer
#
# The temperature has a plateau, on which nothing is heated. The bound's multiplier is a measure. It gathers on the rim
# of the plateau, and puts a crease into the heating.
