r"""
# The initial state of Burgers' equation

Twenty noisy sensors are read at four times $t_k$. What was the state $m$ at the start? This is the variational data
assimilation of weather forecasts, in small.

$$\min\ \sum_{i,k}\frac{\bigl(y(x_i,t_k)-d_{ik}\bigr)^2}{2\sigma^2}+\frac12\|\partial_xm\|^2 \quad\text{subject to}\quad
\partial_ty+y\,\partial_xy=\nu\,\partial_x^2y,\quad y(0)=m.$$

    mpiexec -n 2 python demos/burgers.py [REFINEMENTS]
"""
import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

# %%
# ## The equation
#
# The control appears nowhere in it. It will enter as the initial state.
refinements = int(sys.argv[1]) if sys.argv[1:] else 2
mesh, t, dt = UnitIntervalMesh(50 << refinements), Constant(0.0), 0.025 / 2**refinements
V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, m, v = Function(V), Function(V), TestFunction(V)

F = (fc.Dt(y) * v + y * y.dx(0) * v + 0.01 * y.dx(0) * v.dx(0)) * dx
problem = fc.ControlProblem(0, F, state=y, control=m, bcs=DirichletBC(V, 0, "on_boundary"))  # no running cost

# %%
# ## The data
#
# They come from a simulation, in which a front forms. Each time of measurement has a misfit of its own.
truth = Function(V).interpolate(sin(2 * pi * x) * sin(pi * x) + 0.5 * sin(pi * x))
m.assign(truth)
simulated = fc.simulate(fc.Horizon(problem, t, dt, 0.4, static=m, initial=m))
sensors = VertexOnlyMesh(mesh, np.linspace(0.025, 0.975, 20)[:, None])
P, sigma, misfits = FunctionSpace(sensors, "DG", 0), 0.01, {}
for time in (0.1, 0.2, 0.3, 0.4):
    data = assemble(interpolate(simulated.at(time).state, P))
    data.dat.data[:] += np.random.default_rng([round(10 * time), mesh.comm.rank]).normal(0, sigma, data.dat.data.shape)
    misfits[time] = (interpolate(y, P) - data) ** 2 / (2 * sigma**2) * dx(sensors)

# %%
# ## The solve
#
# `static` gives the control one value for the whole horizon, and `initial` makes it the first state. The prior is added
# once, as a `final` cost.
t.assign(0), m.assign(0)
prior = 0.5 * m.dx(0) ** 2 * dx
result = fc.solve(fc.Horizon(problem, t, dt, 0.4, at=misfits, final=prior, static=m, initial=m))
PETSc.Sys.Print(f"{result}\nthe initial state is off by {errornorm(truth, m) / norm(truth):.4f}")

# %%
# ## The answer
#
# The initial state comes back to within a few percent. The error is largest at the ends, where the boundary condition
# wipes it out before the first reading.
points = np.linspace(0, 1, 401)
along = PointEvaluator(mesh, points[:, None]).evaluate
figure = Figure(figsize=(8, 3.3), layout="constrained")
for axes, time in zip(figure.subplots(1, 2, sharey=True), (0.0, 0.4), strict=True):
    axes.plot(points, along(simulated.at(time).state), color="0.7", linewidth=4, label="true")
    axes.plot(points, along(result.at(time).state), label="recovered")
    axes.set(title=f"t = {time:g}", xlabel="x")
axes.legend()
if mesh.comm.rank == 0:
    figure.savefig("burgers.png", dpi=90)
