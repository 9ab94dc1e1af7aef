"""The vector of all the unknowns: on each rank those that several copies share, and then those of each copy in turn."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.errors import ProblemError
from fem_control.kkt.bases import Entries
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.halo import Halo
from fem_control.kkt.horizon.model import Lag
from fem_control.kkt.horizon.step import Step
from fem_control.linalg.parallel import anywhere, first_index
from fem_control.problem.chains import DEPTH, Chains

Start = dict[Field, np.ndarray]  # for some fields, their values at the start
Starts = Sequence[Start]  # one for each of a member's chains, or none at all


class Scope(NamedTuple):
    """Whether something has a value for each chain, and whether for each step."""

    by_chain: bool
    by_step: bool

    def joined(self, other: Scope) -> Scope:
        return Scope(self.by_chain or other.by_chain, self.by_step or other.by_step)


SHARED = Scope(by_chain=False, by_step=False)
OWN = Scope(by_chain=True, by_step=True)
SCOPES = (SHARED, Scope(by_chain=False, by_step=True), Scope(by_chain=True, by_step=False), OWN)


class Section(NamedTuple):
    """The ``entries`` of a step vector that have one scope. ``offsets`` says where each copy's values of them begin.

    ``first`` marks the copies that have values which no earlier copy has.
    """

    entries: np.ndarray
    offsets: np.ndarray
    first: np.ndarray

    def of(self, z: np.ndarray, n: int) -> np.ndarray:
        """A view of a copy's values, in a vector with its halo."""
        offset = self.offsets[n]
        return z[offset : offset + len(self.entries)]


class Source(NamedTuple):
    """A step's entries ``here`` are the entries ``there`` in a ``section`` of the copy that lies some ``steps`` back.

    The section need not be the copy's own: the state's trace may be a static control.
    """

    steps: int
    here: np.ndarray
    there: np.ndarray
    section: Section


