"""Chebyshev semi-iteration for mass matrices."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
from finat.quadrature import make_quadrature
from firedrake.petsc import PETSc

from fem_control.linalg.options import at_least, defaults
from fem_control.linalg.parallel import anywhere, from_rows, to_rows
from fem_control.linalg.replicated import replicated
from fem_control.problem import nodes


def element_bounds(space: Any) -> tuple[float, float]:
    """The extreme eigenvalues of D⁻¹M on the reference cell, which bound those on any mesh of affine cells."""
    if nodes.reference_points(space) is None:
        return 1.0, 1.0
    rule = make_quadrature(space.finat_element.complex, 2 * nodes.scalar_element(space).degree())
    table = nodes.tabulate(space, np.asarray(rule.point_set.points)) * np.sqrt(_weights(rule))[:, None]
    table = table / np.linalg.norm(table, axis=0)
    values = replicated(space.comm, np.linalg.svdvals, table) ** 2
    return float(values[-1]), float(values[0])


def _weights(rule: Any) -> np.ndarray:
    return reduce(np.kron, map(_weights, rule.factors)) if hasattr(rule, "factors") else np.asarray(rule.weights)


def without_zeros(A: PETSc.Mat) -> PETSc.Mat:
    """Replace a matrix by one without its stored zeros, which are half the entries of a macro element's."""
    rows, before = to_rows(A), A.getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
    rows.eliminate_zeros()
    if not anywhere(rows.nnz < 0.9 * before, A.comm.tompi4py()):
        return A
    lean = from_rows(rows, rows.shape[0], A.comm.tompi4py())
    A.destroy()
    return lean


class Chebyshev:
    """Â⁻¹: a fixed polynomial in D⁻¹A, times D⁻¹. The eigenvalues of Â⁻¹A lie within ``error`` of one.

    ``-ksp_max_it <k>``: the steps (enough for the ``error`` that is asked for).
    """

    def __init__(self, A: PETSc.Mat, spaces: Iterable[Any], prefix: str, error: float) -> None:
        lows, highs = zip(*map(element_bounds, spaces), strict=True)
        low, high = min(lows), max(highs)
        # Curved cells, weights and inexact quadrature can take the spectrum beyond the element's.
        least, most = _ritz_values(A, 8)
        if least < 0.999 * low or most > 1.001 * high or low == high:
            least, most = _ritz_values(A, 60)
            low, high = min(low, 0.9 * least), max(high, 1.05 * most)
        self.definite = low > 1e-6 * high
        low, high = self.bounds = 0.999 * max(low, 1e-6 * high), 1.001 * high
        rate = math.acosh((high + low) / (high - low))
        self.steps = at_least(PETSc.Options(prefix), "ksp_max_it", 1, math.ceil(math.acosh(1 / error) / rate))
        self.error = 1 / math.cosh(min(self.steps * rate, 100))
        self.ksp = PETSc.KSP().create(A.comm)
        self.ksp.setOptionsPrefix(prefix)
        self.ksp.setOperators(A)
        with defaults(
            prefix,
            {
                "ksp_type": "chebyshev",
                "ksp_chebyshev_eigenvalues": f"{low},{high}",
                "pc_type": "jacobi",
                "ksp_max_it": self.steps,
                "ksp_norm_type": "none",
            },
        ):
            self.ksp.setFromOptions()
        self.ksp.setUp()


def _ritz_values(A: PETSc.Mat, steps: int) -> tuple[float, float]:
    """The extreme Ritz values of D⁻¹A, or a zero if A is not positive definite."""
    x, b = A.createVecs()
    b.array[:] = np.random.default_rng(A.comm.rank).standard_normal(b.getLocalSize()) * np.sqrt(A.getDiagonal().array_r)
    ksp = PETSc.KSP().create(A.comm)
    ksp.setOperators(A)
    ksp.setType("cg")
    ksp.pc.setType("jacobi")
    ksp.setTolerances(rtol=1e-10, max_it=steps)
    ksp.setComputeSingularValues(True)
    ksp.solve(b, x)
    broke = ksp.getConvergedReason() < 0 and ksp.getConvergedReason() != PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
    most, least = (1.0, 0.0) if broke else ksp.computeExtremeSingularValues()
    ksp.destroy()
    return least, most
