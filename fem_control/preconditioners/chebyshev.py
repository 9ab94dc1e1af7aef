"""Chebyshev semi-iteration for mass matrices."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce

import numpy as np
from finat.quadrature import AbstractQuadratureRule, make_quadrature
from firedrake.petsc import PETSc

from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.options import at_least
from fem_control.linalg.parallel import anywhere, from_rows, to_rows
from fem_control.linalg.replicated import replicated
from fem_control.problem import nodes
from fem_control.problem.aliases import Space

WORTH_A_COPY = 0.9  # of the stored entries: with fewer that are not zero, products gain more than a copy costs
GLANCE, SEARCH = 8, 60  # steps of CG, to check the element's bounds and to find better ones
MARGIN = 1e-3  # relative, around the bounds of the spectrum
BELOW, ABOVE = 0.9, 1.05  # times the extreme Ritz values, which lie inside the spectrum
SINGULAR = 1e-6  # of the largest eigenvalue: with a smaller one, the matrix is no mass matrix


def element_bounds(space: Space) -> tuple[float, float]:
    """The extreme eigenvalues of D⁻¹M on the reference cell, which bound those on any mesh of affine cells."""
    if nodes.reference_points(space) is None:
        return 1.0, 1.0
    rule = make_quadrature(space.finat_element.complex, 2 * nodes.scalar_element(space).degree())
    table = nodes.tabulate(space, np.asarray(rule.point_set.points)) * np.sqrt(_weights(rule))[:, None]
    table = table / np.linalg.norm(table, axis=0)
    values = replicated(space.comm, np.linalg.svdvals, table) ** 2
    return float(values[-1]), float(values[0])


def _weights(rule: AbstractQuadratureRule) -> np.ndarray:
    if hasattr(rule, "factors"):  # a tensor product
        return reduce(np.kron, map(_weights, rule.factors))
    return np.asarray(rule.weights)


def without_zeros(A: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix by one without its stored zeros, which are half the entries of a macro element's."""
    rows = to_rows(A)
    stored = rows.nnz
    rows.eliminate_zeros()
    if not anywhere(rows.nnz < WORTH_A_COPY * stored, A.comm.tompi4py()):
        return A
    lean = from_rows(rows, rows.shape[0], A.comm.tompi4py())
    A.destroy()
    return lean


class Chebyshev:
    """Â⁻¹: a fixed polynomial in D⁻¹A, times D⁻¹. The eigenvalues of Â⁻¹A lie within ``error`` of one.

    ``-ksp_max_it <k>``: the steps (enough for the ``error`` that is asked for).
    """

    def __init__(self, A: PETSc.Mat, spaces: Iterable[Space], prefix: str, error: float) -> None:
        low, high = _spectrum(A, spaces)
        self.definite = low > SINGULAR * high
        low = (1 - MARGIN) * max(low, SINGULAR * high)
        high = (1 + MARGIN) * high
        self.bounds = (low, high)
        # After k steps the error is 1 / cosh(k × rate).
        rate = math.acosh((high + low) / (high - low))
        self.steps = at_least(PETSc.Options(prefix), "ksp_max_it", 1, math.ceil(math.acosh(1 / error) / rate))
        self.error = 1 / math.cosh(min(self.steps * rate, 100))  # cosh would overflow
        parameters = {
            "ksp_type": "chebyshev",
            "ksp_chebyshev_eigenvalues": f"{low},{high}",
            "pc_type": "jacobi",
            "ksp_max_it": self.steps,
            "ksp_norm_type": "none",
        }
        self.ksp = create_ksp(A, prefix, parameters)
        self.ksp.setUp()


def _spectrum(A: PETSc.Mat, spaces: Iterable[Space]) -> tuple[float, float]:
    """Bounds of that of D⁻¹A. Curved cells, weights and inexact quadrature can take it beyond the elements'."""
    lows, highs = zip(*map(element_bounds, spaces), strict=True)
    low = min(lows)
    high = max(highs)
    least, most = _ritz_values(A, GLANCE)
    if least < (1 - MARGIN) * low or most > (1 + MARGIN) * high or low == high:
        least, most = _ritz_values(A, SEARCH)
        return min(low, BELOW * least), max(high, ABOVE * most)
    return low, high


def _ritz_values(A: PETSc.Mat, steps: int) -> tuple[float, float]:
    """The extreme ones of D⁻¹A, which PETSc's CG finds without keeping a basis. Zero if A is not positive definite."""
    x, b = A.createVecs()
    noise = np.random.default_rng(A.comm.rank).standard_normal(b.getLocalSize())
    b.array[:] = noise * np.sqrt(A.getDiagonal().array_r)
    ksp = create_ksp(A, parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-10, "ksp_max_it": steps})
    ksp.setComputeSingularValues(True)
    ksp.solve(b, x)
    reason = ksp.getConvergedReason()
    broke_down = reason < 0 and reason != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    most, least = (1.0, 0.0) if broke_down else ksp.computeExtremeSingularValues()
    ksp.destroy()
    return least, most
