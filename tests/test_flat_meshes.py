"""What "auto" takes on a mesh with no hierarchy, and its level iterations. A factorisation is the reference."""

from functools import cache

import firedrake as fd
import pytest
from common import distance, solve
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, div, ds, dx, grad, inner, le

import fem_control as fc

# So that small meshes have several levels.
DEEP = {"aggregation_pc_gamg_coarse_eq_limit": 60}
RESTRICTIONS = {
    "state bound": lambda y, u: {"state_bounds": (None, 0.5)},
    "inequality at the nodes": lambda y, u: {"inequalities": le(u, Constant(10) * y + 5)},
    "integral inequality": lambda y, u: {"inequalities": (u - Constant(5)) * dx},
}


@cache
def square(cells):
    return fd.UnitSquareMesh(cells, cells)


def plate(cells, restrictions):
    V = FunctionSpace(square(cells), "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), fd.SpatialCoordinate(V.mesh())
    target = Function(V).interpolate(fd.sin(fd.pi * x[0]) * fd.sin(fd.pi * x[1]))
    J = (y - target) ** 2 / 2 * dx + Constant(1e-4) / 2 * u**2 * dx
    F = (inner(grad(y), grad(v)) - u * v) * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), **restrictions(y, u))


def rim(cells):
    V = FunctionSpace(square(cells), "CG", 1)
    y, g, v, x = Function(V), Function(V), TestFunction(V), fd.SpatialCoordinate(V.mesh())
    target = Function(V).interpolate(fd.conditional(x[0] < 0.5, 1, 0))
    J = (y - target) ** 2 / 2 * dx + Constant(1e-4) / 2 * g**2 * ds
    return fc.ControlProblem(J, (inner(grad(y), grad(v)) - v) * dx, state=y, control=g, bcs=DirichletBC(V, g, (1, 3)))


def cavity(cells, beta, by_the_floor=False):
    """A lid drives a flow with a viscosity of 0.002. A force calms it, or else the floor's own motion."""
    mesh = square(cells)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    Z, x = V * FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    z, f, (v, q) = Function(Z), Function(V), fd.TestFunctions(Z)
    u, p = fd.split(z)
    lid = Function(V).interpolate(fd.as_vector([16 * x[0] ** 2 * (1 - x[0]) ** 2, 0]))
    F = (Constant(0.002) * inner(grad(u), grad(v)) + inner(grad(u) * u, v) - p * div(v) - q * div(u)) * dx
    floor = f if by_the_floor else 0
    return fc.ControlProblem(
        inner(u, u) / 2 * dx + Constant(beta) / 2 * inner(f, f) * (ds(3) if by_the_floor else dx),
        F if by_the_floor else F - inner(f, v) * dx,
        state=z,
        control=f,
        bcs=[DirichletBC(Z.sub(0), 0, (1, 2)), DirichletBC(Z.sub(0), floor, 3), DirichletBC(Z.sub(0), lid, 4)],
        nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]),
    )


def mean(result):
    return sum(result.krylov_iterations) / result.newton_iterations


def method(problem):
    return fc.ControlSolver(problem, verbose=False).plan.method


@pytest.mark.slow(nprocs=2)
@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", RESTRICTIONS)
def test_a_barrier_leaves_the_iterations_level(kind):
    results = [solve(plate(cells, RESTRICTIONS[kind]), "multilevel", **DEEP) for cells in (12, 24, 48)]
    assert all(mean(result) <= 16 for result in results)
    reference = solve(plate(24, RESTRICTIONS[kind]), "feasible")
    assert results[1].objective == pytest.approx(reference.objective, rel=1e-8)
    assert distance(reference.controls[0], results[1].controls[0]) < 1e-4


@pytest.mark.parallel([1, 2])
def test_a_dirichlet_control_leaves_them_level():
    results = [solve(rim(cells), "multilevel", **DEEP) for cells in (20, 40, 80)]
    assert all(max(result.krylov_iterations) <= 18 for result in results)
    assert results[1].objective == pytest.approx(solve(rim(40), "direct").objective, rel=1e-8)


def test_auto_iterates_above_the_small_sizes():
    for restrictions in RESTRICTIONS.values():
        assert method(plate(80, restrictions)) == "multilevel"
    assert method(rim(80)) == "multilevel" and method(rim(40)) == "direct"


@pytest.mark.slow
def test_auto_knows_where_aggregates_fail():
    assert method(plate(80, lambda y, u: {"inequalities": le(inner(grad(y), grad(y)), 2)})) == "direct"
    assert method(cavity(28, 1, by_the_floor=True)) == "schur"


@pytest.mark.slow(nprocs=2)
@pytest.mark.parallel([1, 2])
def test_multigrid_gives_way_to_factors_where_two_bounds_meet():
    def both(y, u):
        return {"bounds": (0, 30), "state_bounds": (None, 0.2)}

    solver = fc.ControlSolver(plate(80, both), verbose=False)
    result = solver.solve()
    assert result.method == "multilevel" and solver.snes.ksp.pc.getType() == "lu"
    assert result.newton_iterations <= 30


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_a_convective_flow_leaves_them_level():
    results = [solve(cavity(cells, 0.1)) for cells in (28, 40, 56)]
    assert all(result.method == "multilevel" and max(result.krylov_iterations) <= 14 for result in results)
    assert results[0].objective == pytest.approx(solve(cavity(28, 0.1), "direct").objective, rel=1e-7)


@pytest.mark.slow
def test_an_unstable_smoother_gets_more_fill():
    """With so dear a force the flow is as good as free, and an early iterate is beyond ILU(1)."""
    assert solve(cavity(32, 100), "multilevel", ksp_max_it=80).krylov_iterations[-1] <= 12
    with pytest.raises(fc.ConvergenceError, match="Krylov"):
        solve(cavity(32, 100), "multilevel", ksp_max_it=80, mg_levels_pc_factor_levels=1)
