"""The lengths and the ends of a ``TimeStepper``'s steps."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeAlias, cast

from fem_control.errors import ProblemError
from fem_control.problem.aliases import Datum
from fem_control.problem.time_derivative import listed_lengths, step_length
from fem_control.problem.time_grid import Clock, TimeGrid, in_full, last_length, steps_between, time_after

Lengths: TypeAlias = Datum | float | Sequence[float]  # the argument ``dt``


class Pace(ABC):
    """
    :ivar given: the user's ``dt``.
    :ivar end: the time beyond which it has no steps.
    """

    given: Lengths
    end = math.inf

    @abstractmethod
    def length(self, time: float) -> float:
        """That of a whole step near this time."""

    @abstractmethod
    def ahead(self, time: float, count: int, limit: float) -> TimeGrid:
        """So many steps from a time on, or those up to a ``limit``, the last of them maybe a shorter one."""

    def check(self, end: float) -> None:  # noqa: B027
        """Refuse a run that the steps do not reach the end of."""

    def count(self, time: float, dt: float) -> None:  # noqa: B027
        """A step of this length has ended at this time."""


class Regular(Pace):
    """One length, which a ``Constant`` may change at any time."""

    given: Datum | float

    def __init__(self, dt: Datum | float, clock: Clock) -> None:
        self.given = dt
        self.clock = clock

    def length(self, time: float) -> float:
        return step_length(self.given, time)

    def ahead(self, time: float, count: int, limit: float) -> TimeGrid:
        dt = self.length(time)
        self.clock = self.clock.set(time, dt)
        if limit < math.inf and steps_between(time, limit, dt) == 1:
            return TimeGrid(time, (limit,), (last_length(time, 0, limit, dt),), False)
        grid = TimeGrid.up_to(time, min(time_after(time, count, dt), limit), dt, False)
        return replace(grid, times=(self.clock.tick().time, *grid.times[1:]), lengths=(dt, *grid.lengths[1:]))

    def count(self, time: float, dt: float) -> None:
        """The clock starts anew where the length or the time is not what it would count."""
        self.clock = self.clock.set(self.clock.time, dt).tick().set(time, dt)


class Listed(Pace):
    """The steps from a ``start`` on. One that a run cuts short is completed by the next."""

    def __init__(self, lengths: list[float], start: float) -> None:
        self.given = tuple(lengths)
        self.grid = TimeGrid.of_lengths(start, lengths, False)
        self.end = self.grid.times[-1]

    def _locate(self, time: float) -> tuple[int, float]:
        found = self.grid.locate(time)
        if found is None:
            raise self._beyond(time)
        return found

    def _beyond(self, time: float) -> ProblemError:
        return ProblemError(
            f"The steps in dt run {self.grid.span()}, and none follows t = {in_full(time)}. "
            "Set the stepper's dt to go on."
        )

    def check(self, end: float) -> None:
        if end > self.end and self.grid.locate(end) is None:
            raise self._beyond(self.end)

    def length(self, time: float) -> float:
        n, _ = self._locate(min(time, self.end))
        return self.grid.lengths[n]

    def ahead(self, time: float, count: int, limit: float) -> TimeGrid:
        grid = self.grid
        first, passed = self._locate(time)
        if passed == 1:
            first += 1
            passed = 0
        if first == len(grid):
            raise self._beyond(time)
        last, reached = self._locate(min(limit, self.end))
        times = list(grid.times[first : min(first + count, last + 1)])
        lengths = list(grid.lengths[first : first + len(times)])
        if first + count > last and limit < math.inf:
            times[-1] = limit
            lengths[-1] *= reached
        lengths[0] -= passed * grid.lengths[first]
        return TimeGrid(time, tuple(times), tuple(lengths), False)


def pace_of(dt: Lengths, time: float, before: Pace | None = None) -> Pace:
    """From this time on. Another length keeps the count of the time that there was ``before``."""
    lengths = listed_lengths(dt, time)
    if lengths:
        return Listed(lengths, time)
    return Regular(cast(Datum | float, dt), before.clock if isinstance(before, Regular) else Clock(time, 0.0))
