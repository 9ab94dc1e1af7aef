r"""
# The shape of a diffuser

Which shape takes a wide stream to a narrow outlet with the least power? Half of a square is fluid, $\rho=1$, and the
rest a solid with a large drag $\alpha(\rho)$. The problem is from Borrvall and Petersson, *Topology optimization of
fluids in Stokes flow*.

$$\min\ \frac12\int\alpha(\rho)|v|^2+|\nabla v|^2 \quad\text{subject to}\quad \alpha(\rho)v-\Delta v+\nabla p=0,\quad
\nabla\cdot v=0,\quad 0\le\rho\le1,\quad \int\rho\le\frac12.$$

    mpiexec -n 2 python demos/diffuser.py [REFINEMENTS]
"""
import sys

from firedrake import *

import fem_control as fc


# %%
# ## The problem
#
# The design is constant on each cell, and starts grey. A 0-form in `inequalities` is at most zero. The tiny term in
# $pq$ fixes the pressure's constant.
def diffuser(refinements):
    mesh = fc.mesh_hierarchy(UnitSquareMesh(13, 13), refinements)[-1]
    Z = VectorFunctionSpace(mesh, "CG", 2, name="velocity") * FunctionSpace(mesh, "CG", 1, name="pressure")
    x, y = SpatialCoordinate(mesh)
    z, rho = Function(Z), Function(FunctionSpace(mesh, "DG", 0), name="fluid").assign(0.5)
    (v, p), (w, q) = split(z), TestFunctions(Z)

    alpha = 2.5e4 * (1 - 1.1 * rho / (rho + 0.1))
    F = (alpha * inner(v, w) + inner(grad(v), grad(w)) - p * div(w) - q * div(v) - 1e-9 * p * q) * dx(degree=4)
    J = (alpha * inner(v, v) + inner(grad(v), grad(v))) / 2 * dx(degree=4)

    speed = conditional(x < 0.5, 4 * y * (1 - y), 3 * max_value(1 - 36 * (y - 0.5) ** 2, 0))
    walls = DirichletBC(Z.sub(0), as_vector([speed, 0]), "on_boundary")
    return fc.ControlProblem(J, F, state=z, control=rho, bcs=walls, bounds=(0, 1), inequalities=(rho - 0.5) * dx)


# %%
# ## The solve
#
# The coarser meshes find the shape, and the finest, of 104 cells a side, sharpens it.
if __name__ == "__main__":
    result = fc.solve(diffuser(int(sys.argv[1]) if sys.argv[1:] else 3))
    PETSc.Sys.Print(result)
    fc.plot(result, "diffuser.png")

# %%
# ## The answer
#
# The design is black and white with no penalty on grey. The paper's objective is 30.46.
