"""Σ Gₙᵀ Kₙ Gₙ z over the copies of some batches, each in one product of a sparse matrix with a dense one."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from fem_control.kkt.horizon.batches import Batches, Numbers
from fem_control.kkt.horizon.layout import Source, SpaceTimeLayout
from fem_control.kkt.horizon.parts import Part
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.stack import Stack
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import dense

PANEL = 2**17  # values of the copies that are multiplied at once: they stay in the cache
REPEATED = 6  # products with the same values: from so many on, more will follow than it costs to stack them
NARROWEST = 4  # copies: PETSc takes so many columns in one pass over a matrix


class Segment(NamedTuple):
    """The ``numbers`` of a selection stand for the entries ``offsets[n] + places`` of the vector of all unknowns.

    The offset is negative where the chain of copy n has not yet begun.
    """

    numbers: slice
    offsets: np.ndarray
    places: np.ndarray


class Selection:
    """The unknowns of some ``roles`` that some ``parts`` hold in a copy, those of its past too."""

    def __init__(self, layout: SpaceTimeLayout, parts: Sequence[Part], roles: Collection[Role]) -> None:
        step = layout.step
        held = np.zeros(step.size + 1, dtype=bool)
        for part in parts:
            for field in part.fields:
                held[step.index[field]] = True
        numbers = np.full(step.size, -1)
        size = 0
        self.segments: list[Segment] = []
        for steps, here, there, section in _sources(layout):
            chosen = held[here] & np.isin(step.role[section.entries[there]], list(roles))
            places, which = np.unique(there[chosen], return_inverse=True)
            if len(places):
                numbers[here[chosen]] = size + which
                earlier = [layout.chains.earlier(n, steps) for n in range(layout.steps)]
                offsets = np.array([-1 if n is None else section.offsets[n] for n in earlier])
                self.segments.append(Segment(slice(size, size + len(places)), offsets, places))
                size += len(places)
        self.numbers = Numbers(numbers, size)

    def gather(self, z: np.ndarray, copies: np.ndarray) -> np.ndarray:
        """With a row for each copy."""
        values = np.zeros((len(copies), self.numbers.size))
        for numbers, offsets, places in self.segments:
            for row, offset in zip(values[:, numbers], offsets[copies].tolist(), strict=True):
                if offset >= 0:
                    z[offset:].take(places, out=row, mode="clip")
        return values

    def add(self, values: np.ndarray, copies: np.ndarray, z: np.ndarray) -> None:
        """The transpose of ``gather``."""
        for numbers, offsets, places in self.segments:
            consecutive = places[-1] - places[0] == len(places) - 1
            for row, offset in zip(values[:, numbers], offsets[copies].tolist(), strict=True):
                if offset >= 0 and consecutive:
                    z[offset + places[0] : offset + places[-1] + 1] += row
                elif offset >= 0:
                    np.add.at(z[offset:], places, row)


def _sources(layout: SpaceTimeLayout) -> list[Source]:
    """Of all a step vector's entries: one for each section and each number of steps."""
    found = []
    for section in layout.sections.values():
        found.append(Source(0, section.entries, np.arange(len(section.entries)), section))
        pasts = [source for source in layout.sources if source.section is section]
        for steps in sorted({source.steps for source in pasts}):
            here = np.concatenate([source.here for source in pasts if source.steps == steps])
            there = np.concatenate([source.there for source in pasts if source.steps == steps])
            found.append(Source(steps, here, there, section))
    return found


class BatchedProduct:
    """With some ``parts``, from the unknowns whose roles are ``columns`` to those whose roles are ``rows``."""

    def __init__(
        self, layout: SpaceTimeLayout, parts: Sequence[Part], rows: Collection[Role], columns: Collection[Role]
    ) -> None:
        self.parts = parts
        self._comm = layout.step.comm
        self._rows = Selection(layout, parts, rows)
        self._columns = Selection(layout, parts, columns)
        self._width = NARROWEST * max(PANEL * self._comm.size // (NARROWEST * layout.step.global_size), 1)
        self._batches = Batches(self._rows.numbers, self._columns.numbers)
        self._roles = rows, columns
        self._version: object = None
        self._uses = 0  # of this version
        self._stack: Stack | None = None  # of the parts that no batch has
        self._is_stacked = False

    @property
    def rest(self) -> list[list[Part]]:
        """For each copy, the parts that ``add`` leaves out."""
        return [] if self._is_stacked else self._batches.rest

    def update(self, path: Path, version: object) -> None:
        """Follow the parts, if this is another ``version`` of them. An initial state of unknowns is left out."""
        if version != self._version:
            reach = max((lag.steps for lag in path.layout.lags), default=0) if path.initial.controls else 0
            first = {n for n in range(path.layout.steps) if path.chains.step(n) < reach}
            self._batches.update(path, self.parts, first)
            self._version = version
            self._uses = 0
            self._is_stacked = False
        self._uses += 1
        if self._uses == REPEATED and path.step.stands_alone and any(self._batches.rest):
            self._stack_the_rest(path)

    def _stack_the_rest(self, path: Path) -> None:
        rest = self._batches.rest
        if self._stack is None or self._stack.parts != rest:
            self._stack = Stack(path, rest, *self._roles)
        self._is_stacked = self.parts[0].budget.allows(self._stack.bytes)
        if self._is_stacked:
            self._stack.update(path)

    def add(self, z: np.ndarray, result: np.ndarray) -> None:
        """Add the product with ``z`` to ``result``. Both have their halos."""
        if self._stack is not None and self._is_stacked:
            self._stack.add(z, result)
        for copies, factors, matrix in self._batches.found:
            for first in range(0, len(copies), self._width):
                panel = slice(first, first + self._width)
                with dense(self._columns.gather(z, copies[panel]).T, self._comm) as X:
                    Y = matrix.matMult(X)
                self._rows.add(factors[panel, None] * Y.getDenseArray().T, copies[panel], result)
                Y.destroy()
