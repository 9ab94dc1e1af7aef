r"""
# Suction and blowing behind a cylinder

The flow past a cylinder loses energy in the eddies behind it. We let the downstream half of the cylinder suck and
blow, with no net flux. This is the plane version of a problem of Biros and Ghattas, *Parallel
Lagrange-Newton-Krylov-Schur algorithms for PDE-constrained optimization*, part II.

$$\min\ \frac2{\mathrm{Re}}\|\varepsilon(v)\|^2+\frac c2\|u\|_\Gamma^2 \quad\text{subject to}\quad
-\frac{\Delta v}{\mathrm{Re}}+v\cdot\nabla v+\nabla p=0,\quad \nabla\cdot v=0.$$

On that half, $\Gamma$, the velocity is $v=u$, and $\int_\Gamma v\cdot n=0$.

    mpiexec -n 2 python demos/cylinder.py [PICTURE.png]
"""
import sys

from firedrake import *

import fem_control as fc
from fem_control.cases import geometry
from fem_control.equations import velocity_pressure

# %%
# ## The mesh
#
# It comes from Gmsh, with curved cells and named boundaries. The elements are Taylor and Hood's.
mesh = geometry.load("cylinder2d", refinements=1)      # as fc.read_mesh("cylinder2d.msh", refinements=1)
marker = fc.markers(mesh)
V = VectorFunctionSpace(mesh, "CG", 2)
Z = V * FunctionSpace(mesh, "CG", 1)
z, u = Function(Z), Function(V, name="wall velocity")
z.sub(0).rename("velocity")
z.sub(1).rename("pressure")
v, _ = split(z)

# %%
# ## The problem
#
# The outflow is free. A 0-form in `constraints` must vanish at the optimum.
Re, y = Constant(60), SpatialCoordinate(mesh)[1]
dx, back = dx(degree=5), ds(marker["cylinder_back"], degree=4)
dissipation = 2/Re*inner(sym(grad(v)), sym(grad(v)))*dx
flux = dot(v, FacetNormal(mesh))*back
bcs = [DirichletBC(Z.sub(0), as_vector([1 - (y/2.5)**2, 0]), marker["inlet"]),
       DirichletBC(Z.sub(0), 0, (marker["walls"], marker["cylinder_front"])),
       DirichletBC(Z.sub(0), u, marker["cylinder_back"])]
problem = fc.ControlProblem(dissipation + 1e-2/2*inner(u, u)*back, velocity_pressure(z, Re, dx=dx),
                            state=z, control=u, bcs=bcs, constraints=flux)

# %%
# ## The solve
#
# The uncontrolled flow serves as the yardstick and as the first guess. A `ControlSolver` can say afterwards whether it
# has found a minimum.
fc.simulate(problem, verbose=False)
uncontrolled = assemble(dissipation)
solver = fc.ControlSolver(problem)
result = solver.solve()
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"dissipation {assemble(dissipation):.4f}, from {uncontrolled:.4f}; net flux {assemble(flux):.1e}")
PETSc.Sys.Print("a minimum:", solver.check_minimum(20).is_minimum)
if sys.argv[-1].endswith(".png"):
    fc.plot(result, sys.argv[-1])

# %%
# ## The answer
#
# The wall draws in the boundary layer where it would separate, drags it round, and blows it out into the wake. The
# eddies are gone, and the dissipation has fallen by 16%.
