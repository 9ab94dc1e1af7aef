"""Levels that are adapted, moved or periodic."""

import firedrake as fd
import numpy as np
import pytest
from common import distance, fields, solve, square
from firedrake import Function, FunctionSpace, SpatialCoordinate, dx, grad, inner

import fem_control as fc
from fem_control.levels.affine_prolongation import affine_prolongation
from fem_control.levels.transfer import MeshTransfer


def adapted(times):
    hierarchy = fd.MeshHierarchy(square(6), 0)
    for _ in range(2):
        mesh = hierarchy[-1]
        marks = Function(FunctionSpace(mesh, "DG", 0)).interpolate(
            fd.conditional(SpatialCoordinate(mesh)[0] < 0.3, times, 0)
        )
        hierarchy.add_mesh(mesh.refine_marked_elements(marks))
    return hierarchy


def moved(which):
    hierarchy = fc.mesh_hierarchy(square(4), 2)
    for mesh in hierarchy[which]:
        x = mesh.coordinates.dat.data
        x[:] = np.stack([50 * x[:, 0] ** 1.5 + 7, x[:, 1]], axis=1)
    return hierarchy


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(("family", "degree"), [("CG", 1), ("CG", 2), ("DG", 1)])
def test_interpolation_is_exact_where_cells_were_split_twice(family, degree):
    hierarchy = adapted(2)
    coarse, fine = (
        Function(FunctionSpace(m, family, degree)).interpolate((x := SpatialCoordinate(m))[0] ** degree - 2 * x[1])
        for m in (hierarchy[0], hierarchy[-1])
    )
    transfer, V = MeshTransfer(hierarchy[0], hierarchy[-1]), fine.function_space()
    assert transfer.prolong(V, coarse.dat.data_ro) == pytest.approx(fine.dat.data_ro, abs=1e-12)
    assert transfer.inject(V, fine.dat.data_ro) == pytest.approx(coarse.dat.data_ro, abs=1e-12)


def tracking(mesh):
    V, y, u, v = fields(mesh)
    J = (y - fd.sin(2 * np.pi * SpatialCoordinate(mesh)[1])) ** 2 * dx + 1e-4 * u**2 * dx
    return fc.ControlProblem(J, (inner(grad(y), grad(v)) + y * v - u * v) * dx, state=y, control=u)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "hierarchy",
    [
        lambda: adapted(2),
        lambda: moved(slice(None)),
        lambda: moved(slice(-1, None)),
        lambda: fc.mesh_hierarchy(fd.PeriodicUnitSquareMesh(4, 4), 2),
    ],
    ids=["adapted", "all moved", "the finest moved", "periodic"],
)
def test_multigrid_finds_the_optimum_of_a_factorisation(hierarchy):
    mesh = hierarchy()[-1]
    result = solve(tracking(mesh), "multilevel", pc_mg_levels=3)
    assert distance(result.state, solve(tracking(mesh), "direct").state) < 1e-7
    assert max(result.krylov_iterations) <= 10


@pytest.mark.parametrize("method", ["multilevel", "direct"])
def test_a_solver_follows_its_mesh(method):
    mesh = square(4, 1, quadrilateral=True)
    solver = fc.ControlSolver(tracking(mesh), method, verbose=False)
    solver.solve()
    mesh.coordinates.dat.data[:, 0] *= 20 + 20 * mesh.coordinates.dat.data_ro[:, 1]
    result = solver.solve()
    assert result.objective == pytest.approx(solve(tracking(mesh), "direct").objective, rel=1e-9)
    assert max(result.krylov_iterations) <= 10


@pytest.mark.parametrize("dimension", [1, 2, 3])
def test_tables_interpolate_between_affine_meshes(dimension):
    """If they gave up, Firedrake's slower interpolation would hide it."""
    mesh = (fd.UnitIntervalMesh, fd.UnitSquareMesh, fd.UnitCubeMesh)[dimension - 1](*[2] * dimension)
    spaces = [FunctionSpace(level, "CG", 1) for level in fc.mesh_hierarchy(mesh, 1)]
    coarse, fine = (V.mesh().coordinates.dat.data_ro for V in spaces)
    assert affine_prolongation(*spaces, halved=True) @ coarse == pytest.approx(fine)
