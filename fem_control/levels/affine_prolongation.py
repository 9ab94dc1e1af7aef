"""The interpolation between nested meshes with affine cells, from tables of the coarse basis.

Firedrake's serves any mesh, but derives a kernel for each hierarchy, which takes as long as a whole simulation.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.mg.utils import get_level

from fem_control.linalg.parallel import anywhere
from fem_control.problem import nodes
from fem_control.problem.aliases import Space

GRID = 2**16  # Reference points that round to the same point of so fine a lattice are the same.
LATTICE = 24  # In a halved cell, the nodes of degrees 0 to 2 are at multiples of one over this.
TOLERANCE = 1e-10  # of a cell's size
MOST_POINTS = 5000  # Refinement puts the nodes at a few places of their parent cells. With more, tables gain nothing.


class Located(NamedTuple):
    """Each owned fine node's coarse cell, the distinct reference points, and which of them is each node's."""

    parents: np.ndarray
    points: np.ndarray
    kinds: np.ndarray


def affine_prolongation(coarse: Space, fine: Space, halved: bool = False) -> sp.csr_array | None:
    """This rank's rows, for a scalar Lagrange space on consecutive meshes. ``None`` if the meshes are not so.

    With ``halved`` it is also ``None`` unless the nodes are where halving puts them.
    """
    coordinates = fine.mesh().coordinates.function_space()
    if coordinates.finat_element.is_dg() or coordinates.ufl_element().degree() != 1:
        return None
    found = _locate(coarse, fine)
    columns = nodes.global_nodes(coarse)[nodes.cell_nodes(coarse)]
    if anywhere(found is None or (halved and not _on_the_lattice(found.points)), fine.comm):
        return None
    assert found is not None
    values = nodes.tabulate(coarse, found.points) if len(found.points) else np.zeros((0, columns.shape[1]))
    table = sp.csr_array(values)[found.kinds]
    indices = columns[np.repeat(found.parents, np.diff(table.indptr)), table.indices]
    return sp.csr_array((table.data, indices, table.indptr), shape=(len(found.parents), coarse.dim()))


def _on_the_lattice(points: np.ndarray) -> bool:
    return bool((abs(points - np.rint(LATTICE * points) / LATTICE) <= TOLERANCE).all())


def _locate(coarse: Space, fine: Space) -> Located | None:
    """``None`` unless each fine node lies in its parent cell, and that is affine."""
    hierarchy, level = get_level(fine.mesh())
    x = nodes.coordinates(fine)
    corners = nodes.reference_points(coarse.mesh().coordinates.function_space())
    assert x is not None and corners is not None
    dimension = corners.shape[1]
    simplex = len(corners) == dimension + 1
    vertices = nodes.cell_points(coarse.mesh(), corners, slice(None))
    candidates = hierarchy.fine_to_coarse_cells[level]
    if candidates is None or dimension != x.shape[1]:
        return None
    cells, _ = nodes.home_cells(fine)
    parents = candidates[cells, 0]

    def image_of(corner: np.ndarray) -> np.ndarray:
        return vertices[:, np.argmin(abs(corners - corner).sum(axis=1))]

    origin = image_of(np.zeros(dimension))
    inverses = _inverses(np.stack([image_of(unit) - origin for unit in np.eye(dimension)], axis=1))
    if inverses is None or ((parents < 0) | (parents >= len(origin))).any():
        return None
    if not simplex and (abs((vertices - origin[:, None]) @ inverses - corners) > TOLERANCE).any():
        return None
    points = np.einsum("ni,nij->nj", x - origin[parents], inverses[parents])
    farthest = points.sum(axis=1) if simplex else points
    if (points < -TOLERANCE).any() or (farthest > 1 + TOLERANCE).any():
        return None
    distinct, kinds = _distinct(points)
    if len(distinct) > MOST_POINTS or (abs(distinct[kinds] - points) > 2 * TOLERANCE).any():
        return None
    return Located(parents, distinct, kinds)


def _distinct(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """One of each that rounds to the same place, and which of those each point is."""
    dimension = points.shape[1]
    keys = np.rint(points * GRID).astype(np.int64) @ (GRID + 1) ** np.arange(dimension)
    known = np.unique(keys)
    kinds = np.searchsorted(known, keys)
    distinct = np.zeros((len(known), dimension))
    distinct[kinds] = points
    rounded = np.rint(distinct * GRID) / GRID
    return np.where(abs(distinct - rounded) < TOLERANCE, rounded, distinct), kinds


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
