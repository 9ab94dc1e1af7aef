"""A mesh whose coordinates have been changed. Refinement reads those of its plex, which have not."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from fem_control.problem.aliases import Mesh


def update_plex(mesh: Mesh) -> None:
    """Give the plex's vertices the mesh's present coordinates, if the cells are straight and not periodic."""
    V = mesh.coordinates.function_space()
    plex = mesh.topology_dm
    element = V.ufl_element()
    if mesh.extruded or element.degree() != 1 or element.family() not in ("Lagrange", "Q"):
        return
    if plex.getCoordinateDim() != V.block_size or plex.getCoordinatesLocalized():
        return
    present = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, V.block_size)
    vertices = range(*plex.getDepthStratum(0))
    places = _offsets(plex.getCoordinateSection(), vertices)
    nodes = _offsets(V.dm.getLocalSection(), vertices)
    vector = plex.getCoordinatesLocal()
    vector.array[places[:, None] + np.arange(V.block_size)] = present[nodes]
    plex.setCoordinatesLocal(vector)


def _offsets(section: PETSc.Section, points: range) -> np.ndarray:
    return np.fromiter(map(section.getOffset, points), int, len(points))
