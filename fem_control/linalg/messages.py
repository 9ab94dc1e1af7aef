"""Messages between a rank and the few others that it has business with. Nothing here has an entry for every rank."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

VALUES = 0  # the tag of an exchange
COUNTS = (1, 2)  # in turn, since a rank may begin its next handshake while another still listens in this one


class Runs(NamedTuple):
    """An array in consecutive parts: one for each of some ascending ``ranks``, between two of the ``pointers``."""

    ranks: np.ndarray
    pointers: np.ndarray

    @classmethod
    def of(cls, ranks: np.ndarray) -> Runs:
        """From the ascending rank of each entry."""
        starts = np.flatnonzero(np.diff(ranks, prepend=-1))
        return cls(ranks[starts], np.append(starts, len(ranks)))

    def parts(self, values: np.ndarray) -> dict[int, np.ndarray]:
        ends = itertools.pairwise(self.pointers.tolist())
        return {rank: values[start:end] for rank, (start, end) in zip(self.ranks.tolist(), ends, strict=True)}


class _Private(NamedTuple):
    """A duplicate of a communicator, on which no receive of the user's can take one of our messages."""

    comm: MPI.Comm
    tags: Iterator[int]


_KEY = MPI.Comm.Create_keyval(delete_fn=lambda comm, key, private: private.comm.Free())


def _private(comm: MPI.Comm) -> _Private:
    if comm.Get_attr(_KEY) is None:
        comm.Set_attr(_KEY, _Private(comm.Dup(), itertools.cycle(COUNTS)))
    found: _Private = comm.Get_attr(_KEY)  # type: ignore[assignment]
    return found


def handshake(sent: Runs, comm: MPI.Comm) -> Runs:
    """What this rank will receive, if each sends its own runs.

    A synchronous send ends once it is received. So when every rank has seen its own end, none is under way.
    """
    if comm.size == 1:
        return sent
    comm, tags = _private(comm)
    tag = next(tags)
    lengths = np.diff(sent.pointers).astype(np.int64)
    sends = [comm.Issend(lengths[k : k + 1], rank, tag) for k, rank in enumerate(sent.ranks.tolist())]
    heard = {}
    length = np.empty(1, dtype=np.int64)
    status = MPI.Status()
    barrier = None
    while barrier is None or not barrier.Test():
        if comm.Iprobe(MPI.ANY_SOURCE, tag, status):
            comm.Recv(length, status.source, tag)
            heard[status.source] = int(length[0])
        elif barrier is None and MPI.Request.Testall(sends):
            barrier = comm.Ibarrier()
    ranks = sorted(heard)
    return Runs(np.array(ranks, dtype=int), np.cumsum([0, *map(heard.__getitem__, ranks)]))


def exchange(values: np.ndarray, sent: Runs, received: Runs, comm: MPI.Comm) -> np.ndarray:
    """Send each run of the rows of ``values`` to its rank, and return the rows that arrive."""
    if comm.size == 1:
        return values.copy()
    comm = _private(comm).comm
    result = np.empty((received.pointers[-1], *values.shape[1:]), values.dtype)
    outgoing = sent.parts(np.ascontiguousarray(values))
    incoming = received.parts(result)
    if comm.rank in outgoing:
        incoming.pop(comm.rank)[:] = outgoing.pop(comm.rank)
    requests = [comm.Irecv(part, rank, VALUES) for rank, part in incoming.items()]
    requests += [comm.Isend(part, rank, VALUES) for rank, part in outgoing.items()]
    MPI.Request.Waitall(requests)
    return result
