r"""
# What is a stronger heater worth?

A heater $u$ has the limit $b$. One linear solve gives the derivative of the whole optimum by $b$, or by any other
`Constant`.

$$\min\ \frac12\|y-w\|^2+\frac\beta2\|u\|^2 \quad\text{subject to}\quad -\Delta y=u,\quad u\le b.$$

    mpiexec -n 2 python demos/sensitivity.py [REFINEMENTS]
"""
import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

# %%
# ## The problem
#
# The bound is a `Constant`, so it can change, and the optimum can be differentiated by it.
mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), int(sys.argv[1]) if sys.argv[1:] else 2)[-1]
V, x, b = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(10)
y, u, v = Function(V), Function(V), TestFunction(V)

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 / 2 * dx(degree=4) + Constant(1e-3) / 2 * u**2 * dx
problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), bounds=(None, b))

# %%
# ## The derivative
#
# Theory says that $dJ/db$ is minus the integral of the bound's multiplier. The two numbers agree.
solver = fc.ControlSolver(problem, verbose=False)
result = solver.solve()
slope = solver.sensitivity(b)
PETSc.Sys.Print(f"dJ/db {slope.objective:.6e}, and the bound's price {assemble(result.bound_multipliers[0] * dx):.6e}")

# %%
# For comparison, the same solver finds the optima at other limits.
bounds, optima = range(7, 14), []
for bound in bounds:
    b.assign(bound)
    optima.append(solver.solve().objective)

# %%
# ## The answer
#
# Where the heater is at its limit it rises with the limit, and around that region it falls back. The tangent touches
# the curve of the optima.
pixels = PointEvaluator(mesh, np.mgrid[0:1:129j, 0:1:129j].T.reshape(-1, 2))
figure = Figure(figsize=(13, 3.8), layout="constrained")
*fields, values = figure.subplots(1, 3)
for axes, field, title in zip(fields, (result.controls[0], slope.controls[0]), ("control", "du/db"), strict=True):
    figure.colorbar(axes.imshow(pixels.evaluate(field).reshape(129, 129), origin="lower", extent=(0, 1, 0, 1)))
    axes.set(title=title, aspect=1)
values.plot(bounds, optima, "o", label="optima")
values.plot(bounds, [result.objective + slope.objective * (bound - 10) for bound in bounds], label="tangent")
values.set(xlabel="b", ylabel="J"), values.legend()
if COMM_WORLD.rank == 0:
    figure.savefig("sensitivity.png", dpi=120)
