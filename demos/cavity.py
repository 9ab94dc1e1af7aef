r"""
# Calming a stirred cavity

A force $f$ turns the fluid in the unit square. The walls may move along themselves, with a velocity $u$. How should
they move to lower the enstrophy? This is section 5.1 of Prudencio, Byrd and Cai, *Parallel full space SQP
Lagrange-Newton-Krylov-Schwarz algorithms for PDE-constrained optimization problems*.

$$\min\ \frac12\|\omega\|^2+\frac c2\|u\|^2_{\partial\Omega} \quad\text{subject to}\quad
-\Delta v=\nabla\times\omega,\quad -\Delta\omega+\mathrm{Re}\,\nabla\cdot(\omega v)=\mathrm{Re}\,\nabla\times f.$$

On the walls $v=u$, $v\cdot n=0$ and $\omega=\nabla\times v$.

    mpiexec -n 2 python demos/cavity.py [--minimum] [PICTURE.png]
"""
import sys

from firedrake import *

import fem_control as fc

# %%
# ## The problem
#
# The state holds the velocity and the vorticity. The coarser meshes of the hierarchy give Newton its first guess, and
# multigrid its levels.
mesh = fc.mesh_hierarchy(UnitSquareMesh(32, 32, quadrilateral=True), 2)[-1]
V = VectorFunctionSpace(mesh, "CG", 1)
Z = V * FunctionSpace(mesh, "CG", 1)
z, u = Function(Z), Function(V, name="wall velocity")
z.sub(0).rename("velocity")
z.sub(1).rename("vorticity")
(v, omega), (w, psi) = split(z), TestFunctions(Z)

x, y = SpatialCoordinate(mesh)
f = as_vector([-cos(pi*y), cos(pi*x)]) * sin(pi*x)**2 * sin(pi*y)**2
Re, c = Constant(200), 1e-2
dx, ds = dx(degree=3), ds(degree=3)

J = omega**2/2*dx + c/2*inner(u, u)*ds
F = (inner(grad(v), grad(w)) - inner(curl(omega), w))*dx
F += (inner(grad(omega), grad(psi)) + Re*(div(omega*v) - curl(f))*psi)*dx

# %%
# ## The walls
#
# A `DirichletBC` whose value is a control makes a boundary control. The vorticity's condition is imposed half a cell
# from the wall. Imposed on the wall itself, it leaves a mode with $\nabla\cdot v\ne0$, and the optimiser finds it.
defect, h = omega - curl(v), CellVolume(mesh)/FacetArea(mesh)
wall = (defect - h/2*dot(grad(defect), FacetNormal(mesh)))*psi*ds

bcs = [DirichletBC(Z.sub(0), u, "on_boundary"),        # the control
       DirichletBC(Z.sub(0).sub(0), 0, (1, 2)),        # a fixed value wins over a control
       DirichletBC(Z.sub(0).sub(1), 0, (3, 4)),
       EquationBC(wall == 0, z, "on_boundary", V=Z.sub(1))]

# %%
# ## The solve
#
# From rest, Newton's method keeps the cavity's symmetry. The paper's solution is that symmetric point, which is
# [a saddle](../docs/flows.md#the-cavitys-symmetric-solution-is-a-saddle). `fc.solve` would descend from it, so we
# ask it to stay.
parameters = {} if "--minimum" in PETSc.Options() else {"snes_saddle": "keep"}
result = fc.solve(fc.ControlProblem(J, F, state=z, control=u, bcs=bcs), solver_parameters=parameters)
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"enstrophy {assemble(omega**2*dx):.4f}, ‖div v‖ {norm(div(v)):.3f}")
if sys.argv[-1].endswith(".png"):
    fc.plot(result, sys.argv[-1])

# %%
# ## The answer
#
# The enstrophy falls from 55.1 with slip walls to 32.6, where the paper has 32.5. With `--minimum` the flow loses its
# symmetry, and the enstrophy falls to 19.0.