class SpaceTimeLayout(Entries):
    """The protocol ``Layout``. A *step vector* has the numbering ``step``, with shared and past entries too.

    On an ensemble, the first member owns the unknowns that all the chains share. The methods that go between a step
    vector and ``z`` need that ``with_halo``.

    :arg scopes: those of the fields that are not each copy's own.
    :arg quadrature: the weight of each of this member's copies.

    :ivar steps: how many copies this member has.
    :ivar now: a step vector's entries of the copy's own unknowns. ``static`` has those of the others.
    :ivar place: of each of these entries, in its section.
    :ivar border: how many of this rank's unknowns come before those of the copies.
    :ivar sources: where a step's past entries come from.
    """

    paired = True

    def __init__(self, step: Step, scopes: Mapping[Field, Scope], chains: Chains, quadrature: np.ndarray) -> None:
        one = step.layout
        self.step = one
        self.scopes = scopes
        self.chains = chains
        self.comm = one.comm if chains.ensemble is None else chains.ensemble.global_comm
        self.quadrature = quadrature
        self.steps = chains.count
        self.lags = step.lags

        present = [field for field in one.fields if field not in step.pasts]
        fields = {scope: [field for field in present if scopes.get(field, OWN) == scope] for scope in SCOPES}
        entries = {scope: np.flatnonzero(self._entries_of(each)) for scope, each in fields.items() if each}
        self._check_members_agree([len(each) for each in entries.values()])
        self.now = entries[OWN]
        self.static = np.setdiff1d(np.concatenate(list(entries.values())), self.now)
        self.place = np.full(one.size, -1)
        for each in entries.values():
            self.place[each] = np.arange(len(each))

        self._owned = {scope: each for scope, each in entries.items() if scope.by_chain or chains.members.rank == 0}
        self.size = sum(len(each) * self._rows(scope) for scope, each in self._owned.items())
        self.border = self.size - self.steps * len(self.now)
        self.start = first_index(self.size, self.comm)
        self.global_size = self.comm.allreduce(self.size)
        self.sections, self._halo = self._arrange(entries)
        self.sources = [source for lag in step.lags for source in self._sources(lag)]

        self.role = self.repeated(one.role)
        self.group = self.repeated(one.group)
        offsets = (self.place[one.partner] - self.place).astype(np.int32)
        self.partner = np.arange(self.size, dtype=PETSc.IntType) + self.repeated(offsets)
        self.row = self.partner

    def _entries_of(self, fields: Collection[Field]) -> np.ndarray:
        """A mask of a step vector."""
        return np.array([field in fields for field in self.step.fields])[self.step.group]

    def _check_members_agree(self, sizes: list[int]) -> None:
        if anywhere(any(other != sizes for other in self.chains.members.allgather(sizes)), self.comm):
            raise ProblemError("The members of the ensemble have different unknowns. Pose the same problem on each.")

    def _rows(self, scope: Scope) -> int:
        """How many values of a field this member's copies have."""
        chains = len(self.chains.own_chains) if scope.by_chain else 1
        steps = len(self.chains.own_steps) if scope.by_step else 1
        return chains * steps

    def _arrange(self, entries: Mapping[Scope, np.ndarray]) -> tuple[dict[Scope, Section], Halo | None]:
        """The halo has what the first member owns, in its order; and then the steps before this member's."""
        chains = self.chains
        copies = np.arange(self.steps + len(chains.halo))
        chain, step = np.divmod(copies, len(chains.own_steps))
        chain[self.steps :] = 0
        sections = {}
        owned = 0
        borrowed = 0
        for scope, each in entries.items():
            if scope == OWN:
                rows = copies
            else:
                rows = chain * scope.by_chain + step * scope.by_step
            if scope in self._owned:
                offsets = owned + len(each) * rows
                owned += len(each) * self._rows(scope)
            else:
                offsets = self.size + borrowed + len(each) * rows
                borrowed += len(each) * self._rows(scope)
            if scope == OWN:
                offsets[self.steps :] += borrowed
            first = np.isin(copies, np.unique(rows, return_index=True)[1])
            sections[scope] = Section(each, offsets, first)
        if chains.members.size == 1:
            return sections, None

        extents = chains.members.allgather((self.start, self.start + self.size))
        first_start, _ = extents[0]
        _, previous_end = extents[chains.members.rank - 1]
        of_the_first = first_start + np.arange(borrowed)
        of_the_previous = np.arange(previous_end - len(chains.halo) * len(self.now), previous_end)
        return sections, Halo(self.size, np.append(of_the_first, of_the_previous), self.comm)

    def _sources(self, lag: Lag) -> Iterator[Source]:
        here = self.step.index[lag.past].astype(np.intp)
        there = self.step.index[lag.field].astype(np.intp)
        free = (here >= 0) & (there >= 0)
        here = here[free]
        there = there[free]
        for section in self.sections.values():
            chosen = np.isin(there, section.entries)
            if chosen.any():
                yield Source(lag.steps, here[chosen], self.place[there[chosen]], section)

    def repeated(self, x: np.ndarray) -> np.ndarray:
        """One step vector in every copy."""
        return np.concatenate([np.tile(x[each], self._rows(scope)) for scope, each in self._owned.items()])

    def constants(self, z: np.ndarray) -> np.ndarray:
        """A view of the border. In a horizon, those are the static unknowns."""
        return z[: self.border]

    def blocks(self, z: np.ndarray) -> np.ndarray:
        """A view with a row for each copy."""
        return z[self.border : self.size].reshape(self.steps, len(self.now))

    # Between the members of an ensemble.

    def zeros(self) -> np.ndarray:
        """A vector with its halo."""
        return np.zeros(self.size + (self._halo.size if self._halo else 0))

    def with_halo(self, z: np.ndarray) -> np.ndarray:
        """Followed by the other members' unknowns that this one's copies hold. With one member it is ``z`` itself."""
        return z if self._halo is None else self._halo.appended(z)

    def sum_halo(self, z: np.ndarray) -> np.ndarray:
        """The transpose of ``with_halo``."""
        return z if self._halo is None else self._halo.reduced(z, PETSc.InsertMode.ADD_VALUES)

    def max_halo(self, z: np.ndarray) -> np.ndarray:
        """The same with the largest value in place of the sum."""
        return z if self._halo is None else self._halo.reduced(z, PETSc.InsertMode.MAX_VALUES)

    @contextmanager
    def forwards(self, z: np.ndarray) -> Iterator[None]:
        """Members that share the steps take turns, and each finds the steps before its own in the halo of ``z``.

        A ring is cut at its start.
        """
        previous, following = self._neighbours()
        if previous != MPI.PROC_NULL:
            self.chains.members.Recv(self._earlier_steps(z), previous)
        yield
        if following != MPI.PROC_NULL:
            self.chains.members.Send(self.blocks(z)[-DEPTH:], following)

    @contextmanager
    def backwards(self, z: np.ndarray) -> Iterator[None]:
        """The transpose of ``forwards``: what a member adds to the steps in its halo goes to their owner."""
        previous, following = self._neighbours()
        if following != MPI.PROC_NULL:
            received = np.empty((DEPTH, len(self.now)))
            self.chains.members.Recv(received, following)
            self.blocks(z)[-DEPTH:] += received
        yield
        if previous != MPI.PROC_NULL:
            self.chains.members.Send(self._earlier_steps(z), previous)
            self._earlier_steps(z)[:] = 0

    def _neighbours(self) -> tuple[int, int]:
        """The members with the steps just before this one's, and just after."""
        chains = self.chains
        member = chains.members.rank
        previous = member - 1 if chains.own_steps.start else MPI.PROC_NULL
        following = member + 1 if chains.own_steps.stop < chains.length else MPI.PROC_NULL
        return previous, following

    def _earlier_steps(self, z: np.ndarray) -> np.ndarray:
        return z[self.sections[OWN].offsets[self.steps] :]

    # Between a step vector and the vector of all the unknowns.

    def present(self, z: np.ndarray, n: int, x: np.ndarray) -> None:
        """Write a copy's own entries, and the shared ones, into the step vector ``x``."""
        for section in self.sections.values():
            x[section.entries] = section.of(z, n)

    def put(self, x: np.ndarray, n: int, z: np.ndarray) -> None:
        """The inverse of ``present``. Of the copies that share an unknown, only the first sets it."""
        for section in self.sections.values():
            if section.first[n]:
                section.of(z, n)[:] = x[section.entries]

    def past(self, z: np.ndarray, starts: Starts, n: int, x: np.ndarray) -> None:
        """Write its past entries. They must be zero before."""
        for steps, here, there, section in self.sources:
            earlier = self.chains.earlier(n, steps)
            if earlier is not None:
                x[here] = section.of(z, earlier)[there]
        for values, free, entries in self._from_start(starts, n):
            x[entries] = values[free]

    def add_present(self, g: np.ndarray, n: int, z: np.ndarray) -> None:
        """The transpose of ``present``."""
        for section in self.sections.values():
            section.of(z, n)[:] += g[section.entries]

    def add_past(self, g: np.ndarray, starts: Starts, n: int, z: np.ndarray) -> None:
        """The transpose of ``past``."""
        for steps, here, there, section in self.sources:
            earlier = self.chains.earlier(n, steps)
            if earlier is not None:
                np.add.at(section.of(z, earlier), there, g[here])
        for values, free, entries in self._from_start(starts, n):
            values[free] += g[entries]

    def _from_start(self, starts: Starts, n: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each lag that reaches from a copy to its start: the values there, the free ones, and their entries."""
        start = starts[self.chains.chain(n)] if starts else {}
        for lag in self.lags if start else ():
            if lag.steps == self.chains.step(n) + 1 and lag.field in start:
                index = self.step.index[lag.past]
                free = index >= 0
                yield start[lag.field], free, index[free]

    @cached_property
    def weights(self) -> np.ndarray:
        weights = self.zeros()
        for n, weight in enumerate(self.quadrature):
            self.add_present(weight * self.step.weights, n, weights)
        return self.sum_halo(weights)

    @property
    def is_global(self) -> np.ndarray:
        return self.repeated(self.step.is_global)

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)
