"""The values of some data in one copy after another."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_control.problem.aliases import Datum
from fem_control.problem.functions import fingerprint
from fem_control.problem.time_derivative import in_order

HEADROOM = 16  # bits that a checksum gives up, so that a weighted sum over the ranks fits in an integer


class Record(NamedTuple):
    """Equal versions have equal values, on all ranks and in all solves."""

    version: int
    values: list[np.ndarray]


class Recording:
    """An entry has the number of a copy, or of a start. What does not change from one to the next is shared.

    ``changing`` has the data that have more than one value.
    """

    def __init__(self, data: Iterable[Datum], comm: MPI.Comm) -> None:
        self.comm = comm
        self.records: dict[Datum, dict[int, Record]] = {datum: {} for datum in in_order(data)}
        self.changing: list[Datum] = []

    def note(self, n: int) -> None:
        """Record the present values."""
        checksums = np.array([fingerprint(datum) >> HEADROOM for datum in self.records], dtype=int)
        versions = self.comm.allreduce(checksums * (2 * self.comm.rank + 1))
        changing = set(self.changing)
        for (datum, records), version in zip(self.records.items(), versions, strict=True):
            last = next(reversed(records.values()), None)
            if last and last.version == version:
                records[n] = last
                continue
            if last and datum not in changing:
                self.changing.append(datum)
            records[n] = Record(int(version), [dat.data_ro.copy() for dat in datum.dat])

    def recall(self, datum: Datum, n: int, target: Datum) -> None:
        """Write a datum's value at a step into ``target``."""
        for dat, values in zip(target.dat, self.records[datum][n].values, strict=True):
            dat.data[...] = values

    def load(self, n: int) -> None:
        """Give the data that change their values at a step."""
        for datum in self.changing:
            self.recall(datum, n, datum)
