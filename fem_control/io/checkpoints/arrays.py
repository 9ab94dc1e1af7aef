"""Named arrays whose rows are spread over the ranks, and their place in an HDF5 file."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import h5py
import numpy as np
from mpi4py import MPI

from fem_control.io.root import on_each
from fem_control.linalg.parallel import fetch, first_index

GROUP = "fem_control_arrays"

Record = dict[str, Any]  # an object of JSON, which refers to arrays by their names


class Arrays:
    """This rank's rows of each array that is to be stored. All ranks add the same arrays in the same order."""

    def __init__(self, comm: MPI.Comm) -> None:
        self.comm = comm
        self.own: dict[str, np.ndarray] = {}
        self._stacks: dict[str, np.ndarray] = {}
        self._names: dict[int, str] = {}

    def add(self, rows: np.ndarray) -> str:
        """The name under which the rows are kept, once however often they are added."""
        name = self._names.setdefault(id(rows), str(len(self._names)))
        self.own[name] = rows
        return name

    def stack(self, layers: np.ndarray) -> str:
        """The same for an array whose rows are its second axis. A layer is read as ``layer(name, n)``."""
        name = f"stack{len(self._stacks)}"
        self._stacks[name] = layers
        return name

    def __len__(self) -> int:
        return len(self.own) + len(self._stacks)

    def size(self) -> int:
        """In bytes, on all ranks."""
        arrays = [*self.own.values(), *self._stacks.values()]
        return int(self.comm.allreduce(sum(rows.nbytes for rows in arrays)))

    def write(self, file: h5py.File) -> None:
        """To an h5py file that all ranks have open."""
        group = file.create_group(GROUP)
        places = []
        for name, rows in (self.own | {name: layers[0] for name, layers in self._stacks.items()}).items():
            layers = [len(self._stacks[name])] if name in self._stacks else []
            shape = *layers, self.comm.allreduce(len(rows)), *rows.shape[1:]
            first = first_index(len(rows), self.comm)
            places.append((name, group.create_dataset(name, shape, rows.dtype), slice(first, first + len(rows))))

        def fill() -> None:
            for name, dataset, run in places:
                if run.start == run.stop:
                    continue
                if name in self._stacks:
                    dataset[:, run] = self._stacks[name]
                elif self.own[name].size:
                    dataset[run] = self.own[name]

        try:
            on_each(self.comm, fill)
        finally:
            places.clear()  # HDF5 does not close a file while anything in it is open
            del group


def layer(name: str, n: int) -> str:
    return f"{name}:{n}"


class Stored:
    """Arrays to read. ``share(name)`` gives this rank's run of an array's rows."""

    def __init__(self, share: Callable[[str], np.ndarray], comm: MPI.Comm) -> None:
        self.share = share
        self.comm = comm

    @classmethod
    def in_file(cls, file: h5py.File, comm: MPI.Comm) -> Stored:
        def share(name: str) -> np.ndarray:
            name, *layers = name.split(":")
            dataset = file[GROUP][name]
            count = dataset.shape[len(layers)]
            first = count * comm.rank // comm.size
            end = count * (comm.rank + 1) // comm.size
            return dataset[*map(int, layers), first:end]

        return cls(lambda name: on_each(comm, lambda: share(name)), comm)

    def rows(self, name: str, numbers: np.ndarray) -> np.ndarray:
        """``array[numbers]`` of an array with two axes, whichever ranks hold those rows."""
        share = self.share(name)
        entries = numbers.astype(np.int64)[..., None] * share.shape[1] + np.arange(share.shape[1])
        return fetch(share.ravel(), entries.ravel(), self.comm).reshape(entries.shape)
