"""Times that do not drift, and the steps of a horizon, with the weights of their differences and their quadrature."""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from itertools import accumulate
from typing import ClassVar, NamedTuple

import numpy as np

from fem_control.problem.integrators import Lengths
from fem_control.problem.time_derivative import SLACK, bdf

INSTANT = 1e-7  # of a step: the length of one that only imposes a final condition, and leaves the algebraic fields free
ULPS = 4  # units in the last place: the rounding of a few sums and products
SINGLE = ULPS * float(np.finfo(np.float32).eps)  # of a time: the same in single precision, as data files often have it
FORGOTTEN = 40  # steps: BDF2's weights forget their end by a third in each, and so in these to rounding errors
SLIVER = 1e-3  # of a step: a gap above this is never put down to single precision


def rounding(time: float, dt: float) -> float:
    """How far apart two computations of one time may be, among steps of ``dt``."""
    return SLACK * dt + ULPS * math.ulp(time)


def tolerance(time: float, dt: float) -> float:
    """How far a time that the user gives may be from the end of a step, and still mean it."""
    return max(rounding(time, dt), min(SINGLE * abs(time), SLIVER * dt))


def time_after(start: float, count: int, dt: float) -> float:
    """start + count dt, as a short decimal if only rounding is between them: 0.3, not 0.30000000000000004."""
    time = start + count * dt
    size = max(abs(start), abs(time), dt)
    decimal = round(time, 14 - math.floor(math.log10(size)))
    return decimal + 0.0 if abs(decimal - time) <= 2 * math.ulp(size) else time  # the sum turns -0.0 into 0.0


def steps_between(start: float, end: float, dt: float) -> int:
    """How many steps reach ``end``, the last maybe a shorter one. It is 0 if the times are the same, or else less."""
    gap = end - start
    slack = tolerance(max(abs(start), abs(end)), dt)
    return -1 if gap < -slack else math.ceil((gap - slack) / dt)


def last_length(start: float, count: int, end: float, dt: float) -> float:
    """The length of a step to ``end`` that follows ``count`` whole ones from ``start``."""
    left = (end - start) - count * dt
    return dt if abs(left - dt) <= rounding(max(abs(start), abs(end)), dt) else left


@dataclass(frozen=True)
class Clock:
    """The time of a run, as ``count`` steps of ``dt`` after ``start``. A sum of steps would drift."""

    start: float
    dt: float
    count: int = 0

    @property
    def time(self) -> float:
        return time_after(self.start, self.count, self.dt) if self.count else self.start

    def set(self, time: float, dt: float) -> Clock:
        """This clock, unless the time or the step has been changed."""
        return self if (time, dt) == (self.time, self.dt) else Clock(time, dt)

    def tick(self) -> Clock:
        return Clock(self.start, self.dt, self.count + 1)


def in_full(time: float) -> str:
    """For a message. Six digits would make two late times look the same."""
    return f"{time:.15g}"


class Interval(NamedTuple):
    """One step. ``before`` is the length of the last one, if the scheme uses that."""

    start: float
    end: float
    length: float
    before: float | None

    @property
    def lengths(self) -> Lengths:
        ratio = self.length / self.before if self.before else 0.0
        return Lengths(self.length, ratio, float(ratio > 0))

    def time(self, theta: float) -> float:
        """After this fraction of the step."""
        return self.end if theta == 1 else self.start + theta * self.length


