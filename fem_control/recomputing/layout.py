"""Two vectors: that of the controls, which the optimiser sees, and a window on the few steps that a sweep is at."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.bases import Entries
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.horizon.layout import Scope, Section, SpaceTimeLayout
from fem_control.kkt.horizon.step import Step
from fem_control.linalg.parallel import first_index
from fem_control.problem.chains import DEPTH, Chains

ROWS = 2 * DEPTH + 1  # steps in a window: the second opinion moves the last three, and those have a past


class Window(SpaceTimeLayout):
    """The layout of a whole chain, in a vector with a few rows only. Each step takes the row of an earlier one.

    ``states``, ``equations`` and ``scalars`` are entries of a step vector: those of the step's own state, of its
    multiplier, and of the step's own controls.
    """

    def __init__(self, step: Step, scopes: Mapping[Field, Scope], chains: Chains, quadrature: np.ndarray) -> None:
        rows = min(ROWS, chains.length)
        super().__init__(step, scopes, replace(chains, length=rows), quadrature[:rows])
        self.chains = chains
        self.quadrature = quadrature
        row = np.arange(chains.length) % rows
        short = self.sections
        self.sections = {key: Section(each.entries, each.offsets[row], each.first[row]) for key, each in short.items()}
        wrapped = {id(short[scope]): section for scope, section in self.sections.items()}
        self.sources = [source._replace(section=wrapped[id(source.section)]) for source in self.sources]

        role = self.step.role[self.now]
        self.states = self.now[role == Role.STATE]
        self.equations = self.step.partner[self.states].astype(np.intp)
        self.scalars = self.now[role == Role.CONTROL]
        self.state_places = self.place[self.states]
        self.equation_places = self.place[self.equations]
        self.scalar_places = self.place[self.scalars]

    def row_of(self, v: np.ndarray, n: int) -> np.ndarray:
        """A view of a step's own entries."""
        return self.blocks(v)[n % self.steps]


class ControlLayout(Entries):
    """The protocol ``Layout``. The scalar controls of each step in turn come first, and then the static unknowns.

    The first rank has all the scalars. Static unknowns are controls, and multipliers of the constraints that hold once.
    """

    paired = True

    def __init__(self, window: Window) -> None:
        one = window.step
        self.window = window
        self.step = one
        self.steps = window.chains.length
        self.comm = one.comm
        self._shape = window.chains.length, len(window.scalars)
        self._count = window.chains.length * len(window.scalars)
        self.size = self._count + len(window.static)
        self.start = first_index(self.size, self.comm)
        self.global_size = self.comm.allreduce(self.size)
        self.role = self.repeated(one.role)
        self.group = self.repeated(one.group)
        self.partner = np.arange(self.size, dtype=PETSc.IntType)
        self.row = self.partner
        self.is_global = self.repeated(one.is_global)
        self.weights = self.repeated(one.weights)
        self.scalars(self.weights)[:] *= window.quadrature[:, None]
        self.static(self.weights)[:] *= window.quadrature.sum()

    def repeated(self, x: np.ndarray) -> np.ndarray:
        """One step vector in every step."""
        return np.append(np.tile(x[self.window.scalars], self._shape[0]), x[self.window.static])

    def scalars(self, z: np.ndarray) -> np.ndarray:
        """A view with a row for each step."""
        return z[: self._count].reshape(self._shape)

    def static(self, z: np.ndarray) -> np.ndarray:
        """A view."""
        return z[self._count :]

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)

    def with_halo(self, z: np.ndarray) -> np.ndarray:
        """There is no ensemble."""
        return z

    def put(self, x: np.ndarray, n: int, z: np.ndarray) -> None:
        """Write a step vector's unknowns into ``z``."""
        self.scalars(z)[n] = x[self.window.scalars]
        self.static(z)[:] = x[self.window.static]

    def opened(self, z: np.ndarray) -> np.ndarray:
        """A window's vector, as yet with only the static unknowns."""
        v = self.window.zeros()
        self.window.constants(v)[:] = self.static(z)
        return v

    def show(self, z: np.ndarray, n: int, states: tuple[np.ndarray, ...], v: np.ndarray) -> None:
        """Write a step and its past into a window's vector. ``states`` has theirs, the latest first, if they matter."""
        window = self.window
        for age, state in enumerate(states):
            window.row_of(v, n - age)[window.state_places] = state
        for k in range(max(n - DEPTH, 0), n + 1) if self._count else ():
            window.row_of(v, k)[window.scalar_places] = self.scalars(z)[k]
