"""The values of some data, kept so that they can be given back."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake import Cofunction
from mpi4py import MPI

from fem_control.problem.aliases import Datum


class Snapshot:
    """The present values of some ``Function``s and ``Constant``s."""

    def __init__(self, data: Iterable[Datum | Cofunction]) -> None:
        self._values = [(dat, dat.data_ro.copy()) for datum in data for dat in datum.dat]

    def _differ(self) -> list[bool]:
        return [not np.array_equal(dat.data_ro, values, equal_nan=True) for dat, values in self._values]

    def holds(self, comm: MPI.Comm) -> bool:
        return not comm.allreduce(any(self._differ()), MPI.LOR)

    def restore(self, comm: MPI.Comm) -> None:
        """Only what has changed is written, since a horizon takes a write for an edit of the user's.

        That is written on every rank, so that all know the halo to be stale.
        """
        for (dat, values), changed in zip(self._values, on_any(self._differ(), comm), strict=True):
            if changed:
                dat.data[...] = values


@contextmanager
def preserved(data: Iterable[Datum | Cofunction], comm: MPI.Comm) -> Iterator[None]:
    """Afterwards they have the values that they have now. All ranks must list them in the same order."""
    snapshot = Snapshot(data)
    try:
        yield
    finally:
        snapshot.restore(comm)


def on_any(flags: list[bool], comm: MPI.Comm) -> np.ndarray:
    """For each flag, whether any rank has set it."""
    return comm.allreduce(np.array(flags, dtype=int)) > 0
