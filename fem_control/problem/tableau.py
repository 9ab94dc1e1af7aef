"""A Butcher tableau, checked, and the unknowns in which its step is smallest.

The slopes kᵢ of a step give the stages Yᵢ = y₀ + h Σ aᵢⱼ kⱼ. The unknowns are as many values Wᵢ = y₀ + h Σ βᵢⱼ kⱼ, at
the *nodes* τᵢ = Σ βᵢⱼ, of which the last is the end of the step. So the end needs no equation of its own.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from numpy.polynomial import legendre

from fem_control.errors import ProblemError

ROUNDING = 1e-11  # coefficients of size one that differ by less are equal
PRINTED = 1e-6  # some tableaux are known to a few digits only
DEPENDENT = 1e-8  # a smaller singular value of such coefficients is a zero


class Tableau:
    """The tables of slopes act on the values (W₁, ..., Wₛ, y₀, h v₀), where v₀ is the rate at the start.

    :arg given: anything with the arrays ``A``, ``b`` and ``c``, such as one of Irksome's.

    :ivar dense: row p holds the coefficients of θᵖ in the weights b(θ) of y(θ) = y₀ + h Σ bᵢ(θ) kᵢ.
    :ivar B: the βᵢⱼ.
    :ivar slopes: h k, for an equation of the first order and for one of the second.
    :ivar accelerations: h² times the slopes of the rate.
    """

    def __init__(self, given: object) -> None:
        self.name = str(given)
        self.A, self.b, self.c = _arrays(given, self.name)
        self.order: int | None = getattr(given, "order", None)
        self.stages = len(self.b)
        self.is_regular = _rank(self.A) == self.stages
        self.is_stiffly_accurate = _close(self.A[-1], self.b)
        #: R(∞), the factor by which a step takes an infinitely stiff mode, if A is regular.
        self.at_infinity = float(snapped(1 - np.linalg.solve(self.A.T, self.b).sum())) if self.is_regular else None
        self.dense = _continuous_weights(self.b, self.c)
        self.B = self._rows_of_nodes()
        self.nodes = [self._as_stage(node) for node in self.B.sum(axis=1)]

        differences = np.column_stack([np.eye(self.stages), -np.ones(self.stages), np.zeros(self.stages)])
        first_order = np.linalg.solve(self.B, differences)
        differences[:, -1] -= self.nodes
        self.accelerations = np.linalg.solve(self._rows_of_second_order(), differences)
        second_order = self.A @ self.accelerations
        second_order[:, -1] += 1
        self.slopes = {1: first_order, 2: second_order}

    def weights(self, theta: float) -> np.ndarray:
        """b(θ)."""
        return np.polynomial.polynomial.polyval(theta, self.dense)

    def _as_stage(self, node: float) -> float:
        """A node that is a stage's time, or the end, but for rounding."""
        return float(next((c for c in (1.0, *self.c) if abs(c - node) < ROUNDING), node))

    def _rows_of_nodes(self) -> np.ndarray:
        """The stages themselves, as far as they can be.

        Collocation that ends after its last stage takes Lobatto's points. Boundary values that are imposed there keep
        the order of Gauss's methods.
        """
        preferred = list(self.A[::-1])
        collocates = _close(self.A, [self.weights(c) for c in self.c])
        if collocates and not self.is_stiffly_accurate:
            points = (1 + legendre.Legendre.basis(self.stages).deriv().roots().real) / 2
            preferred = [*map(self.weights, points[::-1]), *preferred]
        early = self.c[self.c > ROUNDING].min(initial=1.0) / 2
        spare = [self.weights(early), *early * np.eye(self.stages)]
        rows: list[np.ndarray] = []
        while len(rows) < self.stages:
            rows.append(_first_independent([self.b, *preferred, *spare], rows))
        return np.array(rows[::-1])

    def _rows_of_second_order(self) -> np.ndarray:
        """C in W = y₀ + τ h v₀ + h² C a. That is B A, but a singular A leaves room for a Taylor polynomial."""
        rows: list[np.ndarray] = []
        for row, node in zip(self.B[::-1], self.nodes[::-1], strict=True):
            rows.append(_first_independent([row @ self.A, *node**2 / 2 * np.eye(self.stages)], rows))
        return np.array(rows[::-1])


def is_tableau(scheme: object) -> bool:
    return all(hasattr(scheme, name) for name in ("A", "b", "c"))


def _arrays(given: object, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    try:
        A, b, c = (np.array(getattr(given, letter), dtype=float) for letter in "Abc")
    except (TypeError, ValueError):
        raise ProblemError(f"The scheme {name} must have arrays of numbers as its A, b and c.") from None
    if b.ndim != 1 or c.shape != b.shape or A.shape != 2 * b.shape:
        raise ProblemError(f"The scheme {name} must have a square A, with an entry of b and of c for each row.")
    if hasattr(given, "A_hat"):
        raise ProblemError(f"The scheme {name} has an explicit part. Choose a fully implicit one, such as RadauIIA(2).")
    if not np.allclose([*A.sum(axis=1), b.sum()], [*c, 1], rtol=0, atol=PRINTED):
        raise ProblemError(f"The scheme {name} is not consistent: b must sum to 1, and the rows of A to c.")
    if _close(np.linalg.matrix_power(A, len(b)), 0) and _close(A.diagonal(), 0):
        raise ProblemError(
            f"The scheme {name} is explicit, and only implicit ones are taken. "
            'Choose "midpoint", or a tableau such as RadauIIA(2) or GaussLegendre(2).'
        )
    A /= b.sum()
    b /= b.sum()
    return A, b, snapped(A.sum(axis=1))


def _continuous_weights(b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """They integrate from 0 to θ all the powers that b integrates from 0 to 1, as far as the c can tell those apart."""
    powers = np.vander(c, increasing=True).T
    degree = 1
    while degree < _rank(powers) and _close(powers[degree] @ b, 1 / (degree + 1)):
        degree += 1
    inverse = np.linalg.pinv(powers[:degree])
    higher = [inverse[:, p] / (p + 1) for p in range(1, degree)]
    return np.array([0 * b, b - sum(higher), *higher])


def _first_independent(candidates: Iterable[np.ndarray], rows: list[np.ndarray]) -> np.ndarray:
    return next(row for row in candidates if _rank(np.array([*rows, row])) > len(rows))


def _rank(matrix: np.ndarray) -> int:
    return int(np.linalg.matrix_rank(matrix, tol=DEPENDENT))


def _close(a: np.typing.ArrayLike, b: np.typing.ArrayLike) -> bool:
    return np.allclose(a, b, rtol=0, atol=ROUNDING)


def snapped(numbers: np.ndarray) -> np.ndarray:
    """Those that are whole but for rounding become so, which keeps terms that vanish out of the forms."""
    whole = np.round(numbers)
    return np.where(np.abs(numbers - whole) < ROUNDING, whole, numbers)
