"""How the data of a problem change from step to step."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TypeVar

from mpi4py import MPI

from fem_control.io.checkpoints.graph import Term
from fem_control.io.checkpoints.identity import Identity
from fem_control.io.checkpoints.values import Field, Source, parts_of, same_sums
from fem_control.problem.functions import fingerprint
from fem_control.problem.snapshot import on_any

Sums = list[list[float]]  # for each part of a datum: its numbers, or the sums of its field
Log = Mapping[str, Sums]  # by the number of the step, which JSON has made a string
T = TypeVar("T")


class Changes:
    """The sums of each datum, at each step where it has changed. A datum's key is its place in a term.

    :arg others: what is in the terms and is not to be followed, such as the time.
    """

    def __init__(self, identity: Identity, terms: Mapping[str, Term], others: Iterable[Source], comm: MPI.Comm) -> None:
        self._identity = identity
        self._comm = comm
        self.data: dict[str, Source] = {}
        self._first_key: dict[str, str] = {}  # a datum may have several places
        known: dict[int, str | None] = {id(datum): None for datum in others}
        for name, term in terms.items():
            for i, datum in enumerate(term.sources):
                key = f"{name}/{i}"
                first = known.setdefault(id(datum), key)
                if first is not None:
                    self.data[first] = datum
                    self._first_key[key] = first
        self._parts = {key: parts_of(datum) for key, datum in self.data.items()}
        self.log: dict[str, dict[int, Sums]] = {key: {} for key in self.data}
        self._seen = self._fingerprints()

    def _fingerprints(self) -> list[int]:
        return [fingerprint(datum) for datum in self.data.values()]

    def changed(self) -> list[str]:
        """The keys of those that have changed since the last call."""
        before = self._seen
        self._seen = self._fingerprints()
        flags = on_any([a != b for a, b in zip(before, self._seen, strict=True)], self._comm)
        return [key for key, flag in zip(self.data, flags, strict=True) if flag]

    def sums(self, key: str) -> Sums:
        found = []
        for space, dat, dual in self._parts[key]:
            if space is None:
                found.append(dat.data_ro.ravel().tolist())
            else:
                found.append(Field(self._identity.cells(space.mesh()), space, dat, dual).sums())
        return found

    def note(self, step: int, without: Iterable[str] = ()) -> None:
        changed = self.changed()
        for key, log in self.log.items():
            if (key in changed or not log) and key not in without:
                log[step] = self.sums(key)

    def first_difference(self, stored: Mapping[str, Log]) -> tuple[int, str] | None:
        """The first step, and the key, at which a file's log is not this one. It may begin later than this."""
        found = []
        for key, log in self.own(stored).items():
            ours = self.log[key]
            theirs = _numbered(log)
            a = b = None
            for step in sorted(ours.keys() | theirs.keys()):
                a = ours.get(step, a)
                b = theirs.get(step, b)
                if a is not None and b is not None and not self.same(key, a, b):
                    found.append((step, key))
                    break
        return self._comm.bcast(min(found, default=None))

    def same(self, key: str, ours: Sums, theirs: Sums) -> bool:
        for part, a, b in zip(self._parts[key], ours, theirs, strict=True):
            agree = self._identity.same_numbers if part.space is None else same_sums
            if not agree(a, b):
                return False
        return True

    def own(self, stored: Mapping[str, T]) -> dict[str, T]:
        """The entries of a file by the present keys. Those of a term that has gone are left out."""
        return {self._first_key[key]: value for key, value in stored.items() if key in self._first_key}

    def take(self, stored: Mapping[str, Log]) -> None:
        """Go on from a file's log. Of the data that it lacks, nothing is known before the next step."""
        logs = self.own(stored)
        self.log = {key: _numbered(logs.get(key, {})) for key in self.data}


def _numbered(log: Log) -> dict[int, Sums]:
    return {int(step): sums for step, sums in log.items()}


def terms_of(keys: Iterable[str]) -> str:
    """For a refusal."""
    return ", ".join(dict.fromkeys(key.rpartition("/")[0] for key in keys))
