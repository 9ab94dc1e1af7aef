"""Multigrid with no hierarchy, or with one that does not resolve the problem. A factorisation is the reference."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from common import distance, solve
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, div, ds, dx, grad, inner, sym

import fem_control as fc

# So that these small meshes have several levels.
DEEP = {"aggregation_pc_gamg_coarse_eq_limit": 60}


def rough(mesh):
    """With each inner vertex moved at random, by the same amount on any number of ranks."""
    x = mesh.coordinates.dat.data
    width = mesh.comm.allreduce(mesh.cell_set.size) ** (-1 / x.shape[1])
    x += 0.3 * width * np.sin(1e3 * x[:, ::-1] + 777 * x) * ((x > 1e-9) & (x < 1 - 1e-9))
    return mesh


@cache
def plate():
    return rough(fd.UnitSquareMesh(40, 40))


def heat(mesh, beta, jump=1, unit=1, degree=1, control=None, measure=dx, smooth=False, bounds=None):
    """The conductivity jumps across a circle. The control is in a ``unit`` of its own."""
    V, x = FunctionSpace(mesh, "CG", degree), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(FunctionSpace(mesh, *control) if control else V), TestFunction(V)
    k, target = Function(FunctionSpace(mesh, "DG", 0)), Function(V)
    k.interpolate(fd.conditional((x[0] - 0.47) ** 2 + (x[1] - 0.52) ** 2 < 0.07, Constant(jump), 1))
    target.interpolate(fd.sin(6 * x[0]) * fd.sin(3 * x[1]) + fd.conditional(x[0] + x[1] < 0.71, 0.5, 0))
    cost = u**2 + inner(grad(u), grad(u)) if smooth else u**2
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(beta * unit**2) / 2 * cost * measure,
        k * inner(grad(y), grad(v)) * dx - Constant(unit) * u * v * measure,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, 1),
        bounds=bounds,
    )


def compare(build, limit, tolerance=1e-6, **parameters):
    ours, theirs = solve(build(), "multilevel", **parameters), solve(build(), "direct", snes_max_it=500)
    assert max(ours.krylov_iterations) <= limit
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-7)
    assert distance(theirs.state, ours.state) < tolerance
    return ours


@pytest.mark.parallel([1, 2])
def test_iterations_do_not_depend_on_beta_jumps_or_units():
    for beta, jump, unit in [(1e-2, 1, 1), (1e-5, 1, 1e6), (1e-8, 1, 1e-6), (1e-4, 1e3, 1), (1e-8, 1e-6, 1)]:
        compare(lambda: heat(plate(), beta, jump, unit), 20, **DEEP)  # noqa: B023


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("beta", [1e-3, 1e-8])
def test_bounds(beta):
    result = compare(lambda: heat(plate(), beta, bounds=(-3, 30)), 20, 1e-5, **DEEP)
    assert plate().comm.allreduce((result.controls[0].dat.data_ro == -3).sum()) > 100


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "keywords",
    [{"degree": 2, "control": ("DG", 0)}, {"measure": ds(2)}, {"smooth": True, "bounds": (-1, 2)}],
    ids=["elements", "boundary", "smooth"],
)
def test_other_controls(keywords):
    compare(lambda: heat(plate(), 1e-5, **keywords), 20, **DEEP)


def test_gauss_seidel_smooths_too():
    smoother = {"mg_levels_ilu_gauss_seidel": "always"} | DEEP
    weaker = compare(lambda: heat(plate(), 1e-8, degree=2, control=("DG", 0)), 25, **smoother)
    stronger = solve(heat(plate(), 1e-8, degree=2, control=("DG", 0)), "multilevel", **DEEP)
    assert stronger.krylov_iterations[0] < weaker.krylov_iterations[0]


def beam():
    V = fd.VectorFunctionSpace(fd.RectangleMesh(120, 10, 12, 1), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    F = (inner(sym(grad(y)), sym(grad(v))) + div(y) * div(v) + v[1] / 1e3) * dx - inner(u, v) * ds(4)
    bcs = [DirichletBC(V.sub(0), 0, 1), DirichletBC(V.sub(1), 0, 2)]  # each node there has one free component
    return fc.ControlProblem(inner(y, y) * dx + 1e7 * inner(u, u) * ds(4), F, state=y, control=u, bcs=bcs)


@pytest.mark.parallel([1, 2])
def test_a_beam_needs_its_rotation_which_is_guessed_or_given():
    def iterations(count):
        problem = beam()
        V, x = problem.state.function_space(), fd.SpatialCoordinate(problem.state.function_space().mesh())
        modes = [Constant([1, 0]), Constant([0, 1]), fd.perp(x)][:count]
        basis = fd.VectorSpaceBasis([Function(V).interpolate(mode) for mode in modes])
        basis.orthonormalize()
        return solve(problem, "multilevel", near_nullspace=basis, **DEEP).krylov_iterations[0]

    guessed = solve(beam(), "multilevel", **DEEP)
    assert guessed.objective == pytest.approx(solve(beam(), "direct").objective, rel=1e-7)
    assert guessed.krylov_iterations[0] <= 25 and abs(iterations(3) - guessed.krylov_iterations[0]) <= 2
    assert iterations(2) > 1.5 * guessed.krylov_iterations[0]
    with pytest.raises(fc.ProblemError, match="must be a VectorSpaceBasis"):
        solve(beam(), "multilevel", near_nullspace=[1, 0])


@pytest.mark.parallel([1, 2])
def test_taylor_hood():
    mesh = rough(fd.UnitSquareMesh(16, 16))

    def stokes():
        V = fd.VectorFunctionSpace(mesh, "CG", 2)
        Z = V * FunctionSpace(mesh, "CG", 1)
        z, f, (v, q) = Function(Z), Function(V), fd.TestFunctions(Z)
        u, p = fd.split(z)
        F = (inner(grad(u), grad(v)) - p * div(v) - q * div(u) - inner(f, v)) * dx
        bcs = [DirichletBC(Z.sub(0), 0, (1, 3)), DirichletBC(Z.sub(0), Constant([1, 0]), 4)]
        return fc.ControlProblem(inner(u, u) * dx + 1e-4 * inner(f, f) * dx, F, state=z, control=f, bcs=bcs)

    compare(stokes, 40, **DEEP)


@pytest.mark.parallel([1, 2])
def test_a_hierarchy_that_misses_a_jump_gives_way_to_aggregates():
    mesh = fc.mesh_hierarchy(fd.UnitSquareMesh(10, 10), 3)[-1]
    ours, theirs = solve(heat(mesh, 1e-4, 1e8), "multilevel"), solve(heat(mesh, 1e-4, 1e8), "direct")
    assert max(ours.krylov_iterations) <= 20 and ours.objective == pytest.approx(theirs.objective, rel=1e-5)


def test_auto_takes_algebraic_levels_and_falls_back():
    mesh = fd.UnitSquareMesh(80, 80)
    solver = fc.ControlSolver(heat(mesh, 1e-3, bounds=(-3, 30)), verbose=False)
    assert solver.solve().method == "multilevel" and "algebraic" in str(solver.plan)
    assert solve(heat(mesh, 1e-3, bounds=(-3, 30)), ksp_max_it=1, snes_fallback=False).method == "direct"


@pytest.mark.parallel([1, 2])
def test_what_has_no_algebraic_levels_is_refused():
    with pytest.raises(fc.ProblemError, match="auto, geometric, algebraic"):
        solve(heat(plate(), 1), "multilevel", multilevel_coarsening="meshes")
    with pytest.raises(fc.ProblemError, match="MeshHierarchy"):
        solve(heat(plate(), 1), "multilevel", multilevel_coarsening="geometric")
    V = FunctionSpace(plate(), "RT", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    problem = fc.ControlProblem(inner(y, y) * dx + inner(u, u) * dx, inner(y - u, v) * dx, state=y, control=u)
    with pytest.raises(fc.ProblemError, match="not Lagrange's"):
        solve(problem, "multilevel")
