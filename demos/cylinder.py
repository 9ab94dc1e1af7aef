"""Least dissipation around a cylinder in a channel, by suction and blowing on its downstream half.

    minimise  2/Re ‖ε(v)‖² + c/2 ‖u‖²   subject to   the Navier-Stokes equations,  v = u on that half,  ∫v·n = 0 there.

    mpiexec -n 2 python demos/cylinder.py [PICTURE.png]
"""
import sys

from firedrake import *

import fem_control as fc
from fem_control.cases import geometry
from fem_control.equations import velocity_pressure

mesh = geometry.load("cylinder2d", refinements=1)      # as fc.read_mesh("cylinder2d.msh", refinements=1)
marker = fc.markers(mesh)
V = VectorFunctionSpace(mesh, "CG", 2)
Z = V * FunctionSpace(mesh, "CG", 1)
z, u = Function(Z), Function(V, name="wall velocity")
z.sub(0).rename("velocity")
z.sub(1).rename("pressure")
v, _ = split(z)

Re, y = Constant(60), SpatialCoordinate(mesh)[1]
dx, back = dx(degree=5), ds(marker["cylinder_back"], degree=4)
dissipation = 2/Re*inner(sym(grad(v)), sym(grad(v)))*dx
flux = dot(v, FacetNormal(mesh))*back
bcs = [DirichletBC(Z.sub(0), as_vector([1 - (y/2.5)**2, 0]), marker["inlet"]),
       DirichletBC(Z.sub(0), 0, (marker["walls"], marker["cylinder_front"])),
       DirichletBC(Z.sub(0), u, marker["cylinder_back"])]
problem = fc.ControlProblem(dissipation + 1e-2/2*inner(u, u)*back, velocity_pressure(z, Re, dx=dx),
                            state=z, control=u, bcs=bcs, constraints=flux)

fc.simulate(problem, verbose=False)
uncontrolled = assemble(dissipation)
solver = fc.ControlSolver(problem)
result = solver.solve()
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"dissipation {assemble(dissipation):.4f}, from {uncontrolled:.4f}; net flux {assemble(flux):.1e}")
PETSc.Sys.Print("a minimum:", solver.check_minimum(20).is_minimum)
if sys.argv[-1].endswith(".png"):
    fc.plot(result, sys.argv[-1])
