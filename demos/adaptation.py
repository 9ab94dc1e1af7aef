r"""
# An adapted mesh for a corner

We heat an L-shaped plate to a uniform temperature, while its edge stays cold.

$$\min\ \frac12\|y-1\|^2+\frac\beta2\|u\|^2 \quad\text{subject to}\quad
-\Delta y=u,\quad y=0\text{ on }\partial\Omega.$$

The state and the multiplier grow like $r^{2/3}$ from the inner corner. So with quadratic elements on uniform meshes
of $N$ unknowns, the error in the optimal value falls only like $N^{-2/3}$.

    mpiexec -n 2 python demos/adaptation.py [DIGITS]
"""
import sys

import numpy as np
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

import fem_control as fc


# %%
# ## The problem
#
# It is a function of the mesh, as it will be built on each.
def heating(mesh):
    V = FunctionSpace(mesh, "CG", 2)
    y, u, v = Function(V), Function(V), TestFunction(V)
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    J = (y - 1) ** 2 / 2 * dx + Constant(1e-2) / 2 * u**2 * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))


# %%
# ## The cycles
#
# From six triangles, `fc.adapt` solves, estimates the error of the optimal value cell by cell, and refines, until the
# estimate is small enough.
corners = [(0.0, 0.0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
mesh = Mesh(plex_from_cell_list(2, [(0, k, k + 1) for k in range(1, 7)], corners, COMM_WORLD))
result = fc.adapt(heating, mesh, rtol=10 ** -float(sys.argv[1] if sys.argv[1:] else 6))
PETSc.Sys.Print(f"optimal value {result.objective + result.estimate.objective:.8f}")

# %%
# ## The answer
#
# The cells crowd at the corner, and the error falls like $N^{-2}$, as it would with no corner.
x, means = result.mesh.coordinates, assemble(interpolate(result.controls[0], FunctionSpace(result.mesh, "DG", 0)))
mine = x.dat.data_ro_with_halos[x.cell_node_map().values], means.dat.data_ro_with_halos[means.cell_node_map().values]
triangles, shades = (np.concatenate(COMM_WORLD.allgather(each)) for each in mine)

figure = Figure(figsize=(13, 4), layout="constrained")
cells, control, errors = figure.subplots(1, 3)
cells.add_collection(PolyCollection(triangles, facecolors="none", edgecolors="black", linewidths=0.2))
figure.colorbar(control.add_collection(PolyCollection(triangles, array=shades.ravel(), edgecolors="face")))
for axes, title in ((cells, "the last mesh"), (control, "control")):
    axes.set(title=title, aspect=1, xlim=(-1, 1), ylim=(-1, 1))
unknowns, estimates = zip(*((cycle["unknowns"], abs(cycle["estimate"])) for cycle in result.cycles), strict=True)
errors.loglog(unknowns, estimates, "o-", label="estimated error")
errors.loglog(unknowns[-5:], [estimates[-1] / 2 * (unknowns[-1] / n) ** 2 for n in unknowns[-5:]], ":", label="N⁻²")
errors.set(xlabel="unknowns, N"), errors.legend()
if COMM_WORLD.rank == 0:
    figure.savefig("adaptation.png", dpi=120)
