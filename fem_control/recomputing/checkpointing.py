"""The steps of a recurrence in reverse order, from a few checkpoints. ``checkpoint_schedules`` says which to keep.

Its unit is a *segment* of steps, which is recomputed and then held as a whole.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from checkpoint_schedules import Copy, Forward, Move, MultistageCheckpointSchedule, Reverse

from fem_control.problem.chains import DEPTH

T = TypeVar("T")

SHORTEST = 4  # steps in a segment: each begins with a new factorisation


@dataclass(frozen=True)
class Storage:
    """Segments of a ``length``, and so many ``checkpoints``, each of which holds ``DEPTH`` steps."""

    length: int
    checkpoints: int

    @classmethod
    def ample(cls, steps: int) -> Storage:
        """The least with which no step is recomputed twice."""
        length = math.ceil(math.sqrt(DEPTH * steps))
        return cls(length, math.ceil(steps / length))

    @classmethod
    def within(cls, steps: int, room: float) -> Storage:
        """For the values of so many steps. With less than log₂ ``steps`` checkpoints the work would soar."""
        ample = cls.ample(steps)
        if ample.size <= room:
            return ample
        length = max(int(room) // (DEPTH + 1), SHORTEST)
        checkpoints = max((int(room) - length) // DEPTH, math.ceil(math.log2(steps)), 1)
        return min(ample, cls(length, checkpoints), key=lambda storage: storage.size)

    @property
    def size(self) -> int:
        """The most steps that are held at once."""
        return self.length + DEPTH * self.checkpoints


def forwards(
    steps: range, past: tuple[T, ...], advance: Callable[[int, tuple[T, ...]], T]
) -> Iterator[tuple[int, tuple[T, ...]]]:
    """Each step, with its value and those of the steps before it, the latest first.

    :arg past: the values before the first step, as far as there are any.
    :arg advance: from a step and its past to its value.
    """
    for n in steps:
        values = advance(n, past), *past
        yield n, values
        past = values[:DEPTH]


def backwards(
    steps: range,
    past: tuple[T, ...],
    advance: Callable[[int, tuple[T, ...]], T],
    storage: Storage,
    is_needed: Callable[[range], bool] = bool,
) -> Iterator[tuple[int, tuple[T, ...]]]:
    """The same from the last step to the first. The steps of a segment that is not needed come without values."""
    length = storage.length
    checkpoints: dict[int, tuple[T, ...]] = {}
    held: dict[int, tuple[T, ...]] = {}
    for action in MultistageCheckpointSchedule(math.ceil(len(steps) / length), storage.checkpoints, 0):
        if isinstance(action, Copy):
            past = checkpoints[action.n]
        elif isinstance(action, Move):
            past = checkpoints.pop(action.n)
        elif isinstance(action, Reverse):
            for n in reversed(steps[action.n0 * length : action.n1 * length]):
                yield n, held.pop(n, ())
        elif isinstance(action, Forward):
            stretch = steps[action.n0 * length : action.n1 * length]
            if action.write_ics:
                checkpoints[action.n0] = past
            if not action.write_adj_deps:
                for _, values in forwards(stretch, past, advance):
                    past = values[:DEPTH]
            elif is_needed(stretch):
                held.update(forwards(stretch, past, advance))
