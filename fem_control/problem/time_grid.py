"""The steps of a horizon, with the weights of their differences and of their quadrature."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_control.problem.time_derivative import SLACK, bdf

INSTANT = 1e-7  # of a step: the length of one that only imposes a final condition, and leaves the algebraic fields free


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """``times`` are the ends of the steps. ``before`` is the length of a step that ended at ``start``, if one did."""

    start: float
    times: tuple[float, ...]
    lengths: tuple[float, ...]
    second_order: bool
    before: float | None = None

    @classmethod
    def up_to(cls, start: float, end: float, dt: float, second_order: bool, before: float | None = None) -> TimeGrid:
        """With a shorter last step if need be."""
        count = math.ceil((end - start) / dt - SLACK)
        last = end - (start + (count - 1) * dt)
        times = *(float(f"{start + n * dt:.15g}") for n in range(1, count)), end  # 0.3, not 0.30000000000000004
        return cls(start, times, (*[dt] * (count - 1), last if last < (1 - SLACK) * dt else dt), second_order, before)

    def __len__(self) -> int:
        return len(self.times)

    def find(self, time: float) -> int | None:
        """The step that ends at a time; -1 for the start."""
        n = int(np.argmin(np.abs(np.array([self.start, *self.times]) - time))) - 1
        return n if abs((self.times[n] if n >= 0 else self.start) - time) <= SLACK * self.lengths[max(n, 0)] else None

    def coarser(self, ratio: int, kept: Iterable[int]) -> TimeGrid:
        """With one step for ``ratio`` of these, but for those whose ends are ``kept``."""
        ends, wanted = [-1], {*kept, len(self) - 1}
        for n in range(len(self)):
            ends += [n] * (n in wanted or n - ends[-1] == ratio)
        lengths = tuple(math.fsum(self.lengths[a + 1 : b + 1]) for a, b in zip(ends, ends[1:], strict=False))
        return TimeGrid(self.start, tuple(self.times[n] for n in ends[1:]), lengths, self.second_order)

    @cached_property
    def differences(self) -> np.ndarray:
        """Row n holds the aₖ of y'(tₙ) ≈ a₀ yₙ + a₁ yₙ₋₁ + a₂ yₙ₋₂."""
        pairs = zip(self.lengths, (self.before, *self.lengths), strict=False)
        return np.array([bdf(dt, previous if self.second_order else None) for dt, previous in pairs])

    @cached_property
    def weights(self) -> np.ndarray:
        """The scheme's own quadrature: it solves q' = f with q(T) = Σ wₙ fₙ.

        Only with these does the discrete adjoint equation reproduce a constant, so that it is consistent at every step.
        """
        if not self.second_order:
            return np.array(self.lengths)
        a, w = np.vstack([self.differences, np.zeros((1, 3))]), np.zeros(len(self) + 1)
        for n in reversed(range(len(self))):
            w[n] = (1 + a[n + 1, 2] * w[n + 1]) / a[n, 0]
        return w[:-1]

    @cached_property
    def reversal(self) -> np.ndarray:
        """What turns the discrete adjoint equation into the same scheme, run backwards on the continuous one.

        Row n holds a factor for each of the terms aₖ λₙ, and last one for a cost at tₙ.
        """
        a, w, dt, last = self.differences, self.weights, self.lengths, len(self) - 1
        factors = np.zeros((len(self), 4))
        for n in range(len(self)):
            step = dt[n + 1] if n < last else INSTANT * dt[n]
            b = bdf(step, dt[n + 2] if self.second_order and n + 2 <= last else None)
            factors[n, 0], factors[n, 3] = b[0] / a[n, 0], w[n] / step
            for k in (1, 2):
                if n + k <= last and b[k]:
                    factors[n + k, k] = b[k] * w[n] / (a[n + k, k] * w[n + k])
        # The derivative by the initial state is -λ(0), which is extrapolated.
        r = dt[0] / dt[1] if self.second_order and last else 0.0
        factors[0, 1] = -(1 + r) / (a[0, 1] * w[0])
        if r:
            factors[1, 2] = r / (a[1, 2] * w[1])
        return factors
