r"""
# 1. A first optimum

A plate is cold at its edge, and we would like it warm, at 1 degree. We may heat or cool it anywhere, but that has a
price. With the temperature $y$ and the heating $u$, the problem is

$$\min_{y,u}\ J=\frac12\|y-1\|^2+\frac\beta2\|u\|^2 \quad\text{subject to}\quad
-\Delta y=u,\quad y=0\text{ on }\partial\Omega.$$

$y$ is the *state*, $u$ the *control* and $J$ the *objective*. The weight $\beta$ is the *regularisation*. This part
takes five minutes, once the library is [installed](../docs/installation.md). The first run of a script is the slow
one, as Firedrake compiles its forms.

    python tutorial/poisson.py
"""
from firedrake import *

import fem_control as fc

# %%
# ## The state equation
#
# Write it as for any nonlinear solve in Firedrake: a residual `F` in a `Function`, not in a `TrialFunction`. The
# control is one more `Function`. Both start at zero, which is the first guess. Their names will label the pictures.
mesh = UnitSquareMesh(64, 64)
V = FunctionSpace(mesh, "CG", 1)
y, u, v = Function(V, name="temperature"), Function(V, name="heating"), TestFunction(V)
F = inner(grad(y), grad(v))*dx - u*v*dx
cold_edge = DirichletBC(V, 0, "on_boundary")

# %%
# ## The objective
#
# It is a form with no test function. A `ControlProblem` joins the two, and says which function is which.
beta = Constant(1e-4)
J = (y - 1)**2/2*dx + beta/2*u**2*dx
problem = fc.ControlProblem(J, F, state=y, control=u, bcs=cold_edge)

# %%
# ## The solve
#
# You write no adjoint. At an optimum the Lagrangian $L=J+F(y,u;\lambda)$ is stationary in the state, the control and a
# multiplier $\lambda$. The library derives those three equations, and solves them together by Newton's method. It
# prints a row for each step.
#
# `PETSc.Sys.Print` is a `print` that speaks once under `mpiexec`.
result = fc.solve(problem)
PETSc.Sys.Print(result)

# %%
# `y` and `u` now hold the optimum, and `result.adjoint` holds $\lambda$. Differentiate $L$ by $u$ yourself, and you
# find $\beta u=\lambda$. So this number is a rounding error:
PETSc.Sys.Print(f"‖βu - λ‖ / ‖λ‖ = {norm(beta*u - result.adjoint)/norm(result.adjoint):.0e}")

# %%
# ## Looking at it
#
# `fc.plot` draws every field, and how the solve went. `fc.write_vtk` writes files for ParaView.
fc.plot(result, "poisson.png")
fc.write_vtk(result, "poisson")

# %%
# The heating is strongest next to the edge, where it has to work against the cold. A Fourier series gives $J=0.1413$,
# and this mesh is within 0.2% of that.
#
# **Try** $\beta=10^{-6}$. The plate comes nearer to its target, and the heating grows tenfold.
#
# Real heaters have limits, and real materials are not linear. [Part 2](heater.py) adds both.
