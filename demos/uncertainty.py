r"""
# How sure is a recovered source?

Twelve thermometers observe a plate with an unknown heat source $u$. With a Gaussian prior of covariance $C$, the
optimum is the most likely source, and the inverse of the reduced Hessian is its covariance.

$$\min\ \sum_i\frac{\bigl(y(x_i)-d_i\bigr)^2}{2\sigma^2}+\frac12\langle u,C^{-1}u\rangle \quad\text{subject to}\quad
-\Delta y=u.$$

    mpiexec -n 2 python demos/uncertainty.py [REFINEMENTS]
"""
import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc

# %%
# ## The data
#
# The thermometers are all in the lower part of the plate.
mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), int(sys.argv[1]) if sys.argv[1:] else 2)[-1]
V, x, rng = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), np.random.default_rng(0)
y, u, v = Function(V), Function(V), TestFunction(V)
F, bc = inner(grad(y), grad(v)) * dx - u * v * dx, DirichletBC(V, 0, "on_boundary")

points, sigma = rng.uniform((0.1, 0.1), (0.9, 0.6), (12, 2)), 1e-4
P = FunctionSpace(VertexOnlyMesh(mesh, points), "DG", 0)
u.interpolate(4 * sin(5 * x[0]) * sin(6 * x[1]))
solve(F == 0, y, bc)
truth, data = u.copy(deepcopy=True), Function(P).interpolate(y + sqrt(2) * sigma * sin(1e5 * x[0]))

# %%
# ## The posterior
#
# A Matérn prior is given by its variance and its correlation length. Twelve data inform twelve directions, so that rank
# is enough. The problem is linear, so the Laplace approximation is the posterior itself.
misfit = (interpolate(y, P) - data) ** 2 / (2 * sigma**2) * dx(P.mesh())
prior = fc.MaternPrior(u, variance=4, length=0.4)
solver = fc.ControlSolver(prior.added_to(fc.ControlProblem(misfit, F, state=y, control=u, bcs=bc)), verbose=False)
solver.solve()
posterior = solver.posterior(prior, rank=12)
deviation = Function(V).interpolate(sqrt(posterior.variance[0]))
covered = assemble(conditional(abs(u - truth) < 2 * deviation, 1, 0) * dx)
PETSc.Sys.Print(f"{posterior}\nThe truth is within two deviations on {100 * covered:.0f} percent of the plate.")

# %%
# ## The answer
#
# Near the thermometers the mean follows the truth, and the standard deviation is far below the prior's, which is 2.
# Away from them the prior returns.
panels = {"truth": truth, "mean": u, "a sample": posterior.sample(rng)[0], "standard deviation": deviation}
pixels = PointEvaluator(mesh, np.mgrid[0:1:129j, 0:1:129j].T.reshape(-1, 2))
figure = Figure(figsize=(15, 3.3), layout="constrained")
for axes, (title, field) in zip(figure.subplots(1, 4), panels.items(), strict=True):
    colours = {"vmin": 0} if field is deviation else {"vmin": -5, "vmax": 5, "cmap": "RdBu_r"}
    image = pixels.evaluate(field).reshape(129, 129)
    figure.colorbar(axes.imshow(image, origin="lower", extent=(0, 1, 0, 1), **colours))
    axes.plot(*points.T, "k."), axes.set(title=title, aspect=1)
if COMM_WORLD.rank == 0:
    figure.savefig("uncertainty.png", dpi=120)
