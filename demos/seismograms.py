r"""
# A wave speed from seismograms

A charge goes off in a square kilometre of rock, and three receivers record the wave. They are read at times $t_k$ of
their own, which fall between the time steps. How fast is sound in the rock, and how sure is that?

$$\min_c\ \sum_{i,k}\frac{\bigl(y(x_i,t_k)-d_{ik}\bigr)^2}{2\sigma^2} \quad\text{subject to}\quad
\partial_t^2y=c^2\Delta y+f,\qquad \partial_ty+c\,\partial_ny=0\ \text{on the boundary}.$$

    mpiexec -n 2 python demos/seismograms.py [REFINEMENTS]
"""

import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

# %%
# ## The equation
#
# Lengths are in kilometres and times in seconds. The source is Ricker's wavelet of 6 Hz, and the boundary lets the wave
# out. With `Dt(y, 2)` the scheme is the midpoint rule, which does not damp.
refinements = int(sys.argv[1]) if sys.argv[1:] else 1
mesh, t, dt = UnitSquareMesh(12 << refinements, 12 << refinements), Constant(0.0), 0.01 / 2**refinements
V, x = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
y, v, c = Function(V), TestFunction(V), Function(FunctionSpace(mesh, "R", 0))

charge = Function(V).interpolate(1e4 * exp(-((x[0] - 0.2) ** 2 + (x[1] - 0.3) ** 2) / 0.07**2))
phase = (6 * pi * (t - 0.17)) ** 2
F = (fc.Dt(y, 2) * v + c**2 * inner(grad(y), grad(v)) - (1 - 2 * phase) * exp(-phase) * charge * v) * dx
F += c * fc.Dt(y) * v * ds
problem = fc.ControlProblem(0, F, state=y, control=c)

# %%
# ## The seismograms
#
# They come from a simulation with 2 km/s, sampled every 17 ms, with noise. `at` takes any time, in a result and in a
# horizon.
true_speed, sigma, times = 2.0, 0.1, np.arange(0.2, 0.7, 0.017)
c.assign(true_speed)
simulated = fc.simulate(fc.Horizon(problem, t, dt, 0.7, static=c))

receivers = np.array([[0.3, 0.75], [0.8, 0.4], [0.8, 0.8]])
P = FunctionSpace(VertexOnlyMesh(mesh, receivers), "DG", 0)
listed = FunctionSpace(P.mesh().input_ordering, "DG", 0)  # rank 0 has the receivers, in their order
recorded = PointEvaluator(mesh, receivers).evaluate
readings = np.array([recorded(simulated.at(time).state) for time in times])
readings += np.random.default_rng(1).normal(0, sigma, readings.shape)

misfits = {}
for time, values in zip(times, readings, strict=True):
    data = Function(listed)
    data.dat.data[:] = values[: len(data.dat.data)]
    misfits[time] = (interpolate(y, P) - assemble(interpolate(data, P))) ** 2 / (2 * sigma**2) * dx(P.mesh())

# %%
# ## The fit, and its error bar
#
# The misfit is minus the logarithm of the likelihood. So its curvature gives the variance. One number needs no prior.
t.assign(0), y.assign(0), c.assign(1.7)
solver = fc.ControlSolver(fc.Horizon(problem, t, dt, 0.7, at=misfits, static=c))
result = solver.solve()
speed, deviation = float(c), np.sqrt(solver.posterior().covariance_matrix[0, 0])
PETSc.Sys.Print(f"the speed is {speed:.4f} ± {deviation:.4f} km/s")

# %%
# ## The answer
#
# The fitted seismograms pass through the noise, and the true speed is within the bell.
figure = Figure(figsize=(10, 3.3), layout="constrained")
wave, traces, bell = figure.subplots(1, 3, width_ratios=[3, 4, 2.6])

grid = np.stack(np.meshgrid(*[np.linspace(0, 1, 81)] * 2), axis=-1)
snapshot = PointEvaluator(mesh, grid.reshape(-1, 2)).evaluate(result.at(0.45).state).reshape(81, 81)
top = abs(snapshot).max()
wave.imshow(snapshot, origin="lower", extent=(0, 1, 0, 1), cmap="RdBu_r", vmin=-top, vmax=top, interpolation="bilinear")
wave.plot(0.2, 0.3, "k*", markersize=10)
wave.set(title="the wave at 0.45 s", xlabel="km")

fitted = np.array([recorded(result.at(time).state) for time in result.times])
for i, place in enumerate(receivers):
    wave.plot(*place, "v", color=f"C{i}", markeredgecolor="black")
    traces.plot(result.times, fitted[:, i] + 2 * i, color=f"C{i}")
    traces.plot(times, readings[:, i] + 2 * i, "k.", markersize=3)
traces.set(title="readings, and the fit", xlabel="s", xlim=(0.15, 0.7), yticks=[])

speeds = speed + deviation * np.linspace(-4, 4, 101)
bell.fill_between(speeds, np.exp(-(((speeds - speed) / deviation) ** 2) / 2), alpha=0.5)
bell.axvline(true_speed, color="black", linestyle="--", label="true")
bell.set(title=f"c = {speed:.3f} ± {deviation:.3f}", xlabel="km/s", yticks=[], ylim=(0, 1.1))
bell.legend()
if mesh.comm.rank == 0:
    figure.savefig("seismograms.png", dpi=90)
