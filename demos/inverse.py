r"""
# A conductivity from thermometers

A control may be a coefficient, and an objective may compare values at points. We recover the logarithm $u$ of a
conductivity from 200 exact temperatures $d_i$.

$$\min\ \frac12\sum_i\bigl(y(x_i)-d_i\bigr)^2+\frac\beta2\|u\|_{H^1}^2 \quad\text{subject to}\quad
-\nabla\cdot(e^u\nabla y)=10.$$

    mpiexec -n 2 python demos/inverse.py [PICTURE.png]
"""
import sys

import numpy as np
from firedrake import *
from firedrake.adjoint import taylor_test

import fem_control as fc

# %%
# ## The problem
#
# The points form a `VertexOnlyMesh`. An integral over it is a sum, and `interpolate(y, P)` has the state's values
# there.
mesh = UnitSquareMesh(24, 24)
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V, name="temperature"), Function(V, name="log-conductivity"), TestFunction(V)
x = SpatialCoordinate(mesh)
points = VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.05, 0.95, (200, 2)))
P = FunctionSpace(points, "DG", 0)
data = Function(P)

F = exp(u)*inner(grad(y), grad(v))*dx - 10*v*dx
J = (interpolate(y, P) - data)**2/2*dx(points) + 1e-3/2*(u**2 + inner(grad(u), grad(u)))*dx
problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))

# %%
# ## The data
#
# `fc.simulate` solves the state equation alone, here for the true coefficient.
truth = Function(V).interpolate(sin(4*x[0])*x[1])
u.assign(truth)
data.interpolate(fc.simulate(problem, verbose=False).state)
u.assign(0)

# %%
# ## The solve
#
# The same problem can serve pyadjoint's tools, such as its Taylor test, whose rate should be 2. The solve then starts
# from $u=0$.
PETSc.Sys.Print(f"Taylor rate {taylor_test(fc.reduced_functional(problem), u, truth):.2f}")
result = fc.solve(problem)
PETSc.Sys.Print(result)
PETSc.Sys.Print(f"relative error in u {errornorm(truth, u)/norm(truth):.3f}")
if sys.argv[-1].endswith(".png"):
    fc.plot(result, sys.argv[-1])

# %%
# ## The answer
#
# The coefficient comes back to within 8%. The data say least where the temperature is flat, since there the
# conductivity does not matter.
