r"""
# The permeability of an aquifer

Water is driven through the ground by a pressure $p$ of 0 below and 1 above. From its noisy values at 100 wells we
recover the log-permeability $m$. The objective is the negative log density of the posterior.

$$\min\ \sum_i\frac{\bigl(p(x_i)-d_i\bigr)^2}{2\sigma^2}+\frac12\int0.1\,|\nabla m|^2+0.5\,m^2
\quad\text{subject to}\quad \nabla\cdot(e^m\nabla p)=0.$$

    mpiexec -n 2 python demos/permeability.py [REFINEMENTS]
"""
import sys

import numpy as np
from firedrake import *

import fem_control as fc


# %%
# ## The problem
#
# The pressure is quadratic and the coefficient linear on each cell. Plain Firedrake makes the data, and then both
# fields return to zero.
def inversion(refinements):
    mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), refinements)[-1]
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    p, m = Function(V, name="pressure"), Function(FunctionSpace(mesh, "CG", 1), name="log-permeability")
    F, bc = exp(m) * inner(grad(p), grad(TestFunction(V))) * dx(degree=4), DirichletBC(V, y, (3, 4))

    # The data: a tight lens and an open one, seen at some wells, with noise that depends only on the well.
    wells = VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.05, 0.95, (100, 2)))
    P, sigma = FunctionSpace(wells, "DG", 0), 0.005
    m.interpolate(
        2 * exp(-30 * ((x - 0.7) ** 2 + (y - 0.3) ** 2)) - 3 * exp(-20 * ((x - 0.35) ** 2 + 3 * (y - 0.6) ** 2))
    )
    solve(F == 0, p, bc)
    data = Function(P).interpolate(p + sqrt(2) * sigma * sin(1e5 * x))
    p.zero(), m.zero()

    misfit = (interpolate(p, P) - data) ** 2 / (2 * sigma**2) * dx(wells)
    prior = (0.1 * inner(grad(m), grad(m)) + 0.5 * m**2) / 2 * dx(mesh)
    return fc.ControlProblem(misfit + prior, F, state=p, control=m, bcs=bc)


# %%
# ## The solve
#
# From $m=0$ it takes Gauss-Newton steps while the misfit falls fast, and Newton's after that. Their number hardly
# changes with the mesh.
if __name__ == "__main__":
    result = fc.solve(inversion(int(sys.argv[1]) if sys.argv[1:] else 3))
    PETSc.Sys.Print(result)
    fc.plot(result, "permeability.png")

# %%
# ## The answer
#
# Both lenses are found in their places, among specks of noise at the wells. [A posterior](uncertainty.py) says how sure
# such an answer is.
