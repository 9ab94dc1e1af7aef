"""``mesh_hierarchy`` against Firedrake's ``MeshHierarchy``, and against Firedrake's own numbering of the same plex."""

from pathlib import Path

import firedrake as fd
import numpy as np
import pytest
from common import poisson
from firedrake import Function, FunctionSpace, SpatialCoordinate, assemble, dS, ds, dx
from firedrake.cython import dmcommon

import fem_control as fc
from fem_control.cases import convection

COARSE = {
    "triangles": lambda: fd.UnitDiskMesh(1),
    "quadrilaterals": lambda: fc.read_mesh(Path(__file__).parent / "meshes" / "disc-order1-quadrilaterals.msh"),
    "tetrahedra": lambda: fd.UnitCubeMesh(2, 2, 1),
    "fewer cells than ranks": lambda: fd.UnitSquareMesh(1, 1),
}


def rows(array, comm):
    """Those of all the ranks, in an order that does not depend on the numbering."""
    array = np.concatenate(comm.allgather(array)).round(12) + 0.0
    return array[np.lexsort(array.T)]


def places(mesh, points):
    """The mean of the vertices of each of the plex's points."""
    dm = mesh.topology_dm
    section, x = dm.getCoordinateSection(), dm.getCoordinatesLocal()
    found = [dm.vecGetClosure(section, x, p).reshape(-1, mesh.geometric_dimension).mean(axis=0) for p in points]
    return np.reshape(found, (-1, mesh.geometric_dimension))


def labels(mesh):
    """For each value of each label, where this rank's points are."""
    dm = mesh.topology_dm
    return {
        (label, value): rows(places(mesh, dm.getStratumIS(label, value).indices), fd.COMM_SELF)
        for label in map(dm.getLabelName, range(dm.getNumLabels()))
        for value in dm.getLabelIdIS(label).indices
        if dm.getStratumSize(label, value)
    }


@pytest.mark.parallel([1, 3])
def test_the_points_their_labels_and_the_halo_are_firedrakes():
    for name, coarse in COARSE.items():
        mesh = coarse()  # each new mesh has another partition
        ours, theirs = (labels(build(mesh, 2)[-1]) for build in (fc.mesh_hierarchy, fd.MeshHierarchy))
        same = ours.keys() == theirs.keys() and all(np.array_equal(ours[key], theirs[key]) for key in theirs)
        assert all(fd.COMM_WORLD.allgather(same)), name


def is_a_closure_of_quadrilaterals(mesh):
    """There are many: each edge joins the vertices that the reference cell says, the same way in both its cells."""
    dm, directions = mesh.topology_dm, {}
    for *vertices, cell in mesh.cell_closure.tolist():
        vertices, edges = vertices[:4], vertices[4:]
        if set(edges) != set(dm.getCone(cell)):
            return False
        for edge, (i, j) in zip(edges, [(0, 1), (2, 3), (0, 2), (1, 3)], strict=True):
            ends = vertices[i], vertices[j]
            if set(ends) != set(dm.getCone(edge)) or directions.setdefault(edge, ends) != ends:
                return False
    return True


@pytest.mark.parallel([1, 3])
def test_firedrake_would_number_the_plex_the_same():
    steps = dict(vars(dmcommon))
    for name in ("triangles", "quadrilaterals", "tetrahedra"):
        mesh = fc.mesh_hierarchy(COARSE[name](), 2)[-1].topology
        assert vars(dmcommon) == steps
        dm, counts = mesh.topology_dm, [3, 3, 1] if name == "triangles" else [4, 6, 4, 1]
        vertices = mesh._vertex_numbering.createGlobalSection(dm.getPointSF())
        closure = mesh.cell_closure
        if name == "quadrilaterals":
            first = is_a_closure_of_quadrilaterals(mesh), True
        else:
            first = closure, dmcommon.closure_ordering(dm, vertices, mesh._cell_numbering, np.array(counts))
        pairs = [
            first,
            (mesh.entity_orientations, dmcommon.entity_orientations(mesh, closure)),
            (mesh._entity_classes, dmcommon.get_entity_classes(dm)),
            (mesh.interior_facets.facets, dmcommon.get_facets_by_class(dm, "interior_facets", mesh._facet_ordering)[0]),
        ]
        assert all(mesh.comm.allgather(all(np.array_equal(*pair) for pair in pairs)))


@pytest.mark.parallel([1, 2])
def test_cubics_are_continuous_and_firedrake_transfers_them():
    for name in ("triangles", "quadrilaterals", "tetrahedra"):
        _, coarse, fine = fc.mesh_hierarchy(COARSE[name](), 2)
        cubic = [
            Function(FunctionSpace(mesh, "CG", 3)).interpolate(SpatialCoordinate(mesh)[0] ** 3)
            for mesh in (coarse, fine)
        ]
        assert abs(fd.prolong(cubic[0], Function(cubic[1].function_space())).dat.data - cubic[1].dat.data).max() < 1e-12
        x = SpatialCoordinate(fine)[0]
        assert assemble((cubic[1]("+") - x("-") ** 3) ** 2 * dS + (cubic[1] - x**3) ** 2 * (ds + dx)) < 1e-24


