"""The diffuser of Borrvall and Petersson, "Topology optimization of fluids in Stokes flow", on 104 × 104 cells.

Half of a square is fluid, ρ = 1, and the rest a solid with a large drag α(ρ). Which shape takes a wide stream to a
narrow outlet with the least power?

    minimise  ½ ∫ α(ρ)|v|² + |∇v|²   with   α(ρ) v - Δv + ∇p = 0,  div v = 0,  0 ≤ ρ ≤ 1  and  ∫ρ ≤ ½.

python diffuser.py [refinements]   writes diffuser.png.
"""

import sys

from firedrake import *

import fem_control as fc


def diffuser(refinements):
    mesh = fc.mesh_hierarchy(UnitSquareMesh(13, 13), refinements)[-1]
    Z, (x, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    z, rho = Function(Z), Function(FunctionSpace(mesh, "DG", 0), name="fluid").assign(0.5)
    (v, p), (w, q) = split(z), TestFunctions(Z)

    alpha = 2.5e4 * (1 - 1.1 * rho / (rho + 0.1))
    F = (alpha * inner(v, w) + inner(grad(v), grad(w)) - p * div(w) - q * div(v) - 1e-9 * p * q) * dx(degree=4)
    J = (alpha * inner(v, v) + inner(grad(v), grad(v))) / 2 * dx(degree=4)

    speed = conditional(x < 0.5, 4 * y * (1 - y), 3 * max_value(1 - 36 * (y - 0.5) ** 2, 0))
    walls = DirichletBC(Z.sub(0), as_vector([speed, 0]), "on_boundary")
    return fc.ControlProblem(J, F, state=z, control=rho, bcs=walls, bounds=(0, 1), inequalities=(rho - 0.5) * dx)


if __name__ == "__main__":
    result = fc.solve(diffuser(int(sys.argv[1]) if sys.argv[1:] else 3))
    PETSc.Sys.Print(result)
    fc.plot(result, "diffuser.png")
