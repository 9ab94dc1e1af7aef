r"""
# Choosing a regularisation

We recover a heat source $u$ from a noisy temperature $d$. Too large a weight $\alpha$ blurs the source, and too small
a one fits the noise.

$$\min\ \frac12\|y-d\|^2+\frac\alpha2\|u\|^2 \quad\text{subject to}\quad -\Delta y=u.$$

    mpiexec -n 2 python demos/regularisation.py [REFINEMENTS]
"""
import sys

from firedrake import *

import fem_control as fc

# %%
# ## The data
#
# The true source is a disc.
mesh = fc.mesh_hierarchy(UnitSquareMesh(24, 24), int(sys.argv[1]) if sys.argv[1:] else 1)[-1]
V, x, alpha = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(1)
y, u, v = Function(V), Function(V), TestFunction(V)
F, bc = inner(grad(y), grad(v)) * dx - u * v * dx, DirichletBC(V, 0, "on_boundary")

truth = Function(V).interpolate(conditional((x[0] - 0.4) ** 2 + (x[1] - 0.6) ** 2 < 0.05, 30, 0))
u.assign(truth)
solve(F == 0, y, bc)
noise = Function(V).interpolate(0.02 * sin(1e5 * (x[0] + pi * x[1]) ** 2))  # the same on any number of ranks
data = Function(V).assign(y + noise)

# %%
# ## The path
#
# `fc.regularisation_path` lowers the weight step by step, each solve starting from the last. If the size of the noise
# is known, it stops where the misfit has that size: the discrepancy principle. If not, it takes the corner of the
# L-curve.
J = ((y - data) ** 2 + alpha * u**2) / 2 * dx
solver = fc.ControlSolver(fc.ControlProblem(J, F, state=y, control=u, bcs=bc), verbose=False)
for discrepancy in (assemble(noise**2 / 2 * dx), None):
    alpha.assign(1e-2)
    path = fc.regularisation_path(solver, alpha, 1e-11, discrepancy=discrepancy)
    PETSc.Sys.Print(f"{path.rule}: weight {path.weight:.2e}, relative error {errornorm(truth, u) / norm(truth):.2f}")
path.plot("regularisation.png")

# %%
# ## The answer
#
# Both rules find the source, with its edge blurred. The picture shows the L-curve, with the weight that its corner
# gives.
