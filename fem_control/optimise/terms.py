"""Bounds, sparsity and constraints, as terms Ψ(x) of the objective that a logarithmic barrier makes smooth.

Each x is an unknown's distance from a value, or a constraint's residual. A term has a force F = Ψ'(x), a dual estimate
f of that force, and a stiffness D. The primal-dual Newton step sees F + D Δx, which is also the next f.

All of it is arithmetic on this rank's entries.
"""

from __future__ import annotations

import numpy as np

TO_BOUNDARY = 0.995  # the part of its way to zero that a slack or a dual variable may go in one step
OFF_CENTRE = 1e6  # a dual variable stays within this factor of the barrier's own force
SLACKEST = 3.0  # that of a bound falls no further below it, or its control would run into the bound next
SATURATED = 0.75  # of a penalty: with a larger force the constraint is violated however small the barrier is


class Terms:
    """xᵢ = signᵢ (v[atᵢ] - offsetᵢ). ``weight`` shares the barrier's parameter μ among them, as m = μ × weight."""

    unit: np.ndarray  # how far x may move
    least: np.ndarray  # the smallest x that is not rounding errors

    def __init__(self, at: np.ndarray, sign: np.ndarray, offset: np.ndarray, weight: np.ndarray) -> None:
        self.at = at
        self.sign = sign
        self.offset = offset
        self.weight = weight
        self.m = np.zeros(len(at))
        self.f = np.zeros(len(at))

    def x(self, v: np.ndarray) -> np.ndarray:
        return self.sign * (v[self.at] - self.offset)

    def dx(self, dv: np.ndarray) -> np.ndarray:
        return self.sign * dv[self.at]


class Bounds(Terms):
    """x < 0 at every iterate: Ψ = -m (log(-x) + pull × x).

    The logarithm alone would push a control ever further from its bound. With the ``pull`` that ends at 1/pull.
    """

    pull: np.ndarray

    def centre(self, x: np.ndarray) -> None:
        """Put the dual variables on the central path."""
        self.f = self.m / -x

    def value(self, x: np.ndarray) -> np.ndarray:
        return -self.m * (np.log(-x / self.unit) + self.pull * x)

    def force(self, x: np.ndarray) -> np.ndarray:
        return self.m * (1 / -x - self.pull)

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        return self.f / -x

    def gap(self, x: np.ndarray) -> np.ndarray:
        """Slack times dual variable, which is m on the central path."""
        return self.f * -x

    def update(self, x: np.ndarray, dx: np.ndarray, new: np.ndarray) -> None:
        """After a step from x to ``new``, of which ``dx`` is the whole.

        A bound that was in the way gets the force that the whole step called for.
        """
        f = (self.m + self.f * np.maximum(dx, new - x)) / -x
        central = self.m / -new
        self.f = np.clip(f, central / SLACKEST, central * OFF_CENTRE)


class Penalties(Terms):
    """Ψ = min ρ₊ s + ρ₋ t - m log(s t) over x = s - t. The dual variables are a = ρ₊ - f and b = ρ₋ + f.

    With ρ₊ = ρ₋ = γ it is γ|x|. For a constraint it is an exact penalty, ``elastic``: ρ rises until that holds.
    """

    above: np.ndarray  # ρ₊
    below: np.ndarray  # ρ₋, which is zero for an inequality
    elastic: np.ndarray

    def _slacks(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """s and t, in a form that is free of cancellation."""
        least = self.m / (self.above + self.below)
        smaller = least + 2 * least**2 / (np.abs(x) + np.hypot(2 * least, x))
        return smaller + np.maximum(x, 0), smaller + np.maximum(-x, 0)

    def _set(self, a: np.ndarray, b: np.ndarray) -> None:
        """They must add up to ρ₊ + ρ₋. The smaller is the accurate one."""
        whole = self.above + self.below
        small = np.minimum(np.minimum(a, b), whole / 2)
        self.a = np.where(a < b, small, whole - small)
        self.b = np.where(a < b, whole - small, small)
        self.f = self.b - self.below

    def centre(self, x: np.ndarray) -> None:
        """Put the dual variables on the central path. Where a constraint is violated, as if it were met."""
        violated = self.elastic & ((x > 0) | (self.below > 0))
        s, t = self._slacks(np.where(violated, 0, x))
        self._set(self.m / s, self.m / t)

    def take_forces(self, f: np.ndarray) -> None:
        self._set(self.above - f, self.below + f)

    def value(self, x: np.ndarray) -> np.ndarray:
        s, t = self._slacks(x)
        return self.above * s + self.below * t - self.m * np.log(s * t / self.unit**2)

    def force(self, x: np.ndarray) -> np.ndarray:
        _, t = self._slacks(x)
        return self.m / t - self.below

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        s, t = self._slacks(x)
        return 1 / (s / self.a + t / self.b)

    def gap(self, x: np.ndarray) -> np.ndarray:
        """Slack times dual variable, which is m on the central path."""
        s, t = self._slacks(x)
        return (s * self.a + t * self.b) / 2

    def update(self, x: np.ndarray, dx: np.ndarray, new: np.ndarray) -> None:
        """After a step from x to ``new``, of which ``dx`` is the whole."""
        s, t = self._slacks(x)
        change = self.stiffness(x) * dx
        kept = 1 - TO_BOUNDARY
        a = np.maximum(self.m / s - change, kept * self.a)
        b = np.maximum(self.m / t + change, kept * self.b)
        s, t = self._slacks(new)
        a = np.maximum(a, self.m / s / OFF_CENTRE)
        b = np.maximum(b, self.m / t / OFF_CENTRE)
        self._set(a, b)

    def _saturates(self, force: np.ndarray) -> np.ndarray:
        upwards = force > SATURATED * self.above
        downwards = (self.below > 0) & (-force > SATURATED * self.below)
        return upwards | downwards

    def violated(self, x: np.ndarray) -> np.ndarray:
        return self.elastic & self._saturates(self.force(x)) & (np.abs(x) > self.least)

    def too_cheap(self, x: np.ndarray) -> np.ndarray:
        """Those that even the linear model did not meet. Others are violated only by their curvature."""
        return self.violated(x) & self._saturates(self.f)

    def set_penalty(self, where: np.ndarray, penalty: np.ndarray) -> None:
        """The dual estimates stay."""
        change = np.where(where, penalty - self.above, 0)
        equality = self.below > 0
        lowered = change < 0
        self.a = np.where(lowered, penalty - self.f, self.a + change)
        self.b = np.where(lowered & equality, penalty + self.f, self.b + change * equality)
        self.above = np.where(where, penalty, self.above)
        self.below = self.above * equality
