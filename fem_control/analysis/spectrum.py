"""The dominant eigenpairs of H v = λ R v, by the block Lanczos method."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_control.analysis.precision import Basis
from fem_control.linalg.replicated import replicated

BLOCK = 6  # it finds eigenvalues of this multiplicity, the highest that the symmetries of a cube cause
RESIDUAL = 1e-4  # relative to an eigenvalue, whose error is about the square of it
NOISE = 1e-11  # of the largest eigenvalue, or of the prior's: the rounding errors of a product with H
PATIENCE = 10  # products for each eigenvalue


class Spectrum(NamedTuple):
    values: np.ndarray  # largest first
    vectors: np.ndarray
    omitted: float  # about the largest in size of the others


def dominant(H: Callable[[np.ndarray], np.ndarray], basis: Basis, rank: int) -> Spectrum:
    """The ``rank`` that are largest in size, in the complement of a basis, which this extends."""
    precision, comm, first = basis.precision, basis.comm, basis.columns.shape[1]
    rank, T = min(rank, basis.room), np.zeros((0, 0))
    block = basis.extend(precision.anything(BLOCK))
    while True:
        images, V, new = H(block), basis.columns[:, first:], block.shape[1]
        T = np.pad(T, (0, new))
        T[:, -new:] = comm.allreduce(V.T @ images)
        values, vectors = replicated(comm, np.linalg.eigh, T, UPLO="U")
        order = np.argsort(-np.abs(values))
        kept = np.sort(order[:rank])[::-1]
        beyond = basis.remainder(precision.solve(images))
        ends = vectors[-new:, kept]
        residuals = np.sqrt(np.abs(np.sum(ends * (basis.gram(beyond) @ ends), axis=0)))
        allowed = RESIDUAL * np.abs(values[kept]) + NOISE * max(np.abs(values).max(), 1)
        if not basis.room or (len(values) > rank and (residuals <= allowed).all()):
            break
        if len(values) > PATIENCE * (rank + 2 * BLOCK):
            warnings.warn(
                f"Only {np.sum(residuals <= allowed)} of {rank} eigenvalues have converged, as they hardly decay. "
                "Is the prior all of J's terms that are the prior's?",
                stacklevel=4,
            )
            break
        block = basis.extend(beyond)
    return Spectrum(values[kept], V @ vectors[:, kept], float(np.abs(values[order[rank:]]).max(initial=0)))
