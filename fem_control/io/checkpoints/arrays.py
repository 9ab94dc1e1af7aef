"""Named arrays whose rows are spread over the ranks, and their place in an HDF5 file."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from mpi4py import MPI

from fem_control.io.root import on_each
from fem_control.linalg.parallel import fetch, first_index

GROUP = "fem_control_arrays"


class Arrays:
    """This rank's rows of each array that is to be stored. All ranks add the same arrays in the same order."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.own: dict[str, np.ndarray] = {}
        self._names: dict[int, str] = {}

    def add(self, rows: np.ndarray) -> str:
        """The name under which the rows are kept, once however often they are added."""
        name = self._names.setdefault(id(rows), str(len(self._names)))
        self.own[name] = rows
        return name

    def size(self) -> int:
        """In bytes, on all ranks."""
        return int(self.comm.allreduce(sum(rows.nbytes for rows in self.own.values())))

    def write(self, file: Any) -> None:
        """To an h5py file that all ranks have open."""
        group = file.create_group(GROUP)
        places = [
            (
                group.create_dataset(name, (self.comm.allreduce(len(rows)), *rows.shape[1:]), rows.dtype),
                first_index(len(rows), self.comm),
                rows,
            )
            for name, rows in self.own.items()
        ]

        def fill() -> None:
            for dataset, first, rows in places:
                if rows.size:
                    dataset[first : first + len(rows)] = rows

        try:
            on_each(self.comm, fill)
        finally:
            places.clear()  # HDF5 does not close a file while anything in it is open
            del group


class Stored:
    """Arrays to read. ``share(name)`` gives this rank's run of an array's rows."""

    def __init__(self, share: Callable[[str], np.ndarray], comm: MPI.Comm) -> None:
        self.share, self.comm = share, comm

    @classmethod
    def in_file(cls, file: Any, comm: MPI.Comm) -> Stored:
        def share(name: str) -> np.ndarray:
            dataset = file[GROUP][name]
            return dataset[len(dataset) * comm.rank // comm.size : len(dataset) * (comm.rank + 1) // comm.size]

        return cls(lambda name: on_each(comm, lambda: share(name)), comm)

    def rows(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """``array[numbers]`` of an array with two axes, whichever ranks hold those rows."""
        share = self.share(name)
        entries = numbers.astype(np.int64)[..., None] * share.shape[1] + np.arange(share.shape[1])
        return fetch(share.ravel(), entries.ravel(), self.comm).reshape(entries.shape)