@dataclass(frozen=True, eq=False)
class TimeGrid:
    """``times`` are the ends of the steps. ``before`` is the length of a step that ended at ``start``, if one did.

    On a ``periodic`` grid that is the last step. ``second_order`` says whether the scheme is BDF2.
    """

    FACTORS: ClassVar[int] = 6  # the columns of ``reversal``
    OF_COSTS: ClassVar[int] = 3  # the first of those that are for a cost

    start: float
    times: tuple[float, ...]
    lengths: tuple[float, ...]
    second_order: bool
    before: float | None = None
    periodic: bool = False

    @classmethod
    def up_to(cls, start: float, end: float, dt: float, second_order: bool, before: float | None = None) -> TimeGrid:
        """With a shorter last step if need be."""
        whole = max(steps_between(start, end, dt) - 1, 0)
        times = [time_after(start, n + 1, dt) for n in range(whole)]
        lengths = [dt] * whole
        last = last_length(start, whole, end, dt)
        return cls(start, (*times, end), (*lengths, last), second_order, before)

    @classmethod
    def of_lengths(
        cls, start: float, lengths: Sequence[float], second_order: bool, before: float | None = None
    ) -> TimeGrid:
        """Lengths that differ only by the rounding of the times become equal, so that their steps share matrices."""
        times = [time_after(start, 1, float(elapsed)) for elapsed in accumulate(map(Fraction, lengths))]
        blur = ULPS * math.ulp(max(abs(start), abs(times[-1])))
        equal: dict[float, float] = {}
        first = -math.inf
        for length in sorted(set(lengths)):
            if length - first > blur:
                first = length
            equal[length] = first
        return cls(start, tuple(times), tuple(equal[length] for length in lengths), second_order, before)

    def __len__(self) -> int:
        return len(self.times)

    def find(self, time: float) -> int | None:
        """The step that ends at a time; -1 for the start."""
        n, nearest = self._nearest(time)
        size = max(abs(self.start), abs(time))
        return n if abs(nearest - time) <= tolerance(size, self.lengths[max(n, 0)]) else None

    def interval(self, n: int) -> Interval:
        before = self.lengths[n - 1] if n else self.before
        start = self.times[n - 1] if n else self.start
        return Interval(start, self.times[n], self.lengths[n], before if self.second_order else None)

    def locate(self, time: float) -> tuple[int, float] | None:
        """The step that holds a time, and the fraction of it that has then passed; ``None`` outside the grid."""
        n = self.find(time)
        if n is not None:
            return (0, 0.0) if n < 0 else (n, 1.0)
        if not self.start < time < self.times[-1]:
            return None
        n = bisect_left(self.times, time)
        return n, (time - self.interval(n).start) / self.lengths[n]

    def span(self) -> str:
        """For a message."""
        return f"from t = {in_full(self.start)} to {in_full(self.times[-1])}"

    def miss(self, time: float) -> str:
        """A sentence that says how far a time is from the steps."""
        _, nearest = self._nearest(time)
        return f"The nearest is t = {in_full(nearest)}, which is {abs(nearest - time):.3g} away."

    def _nearest(self, time: float) -> tuple[int, float]:
        n = min(bisect_left(self.times, time), len(self) - 1)
        before = self.times[n - 1] if n else self.start
        return (n - 1, before) if time - before <= self.times[n] - time else (n, self.times[n])

    def coarser(self, ratio: int, kept: Iterable[int]) -> TimeGrid:
        """With one step for ``ratio`` of these, but for those whose ends are ``kept``."""
        ends, wanted = [-1], {*kept, len(self) - 1}
        for n in range(len(self)):
            ends += [n] * (n in wanted or n - ends[-1] == ratio)
        lengths = tuple(math.fsum(self.lengths[a + 1 : b + 1]) for a, b in zip(ends, ends[1:], strict=False))
        grid = TimeGrid(self.start, tuple(self.times[n] for n in ends[1:]), lengths, self.second_order)
        return grid.closed() if self.periodic else grid

    def closed(self) -> TimeGrid:
        """The same steps, as one period."""
        return replace(self, before=self.lengths[-1], periodic=True)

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
        count = len(self)
        a = self.differences
        w = np.zeros(count)
        from_later = 0.0
        for n in reversed(range(count + FORGOTTEN * self.periodic)):
            k = n % count
            w[k] = (1 + from_later) / a[k, 0]
            from_later = a[k, 2] * w[k]
        return w

    @cached_property
    def reversal(self) -> np.ndarray:
        """What turns the discrete adjoint equation into the same scheme, run backwards on the continuous one.

        Row n holds a factor for each of the terms aₖ λₙ; and then one for a cost's slope by the state k steps ago.
        """
        a = self.differences
        w = self.weights
        dt = self.lengths
        count = len(self)

        def later(n: int) -> int | None:
            """The step of this number, in a ring too."""
            return n % count if self.periodic or n < count else None

        factors = np.zeros((count, self.FACTORS))
        for n in range(count):
            following = later(n + 1)
            beyond = later(n + 2)
            step = INSTANT * dt[n] if following is None else dt[following]
            b = bdf(step, dt[beyond] if self.second_order and beyond is not None else None)
            factors[n, 0] = b[0] / a[n, 0]
            factors[n, 3] = w[n] / step
            for k, m in ((1, following), (2, beyond)):
                if m is not None and b[k]:
                    factors[m, k] = b[k] * w[n] / (a[m, k] * w[m])
        for k in (1, 2):
            factors[:, 3 + k] = np.roll(factors[:, 3], k)
        if self.periodic:
            return factors
        # The derivative by the initial state is -λ(0), which is extrapolated.
        r = dt[0] / dt[1] if self.second_order and count > 1 else 0.0
        factors[0, 1] = -(1 + r) / (a[0, 1] * w[0])
        if r:
            factors[1, 2] = r / (a[1, 2] * w[1])
        factors[:1, 4] = 1
        factors[:2, 5] = 1
        return factors
