r"""
# The best periodic forcing of a flow

The flow into a channel swings from side to side, and sends waves downstream. Blowing and suction $u$ through the walls
should calm them before they reach the second half, $D$. What matters is the cycle that the flow settles into, so there
is no initial state.

$$\min\ \frac12\int_0^T\|v-v_0\|_D^2+\beta\|u\|_\Gamma^2\,dt \quad\text{subject to Navier and Stokes},\quad
v=(0,u)\text{ on }\Gamma,\quad v(T)=v(0).$$

    mpiexec -n 2 python demos/periodic_flow.py [REFINEMENTS]
"""
import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

# %%
# ## One instant
#
# The control is a Dirichlet value, so only its values on the walls are unknowns. The outflow is free.
refinements = int(sys.argv[1]) if sys.argv[1:] else 1
cells, steps, period = 4 << refinements, 12 << refinements, 2.0
mesh, t = RectangleMesh(3 * cells, cells, 3, 1), Constant(0.0)
Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
z, u = Function(Z), Function(FunctionSpace(mesh, "CG", 2), name="blowing")
(v, p), (w, q), (x, y) = split(z), TestFunctions(Z), SpatialCoordinate(mesh)
nu, beta, dq = Constant(0.01), Constant(1e-2), dx(degree=5)
parabola = as_vector([4 * y * (1 - y), 0])
inflow = 4 * y * (1 - y) * as_vector([1, sin(2 * pi * t / period)])

F = (inner(fc.Dt(v) + grad(v) * v, w) + nu * inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dq
J = conditional(x > 1.5, 1, 0) * inner(v - parabola, v - parabola) / 2 * dq + beta / 2 * u**2 * ds((3, 4))
bcs = [DirichletBC(Z.sub(0), as_vector([0, u]), (3, 4)), DirichletBC(Z.sub(0), inflow, 1)]
problem = fc.ControlProblem(J, F, state=z, control=u, bcs=bcs)

# %%
# ## One period
#
# With `periodic=True` the state's value is only a guess. `simulate` finds the cycle without control, and `solve` the
# best one.
z.sub(0).interpolate(parabola)
cycle = fc.Horizon(problem, t, period / steps, period, periodic=True)
free = fc.simulate(cycle)
result = fc.solve(cycle)
PETSc.Sys.Print(f"{result}\nthe control leaves a share of {result.objective / free.objective:.4f}")

# %%
# ## The answer
#
# The best forcing is a wave that travels along the walls. It meets the disturbance near the inlet, and little of that
# reaches the second half.
X, Y = np.meshgrid(np.linspace(0, 3, 121), np.linspace(0, 1, 41))
inside = PointEvaluator(mesh, np.column_stack([X.ravel(), Y.ravel()])).evaluate
on_the_wall = PointEvaluator(mesh, np.column_stack([X[0], Y[0]])).evaluate
figure = Figure(figsize=(9, 3.8), layout="constrained")
panels = figure.subplot_mosaic([["free", "wall"], ["best", "wall"]], width_ratios=(3, 2))
for name, title, flow in (("free", "no control", free), ("best", "the best forcing", result)):
    along, across = inside(flow.state.sub(0)).T.reshape(2, *X.shape)
    image = panels[name].pcolormesh(X, Y, across, cmap="RdBu_r", vmin=-0.25, vmax=0.25, shading="gouraud")
    panels[name].streamplot(X, Y, along, across, color="0.3", linewidth=0.5, density=(0.8, 0.5), arrowsize=0.5)
    panels[name].axvline(1.5, color="black", linestyle=":")
    panels[name].set(title=f"{title}: J = {flow.objective:.2g}", aspect="equal", xlim=(0, 3), ylim=(0, 1), yticks=[])
blowing = [on_the_wall(result.at(time).controls[0]) for time in result.times]
panels["wall"].pcolormesh(X[0], result.times, blowing, cmap="RdBu_r", vmin=-0.25, vmax=0.25, shading="gouraud")
panels["wall"].set(title="u on the lower wall", xlabel="x", ylabel="t")
figure.colorbar(image, ax=panels["wall"], label="velocity across the channel", extend="both")
if mesh.comm.rank == 0:
    figure.savefig("periodic_flow.png", dpi=90)
