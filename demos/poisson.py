r"""
# Poisson's equation

Which source $u$ brings the solution $y$ of Poisson's equation near a target $w$, at a small cost? This is the
simplest control problem, and the pattern of all the others.

$$\min_{y,u}\ \frac12\|y-w\|^2+\frac\beta2\|u\|^2
\quad\text{subject to}\quad -\Delta y=u,\quad y=0\text{ on }\partial\Omega.$$

    mpiexec -n 2 python demos/poisson.py [PICTURE.png]
"""
import sys

from firedrake import *

import fem_control as fc

# %%
# ## The problem
#
# The state and the control are ordinary functions. `F` is the residual that Firedrake's `solve` would take, and `J` the
# objective, with $w=\sin\pi x_0\sin\pi x_1$ and $\beta=10^{-6}$.
mesh = UnitSquareMesh(64, 64)
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V), Function(V), TestFunction(V)
x = SpatialCoordinate(mesh)

F = inner(grad(y), grad(v))*dx - u*v*dx
J = (y - sin(pi*x[0])*sin(pi*x[1]))**2/2*dx(degree=4) + 1e-6/2*u**2*dx

# %%
# ## The solve
#
# The library differentiates the Lagrangian $L=J+F(y,u;\lambda)$, which gives the adjoint equation $-\Delta\lambda=w-y$
# and the condition $\beta u=\lambda$. It solves the three equations together.
problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
result = fc.solve(problem)      # y and u now hold the optimum
PETSc.Sys.Print(result)
if sys.argv[-1].endswith(".png"):
    fc.plot(result, sys.argv[-1])

# %%
# ## The answer
#
# The target is an eigenfunction, so the optimum is known: $u=2\pi^2w/(1+4\beta\pi^4)$ and
# $J=\beta\pi^4/(2+8\beta\pi^4)=4.869\times10^{-5}$. This mesh comes within 0.3% of that.
