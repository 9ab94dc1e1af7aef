"""How well do twelve thermometers find a heat source? -Δy = u, with y = 0 on the edge.

    minimise  Σ (y(xᵢ) - dᵢ)²/2σ² + the negative log density of a Matérn prior on u.

The problem is linear, so the Laplace approximation is the posterior itself. Near the thermometers it is much narrower
than the prior, whose standard deviation is 2.

python uncertainty.py [refinements]   writes uncertainty.png, of rank 0's cells.
"""

import sys

import numpy as np
from firedrake import *
from firedrake.pyplot import tripcolor
from matplotlib.figure import Figure

import fem_control as fc

mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), int(sys.argv[1]) if sys.argv[1:] else 2)[-1]
V, x, rng = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), np.random.default_rng(0)
y, u, v = Function(V), Function(V), TestFunction(V)
F, bc = inner(grad(y), grad(v)) * dx - u * v * dx, DirichletBC(V, 0, "on_boundary")

points, sigma = rng.uniform((0.1, 0.1), (0.9, 0.6), (12, 2)), 1e-4
P = FunctionSpace(VertexOnlyMesh(mesh, points), "DG", 0)
u.interpolate(4 * sin(5 * x[0]) * sin(6 * x[1]))
solve(F == 0, y, bc)
truth, data = u.copy(deepcopy=True), Function(P).interpolate(y + sqrt(2) * sigma * sin(1e5 * x[0]))

misfit = (interpolate(y, P) - data) ** 2 / (2 * sigma**2) * dx(P.mesh())
prior = fc.MaternPrior(u, variance=4, length=0.4)
solver = fc.ControlSolver(prior.added_to(fc.ControlProblem(misfit, F, state=y, control=u, bcs=bc)), verbose=False)
solver.solve()
posterior = solver.posterior(prior, rank=12)
deviation = Function(V).interpolate(sqrt(posterior.variance[0]))
covered = assemble(conditional(abs(u - truth) < 2 * deviation, 1, 0) * dx)
PETSc.Sys.Print(f"{posterior}\nThe truth is within two deviations on {100 * covered:.0f} percent of the plate.")

panels = {"truth": truth, "mean": u, "a sample": posterior.sample(rng)[0], "standard deviation": deviation}
figure = Figure(figsize=(15, 3.3), layout="constrained")
for axes, (title, field) in zip(figure.subplots(1, 4), panels.items(), strict=True):
    colours = {"vmin": 0} if field is deviation else {"vmin": -5, "vmax": 5, "cmap": "RdBu_r"}
    figure.colorbar(tripcolor(field, axes=axes, **colours))
    axes.plot(*points.T, "k."), axes.set(title=title, aspect=1)
if COMM_WORLD.rank == 0:
    figure.savefig("uncertainty.png", dpi=120)
