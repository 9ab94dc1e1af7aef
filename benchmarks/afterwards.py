"""The figures of docs/adaptation.md and docs/uncertainty.md.

python benchmarks/afterwards.py {effectivity,corner,posterior}
"""

import sys
import time
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake import Constant, Function, FunctionSpace, dx, grad, inner

import fem_control as fc

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import manufactured  # noqa: E402

say = fd.PETSc.Sys.Print


def timed(task):
    start = time.process_time()
    return task(), time.process_time() - start


def effectivity():
    """The estimate over the true error, and its cost in solves."""
    for name, (build, sizes) in manufactured.SMOOTH.items():
        ratios = []
        for cells in sizes:
            problem, true = build(fd.UnitSquareMesh(cells, cells))
            (solver, result), solve = timed(lambda p=problem: (s := fc.ControlSolver(p, verbose=False), s.solve()))
            estimate, seconds = timed(solver.estimate_error)
            ratios.append(f"{cells}: {estimate.objective / (true - result.objective):.3f}")
        say(f"{name:34} {', '.join(ratios)}; the last cost {seconds / solve:.1f} solves")


def corner():
    """Adapted against uniform meshes of the L-shaped domain, with P2."""
    true = manufactured.on_l_shape(manufactured.l_shape(1))[1]
    result = fc.adapt(
        lambda mesh: manufactured.on_l_shape(mesh)[0], manufactured.l_shape(2), 3e-7, method="multilevel", verbose=False
    )
    for cycle in result.cycles:
        error = true - cycle["objective"]
        say(
            f"adapted {cycle['unknowns']:8,} error {error:9.2e}, estimate/error {cycle['estimate'] / error:.2f}, "
            f"Krylov {cycle['krylov_iterations']}"
        )
    for cells in (4, 16, 64):
        result = fc.solve(manufactured.on_l_shape(manufactured.l_shape(cells))[0], verbose=False)
        say(f"uniform {result.unknowns:8,} error {true - result.objective:9.2e}")


def subsurface(cells):
    """A log-permeability in P1 from 50 pressures, in P2, with 1% of noise."""
    mesh, rng = fd.UnitSquareMesh(cells, cells), np.random.default_rng(1)
    V, x = FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    y, m, v = Function(V), Function(FunctionSpace(mesh, "CG", 1)), fd.TestFunction(V)
    F, bc = fd.exp(m) * inner(grad(y), grad(v)) * dx(degree=4), fd.DirichletBC(V, x[1], (3, 4))
    m.interpolate(fd.sin(5 * x[0]) * fd.cos(4 * x[1]))
    fd.solve(F == 0, y, bcs=bc)
    cloud = fd.VertexOnlyMesh(mesh, rng.uniform((0.1, 0.1), (0.9, 0.5), (50, 2)))
    P, noise = FunctionSpace(cloud, "DG", 0), Function(FunctionSpace(cloud.input_ordering, "DG", 0))
    noise.dat.data[:] = 0.005 * rng.standard_normal(len(noise.dat.data))
    data = Function(P).assign(Function(P).interpolate(y) + Function(P).interpolate(noise))
    y.zero(), m.zero()
    misfit = (fd.interpolate(y, P) - data) ** 2 / Constant(2 * 0.005**2) * dx(cloud)
    prior = fc.MaternPrior(m, variance=1.0, length=0.8)
    return prior.added_to(fc.ControlProblem(misfit, F, state=y, control=m, bcs=bc)), prior


def posterior():
    for cells in (32, 64, 128):
        problem, prior = subsurface(cells)
        solver = fc.ControlSolver(problem, verbose=False)
        _, solve = timed(solver.solve)
        found, spectrum = timed(lambda s=solver, p=prior: s.posterior(p, rank=50))
        solves = found.solves
        _, variance = timed(lambda found=found: found.variance)
        say(
            f"{cells:4} cells: optimum {solve:.1f} s; eigenvalues {solves} solves, {spectrum:.1f} s; "
            f"variance {found.solves - solves} solves, {variance:.1f} s\n     {found}"
        )


if __name__ == "__main__":
    {task.__name__: task for task in (effectivity, corner, posterior)}[sys.argv[1]]()
