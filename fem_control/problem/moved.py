"""A mesh whose coordinates have been changed. Refinement reads those of its plex, which have not."""

from __future__ import annotations

from typing import Any

import numpy as np


def update_plex(mesh: Any) -> None:
    """Give the plex's vertices the mesh's present coordinates, if the cells are straight and not periodic."""
    V, plex = mesh.coordinates.function_space(), mesh.topology_dm
    element = V.ufl_element()
    if mesh.extruded or element.degree() != 1 or element.family() not in ("Lagrange", "Q"):
        return
    vector, (start, end) = plex.getCoordinatesLocal(), plex.getDepthStratum(0)
    if plex.getCoordinateDim() != V.block_size or plex.getCoordinatesLocalized():
        return
    present = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, V.block_size)
    theirs, ours = plex.getCoordinateSection(), V.dm.getLocalSection()
    places, nodes = (np.fromiter(map(s.getOffset, range(start, end)), int, end - start) for s in (theirs, ours))
    vector.array[places[:, None] + np.arange(V.block_size)] = present[nodes]
    plex.setCoordinatesLocal(vector)
