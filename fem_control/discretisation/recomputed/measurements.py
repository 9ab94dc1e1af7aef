"""The quantities of a horizon that recomputes its states."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import cast

from fem_control.discretisation.horizon.measurements import Measurements
from fem_control.discretisation.recomputed.moments import Unpacker
from fem_control.kkt.horizon.recording import Recording
from fem_control.problem.aliases import Datum
from fem_control.problem.chains import START
from fem_control.results.solution import Solution


class _Steps(Mapping[int, Solution]):
    def __init__(self, unpacker: Unpacker) -> None:
        self._unpacker = unpacker

    def __len__(self) -> int:
        return len(self._unpacker.course.steps)

    def __iter__(self) -> Iterator[int]:
        return iter(self._unpacker.course.steps)

    def __getitem__(self, n: int) -> Solution:
        return self._unpacker.step(n)


class RecomputedMeasurements(Measurements):
    """The solve's timetable has their ``data``."""

    @property
    def data(self) -> set[Datum]:
        return self._data

    def of_all(self, unpacker: Unpacker) -> list[dict[str, float]]:
        course = unpacker.course
        self._recording = cast(Recording, course.timetable)  # only its ``load`` is needed
        return self.of([(START, unpacker.start)], _Steps(unpacker), course.steps)
