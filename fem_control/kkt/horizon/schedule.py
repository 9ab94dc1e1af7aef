"""The data of every step, recorded once, so that ``update`` and the boundary values need not be evaluated again."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from fem_control.kkt.fields import Field
from fem_control.kkt.model import Interpolant, Model
from fem_control.problem.forms import data_of
from fem_control.problem.functions import fingerprint
from fem_control.problem.time_derivative import in_order
from fem_control.problem.time_grid import TimeGrid

_serial = itertools.count()


class Record(NamedTuple):
    """Equal versions have equal values, on all ranks and in all solves."""

    version: int
    values: Any


class Schedule:
    """Entry n belongs to step n, and entry -1 to the start. What does not change from one to the next is shared.

    ``forms`` are the forms and expressions that have data beside the model's own.
    """

    def __init__(self, model: Model, grid: TimeGrid, forms: Iterable[Any]) -> None:
        self.model, self.grid = model, grid
        self._interpolants: dict[Any, Interpolant] = {
            interpolant.function: interpolant for interpolant in model.interpolants if interpolant.varies
        }
        known = [interpolant.function for interpolant in model.interpolants if not interpolant.varies]
        more = (
            set().union(*map(data_of, forms)) - {field.function for field in model.fields} - self._interpolants.keys()
        )
        self._records: dict[Any, list[Record]] = {datum: [] for datum in in_order({*model.data, *known, *more})}
        self._matrices: dict[Any, list[Record]] = {function: [] for function in self._interpolants}
        self._fields: dict[Field, list[list[Any]]] = {field: [] for field in model.fields}
        self._changing: dict[Any, list[Record]] = {}

    def note(self) -> None:
        """Record the model as it is, after its ``refresh``, as the next entry."""
        prints = np.array([fingerprint(datum) >> 16 for datum in self._records]) * (2 * self.model.comm.rank + 1)
        for (datum, records), version in zip(self._records.items(), self.model.comm.allreduce(prints), strict=True):
            same = records and records[-1].version == version
            records.append(records[-1] if same else Record(int(version), [dat.data_ro.copy() for dat in datum.dat]))
            if len(records) > 1 and not same:
                self._changing[datum] = records
        for function, records in self._matrices.items():
            matrix: Any = self._interpolants[function].matrix
            if matrix.getAttr("serial") is None:
                matrix.setAttr("serial", next(_serial))
            records.append(Record(matrix.getAttr("serial"), matrix))
        for field, entries in self._fields.items():
            now: Any = field.values, *(field.bounds or (None, None)), field.sparsity
            before: Any = entries[-1] if entries else [None] * len(now)
            entries.append(
                [b if a is None or np.array_equal(a, b) else a.copy() for a, b in zip(now, before, strict=True)]
            )

    def versions(self, data: Iterable[Any]) -> list[tuple[int, ...]]:
        """For each step, those of some data."""
        wanted = set(data)
        lists = [records for datum, records in (self._records | self._matrices).items() if datum in wanted]
        return [tuple(records[n + 1].version for records in lists) for n in range(len(self.grid))]

    def varies(self, data: Iterable[Any]) -> bool:
        return len(set(self.versions(data))) > 1

    def recall(self, datum: Any, n: int, target: Any) -> None:
        """Write a datum's value at a step into ``target``."""
        for dat, values in zip(target.dat, self._records[datum][n + 1].values, strict=True):
            dat.data[...] = values

    def holds(self, datum: Any) -> bool:
        return datum in self._records

    def load(self, n: int, constants: bool = False) -> None:
        """Give the data their values at a step. Those that never change are left alone, unless asked for."""
        for datum in self._records if constants else self._changing:
            if datum in self._changing or datum is not self.model.mesh.coordinates:
                self.recall(datum, n, datum)
        for function, records in self._matrices.items():
            self._interpolants[function].matrix = records[n + 1].values

    def known(self, field: Field, n: int) -> np.ndarray:
        """A field's boundary values, and elsewhere its guess."""
        return self._fields[field][n + 1][0] if field in self._fields else np.zeros(field.size)

    def amend(self, n: int) -> None:
        """Take the fields' present values as those that are known at a step."""
        for field, entries in self._fields.items():
            if not np.array_equal(field.values, entries[n + 1][0]):
                entries[n + 1][0] = field.values.copy()

    def load_fields(self, n: int) -> None:
        """Give the fields their known values, their bounds and their weights of sparsity at a step."""
        for field, entries in self._fields.items():
            values, lower, upper, field.sparsity = entries[n + 1]
            field.set(values)
            field.bounds = None if lower is None else (lower, upper)
