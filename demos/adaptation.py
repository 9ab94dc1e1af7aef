"""Heat an L-shaped plate to a uniform temperature: -Δy = u, with y = 0 on the edge.

    minimise  ½‖y - 1‖² + β/2 ‖u‖².

State and multiplier grow like r^(2/3) from the inner corner. So with P2 on uniform meshes of N unknowns the error in
the optimal value falls like N^(-2/3), and on adapted ones like N⁻².

python adaptation.py [digits]   writes adaptation.png, of rank 0's cells.
"""

import sys

from firedrake import *
from firedrake.mesh import plex_from_cell_list
from firedrake.pyplot import tripcolor, triplot
from matplotlib.figure import Figure

import fem_control as fc


def heating(mesh):
    V = FunctionSpace(mesh, "CG", 2)
    y, u, v = Function(V), Function(V), TestFunction(V)
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    J = (y - 1) ** 2 / 2 * dx + Constant(1e-2) / 2 * u**2 * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))


corners = [(0.0, 0.0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
mesh = Mesh(plex_from_cell_list(2, [(0, k, k + 1) for k in range(1, 7)], corners, COMM_WORLD))
result = fc.adapt(heating, mesh, rtol=10 ** -float(sys.argv[1] if sys.argv[1:] else 6))
PETSc.Sys.Print(f"optimal value {result.objective + result.estimate.objective:.8f}")

figure = Figure(figsize=(13, 4), layout="constrained")
cells, control, errors = figure.subplots(1, 3)
triplot(result.mesh, axes=cells, interior_kw={"linewidths": 0.2})
figure.colorbar(tripcolor(result.controls[0], axes=control))
cells.set(title="the last mesh", aspect=1), control.set(title="control", aspect=1)
unknowns, estimates = zip(*((cycle["unknowns"], abs(cycle["estimate"])) for cycle in result.cycles), strict=True)
errors.loglog(unknowns, estimates, "o-", label="estimated error")
errors.loglog(unknowns[-5:], [estimates[-1] / 2 * (unknowns[-1] / n) ** 2 for n in unknowns[-5:]], ":", label="N⁻²")
errors.set(xlabel="unknowns, N"), errors.legend()
if COMM_WORLD.rank == 0:
    figure.savefig("adaptation.png", dpi=120)
