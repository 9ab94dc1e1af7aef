r"""
# Waveform inversion

Eight sources send waves through a square, and 48 receivers near its edge hear them. The unknown $m$ sets the speed of
sound, $c=e^{m}$. For each source $f$ and each frequency $\omega$ the pressure $p$ obeys Helmholtz's equation.

$$\min\ \sum_{f,\omega}\sum_i\tfrac12|p(x_i)-d_i|^2+\frac\beta2\int|\nabla m|^2+m^2 \quad\text{subject to}\quad
-\Delta p-\frac{\omega^2}{c^2}p=f,\quad \partial_np=i\omega p.$$

    mpiexec -n 2 python demos/helmholtz.py [REFINEMENTS]
"""

import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

# %%
# ## One source at one frequency
#
# The state has two components, the real and the imaginary part. Multiplying by i turns them by a right angle.
cells = 20 * 2 ** (int(sys.argv[1]) if sys.argv[1:] else 1)
mesh = UnitSquareMesh(cells, cells)
x, V = SpatialCoordinate(mesh), VectorFunctionSpace(mesh, "CG", 1, dim=2)
p, q, m = Function(V, name="pressure"), TestFunction(V), Function(FunctionSpace(mesh, "CG", 1), name="m")
omega, centre = Constant(1.0), Constant((0.5, 0.5))
source = 300 * omega * exp(-400 * dot(x - centre, x - centre))
F = (inner(grad(p), grad(q)) - omega**2 * exp(-2 * m) * dot(p, q) - source * q[0]) * dx(degree=4)
F -= omega * dot(perp(p), q) * ds


def ring(count, radius):
    angles = 2 * np.pi * np.arange(count) / count
    return 0.5 + radius * np.column_stack([np.cos(angles), np.sin(angles)])


sources, receivers = ring(8, 0.42), ring(48, 0.46)
P = VectorFunctionSpace(VertexOnlyMesh(mesh, receivers), "DG", 0, dim=2)
heard = Function(P)
error = interpolate(p, P) - heard
problem = fc.ControlProblem(dot(error, error) / 2 * dx(P.mesh()), F, state=p, control=m)

# %%
# ## The data
#
# There is a scenario for each pair of a frequency and a source. The true medium has a slow body and a fast one.
frequencies = [5.0, 10.0, 18.0]
shots = {omega: np.repeat(frequencies, len(sources)), centre: np.tile(sources, (len(frequencies), 1))}
slow = exp(-(((x[0] - 0.4) ** 2 + (x[1] - 0.55) ** 2) ** 2) / 0.17**4)
fast = exp(-150 * ((x[0] - 0.68) ** 2 + (x[1] - 0.38) ** 2))
truth = m.interpolate(0.3 * fast - 0.3 * slow).copy(deepcopy=True)
simulated = fc.simulate(fc.Scenarios(problem, shots), verbose=False)
shots[heard] = [Function(P).interpolate(each.state) for each in simulated.scenarios]

# %%
# ## Rising frequencies
#
# At a high frequency a poor guess is wrong by whole wavelengths, and the misfit has many minima. So each study adds a
# frequency, and starts from the last. The sources of one frequency share a factorisation.
m.assign(0)
smoothness = Constant(0.05) / 2 * (inner(grad(m), grad(m)) + m**2) * dx
panels = {"truth": truth}
errors = []
for stage, frequency in enumerate(frequencies, 1):
    so_far = {key: values[: stage * len(sources)] for key, values in shots.items()}
    result = fc.ControlSolver(fc.Scenarios(problem, so_far, once=smoothness), verbose=False).solve(rough=1e-2)
    errors.append(errornorm(truth, m) / norm(truth))
    PETSc.Sys.Print(f"up to ω = {frequency:g}: {result.newton_iterations} steps, relative error {errors[-1]:.3f}")
    panels[f"up to ω = {frequency:g}"] = result.controls[0]

# %%
# ## The answer
#
# The longest waves find where the medium is slow. The shorter ones add its edges, and the small fast body.
pixels = PointEvaluator(mesh, np.mgrid[0:1:129j, 0:1:129j].T.reshape(-1, 2))
figure = Figure(figsize=(14, 3.4), layout="constrained")
for axes, (title, field) in zip(figure.subplots(1, 4), panels.items(), strict=True):
    speed = np.exp(pixels.evaluate(field).reshape(129, 129))
    image = axes.imshow(speed, origin="lower", extent=(0, 1, 0, 1), vmin=0.7, vmax=1.3, cmap="RdBu_r")
    axes.plot(*receivers.T, "k.", *sources.T, "y*")
    axes.set(title=title, aspect=1)
figure.colorbar(image, label="speed")
if COMM_WORLD.rank == 0:
    figure.savefig("helmholtz.png", dpi=120)
