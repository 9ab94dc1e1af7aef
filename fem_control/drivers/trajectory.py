"""What a run of time steps found, and the bar that shows how far it is."""

from __future__ import annotations

import math
import sys
import time
from dataclasses import dataclass, field
from datetime import timedelta
from pathlib import Path
from typing import Any

from fem_control import display
from fem_control.results.result import Result, finite


@dataclass(repr=False)
class Trajectory(Result):
    """The ``Result`` of a run of time steps.

    ``objective`` is Σ Δt J, and the iterations are those of all steps. The functions and ``history`` are the last's.

    ``steps`` has a dictionary for each step: ``time``, ``dt``, ``objective``, ``method``, ``newton_iterations``,
    ``krylov_iterations`` and ``quantities``.
    """

    steps: list[dict[str, Any]] = field(default_factory=list)
    #: The directory to which the run has written its series, if any.
    output: Path | None = None

    @property
    def times(self) -> list[float]:
        """The ends of the steps."""
        return [step["time"] for step in self.steps]

    @property
    def quantities(self) -> dict[str, list[float | None]]:
        """Each quantity's value at each step; ``None`` where a run that was resumed had not recorded it."""
        names = self.steps[-1]["quantities"] if self.steps else ()
        return {name: [step["quantities"].get(name) for step in self.steps] for name in names}

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | finite({"times": self.times, "quantities": self.quantities, "steps": self.steps})

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"time steps": str(len(self.steps))}

    def _repr_html_(self) -> str:
        quantities, names = self.quantities, ("time", "objective", "newton_iterations")
        rows = zip(*([step[name] for step in self.steps] for name in names), *quantities.values(), strict=True)
        return super()._repr_html_() + display.table("steps", ["t", "J", "Newton steps", *quantities], rows)


class ProgressBar:
    """One line that rewrites itself on a terminal or in a notebook, and a line for each step in a log."""

    WIDTH = 24

    def __init__(self, start: float, end: float, shown: bool) -> None:
        self.start, self.end, self.shown = start, end, shown
        self._clock, self._clock_time, self._open = time.perf_counter(), start, False

    def show(self, step: dict[str, Any]) -> None:
        if not self.shown:
            return
        t, now = step["time"], time.perf_counter()
        done = (t - self.start) / (self.end - self.start)
        left = timedelta(seconds=round((now - self._clock) * (self.end - t) / (t - self._clock_time)))
        if first := self._clock_time == self.start:  # the first step pays for the compiler, and spoils estimates
            self._clock, self._clock_time = now, t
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
