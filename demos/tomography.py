r"""
# Impedance tomography

Sixteen patterns of current $g_k$ are sent through the rim of a disc, and 32 electrodes read the voltage. The unknown is
the logarithm $m$ of the conductivity. Every experiment has its own voltage $y_k$, and all have the same $m$.

$$\min\ \sum_k\sum_i\frac{\bigl(y_k(x_i)-d_{ki}\bigr)^2}{2\sigma^2}+\frac12\langle m,C^{-1}m\rangle
\quad\text{subject to}\quad \nabla\cdot(e^m\nabla y_k)=0,\quad e^m\partial_ny_k=g_k.$$

    mpiexec -n 2 python demos/tomography.py [REFINEMENTS]
"""

import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

# %%
# ## One experiment
#
# The problem is written once, for one current and its readings. A voltage is known only up to a constant.
mesh = UnitDiskMesh(3 + (int(sys.argv[1]) if sys.argv[1:] else 0))
V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
y, m, v = Function(V, name="voltage"), Function(V, name="m"), TestFunction(V)
waves, phase = Constant(1.0), Constant(0.0)
current = waves * cos(waves * atan2(x[1], x[0]) + phase)
F = exp(m) * inner(grad(y), grad(v)) * dx(degree=2) - current * v * ds(degree=4)

angles = 2 * np.pi * np.arange(32) / 32
electrodes = 0.99 * np.column_stack([np.cos(angles), np.sin(angles)])
P = FunctionSpace(VertexOnlyMesh(mesh, electrodes), "DG", 0)
readings, sigma = Function(P), 2e-3
misfit = (interpolate(y, P) - readings) ** 2 / (2 * sigma**2) * dx(P.mesh())
nullspace = VectorSpaceBasis(constant=True, comm=mesh.comm)
problem = fc.ControlProblem(misfit, F, state=y, control=m, nullspace=nullspace)

# %%
# ## The data
#
# A dictionary says what differs between the experiments. Simulating them for a known conductivity gives the readings.
patterns = {waves: np.repeat(np.arange(1, 9), 2), phase: np.tile([0, np.pi / 2], 8)}
m.interpolate(exp(-15 * ((x[0] + 0.4) ** 2 + (x[1] - 0.3) ** 2)) - exp(-20 * ((x[0] - 0.45) ** 2 + (x[1] + 0.25) ** 2)))
truth = m.copy(deepcopy=True)
simulated = fc.simulate(fc.Scenarios(problem, patterns), verbose=False)
noise = RandomGenerator(PCG64(seed=0))
data = [Function(P).interpolate(each.state) + noise.normal(P, 0, sigma) for each in simulated.scenarios]

# %%
# ## The study
#
# The prior counts once. The sixteen experiments have one operator, and so share one factorisation.
m.assign(0)
prior = fc.MaternPrior(m, variance=0.25, length=0.5)
solver = fc.ControlSolver(fc.Scenarios(problem, patterns | {readings: data}, once=prior))
result = solver.solve()
posterior = solver.posterior(prior, rank=120, gauss_newton=True)
deviation = Function(V).interpolate(sqrt(posterior.variance[0]))
covered = assemble(conditional(abs(m - truth) < 2 * deviation, 1, 0) * dx) / np.pi
PETSc.Sys.Print(
    f"{result}\n{posterior}\nThe truth is within two deviations on {100 * covered:.0f} percent of the disc."
)

# %%
# ## The answer
#
# Both inclusions are found. The readings say much about the rim, and little about the centre.
panels = {"truth": truth, "mean": m, "standard deviation": deviation}
pixels = PointEvaluator(
    mesh, np.mgrid[-1:1:161j, -1:1:161j].T.reshape(-1, 2), tolerance=1e-3, missing_points_behaviour="ignore"
)
figure = Figure(figsize=(12, 3.4), layout="constrained")
for axes, (title, field) in zip(figure.subplots(1, 3), panels.items(), strict=True):
    colours = {"vmin": 0} if field is deviation else {"vmin": -1, "vmax": 1, "cmap": "RdBu_r"}
    image = pixels.evaluate(field).reshape(161, 161)
    figure.colorbar(axes.imshow(image, origin="lower", extent=(-1, 1, -1, 1), **colours))
    axes.plot(*electrodes.T, "k.")
    axes.set(title=title, aspect=1)
if COMM_WORLD.rank == 0:
    figure.savefig("tomography.png", dpi=120)
