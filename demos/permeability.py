"""The log-permeability m of an aquifer, from 100 noisy pressures: -div(exp(m) ∇p) = 0, with p = 0 below and 1 above.

    minimise  Σ (p(xᵢ) - dᵢ)²/2σ² + ½ ∫ 0.1 |∇m|² + 0.5 m²,   from m = 0.

python permeability.py [refinements]   writes permeability.png.
"""

import sys

import numpy as np
from firedrake import *

import fem_control as fc


def inversion(refinements):
    mesh = fc.mesh_hierarchy(UnitSquareMesh(16, 16), refinements)[-1]
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    p, m = Function(V, name="pressure"), Function(FunctionSpace(mesh, "CG", 1), name="log-permeability")
    F, bc = exp(m) * inner(grad(p), grad(TestFunction(V))) * dx(degree=4), DirichletBC(V, y, (3, 4))

    # The data: a tight lens and an open one, seen at some wells, with noise that depends only on the well.
    wells = VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.05, 0.95, (100, 2)))
    P, sigma = FunctionSpace(wells, "DG", 0), 0.005
    m.interpolate(
        2 * exp(-30 * ((x - 0.7) ** 2 + (y - 0.3) ** 2)) - 3 * exp(-20 * ((x - 0.35) ** 2 + 3 * (y - 0.6) ** 2))
    )
    solve(F == 0, p, bc)
    data = Function(P).interpolate(p + sqrt(2) * sigma * sin(1e5 * x))
    p.zero(), m.zero()

    misfit = (interpolate(p, P) - data) ** 2 / (2 * sigma**2) * dx(wells)
    prior = (0.1 * inner(grad(m), grad(m)) + 0.5 * m**2) / 2 * dx(mesh)
    return fc.ControlProblem(misfit + prior, F, state=p, control=m, bcs=bc)


if __name__ == "__main__":
    result = fc.solve(inversion(int(sys.argv[1]) if sys.argv[1:] else 3))
    PETSc.Sys.Print(result)
    fc.plot(result, "permeability.png")
