"""The blocks of a horizon's Jacobian that join a step to the steps before it."""

from __future__ import annotations

from functools import reduce

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.kkt.horizon.batches import Batches, Numbers
from fem_control.kkt.horizon.layout import OWN, SpaceTimeLayout
from fem_control.kkt.horizon.parts import Part


def depth_of(layout: SpaceTimeLayout) -> int:
    """How many steps the links reach back."""
    return max((lag.steps for lag in layout.lags), default=0) or 1


def numbered(layout: SpaceTimeLayout, entries: np.ndarray, ages: range) -> Numbers:
    """Some of a step's own ``entries``, as they were each of some numbers of steps ago, one step after another."""
    own = layout.sections[OWN]
    within = np.full(layout.step.size, -1)
    within[entries] = np.arange(len(entries))
    numbers = np.full(layout.step.size, -1)
    if 0 in ages:
        numbers[entries] = ages.index(0) * len(entries) + within[entries]
    for source in layout.sources:
        if source.section is own and source.steps in ages:
            found = within[own.entries[source.there]]
            numbers[source.here] = np.where(found < 0, -1, ages.index(source.steps) * len(entries) + found)
    return Numbers(numbers, len(ages) * len(entries))


class Links:
    """Forwards, from the blocks' unknowns in the earlier steps to a step's equations. Backwards, the other way round:
    from a step's solution to the equations of the earlier ones. The earliest step comes first.

    The state operator is transposed on the way back. The whole KKT matrix is not.
    """

    def __init__(self, blocks: DiagonalBlocks, backwards: bool) -> None:
        self.jacobian = blocks.jacobian
        self.whole = blocks.whole
        layout = self.jacobian.layout
        self.depth = depth_of(layout)
        rows = blocks.rows
        columns = blocks.entries
        if backwards and not blocks.whole:
            rows, columns = columns, rows
        present = range(1)
        past = range(self.depth, 0, -1)
        self._rows = numbered(layout, rows, past if backwards else present)
        self._columns = numbered(layout, columns, present if backwards else past)
        self._batches = Batches(self._rows, self._columns)
        self._shared: list[list[tuple[float, PETSc.Mat]]] = []
        self._version: object = None
        self._x = PETSc.Vec().createMPI((self._columns.size, None), comm=layout.step.comm)
        self._y = PETSc.Vec().createMPI((self._rows.size, None), comm=layout.step.comm)

    @property
    def parts(self) -> list[Part]:
        return [part for part in self.jacobian.parts if part.kind.lagged and (self.whole or part.kind.equation)]

    def update(self) -> None:
        """Follow the Jacobian."""
        if self._version == self.jacobian.version:
            return
        self._version = self.jacobian.version
        self._batches.update(self.jacobian.path, self.parts)
        self._shared = [[] for _ in self._batches.rest]
        for copies, factors, matrix in self._batches.found:
            for n, factor in zip(copies.tolist(), factors.tolist(), strict=True):
                self._shared[n].append((factor, matrix))

    def times(self, n: int, values: np.ndarray) -> np.ndarray:
        """The product with those of copy ``n``."""
        rest = self._batches.rest[n]
        terms = []
        if rest:
            terms.append(self._rows.summed(self.jacobian.step_product(n, rest, self._columns.spread(values))))
        self._x.array_w[:] = values
        for factor, matrix in self._shared[n]:
            matrix.mult(self._x, self._y)
            terms.append(factor * self._y.array_r)
        return reduce(np.add, terms) if terms else np.zeros(self._rows.size)
