"""The vector of all the unknowns: on each rank the static ones, and then those of each step in turn."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.bases import Entries
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.step import Lag, Step
from fem_control.linalg.parallel import first_index

Start = dict[Field, np.ndarray]  # for some fields, their values at the start


class Source(NamedTuple):
    """A step's entries ``here`` are the entries ``there`` of the block that lies some ``steps`` back.

    If they are ``static``, ``there`` counts among the static unknowns: the state's trace may be a static control.
    """

    steps: int
    here: np.ndarray
    there: np.ndarray
    static: bool


class SpaceTimeLayout(Entries):
    """The protocol ``Layout``. A *step vector* has the numbering ``step``, with static and past entries too.

    :arg static: the fields that have one value for all the steps.
    :arg quadrature: the weight of each step.

    :ivar static: a step vector's entries of those fields. ``now`` has the step's own.
    :ivar place: of each of these entries, in its block.
    :ivar sources: where a step's past entries come from.
    """

    paired = True

    def __init__(self, step: Step, static: Collection[Field], quadrature: np.ndarray) -> None:
        one = step.layout
        self.step = one
        self.comm = one.comm
        self.quadrature = quadrature
        self.steps = len(quadrature)
        self.lags = step.lags

        is_static = self._entries_of(static)
        self.static = np.flatnonzero(is_static)
        self.now = np.flatnonzero(~is_static & ~self._entries_of(step.pasts))
        self.place = np.full(one.size, -1)
        self.place[self.static] = np.arange(len(self.static))
        self.place[self.now] = np.arange(len(self.now))
        self.sources = [source for lag in step.lags for source in self._sources(lag, is_static)]

        self.size = len(self.static) + self.steps * len(self.now)
        self.start = first_index(self.size, self.comm)
        self.global_size = self.comm.allreduce(self.size)
        self.role = self.repeated(one.role)
        self.group = self.repeated(one.group)
        offsets = (self.place[one.partner] - self.place).astype(np.int32)
        self.partner = np.arange(self.size, dtype=PETSc.IntType) + self.repeated(offsets)
        self.row = self.partner

    def _entries_of(self, fields: Collection[Field]) -> np.ndarray:
        """A mask of a step vector."""
        return np.array([field in fields for field in self.step.fields])[self.step.group]

    def _sources(self, lag: Lag, is_static: np.ndarray) -> Iterator[Source]:
        here = self.step.index[lag.past].astype(np.intp)
        there = self.step.index[lag.field].astype(np.intp)
        free = (here >= 0) & (there >= 0)
        here = here[free]
        there = there[free]
        for static in (False, True):
            chosen = is_static[there] == static
            if chosen.any():
                yield Source(lag.steps, here[chosen], self.place[there[chosen]], static)

    def repeated(self, x: np.ndarray) -> np.ndarray:
        """One step vector at every step."""
        return np.append(x[self.static], np.tile(x[self.now], self.steps))

    def constants(self, z: np.ndarray) -> np.ndarray:
        """A view of the static entries."""
        return z[: len(self.static)]

    def blocks(self, z: np.ndarray) -> np.ndarray:
        """A view with a row for each step."""
        return z[len(self.static) :].reshape(self.steps, len(self.now))

    def present(self, z: np.ndarray, n: int, x: np.ndarray) -> None:
        """Write a step's own entries, and the static ones, into the step vector ``x``."""
        x[self.static] = self.constants(z)
        x[self.now] = self.blocks(z)[n]

    def past(self, z: np.ndarray, start: Start, n: int, x: np.ndarray) -> None:
        """Write its past entries. They must be zero before."""
        for steps, here, there, static in self.sources:
            if n >= steps:
                block = self.constants(z) if static else self.blocks(z)[n - steps]
                x[here] = block[there]
        for lag, free, entries in self._from_start(start, n):
            x[entries] = start[lag.field][free]

    def add_present(self, g: np.ndarray, n: int, z: np.ndarray) -> None:
        """The transpose of ``present``."""
        self.constants(z)[:] += g[self.static]
        self.blocks(z)[n] += g[self.now]

    def add_past(self, g: np.ndarray, start: Start, n: int, z: np.ndarray) -> None:
        """The transpose of ``past``."""
        for steps, here, there, static in self.sources:
            if n >= steps:
                block = self.constants(z) if static else self.blocks(z)[n - steps]
                np.add.at(block, there, g[here])
        for lag, free, entries in self._from_start(start, n):
            start[lag.field][free] += g[entries]

    def _from_start(self, start: Start, n: int) -> Iterator[tuple[Lag, np.ndarray, np.ndarray]]:
        """Each lag that reaches from a step to the start, with its free degrees of freedom and their entries."""
        for lag in self.lags:
            if lag.steps == n + 1 and lag.field in start:
                index = self.step.index[lag.past]
                free = index >= 0
                yield lag, free, index[free]

    @cached_property
    def weights(self) -> np.ndarray:
        weights = self.repeated(self.step.weights)
        self.constants(weights)[:] *= self.quadrature.sum()
        self.blocks(weights)[:] *= self.quadrature[:, None]
        return weights

    @property
    def is_global(self) -> np.ndarray:
        return self.repeated(self.step.is_global)

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)
