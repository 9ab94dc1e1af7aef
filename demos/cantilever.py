"""The stiffest steel cantilever of 2 m × 1 m that uses 40% of the material, in plane stress and SI units.

    minimise  ∫ t·d ds   with   -div(E(ρ̃) σ(d)) = 0,  -r²Δρ̃ + ρ̃ = ρ,  0 ≤ ρ ≤ 1  and  ∫ρ ≤ 0.4 |Ω|.

The filter sets the thinnest member, and E = E₀ ρ̃³ makes grey material a waste.

python cantilever.py [refinements]   writes cantilever.png.
"""

import sys

from firedrake import *

import fem_control as fc
from fem_control.equations import helmholtz_filter

mesh = fc.mesh_hierarchy(RectangleMesh(40, 20, 2, 1, quadrilateral=True), int(sys.argv[1]) if sys.argv[1:] else 1)[-1]
Z, (x, y) = VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
z, rho = Function(Z), Function(FunctionSpace(mesh, "DG", 0), name="density").assign(0.4)
(d, filtered), (w, s) = split(z), TestFunctions(Z)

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
uniform = fc.simulate(problem, verbose=False).objective
result = fc.solve(problem)
PETSc.Sys.Print(f"{result}\nstiffer than the uniform plate by {uniform / result.objective:.2f}")
fc.plot(result, "cantilever.png")
