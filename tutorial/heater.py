r"""
# 2. Limits, and solving again

The plate of [part 1](poisson.py) now conducts better where it is warm. The heater cannot cool, and has a largest
power $b$:

$$\min_{y,u}\ \frac12\|y-1\|^2+\frac\beta2\|u\|^2 \quad\text{subject to}\quad
-\nabla\cdot\bigl((1+y^2)\nabla y\bigr)=u,\quad 0\le u\le b.$$

This part takes ten minutes. Any script runs on several ranks as it stands:

    mpiexec -n 2 python tutorial/heater.py
"""
from firedrake import *

import fem_control as fc

# %%
# ## A hierarchy of meshes
#
# This is the one thing that you can do for speed: make the mesh by refining a coarse one. The solver then finds the
# optimum on the coarse meshes first, and uses them for multigrid. Any other mesh works too.
mesh = fc.mesh_hierarchy(UnitSquareMesh(24, 24), 2)[-1]     # 96 cells a side
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V, name="temperature"), Function(V, name="heating"), TestFunction(V)

# %%
# ## The problem
#
# A nonlinear equation is written as a linear one is. The limits are one more keyword. Make a number a `Constant` if you
# may want to change it.
beta, b = Constant(1e-4), Constant(30)
F = (1 + y**2)*inner(grad(y), grad(v))*dx - u*v*dx
J = (y - 1)**2/2*dx + beta/2*u**2*dx
problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), bounds=(0, b))

# %%
# ## A solver that stays
#
# `fc.solve` makes a `ControlSolver` and uses it once. Keep one, and you can ask it more. Its `plan` says which method
# it has chosen, and why. In the progress table, `level` counts the meshes, and `error` is the estimate on which Newton
# stops.
solver = fc.ControlSolver(problem)
PETSc.Sys.Print(f"{solver.plan.method}, because {solver.plan.reasons[0]}")
result = solver.solve()
PETSc.Sys.Print(result)
fc.plot(result, "heater.png")

# %%
# ## Questions to an optimum
#
# Newton's method finds stationary points. Is this one a minimum? And what would a stronger heater gain? Each answer
# costs a few linear solves.
PETSc.Sys.Print("a minimum:", solver.check_minimum().is_minimum)
slope = solver.sensitivity(b).objective
PETSc.Sys.Print(f"dJ/db = {slope:.4e}")

# %%
# ## Solving again
#
# The solver notices the `Constant`s and `Function`s that have changed, and starts from the last optimum. Two more
# optima confirm the derivative.
solver.verbose, optima = False, []
for power in (29.9, 30.1):
    b.assign(power)
    optima.append(solver.solve().objective)
PETSc.Sys.Print(f"by differences {(optima[1] - optima[0])/0.2:.4e}")

# %%
# **Try** a heater that only acts on the left half: multiply `u*v` by `conditional(SpatialCoordinate(mesh)[0] < 0.5, 1,
# 0)`.
#
# [Part 3](flow.py) leaves the unit square.
