"""The vector of all the unknowns: on each rank the static ones, and then those of each step in turn."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.bases import Entries
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.step import Lag, Step
from fem_control.linalg.parallel import first_index

Start = dict[Field, np.ndarray]  # values at the degrees of freedom of the initial state


class Source(NamedTuple):
    """A step's entries ``here`` are the entries ``there`` of the block that lies some ``steps`` back.

    If they are ``static``, ``there`` counts among the static unknowns: the state's trace may be a static control.
    """

    steps: int
    here: np.ndarray
    there: np.ndarray
    static: bool


class SpaceTimeLayout(Entries):
    """The protocol ``Layout``. A *step vector* has the numbering ``step``, with static and past entries too."""

    paired = True

    def __init__(self, step: Step, static: Collection[Field], quadrature: np.ndarray) -> None:
        one = self.step = step.layout
        self.comm, self.quadrature, self.steps, self.lags = one.comm, quadrature, len(quadrature), step.lags
        lasting, past = (np.array([f in some for f in one.fields])[one.group] for some in (static, step.pasts))
        self.static, self.now = np.flatnonzero(lasting), np.flatnonzero(~lasting & ~past)
        self.size = len(self.static) + self.steps * len(self.now)
        self.start, self.global_size = first_index(self.size, self.comm), self.comm.allreduce(self.size)
        self.place = np.full(one.size, -1)  # of a step vector's entries, in their block
        self.place[self.static], self.place[self.now] = np.arange(len(self.static)), np.arange(len(self.now))
        self.sources = []
        for lag in step.lags:
            here, there = one.index[lag.past], one.index[lag.field]
            here, there = (index[(here >= 0) & (there >= 0)].astype(np.intp) for index in (here, there))
            for kind in (False, True):
                if (chosen := lasting[there] == kind).any():
                    self.sources.append(Source(lag.steps, here[chosen], self.place[there[chosen]], kind))
        self.role, self.group = self.repeated(one.role), self.repeated(one.group)
        offsets = self.place[one.partner] - self.place
        self.partner = self.row = np.arange(self.size, dtype=PETSc.IntType) + self.repeated(offsets.astype(np.int32))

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
        x[self.static], x[self.now] = self.constants(z), self.blocks(z)[n]

    def past(self, z: np.ndarray, start: Start, n: int, x: np.ndarray) -> None:
        """Write its past entries. They must be zero before."""
        for steps, here, there, static in self.sources:
            if n >= steps:
                x[here] = (self.constants(z) if static else self.blocks(z)[n - steps])[there]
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
                np.add.at(self.constants(z) if static else self.blocks(z)[n - steps], there, g[here])
        for lag, free, entries in self._from_start(start, n):
            start[lag.field][free] += g[entries]

    def _from_start(self, start: Start, n: int) -> list[tuple[Lag, np.ndarray, np.ndarray]]:
        lags = [(lag, self.step.index[lag.past]) for lag in self.lags if lag.steps == n + 1 and lag.field in start]
        return [(lag, index >= 0, index[index >= 0]) for lag, index in lags]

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
