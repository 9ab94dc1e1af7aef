r"""
# The stiffest cantilever

A steel plate of 2 m by 1 m is clamped on the left and loaded on the right. Only 40% of the material may stay. The
control is a density $\rho$, and the objective the work of the load $t$ on the displacement $d$.

$$\min\ \int_\Gamma t\cdot d \quad\text{subject to}\quad \nabla\cdot\bigl(E_0\tilde\rho^3\sigma(d)\bigr)=0,\quad
-r^2\Delta\tilde\rho+\tilde\rho=\rho,\quad 0\le\rho\le1,\quad \int\rho\le0.4\,|\Omega|.$$

The filter sets the thinnest member, and the third power makes grey material a waste.

    mpiexec -n 2 python demos/cantilever.py [REFINEMENTS]
"""
import sys

from firedrake import *

import fem_control as fc
from fem_control.equations import helmholtz_filter

# %%
# ## The fields
#
# The filtered density obeys an equation, so it is a part of the state. The first guess is the uniform plate.
mesh = fc.mesh_hierarchy(RectangleMesh(40, 20, 2, 1, quadrilateral=True), int(sys.argv[1]) if sys.argv[1:] else 1)[-1]
Z = VectorFunctionSpace(mesh, "CG", 1, name="displacement") * FunctionSpace(mesh, "CG", 1, name="filtered density")
x, y = SpatialCoordinate(mesh)
z, rho = Function(Z), Function(FunctionSpace(mesh, "DG", 0), name="density").assign(0.4)
(d, filtered), (w, s) = split(z), TestFunctions(Z)

# %%
# ## The problem
#
# The stress is plane. The units are SI, and nothing is scaled.
E, nu, strain = 2e11 * (1e-4 + filtered**3), 0.3, sym(grad(d))
stress = E / (1 - nu**2) * ((1 - nu) * strain + nu * tr(strain) * Identity(2))
traction = as_vector([0, conditional(abs(y - 0.5) < 0.05, -1e7, 0)])

F = inner(stress, grad(w)) * dx(degree=3) - dot(traction, w) * ds(2) + helmholtz_filter(filtered, rho, s, 0.025)
problem = fc.ControlProblem(
    dot(traction, d) * ds(2),
    F,
    state=z,
    control=rho,
    bcs=DirichletBC(Z.sub(0), 0, 1),
    bounds=(0, 1),
    inequalities=(rho - 0.4) * dx,
)

# %%
# ## The solve
#
# A control that multiplies the state leads `"auto"` to [the feasible path](../docs/methods.md#the-feasible-path).
uniform = fc.simulate(problem, verbose=False).objective
result = fc.solve(problem)
PETSc.Sys.Print(f"{result}\nstiffer than the uniform plate by {uniform / result.objective:.2f}")
fc.plot(result, "cantilever.png")

# %%
# ## The answer
#
# The plate becomes a truss. A design has many local minima, and another mesh or another guess may lead to another truss
# that is about as stiff.
