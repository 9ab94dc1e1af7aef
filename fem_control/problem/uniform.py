"""Uniform refinement."""

from __future__ import annotations

from numbers import Integral

from firedrake import HierarchyBase, MeshGeometry, MeshHierarchy

from fem_control import _accelerate
from fem_control.errors import ProblemError
from fem_control.linalg.failures import translated
from fem_control.linalg.room import refuse_beyond_indices
from fem_control.problem.moved import update_plex

MOST_DOUBLINGS = 100  # far more than any index counts, and too few to overflow a float


def mesh_hierarchy(mesh: MeshGeometry, refinements: int) -> HierarchyBase:
    """``MeshHierarchy(mesh, refinements)``, with the same cells and markers in another order.

    Triangles, quadrilaterals and tetrahedra with the default halo take the quick way. Firedrake refines the others, and
    meshes that are periodic or follow a sphere or a Netgen geometry.
    """
    if not isinstance(mesh, MeshGeometry):
        raise ProblemError(f"mesh_hierarchy needs a mesh as its first argument, not a {type(mesh).__name__}.")
    if not isinstance(refinements, Integral) or refinements < 0:
        raise ProblemError(f"refinements is {refinements!r}. Give a whole number, 0 or more.")
    doublings = min(mesh.topological_dimension * refinements, MOST_DOUBLINGS)
    cells = mesh.comm.allreduce(mesh.cell_set.size) * 2.0**doublings
    refuse_beyond_indices(cells, f"A mesh that is refined {refinements} times")
    update_plex(mesh)
    with translated():
        return _accelerate.refined(mesh, refinements) or MeshHierarchy(mesh, refinements)
