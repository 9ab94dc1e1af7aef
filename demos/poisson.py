"""Distributed control of Poisson's equation: minimise ½‖y - w‖² + β/2 ‖u‖² subject to -Δy = u."""
from firedrake import *

import fem_control as fc

mesh = UnitSquareMesh(64, 64)
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V), Function(V), TestFunction(V)
x = SpatialCoordinate(mesh)

F = inner(grad(y), grad(v))*dx - u*v*dx
J = (y - sin(pi*x[0])*sin(pi*x[1]))**2/2*dx + 1e-6/2*u**2*dx

problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
result = fc.solve(problem)      # y and u now hold the optimum
PETSc.Sys.Print(result)
