"""The backtracking line search, and two rules for the next step length (Nocedal and Wright, section 3.5)."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

T = TypeVar("T")

ARMIJO = 1e-4  # the share of the fall that the slope promises which a step must achieve


class Accepted(NamedTuple, Generic[T]):
    length: float
    trial: T


def backtrack(
    trial_at: Callable[[float], T],
    accepts: Callable[[float, T], bool],
    shorten: Callable[[float, T], float],
    shortest: float,
    first: float = 1.0,
) -> Accepted[T] | None:
    """The first of ever shorter steps that is accepted, if any is.

    :arg trial_at: from a step length to whatever is found there.
    :arg accepts: whether a length and its trial will do.
    :arg shorten: from a rejected length and its trial to the next length.
    :arg shortest: no shorter step is tried.
    :arg first: the length to start with.
    """
    length = first
    while length >= shortest:
        trial = trial_at(length)
        if accepts(length, trial):
            return Accepted(length, trial)
        length = shorten(length, trial)
    return None


def by_factor(factor: float) -> Callable[[float, object], float]:
    """The rule that multiplies each rejected length by a constant."""
    return lambda length, trial: factor * length


@dataclass
class Interpolation(Generic[T]):
    """The rule that goes to the minimum of a polynomial through the merit function's values, but at least halves.

    :arg merit: from a trial to its value.
    :arg start: the value at the length zero.
    :arg slope: the derivative there.
    :arg least: the smallest share of a rejected length that is tried next.
    :arg blind: the share that is tried after a value that is not finite.
    :arg cubic: whether the polynomial passes through the last two values, or is a parabola through the last.
    """

    merit: Callable[[T], float]
    start: float
    slope: float
    least: float
    blind: float
    cubic: bool = False
    _last: tuple[float, float] | None = None

    def __call__(self, length: float, trial: T) -> float:
        rise = self.merit(trial) - self.start - length * self.slope
        curve = rise / length**2
        if not math.isfinite(curve):
            return self.blind * length
        best = self._minimiser(length, curve) if curve > 0 else 0.0
        return min(max(best, self.least * length), length / 2)

    def _minimiser(self, length: float, curve: float) -> float:
        """Of a t³ + b t² + slope t, where a t + b is ``curve`` at this length."""
        a = 0.0
        if self.cubic and self._last:
            last_length, last_curve = self._last
            a = (curve - last_curve) / (length - last_length)
        self._last = length, curve
        b = curve - a * length
        discriminant = b * b - 3 * a * self.slope
        root = b + math.sqrt(max(discriminant, 0.0))
        return -self.slope / root if root > 0 else length
