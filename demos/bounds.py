r"""
# A heater of limited power

Controls have limits, and need not be fields. Here a heater $u$ in the square works beside one number $q$, the heat
flux through the right side.

$$\min\ \frac12\|y-w\|^2+\frac\beta2\|u\|^2+\frac\beta2q^2 \quad\text{subject to}\quad
-\Delta y=u,\quad \partial_ny=q,\quad 0\le u\le5,\quad q\ge0.$$

    mpiexec -n 2 python demos/bounds.py [PICTURE.png]
"""
import sys

from firedrake import *

import fem_control as fc

# %%
# ## The problem
#
# A scalar control is a function in the Real space. The other three sides are held at zero, and the target is
# $w=x_0\sin\pi x_1$.
mesh = fc.mesh_hierarchy(UnitSquareMesh(24, 24), 2)[-1]
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V, name="temperature"), Function(V, name="heater"), TestFunction(V)
q = Function(FunctionSpace(mesh, "R", 0), name="flux")
x, beta = SpatialCoordinate(mesh), Constant(1e-4)

F = inner(grad(y), grad(v))*dx - u*v*dx - q*v*ds(2)
J = (y - x[0]*sin(pi*x[1]))**2/2*dx + beta/2*(u**2 + q**2)*dx

# %%
# ## The solve
#
# Each control has a pair of bounds, which hold exactly at the nodes. The coarser meshes of the hierarchy find out where
# they are active, and leave little to do on the finest.
problem = fc.ControlProblem(J, F, state=y, control=[u, q], bcs=DirichletBC(V, 0, (1, 3, 4)),
                            bounds=[(0, 5), (0, None)])
result = fc.solve(problem)
PETSc.Sys.Print(result)
saturated = assemble(conditional(u > 5 - 1e-9, 1, 0)*dx)
PETSc.Sys.Print(f"q = {float(q):.4f}; the heater is at its limit on {saturated:.0%} of the square")
if sys.argv[-1].endswith(".png"):
    fc.plot(result, sys.argv[-1])

# %%
# ## The answer
#
# The heater saturates on 23% of the square. Where it is free, it equals $\lambda/\beta$: the optimal control
# is the adjoint, scaled and cut off at the bounds.
