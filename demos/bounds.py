"""A heater of limited power beside a scalar control: -Δy = u in the square, and ∂y/∂n = q on its right side.

    minimise  ½‖y - w‖² + β/2 ‖u‖² + β/2 q²   with   0 ≤ u ≤ 5  and  q ≥ 0.
"""
from firedrake import *

import fem_control as fc

mesh = fc.mesh_hierarchy(UnitSquareMesh(24, 24), 2)[-1]
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V), Function(V), TestFunction(V)
q = Function(FunctionSpace(mesh, "R", 0))
x, beta = SpatialCoordinate(mesh), Constant(1e-4)

F = inner(grad(y), grad(v))*dx - u*v*dx - q*v*ds(2)
J = (y - x[0]*sin(pi*x[1]))**2/2*dx + beta/2*(u**2 + q**2)*dx

problem = fc.ControlProblem(J, F, state=y, control=[u, q], bcs=DirichletBC(V, 0, (1, 3, 4)),
                            bounds=[(0, 5), (0, None)])
PETSc.Sys.Print(fc.solve(problem))
saturated = assemble(conditional(u > 5 - 1e-9, 1, 0)*dx)
PETSc.Sys.Print(f"q = {float(q):.4f}; the heater is at its limit on {saturated:.0%} of the square")
