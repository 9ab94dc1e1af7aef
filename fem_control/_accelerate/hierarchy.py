"""The meshes of Firedrake's ``MeshHierarchy``, in a fraction of its time."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
from firedrake import HierarchyBase, MeshGeometry
from firedrake.mesh import make_mesh_from_mesh_topology
from pyadjoint import stop_annotating

from fem_control._accelerate import closures, private
from fem_control._accelerate.refinement import SHAPES, Refinement
from fem_control._accelerate.topology import STEPS, Plex, global_vertices, sweep
from fem_control.linalg.native import Int


def refine(mesh: MeshGeometry, refinements: int) -> HierarchyBase | None:
    """``None`` unless the cells are triangles, quadrilaterals or tetrahedra, which refinement only halves."""
    if not private.is_plain(mesh) or mesh.ufl_cell().cellname not in SHAPES:
        return None
    meshes = [mesh]
    points = {}
    children = {}
    parents: dict[Fraction, np.ndarray | None] = {Fraction(0): None}
    for level in map(Fraction, range(1, refinements + 1)):
        fine, points[level], cells = _refine(meshes[-1])
        fine.topology_dm.setRefineLevel(int(level))
        owned = cells[: fine.cell_set.size]
        parents[level] = owned[:, None]
        by_parent = owned.argsort(kind="stable").astype(Int)
        children[level - 1] = by_parent.reshape(-1, 2**fine.topological_dimension)
        meshes.append(fine)
    return HierarchyBase(meshes, children, parents, nested=True, fine_to_coarse_points=points)


def _refine(coarse: MeshGeometry) -> tuple[MeshGeometry, np.ndarray, np.ndarray]:
    """The finer mesh, the parents of its plex's points, and those of its cells in Firedrake's numbering."""
    shape = coarse.ufl_cell()
    refinement = Refinement(coarse.topology_dm, shape.cellname)
    plex = Plex(refinement.dm)
    points = refinement.parents
    del refinement  # its arrays are as large as the mesh
    with stop_annotating(), private.mesh_steps(STEPS, sweep):
        fine, cell_numbering, vertex_numbering = private.topology_with_halo(plex.dm, coarse)
        cells = _inverse(plex.offsets(cell_numbering, -1))
        parents = _inverse(coarse.cell_closure[:, -1])[points[cells]]
        if shape.is_simplex:
            numbers = global_vertices(plex, vertex_numbering)
            fine.cell_closure = closures.closures(plex, numbers, cells)
            fine.entity_orientations = closures.orientations(plex, fine.cell_closure, shape)
        return make_mesh_from_mesh_topology(fine, coarse.name), points, parents


def _inverse(permutation: np.ndarray) -> np.ndarray:
    inverse = np.empty_like(permutation)
    inverse[permutation] = np.arange(len(permutation), dtype=Int)
    return inverse
