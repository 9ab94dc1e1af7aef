"""What a run of time steps found, and the bar that shows how far it is."""

from __future__ import annotations

import math
import sys
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path

from fem_control import display
from fem_control.results.in_time import ResultInTime
from fem_control.results.result import Row, finite


@dataclass(repr=False)
class Trajectory(ResultInTime):
    """The ``Result`` of a run of time steps.

    ``objective`` is Σ Δt J, and the iterations are those of all steps. The functions and ``history`` are the last's.

    ``steps`` has a dictionary for each step: ``time``, ``dt``, ``objective``, ``method``, ``newton_iterations``,
    ``krylov_iterations`` and ``quantities``.
    """

    steps: list[Row] = field(default_factory=list)
    #: The directory to which the run has written its series, if any.
    output: Path | None = None

    @property
    def times(self) -> list[float]:
        """The ends of the steps."""
        return [step["time"] for step in self.steps]

    def _measurements(self) -> Sequence[Mapping[str, float]]:
        return [step["quantities"] for step in self.steps]

    def _columns(self) -> dict[str, Sequence[object]]:
        return {
            "J": [step["objective"] for step in self.steps],
            "Newton steps": [step["newton_iterations"] for step in self.steps],
        }

    def to_dict(self) -> Row:
        return super().to_dict() | finite({"steps": self.steps})


class ProgressBar:
    """One line that rewrites itself on a terminal or in a notebook, and a line for each step in a log.

    :arg start: the time at which the run starts; ``end`` is that at which it ends.
    :arg shown: whether this rank prints.
    """

    WIDTH = 24

    def __init__(self, start: float, end: float, shown: bool) -> None:
        self.start = start
        self.end = end
        self.shown = shown
        # The pace is measured from this reading of the clock, at this time of the run.
        self._clock = time.perf_counter()
        self._clock_time = start
        self._open = False  # whether the line on a terminal is yet to be ended

    def show(self, step: Row) -> None:
        if not self.shown:
            return
        t = step["time"]
        now = time.perf_counter()
        done = (t - self.start) / (self.end - self.start)
        pace = (now - self._clock) / (t - self._clock_time)
        left = timedelta(seconds=round(pace * (self.end - t)))
        first = self._clock_time == self.start
        if first:  # the first step pays for the compiler, and spoils estimates
            self._clock = now
            self._clock_time = t
        digits = max(6, 2 + int(math.log10(abs(t) / step["dt"] + 1)))  # enough to tell two steps apart
        line = (
            f"[{'#' * round(done * self.WIDTH):{self.WIDTH}}] {done:4.0%}  t = {t:<8.{digits}g} "
            f"Newton {step['newton_iterations']:<2} Krylov {sum(step['krylov_iterations']):<4} {left} left"
        )
        self._open = sys.stdout.isatty() and not display.in_notebook()
        if self._open:
            print(f"\r{line}\033[K", end="", flush=True)
        else:
            display.say(line, replace=not first)

    def close(self) -> None:
        if self._open:
            print(flush=True)
