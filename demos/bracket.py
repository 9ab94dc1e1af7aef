r"""
# A bracket for uncertain loads

A steel bracket is fixed to the wall on its left, and 30% of its square may be material. The load $t_k$ on its tip
mostly pulls down. Now and then it pulls down and outwards, or outwards and harder. With the compliances
$J_k=\int_\Gamma t_k\cdot d_k$ and the probabilities $p_k$, the two designs are

$$\min_\rho\ \sum_kp_kJ_k \qquad\text{and}\qquad \min_\rho\ \max_kJ_k.$$

    mpiexec -n 2 python demos/bracket.py [REFINEMENTS]
"""

import sys

import numpy as np
from firedrake import *
from matplotlib.figure import Figure

import fem_control as fc
from fem_control.equations import helmholtz_filter

# %%
# ## One load
#
# This is [the cantilever's problem](cantilever.py), with the load as a `Constant`.
cells = 16 * 2 ** (int(sys.argv[1]) if sys.argv[1:] else 1)
mesh = UnitSquareMesh(cells, cells, quadrilateral=True)
Z = VectorFunctionSpace(mesh, "CG", 1, name="displacement") * FunctionSpace(mesh, "CG", 1, name="filtered density")
z, rho = Function(Z), Function(FunctionSpace(mesh, "DG", 0), name="density")
(d, filtered), (w, s) = split(z), TestFunctions(Z)

E, nu, strain = 2e11 * (1e-4 + filtered**3), 0.3, sym(grad(d))
stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * tr(strain) * Identity(2))
load = Constant((0.0, -1e7))
traction = conditional(SpatialCoordinate(mesh)[1] > 0.875, 1, 0) * load
F = inner(stress, grad(w)) * dx(degree=3) - dot(traction, w) * ds(2)
F += helmholtz_filter(filtered, rho, s, Constant(0.6 / cells))
problem = fc.ControlProblem(
    dot(traction, d) * ds(2),
    F,
    state=z,
    control=rho,
    bcs=DirichletBC(Z.sub(0), 0, 1),
    bounds=(0, 1),
    inequalities=(rho - 0.3) * dx,
)

# %%
# ## Two designs
#
# The volume and the filter hold only the shared density, so each is imposed once. All loads have one stiffness matrix.
loads = {load: [(0, -1e7), (1e7, -1e7), (4e7, 0)]}
probabilities = [0.94, 0.05, 0.01]
designs = {}
for name, risk in (("mean", None), ("worst", "worst")):
    rho.assign(0.3)
    study = fc.Scenarios(problem, loads, weights=probabilities, risk=risk)
    result = designs[name] = fc.ControlSolver(study, verbose=False).solve(rough=1e-3)
    mean = np.dot(probabilities, result.objectives)
    PETSc.Sys.Print(f"for the {name}: mean {mean:.4g} J, worst {max(result.objectives):.4g} J, tail {result.tail}")

# %%
# ## The answer
#
# The design for the mean spends little on the rare load, which then does the most work. The other gives up some of its
# mean to be as stiff as it can for all the loads in its tail.
pixels = PointEvaluator(mesh, np.mgrid[0:1:161j, 0:1:161j].T.reshape(-1, 2))
figure = Figure(figsize=(12, 3.6), layout="constrained")
*panels, bars = figure.subplots(1, 3)
for axes, shift, (name, result) in zip(panels, (-0.2, 0.2), designs.items(), strict=True):
    density = pixels.evaluate(result.state.sub(1)).reshape(161, 161)
    axes.imshow(density, origin="lower", extent=(0, 1, 0, 1), cmap="Greys", vmin=0, vmax=1)
    axes.set(title=f"for the {name}")
    bars.bar(np.arange(3) + shift, result.objectives, 0.4, label=f"for the {name}")
bars.set(title="compliance, in J", xticks=range(3), xticklabels=["down", "aslant", "outwards"])
bars.legend()
if COMM_WORLD.rank == 0:
    figure.savefig("bracket.png", dpi=120)
