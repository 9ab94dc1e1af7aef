"""The values of an array in one step after another, with a few bytes for each change and none for any other step."""

from __future__ import annotations

from array import array
from bisect import bisect_right

import numpy as np


class Series:
    """A *run* is a stretch of steps with one version of the values. Versions are the same on all ranks.

    :arg size: that of this rank's array.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self._starts = array("i")
        self._versions = array("q")
        self._values = array("d")
        self._held: int | None = None  # the runs whose values are held, if not all are

    @property
    def runs(self) -> int:
        return len(self._starts)

    @property
    def is_whole(self) -> bool:
        return self._held is None

    def note(self, n: int, version: int, values: np.ndarray) -> None:
        """The steps must come in order."""
        if self._versions and self._versions[-1] == version:
            return
        self._starts.append(n)
        self._versions.append(version)
        if self.is_whole:
            self._values.frombytes(values.astype(float).tobytes())

    def drop_after(self, n: int) -> None:
        """Hold only the versions of the runs that begin later, and of all that are yet to come."""
        self._held = self._run(n) + 1
        self._values = self._values[: self._held * self.size]

    def _run(self, n: int) -> int:
        return bisect_right(self._starts, n) - 1

    def changes_after(self, n: int) -> bool:
        return self._starts[-1] > n

    def version(self, n: int) -> int:
        return self._versions[self._run(n)]

    def holds(self, n: int) -> bool:
        return self._held is None or self._run(n) < self._held

    def values(self, n: int) -> np.ndarray:
        first = self._run(n) * self.size
        return np.array(self._values[first : first + self.size])
