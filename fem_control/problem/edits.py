"""Whether the user has set a function since a run in time left it.

A run leaves its last step in the state and the controls. That is neither a new initial state nor a new control.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from firedrake import Function

from fem_control.linalg.parallel import anywhere, largest
from fem_control.problem.functions import fingerprint, parts, read

TYPED = 12  # digits: a number with no more may have been typed, and a computed one has more


@dataclass(frozen=True)
class Seen:
    """One field, when the library last saw it. ``count`` is how often the user had been found to set it."""

    fingerprint: int
    version: int
    time: float
    count: int


# By the memory, which two Functions may share. So runs on one problem do not take each other for the user.
_seen: WeakKeyDictionary[Hashable, Seen] = WeakKeyDictionary()


def note(function: Function, time: float, counting: bool = False) -> None:
    """From here on, look for edits to the present values. If ``counting``, count those so far."""
    for part in parts(function):
        count = _seen[part.dat].count if part.dat in _seen else 0
        if counting and is_edited(part):
            count += 1
        _seen[part.dat] = Seen(fingerprint(part), part.dat.dat_version, time, count)


def counts(function: Function) -> list[int]:
    """For each field."""
    return [_seen[dat].count for dat in function.dat]


def last_time(part: Function) -> float:
    return _seen[part.dat].time


def is_edited(part: Function) -> bool:
    """Since the last ``note``, on any rank."""
    seen = _seen.get(part.dat)
    if seen is None or anywhere(fingerprint(part) != seen.fingerprint, part.comm):
        return True
    # u.assign(0) changes nothing if the last step left 0. To read ``dat.data`` counts as a write too.
    written = anywhere(part.dat.dat_version != seen.version, part.comm)
    return written and _is_one_typed_number(part)


def _is_one_typed_number(part: Function) -> bool:
    size = largest(abs(read(part)), part.comm)
    uniform = not anywhere((abs(read(part)) != size).any(), part.comm)
    return uniform and size == float(f"{size:.{TYPED}g}")
