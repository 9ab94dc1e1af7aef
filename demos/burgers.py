"""Recover the initial state m of Burgers' equation, y' + y ∂y/∂x = ν ∂²y/∂x², from noisy sensors at later times.

    minimise  Σ ½ (y(xᵢ, tₖ) - dᵢₖ)²/σ² + α/2 ‖∂m/∂x‖²   with   y(0) = m.

python burgers.py [refinements]   writes burgers.png.
"""

import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

refinements = int(sys.argv[1]) if sys.argv[1:] else 2
mesh, t, dt = UnitIntervalMesh(50 << refinements), Constant(0.0), 0.025 / 2**refinements
V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, m, v = Function(V), Function(V), TestFunction(V)

F = (fc.Dt(y) * v + y * y.dx(0) * v + 0.01 * y.dx(0) * v.dx(0)) * dx
problem = fc.ControlProblem(0, F, state=y, control=m, bcs=DirichletBC(V, 0, "on_boundary"))  # no running cost

# The measurements come from a simulation, in which a front forms.
truth = Function(V).interpolate(sin(2 * pi * x) * sin(pi * x) + 0.5 * sin(pi * x))
m.assign(truth)
simulated = fc.simulate(fc.Horizon(problem, t, dt, 0.4, static=m, initial=m))
sensors = VertexOnlyMesh(mesh, np.linspace(0.025, 0.975, 20)[:, None])
P, sigma, misfits = FunctionSpace(sensors, "DG", 0), 0.01, {}
for time in (0.1, 0.2, 0.3, 0.4):
    data = assemble(interpolate(simulated.at(time).state, P))
    data.dat.data[:] += np.random.default_rng([round(10 * time), mesh.comm.rank]).normal(0, sigma, data.dat.data.shape)
    misfits[time] = (interpolate(y, P) - data) ** 2 / (2 * sigma**2) * dx(sensors)

t.assign(0), m.assign(0)
prior = 0.5 * m.dx(0) ** 2 * dx
result = fc.solve(fc.Horizon(problem, t, dt, 0.4, at=misfits, final=prior, static=m, initial=m))
PETSc.Sys.Print(f"{result}\nthe initial state is off by {errornorm(truth, m) / norm(truth):.4f}")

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
