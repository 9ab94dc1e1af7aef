"""The data of every step, recorded once, so that ``update`` and the boundary values need not be evaluated again."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import ufl
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.recording import Recording
from fem_control.kkt.model import Interpolant, Model
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.forms import data_of
from fem_control.problem.time_grid import TimeGrid

_serial = itertools.count()  # numbers the interpolants' matrices


class Known(NamedTuple):
    """What is known of a field at one step: its boundary values and guess, its bounds, and its weights of sparsity."""

    values: np.ndarray
    lower: np.ndarray | None = None
    upper: np.ndarray | None = None
    sparsity: np.ndarray | None = None


class Schedule:
    """Entry n belongs to step n, and entry -1 to the start. What does not change from one to the next is shared.

    :arg forms: the forms and expressions that have data beside the model's own.
    """

    def __init__(self, model: Model, grid: TimeGrid, forms: Iterable[ufl.Form | Expr]) -> None:
        self.model = model
        self.grid = grid
        self._matrices: dict[Interpolant, list[PETSc.Mat]] = {each: [] for each in model.interpolants if each.varies}
        self._fields: dict[Field, list[Known]] = {field: [] for field in model.fields}
        more = set().union(*map(data_of, forms))
        more |= {interpolant.function for interpolant in model.interpolants}
        more -= {unknown.function for unknown in self._fields}
        more -= {unknown.function for unknown in self._matrices}
        self._data = Recording(more.union(model.data), model.comm)

    def note(self) -> None:
        """Record the model as it is, after its ``refresh``, as the next entry."""
        self._data.note()
        for interpolant, matrices in self._matrices.items():
            matrix: PETSc.Mat = interpolant.matrix
            if matrix.getAttr("serial") is None:
                matrix.setAttr("serial", next(_serial))
            matrices.append(matrix)
        for field, entries in self._fields.items():
            lower, upper = field.bounds or (None, None)
            now = (field.values, lower, upper, field.sparsity)
            before = entries[-1] if entries else [None] * len(now)
            entries.append(Known._make(map(_shared_if_equal, now, before)))

    def versions(self, data: Iterable[Datum]) -> list[tuple[int, ...]]:
        """For each step, those of some data."""
        wanted = set(data)
        columns = []
        for datum, records in self._data.records.items():
            if datum in wanted:
                columns.append([record.version for record in records])
        for interpolant, matrices in self._matrices.items():
            if interpolant.function in wanted:
                columns.append([matrix.getAttr("serial") for matrix in matrices])
        return [tuple(column[n + 1] for column in columns) for n in range(len(self.grid))]

    def varies(self, data: Iterable[Datum]) -> bool:
        """Whether any of them differs between two steps."""
        return len(set(self.versions(data))) > 1

    def recall(self, datum: Datum, n: int, target: Datum) -> None:
        """Write a datum's value at a step into ``target``."""
        self._data.recall(datum, n, target)

    def holds(self, datum: Datum) -> bool:
        return datum in self._data.records

    def load(self, n: int, constants: bool = False) -> None:
        """Give the data their values at a step. Those that never change are left alone, unless asked for."""
        self._data.load(n)
        if constants:
            skipped = {*self._data.changing, self.model.mesh.coordinates}
            for datum in self._data.records:
                if datum not in skipped:
                    self.recall(datum, n, datum)
        for interpolant, matrices in self._matrices.items():
            interpolant.matrix = matrices[n + 1]

    def known(self, field: Field, n: int) -> np.ndarray:
        """A field's boundary values, and elsewhere its guess."""
        if field not in self._fields:
            return np.zeros(field.size)
        return self._fields[field][n + 1].values

    def amend(self, n: int) -> None:
        """Take the fields' present values as those that are known at a step."""
        for field, entries in self._fields.items():
            known = entries[n + 1]
            entries[n + 1] = known._replace(values=_shared_if_equal(field.values, known.values))

    def load_fields(self, n: int) -> None:
        """Give the fields their known values, their bounds and their weights of sparsity at a step."""
        for field, entries in self._fields.items():
            values, lower, upper, sparsity = entries[n + 1]
            field.set(values)
            field.bounds = None if lower is None or upper is None else (lower, upper)
            field.sparsity = sparsity


def _shared_if_equal(values: np.ndarray | None, old: np.ndarray | None) -> np.ndarray | None:
    """A copy of the values, unless the ``old`` array has them."""
    if values is None or np.array_equal(values, old):
        return old
    return values.copy()
