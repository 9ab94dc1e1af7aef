"""A conductivity from measurements at points: -div(exp(u) ∇y) = 10.

    minimise  ½ Σ (y(xᵢ) - dᵢ)² + β/2 ‖u‖²_H¹
"""
import numpy as np
from firedrake import *
from firedrake.adjoint import taylor_test

import fem_control as fc

mesh = UnitSquareMesh(24, 24)
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V), Function(V), TestFunction(V)
x = SpatialCoordinate(mesh)
points = VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.05, 0.95, (200, 2)))
P = FunctionSpace(points, "DG", 0)
data = Function(P)

F = exp(u)*inner(grad(y), grad(v))*dx - 10*v*dx
J = (interpolate(y, P) - data)**2/2*dx(points) + 1e-3/2*(u**2 + inner(grad(u), grad(u)))*dx
problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))

truth = Function(V).interpolate(sin(4*x[0])*x[1])
u.assign(truth)
data.interpolate(fc.simulate(problem, verbose=False).state)
u.assign(0)

# pyadjoint's tools work on the same problem.
PETSc.Sys.Print(f"Taylor rate {taylor_test(fc.reduced_functional(problem), u, truth):.2f}")
PETSc.Sys.Print(fc.solve(problem))
PETSc.Sys.Print(f"relative error in u {errornorm(truth, u)/norm(truth):.3f}")
