"""The dominant eigenpairs of H v = λ R v, by the block Lanczos method."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fem_control.analysis.precision import Basis
from fem_control.errors import ProblemError
from fem_control.linalg.lanczos import Lanczos, Pairs

BLOCK = 6  # it finds eigenvalues of this multiplicity, the highest that the symmetries of a cube cause
RESIDUAL = 1e-4  # relative to an eigenvalue, whose error is about the square of it
NOISE = 1e-11  # of the largest eigenvalue, or of the prior's: the rounding errors of a product with H
PATIENCE = 10  # products for each eigenvalue


class Spectrum(NamedTuple):
    values: np.ndarray  # largest first
    vectors: np.ndarray
    omitted: float  # about the largest in size of the others


def dominant(H: Callable[[np.ndarray], np.ndarray], basis: Basis, rank: int) -> Spectrum:
    """The eigenpairs that are largest in size.

    :arg H: from some columns to their products with H.
    :arg basis: the eigenvectors are orthogonal to it. Its precision matrix is R.
    :arg rank: how many are wanted.
    """
    precision = basis.precision
    rank = min(rank, basis.room)
    lanczos = Lanczos(H, _in_the_complement(basis), precision.rows, basis.comm)

    def fill_the_block() -> None:
        """A Hessian of low rank soon exhausts the Krylov space."""
        missing = min(BLOCK, basis.room - lanczos.size) - lanczos.pending
        if missing > 0:
            lanczos.add(precision.times(precision.anything(missing)))

    fill_the_block()
    while True:
        ritz = lanczos.advance()
        if ritz is None:
            raise ProblemError("The reduced Hessian is not finite at this optimum.")
        sizes = np.abs(ritz.values)
        order = np.argsort(-sizes)
        kept = np.sort(order[:rank])[::-1]
        allowed = RESIDUAL * sizes[kept] + NOISE * max(sizes.max(), 1)
        converged = ritz.residuals[kept] <= allowed
        if lanczos.size > rank and converged.all():
            break
        if lanczos.size > PATIENCE * (rank + 2 * BLOCK):
            warnings.warn(
                f"Only {converged.sum()} of {rank} eigenvalues have converged, as they hardly decay. "
                "Is the prior all of J's terms that are the prior's?",
                stacklevel=4,
            )
            break
        fill_the_block()
        if not lanczos.pending:
            break
    vectors = lanczos.combine(ritz.coordinates[:, kept])
    omitted = sizes[order[rank:]].max(initial=0)
    return Spectrum(ritz.values[kept], vectors, float(omitted))


def _in_the_complement(basis: Basis) -> Callable[[np.ndarray], Pairs]:
    """R⁻¹, without the parts along a basis."""
    precision = basis.precision
    columns = basis.columns
    images = precision.times(columns) if columns.shape[1] else columns

    def solve(duals: np.ndarray) -> Pairs:
        along = basis.comm.allreduce(columns.T @ duals)
        duals = duals - images @ along
        return Pairs(precision.solve(duals), duals)

    return solve
