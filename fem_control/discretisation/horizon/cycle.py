"""The start x of a periodic simulation: the fixed point of the map Φ from the start of a period to its end.

Anderson's method finds it in a few more periods than there are slow modes, however slow those are.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from firedrake import Function
from mpi4py import MPI

from fem_control.linalg.parallel import largest, total
from fem_control.problem.functions import parts, read, write
from fem_control.problem.horizon import Horizon

PERIODS = 200  # the most that are simulated
MEMORY = 60  # periods: each takes four vectors of the state's size
SETTLED = 1e-11  # of each field: an estimated error at which a further period would show nothing
RTOL = 1e-8  # of each field: a defect that is good enough, once the steps' own errors keep it from falling
PATIENCE = 3  # periods in which it has then not halved
NOISE = 1e-13  # of the largest value that a field has had: its rounding errors
NEUTRAL = 1e-7  # a mode that changes by less in a period does not settle, and is left as it is
DEPENDENT = 1e-7  # an older difference of which less is new has only errors to add


class Cycle:
    """A period is ``begin``, the steps, and ``end``."""

    def __init__(self, horizon: Horizon) -> None:
        self._comm = horizon.mesh.comm
        self._fields = _carried(horizon)
        self._sizes = np.zeros(len(self._fields))  # the largest values in this period
        self._peaks = np.zeros(len(self._fields))  # and in any
        self._x: np.ndarray | None = None
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []  # Φ(x) - x and Φ(x), the latest first
        self.defects: list[float] = []

    def begin(self) -> None:
        """Give the step's past values the next x. The first is what they have."""
        if self._x is None:
            self._x = self._values()
        ends = np.cumsum([len(read(field)) for field in self._fields])
        for field, values in zip(self._fields, np.split(self._x, ends), strict=False):
            write(field, values)
        self._sizes[:] = 0
        self.note()

    def note(self) -> None:
        """After each step, since a field may pass through zero at the end."""
        own = np.array([abs(read(field)).max(initial=0) for field in self._fields])
        self._comm.Allreduce(MPI.IN_PLACE, own, MPI.MAX)
        self._sizes = np.maximum(self._sizes, own)

    def end(self) -> bool:
        """Whether the period has ended where it began."""
        self._peaks = np.maximum(self._peaks, self._sizes)
        sizes = np.maximum(self._sizes, NOISE / RTOL * self._peaks)
        scales = np.repeat(1 / np.where(sizes > 0, sizes, 1), [len(read(field)) for field in self._fields])
        x = self._x
        image = self._values()
        self._pairs = [(image - x, image), *self._pairs[:MEMORY]]
        self._x = _mixed(self._pairs, scales, self._comm)

        defects = self.defects
        defects.append(largest(abs(scales * (image - x)), self._comm))
        error = max(defects[-1], largest(abs(scales * (self._x - x)), self._comm))
        stalls = len(defects) > PATIENCE and min(defects[-PATIENCE:]) > min(defects[:-PATIENCE]) / 2
        return error <= SETTLED or (stalls and defects[-1] <= RTOL)

    def _values(self) -> np.ndarray:
        return np.concatenate([np.zeros(0), *map(read, self._fields)])


def _carried(horizon: Horizon) -> list[Function]:
    """The past values of a step, without the algebraic fields."""
    step = horizon.step
    numbers = [i for i, order in enumerate(horizon.orders[horizon.problem.state]) if order]
    if horizon.stages is not None:
        numbers += horizon.stages.rate_numbers.values()
    found = []
    for value in step.pasts:
        fields = parts(value.past)
        found += [fields[i] for i in numbers] if value.unknown is step.state else fields
    return found


def _mixed(pairs: Sequence[tuple[np.ndarray, np.ndarray]], scales: np.ndarray, comm: MPI.Comm) -> np.ndarray:
    """The affine combination of the images whose defect is least, by Gram and Schmidt."""

    def dot(a: np.ndarray, b: np.ndarray) -> float:
        return total(scales**2 * a * b, comm)

    defect, image = pairs[0]
    basis: list[tuple[np.ndarray, np.ndarray]] = []
    for newer, older in zip(pairs, pairs[1:], strict=False):
        q = newer[0] - older[0]
        step = newer[1] - older[1]
        whole = dot(q, q) ** 0.5
        for direction, its_step in basis:
            part = dot(direction, q)
            q = q - part * direction
            step = step - part * its_step
        length = dot(q, q) ** 0.5
        if length > max(DEPENDENT * whole, NEUTRAL * dot(step, step) ** 0.5):
            basis.append((q / length, step / length))
    for direction, step in basis:
        part = dot(direction, defect)
        defect = defect - part * direction
        image = image - part * step
    return image
