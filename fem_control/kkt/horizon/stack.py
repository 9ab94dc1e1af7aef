"""Σ Gₙᵀ Kₙ Gₙ over scenarios whose Kₙ all differ, as one sparse matrix between the unknowns that are wanted.

A product then costs no more than its entries, and what the scenarios have in the shared controls alone is summed once.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.layout import SpaceTimeLayout
from fem_control.kkt.horizon.parts import Part
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.protocols import Role
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import fetch, first_index
from fem_control.linalg.split_matrix import SplitMatrix

ENTRY_BYTES = 28  # with PETSc's map from the coordinates to its rows
STACKS = 3  # of a Jacobian: for the Hessian, the coupling to the controls, and its transpose


class Chosen(NamedTuple):
    """Some entries of a part: their ``places`` among its values, and their rows and global columns in a step vector."""

    places: np.ndarray
    rows: np.ndarray
    columns: np.ndarray


class Stack:
    """For copies that have no past. ``parts`` has those of each copy."""

    def __init__(
        self, path: Path, parts: Sequence[Sequence[Part]], rows: Collection[Role], columns: Collection[Role]
    ) -> None:
        self.parts = parts
        self._layout = path.layout
        self._chosen: dict[Part, Chosen] = {}
        for n, own in enumerate(parts):
            for part in own:
                if part not in self._chosen:
                    self._chosen[part] = self._choose(part, part.entries(n, partial(path.load, n)), rows, columns)
        self._count = sum(len(self._chosen[part].places) for own in parts for part in own)
        self._matrix: PETSc.Mat = None

    def _choose(self, part: Part, entries: SplitMatrix, rows: Collection[Role], columns: Collection[Role]) -> Chosen:
        step = self._layout.step
        wanted = np.flatnonzero(np.isin(step.role, list(rows)))
        places, which, j = entries.in_rows(step.row[wanted])
        i = wanted[which]
        # The pattern has a whole diagonal, which is zero unless a block lies there.
        blocks = np.zeros((len(step.fields),) * 2, dtype=bool)
        numbers = {field: number for number, field in enumerate(step.fields)}
        for block in part.blocks:
            a, b = numbers[block.row.field], numbers[block.column.field]
            blocks[a, b] = blocks[b, a] = True
        tied = bool(part.step.model.links)  # a state's entries may then be a control's
        kept = fetch(np.isin(step.role, list(columns)), j, step.comm)
        kept &= tied | blocks[step.group[i], fetch(step.group, j, step.comm)]
        return Chosen(places[kept], i[kept], j[kept])

    @property
    def bytes(self) -> float:
        """That all the stacks of a Jacobian may take, if they are like this one."""
        return float(STACKS * ENTRY_BYTES * self._layout.step.comm.allreduce(self._count))

    def update(self, path: Path) -> None:
        """Take up the parts' present values."""
        if self._matrix is None:
            self._matrix = _allocated(self._layout, self.parts, self._chosen)
            self._x, self._y = self._matrix.createVecs()
        values = np.empty(self._count)
        start = 0
        for n, own in enumerate(self.parts):
            factors = path.factors(n)
            for part in own:
                places = self._chosen[part].places
                entries = part.entries(n, partial(path.load, n))
                values[start : start + len(places)] = factors[part.kind.cost] * entries.values.take(places)
                start += len(places)
        self._matrix.setValuesCOO(values, PETSc.InsertMode.INSERT_VALUES)

    def add(self, z: np.ndarray, result: np.ndarray) -> None:
        """Add the product with ``z`` to ``result``. Both have their halos."""
        self._x.array[:] = z
        self._matrix.mult(self._x, self._y)
        result += self._y.array_r


def _allocated(layout: SpaceTimeLayout, parts: Sequence[Sequence[Part]], chosen: dict[Part, Chosen]) -> PETSc.Mat:
    """Its rows and its columns are this member's unknowns, with their halo."""
    step = layout.step
    size = len(layout.zeros())
    counting = first_index(size, step.comm) + np.arange(size, dtype=Int)
    numbers = np.zeros(step.size, dtype=Int)
    rows = []
    columns = []
    for n, own in enumerate(parts):
        layout.present(counting, n, numbers)
        rows += [numbers.take(chosen[part].rows) for part in own]
        columns += [fetch(numbers, chosen[part].columns, step.comm) for part in own]
    matrix = PETSc.Mat().create(step.comm)
    matrix.setSizes(((size, None), (size, None)))
    matrix.setType("aij")
    matrix.setPreallocationCOO(np.concatenate(rows), np.concatenate(columns))
    return matrix
