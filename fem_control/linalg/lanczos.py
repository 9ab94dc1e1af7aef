"""The block Lanczos method for H v = λ R v, with full reorthogonalisation. H is symmetric, and R positive definite.

R itself is never applied. Each vector v comes with its dual R v, and the inner product is that of one with the other.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_control.linalg.parallel import total
from fem_control.linalg.replicated import replicated

EXHAUSTED = 1e-10  # of a vector: if less of it is new, that is rounding errors


class Pairs(NamedTuple):
    """This rank's rows of some columns V, and of R V."""

    vectors: np.ndarray
    duals: np.ndarray


class Ritz(NamedTuple):
    """The ``values`` ascend. Each has a column of ``coordinates``, and an eigenvalue within its residual."""

    values: np.ndarray
    coordinates: np.ndarray
    residuals: np.ndarray


class Lanczos:
    """Give it a first block by ``add``. Then call ``advance`` until the Ritz values will do, or nothing is ``pending``.

    :arg H: from some columns to their products with H.
    :arg solve: from some columns W to ``Pairs(R⁻¹W, W)``. To stay in a subspace, it first takes from W the part whose
        R⁻¹W is orthogonal to that subspace.
    :arg rows: this rank's number of them.
    :arg comm: the ranks that share the rows.
    """

    def __init__(
        self, H: Callable[[np.ndarray], np.ndarray], solve: Callable[[np.ndarray], Pairs], rows: int, comm: MPI.Comm
    ) -> None:
        self._H = H
        self._solve = solve
        self._comm = comm
        self._vectors = np.zeros((rows, 0))
        self._duals = np.zeros((rows, 0))
        self._projected = np.zeros((0, 0))  # the upper triangle of VᵀHV
        #: For each vector, the length that it had before it was normalised: the β of the three-term recurrence.
        self.lengths: list[float] = []

    @property
    def size(self) -> int:
        """The number of products with H so far."""
        return len(self._projected)

    @property
    def pending(self) -> int:
        """The number of vectors in the next block. With none, the Krylov space is invariant."""
        return self._vectors.shape[1] - self.size

    def add(self, duals: np.ndarray) -> None:
        """Put into the next block what is new in R⁻¹ times each column."""
        block, known = self._remainder(duals)
        squares = self._comm.allreduce(np.sum(block.vectors * block.duals, axis=0))
        least = EXHAUSTED * np.sqrt(np.abs(squares) + np.sum(known**2, axis=0))
        block, lengths = self._orthonormalised(block, least)
        kept = lengths > 0
        if not kept.any():
            return
        # One pass leaves rounding errors of what it removes, which may be far more than what remains.
        block, _ = self._remainder(block.duals)
        block, again = self._orthonormalised(block, least[kept] / lengths[kept])
        self._vectors = np.hstack([self._vectors, block.vectors])
        self._duals = np.hstack([self._duals, block.duals])
        self.lengths.extend((lengths[kept] * again)[again > 0])

    def advance(self) -> Ritz | None:
        """Multiply the next block by H. Return the Ritz pairs, or ``None`` if a product is not finite."""
        count = self.pending
        images = self._H(self._vectors[:, self.size :])
        products = self._comm.allreduce(self._vectors.T @ images)
        self._projected = np.pad(self._projected, (0, count))
        self._projected[:, -count:] = products
        if not np.isfinite(products).all():
            return None
        self.add(images)
        values, coordinates = replicated(self._comm, np.linalg.eigh, self._projected, UPLO="U")
        beyond = self._comm.allreduce(self._vectors[:, self.size :].T @ images)
        residuals = np.linalg.norm(beyond @ coordinates[-count:], axis=0)
        return Ritz(values, coordinates, residuals)

    def combine(self, coordinates: np.ndarray) -> np.ndarray:
        """The Ritz vectors that have these coordinates."""
        return self._vectors[:, : len(coordinates)] @ coordinates

    def _remainder(self, duals: np.ndarray) -> tuple[Pairs, np.ndarray]:
        """The part of some columns that is orthogonal to the basis, and the coordinates of the rest."""
        known = self._comm.allreduce(self._vectors.T @ duals)
        return self._solve(duals - self._duals @ known), known

    def _orthonormalised(self, block: Pairs, least: np.ndarray) -> tuple[Pairs, np.ndarray]:
        """By Gram and Schmidt, with each column's length. One that is left no longer than its ``least`` is dropped,
        and has the length zero.
        """
        vectors = np.array(block.vectors, order="F")
        duals = np.array(block.duals, order="F")
        lengths = np.zeros(len(least))
        for j in range(len(least)):
            for i in np.flatnonzero(lengths):
                overlap = total(vectors[:, i] @ duals[:, j], self._comm)
                vectors[:, j] -= overlap * vectors[:, i]
                duals[:, j] -= overlap * duals[:, i]
            square = total(vectors[:, j] @ duals[:, j], self._comm)
            if square > least[j] ** 2:
                lengths[j] = math.sqrt(square)
                vectors[:, j] /= lengths[j]
                duals[:, j] /= lengths[j]
        kept = lengths > 0
        return Pairs(vectors[:, kept], duals[:, kept]), lengths
