"""What is a stronger heater worth? -Δy = u, with y = 0 on the edge.

    minimise  ½‖y - w‖² + β/2 ‖u‖²   with   u ≤ b.

One linear solve gives the optimum's derivative by b. We set its tangent beside the optima at other bounds.

python sensitivity.py [refinements]   writes sensitivity.png, of rank 0's cells.
"""

import sys

from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fem_control as fc

mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), int(sys.argv[1]) if sys.argv[1:] else 2)[-1]
V, x, b = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(10)
y, u, v = Function(V), Function(V), TestFunction(V)

F = inner(grad(y), grad(v)) * dx - u * v * dx
J = (y - sin(pi * x[0]) * sin(pi * x[1])) ** 2 / 2 * dx(degree=4) + Constant(1e-3) / 2 * u**2 * dx
problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), bounds=(None, b))

solver = fc.ControlSolver(problem, verbose=False)
result = solver.solve()
slope = solver.sensitivity(b)
PETSc.Sys.Print(f"dJ/db {slope.objective:.6e}, and the bound's price {assemble(result.bound_multipliers[0] * dx):.6e}")

bounds, optima = range(7, 14), []
for bound in bounds:
    b.assign(bound)
    optima.append(solver.solve().objective)

figure = Figure(figsize=(13, 3.8), layout="constrained")
*fields, values = figure.subplots(1, 3)
for axes, field, title in zip(fields, (result.controls[0], slope.controls[0]), ("control", "du/db"), strict=True):
    figure.colorbar(tripcolor(field, axes=axes))
    axes.set(title=title, aspect=1)
values.plot(bounds, optima, "o", label="optima")
values.plot(bounds, [result.objective + slope.objective * (bound - 10) for bound in bounds], label="tangent")
values.set(xlabel="b", ylabel="J"), values.legend()
if COMM_WORLD.rank == 0:
    figure.savefig("sensitivity.png", dpi=120)
