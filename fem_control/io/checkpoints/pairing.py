"""Which stored cell each cell of a mesh is, and in which order it listed its corners.

Only whole cells are paired. Their nodes follow from the reference cell, so it does not matter where those lie: at one
place on both sides of a slit, at two places of a periodic mesh, or at none.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from fem_control.io.checkpoints import reference, search
from fem_control.io.checkpoints.arrays import Record, Stored
from fem_control.io.checkpoints.cells import Cells
from fem_control.linalg.parallel import Routes, anywhere, largest
from fem_control.problem.aliases import Space

NEAR = 1e-3  # of a cell's shortest edge: far more than rounding, and far less than the way to another corner
NEAR_A_POINT = 1e-6  # of the largest coordinate, for a mesh of points, which have no edges


class OtherMesh(Exception):
    """The stored cells are not this mesh's."""


class NeedsSameRanks(Exception):
    """The cells are in another order, and something cannot follow them. The message says what."""


class Pairing:
    """``rows`` holds the stored number of each cell. ``unturned`` is whether all list their corners as they did."""

    def __init__(self, cells: Cells, stored: Stored, record: Record) -> None:
        self.cells = cells
        self.stored = stored
        self.comm = cells.comm
        if record["kind"] not in cells.kinds:
            raise OtherMesh
        corners = cells.corners()
        reach = self._reach(corners)
        share = search.Centres(stored.share(record["numbers"]), stored.share(record["centres"]))
        self.rows = search.find(share, search.Centres(cells.numbers, corners.mean(axis=1)), reach, self.comm)
        _require(not anywhere((self.rows < 0).any(), self.comm))

        self.coordinates = stored.rows(record["coordinates"], stored.rows(record["nodes"], self.rows))
        theirs = cells.corners(self.coordinates)
        order = np.empty(corners.shape[:2], dtype=int)
        for corner in range(order.shape[1]):
            order[:, corner] = abs(theirs - corners[:, [corner]]).max(axis=2).argmin(axis=1)
        distance = abs(np.take_along_axis(theirs, order[..., None], 1) - corners).max(axis=(1, 2))
        orders, kinds = np.unique(order, axis=0, return_inverse=True)
        self._turned = {
            tuple(each.tolist()): np.flatnonzero(kinds.ravel() == kind)
            for kind, each in enumerate(orders)
            if (each != np.arange(len(each))).any()
        }
        fits = (distance <= reach).all() and all(reference.is_symmetry(cells.shape, each) for each in self._turned)
        _require(not anywhere(not fits, self.comm))
        self.unturned = not anywhere(self._turned, self.comm)

        asked = Routes(len(share.numbers), self.rows[: cells.owned], self.comm).asked
        if anywhere(len(np.unique(asked)) < len(asked), self.comm):
            raise NeedsSameRanks("cells that lie on top of each other")
        self._check_vertices(record)

    def _reach(self, corners: np.ndarray) -> np.ndarray:
        if corners.shape[1] == 1:
            return np.full(len(corners), NEAR_A_POINT * largest(abs(corners), self.comm))
        shifts = range(1, corners.shape[1])
        return NEAR * np.min([abs(corners - np.roll(corners, s, 1)).max(axis=2).min(axis=1) for s in shifts], axis=0)

    def _check_vertices(self, record: Record) -> None:
        """Cells that share a vertex must have shared one: a slit or a periodic seam is part of a mesh."""
        space = self.cells.vertices
        theirs = self.in_space(self.stored.rows(record["vertices"], self.rows)[..., None].astype(float), space)
        nodes = self.cells.nodes(space)
        numbers = np.empty((space.node_set.total_size, 1))
        numbers[nodes] = theirs
        _require(not anywhere((numbers[nodes] != theirs).any(), self.comm))

    def in_space(self, values: np.ndarray, space: Space, dual: bool = False) -> np.ndarray:
        """Stored degrees of freedom, by cell, node and component, as the present cells have them."""

        def matrix(order: reference.Order) -> sp.csr_array | None:
            order = tuple(np.argsort(order).tolist()) if dual else order  # the inverse, to be transposed
            found = reference.change_of_basis(reference.element_of(space), space.ufl_element().mapping(), order)
            return found.T if dual and found is not None else found

        return self._turn(values, matrix, f"the element {space.ufl_element()}, which is not as symmetric as its cell")

    def at_points(self, values: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Likewise, for values at points of the reference cell."""
        return self._turn(values, lambda order: reference.permutation(self.cells.shape, points, order), "a condition")

    def _turn(
        self, values: np.ndarray, matrix: Callable[[reference.Order], sp.csr_array | None], what: str
    ) -> np.ndarray:
        matrices = {order: matrix(order) for order in self._turned}
        if anywhere(any(each is None for each in matrices.values()), self.comm):
            raise NeedsSameRanks(what)
        values = values.astype(float)
        for order, cells in self._turned.items():
            block = np.swapaxes(values[cells], 0, 1)
            turned = matrices[order] @ block.reshape(len(block), -1)
            values[cells] = np.swapaxes(turned.reshape(block.shape), 0, 1)
        return values


def _require(same: bool) -> None:
    if not same:
        raise OtherMesh