@pytest.mark.parallel([1, 2])
def test_a_level_can_be_stored_cut_and_refined_further(tmp_path):
    mesh = fc.mesh_hierarchy(fd.UnitSquareMesh(3, 3), 1)[-1]
    path = mesh.comm.bcast(str(tmp_path / "mesh.h5"))
    with fd.CheckpointFile(path, "w") as file:
        file.save_function(Function(FunctionSpace(mesh, "CG", 1), name="x").interpolate(SpatialCoordinate(mesh)[0]))
    with fd.CheckpointFile(path, "r") as file:
        assert assemble(file.load_function(file.load_mesh(), "x") * ds(2)) == pytest.approx(1)
    assert fd.Submesh(mesh, 1, 2).comm.allreduce(fd.Submesh(mesh, 1, 2).cell_set.size) == 6
    for build in (fc.mesh_hierarchy, fd.MeshHierarchy):  # 12 by 12 squares
        inner_edges = assemble(fd.Constant(1) * dS(domain=build(mesh, 1)[-1]))
        assert inner_edges == pytest.approx(22 + 12 * np.sqrt(2))


@pytest.mark.parallel([1, 2])
def test_the_optimum_is_that_on_firedrakes_hierarchy():
    def solve(build, **options):
        problem = poisson(build(fd.UnitSquareMesh(4, 4), 3)[-1])
        return fc.solve(problem, "multilevel", solver_parameters={"pc_mg_levels": 4, **options})

    ours, theirs = (solve(build, snes_rtol=1e-11, ksp_rtol=1e-11) for build in (fc.mesh_hierarchy, fd.MeshHierarchy))
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-9)
    assert sum(solve(fc.mesh_hierarchy).krylov_iterations) <= 8


@pytest.mark.parallel(4)
def test_multigrid_does_not_feel_the_partition():
    def iterations(comm):
        mesh = fc.mesh_hierarchy(fd.UnitSquareMesh(16, 16, comm=comm), 2)[-1]
        return sum(fc.solve(poisson(mesh), "multilevel", verbose=False).krylov_iterations)

    assert iterations(fd.COMM_WORLD) <= iterations(fd.COMM_SELF) + 1


@pytest.mark.parallel(3)
def test_nor_does_the_smoother_on_a_convective_problem():
    def error(comm):
        """After two iterations."""
        coarse = fd.RectangleMesh(32, 32, 1, 1, originX=-1, originY=-1, quadrilateral=True, comm=comm)
        mesh = fc.mesh_hierarchy(coarse, 2)[-1]
        problem = convection.problem("double-glazing", mesh, fd.Constant(1e-4), fd.Constant(0.04), "none")
        solver = fc.ControlSolver(problem, "multilevel", verbose=False)
        solver.snes.ksp.setConvergenceHistory(reset=True)
        solver.solve()
        return solver.snes.ksp.getConvergenceHistory()[2]

    assert error(fd.COMM_WORLD) < 5 * error(fd.COMM_SELF)  # in each rank's own order of the nodes, it is 19 times


def test_the_cells_are_swept_and_later_meshes_are_not():
    def is_swept(mesh):
        centres = mesh.coordinates.dat.data_ro[mesh.coordinates.function_space().cell_node_list].mean(axis=1)
        return (np.diff(centres @ [1, -1]) > -1e-3).all()

    assert is_swept(fc.mesh_hierarchy(fd.UnitDiskMesh(1), 1)[-1]) and not is_swept(fd.UnitDiskMesh(2))


def test_other_meshes_are_left_to_firedrake():
    sphere = fc.mesh_hierarchy(fd.UnitIcosahedralSphereMesh(0), 1)[-1]
    assert np.allclose(np.linalg.norm(sphere.coordinates.dat.data_ro, axis=1), 1)
    for coarse in (fd.UnitIntervalMesh(3), fd.UnitCubeMesh(1, 1, 1, hexahedral=True), fd.PeriodicUnitSquareMesh(3, 3)):
        assert fc.mesh_hierarchy(coarse, 1)[-1].num_cells() == 2**coarse.topological_dimension * coarse.num_cells()


@pytest.mark.parametrize("arguments", [(None, 1), ("mesh", -1), ("mesh", 1.5)])
def test_bad_arguments(arguments):
    with pytest.raises(fc.ProblemError):
        fc.mesh_hierarchy(arguments[0] and fd.UnitSquareMesh(1, 1), arguments[1])
