"""A heat source from a noisy temperature d: -Δy = u, with y = 0 on the edge.

    minimise  ½‖y - d‖² + α/2 ‖u‖².

If the size of the noise is known, the discrepancy principle chooses α. If not, the corner of the L-curve does.

python regularisation.py [refinements]   writes regularisation.png.
"""

import sys

from firedrake import *

import fem_control as fc

mesh = fc.mesh_hierarchy(UnitSquareMesh(24, 24), int(sys.argv[1]) if sys.argv[1:] else 1)[-1]
V, x, alpha = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(1)
y, u, v = Function(V), Function(V), TestFunction(V)
F, bc = inner(grad(y), grad(v)) * dx - u * v * dx, DirichletBC(V, 0, "on_boundary")

truth = Function(V).interpolate(conditional((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2 < 0.05, 30, 0))
u.assign(truth)
solve(F == 0, y, bc)
noise = Function(V).interpolate(0.02 * sin(1e5 * (x[0] + pi * x[1]) ** 2))  # the same on any number of ranks
data = Function(V).assign(y + noise)

J = ((y - data) ** 2 + alpha * u**2) / 2 * dx
solver = fc.ControlSolver(fc.ControlProblem(J, F, state=y, control=u, bcs=bc), verbose=False)
for discrepancy in (assemble(noise**2 / 2 * dx), None):
    alpha.assign(1e-2)
    path = fc.regularisation_path(solver, alpha, 1e-11, discrepancy=discrepancy)
    PETSc.Sys.Print(f"{path.rule}: weight {path.weight:.2e}, relative error {errornorm(truth, u) / norm(truth):.2f}")
path.plot("regularisation.png")
