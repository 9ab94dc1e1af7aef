"""The interpolation between nested meshes with affine cells, from tables of the coarse basis.

Firedrake's serves any mesh, but derives a kernel for each hierarchy, which takes as long as a whole simulation.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.mg.utils import get_level

from fem_control.linalg.parallel import anywhere
from fem_control.problem import nodes

GRID = 2**16  # Reference points that round to the same point of so fine a lattice are the same.
LATTICE = 24  # In a halved cell, the nodes of degrees 0 to 2 are at multiples of one over this.
TOLERANCE = 1e-10  # of a cell's size
MOST_POINTS = 5000  # Refinement puts the nodes at a few places of their parent cells. With more, tables gain nothing.


def affine_prolongation(coarse: Any, fine: Any, halved: bool = False) -> sp.csr_array | None:
    """This rank's rows, for a scalar Lagrange space on consecutive meshes. ``None`` if the meshes are not so.

    With ``halved`` it is also ``None`` unless the nodes are where halving puts them.
    """
    coordinates = fine.mesh().coordinates.function_space()
    if coordinates.finat_element.is_dg() or coordinates.ufl_element().degree() != 1:
        return None
    found, columns = _locate(coarse, fine), nodes.global_nodes(coarse)[nodes.cell_nodes(coarse)]
    astray = halved and found is not None and (abs(found[1] - np.rint(LATTICE * found[1]) / LATTICE) > TOLERANCE).any()
    if anywhere(found is None or astray, fine.comm):
        return None
    assert found is not None
    parents, points, kinds = found
    table = sp.csr_array(nodes.tabulate(coarse, points) if len(points) else (0, columns.shape[1]))[kinds]
    indices = columns[np.repeat(parents, np.diff(table.indptr)), table.indices]
    return sp.csr_array((table.data, indices, table.indptr), shape=(len(parents), coarse.dim()))


def _locate(coarse: Any, fine: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """Each owned fine node's coarse cell, the distinct reference points, and which of them is each node's."""
    hierarchy, level = get_level(fine.mesh())
    x, corners = nodes.coordinates(fine), nodes.reference_points(coarse.mesh().coordinates.function_space())
    assert x is not None and corners is not None
    dimension, vertices = corners.shape[1], nodes.cell_points(coarse.mesh(), corners, slice(None))
    candidates = hierarchy.fine_to_coarse_cells[level]
    if candidates is None or dimension != x.shape[1]:
        return None
    parents = candidates[nodes.home_cells(fine)[0], 0]
    origin = vertices[:, np.argmin(corners.sum(axis=1))]
    axes = np.stack([vertices[:, np.argmin(abs(corners - unit).sum(axis=1))] - origin for unit in np.eye(dimension)], 1)
    inverses = _inverses(axes)
    if inverses is None or ((parents < 0) | (parents >= len(origin))).any():
        return None
    if len(corners) > dimension + 1 and (abs((vertices - origin[:, None]) @ inverses - corners) > TOLERANCE).any():
        return None
    points = np.einsum("ni,nij->nj", x - origin[parents], inverses[parents])
    farthest = points.sum(axis=1) if len(corners) == dimension + 1 else points
    if (points < -TOLERANCE).any() or (farthest > 1 + TOLERANCE).any():
        return None
    keys = np.rint(points * GRID).astype(np.int64) @ (GRID + 1) ** np.arange(dimension)
    distinct = np.unique(keys)
    kinds, places = np.searchsorted(distinct, keys), np.zeros((len(distinct), dimension))
    places[kinds] = points
    rounded = np.rint(places * GRID) / GRID
    places = np.where(abs(places - rounded) < TOLERANCE, rounded, places)
    if len(distinct) > MOST_POINTS or (abs(places[kinds] - points) > 2 * TOLERANCE).any():
        return None
    return parents, places, kinds


def _inverses(matrices: np.ndarray) -> np.ndarray | None:
    """adj(A) / det(A) for each A, unless one is singular. LAPACK takes several times longer on matrices this small."""
    rows = list(matrices.swapaxes(0, 1))
    if len(rows) == 3:
        columns = [np.cross(rows[i - 2], rows[i - 1]) for i in range(3)]
    elif len(rows) == 2:
        columns = [rows[1][:, ::-1] * (1, -1), rows[0][:, ::-1] * (-1, 1)]
    else:
        columns = [np.ones_like(rows[0])]
    determinants = np.einsum("ni,ni->n", rows[0], columns[0])
    return np.stack(columns, axis=2) / determinants[:, None, None] if determinants.all() else None
