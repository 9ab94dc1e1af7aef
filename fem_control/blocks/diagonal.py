"""The diagonal blocks of a horizon's Jacobian: one for each step, without the step's weight."""

from __future__ import annotations

import math
import zlib
from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks.layout import BlockLayout
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian, add_to_hessian
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.parts import Part
from fem_control.kkt.protocols import Role
from fem_control.linalg.scaling import name_fields


class Key(NamedTuple):
    """Blocks with equal keys are equal. ``changes`` are checksums of what is held and shifted."""

    parts: Hashable
    foresight: float
    changes: tuple[int, ...]


class Block(NamedTuple):
    """A new ``matrix``, in which the ``held`` controls are yet to get the identity's rows and columns.

    Blocks with an equal ``pattern`` have their entries in the same places. ``nodes`` has the node of each unknown, if
    several may share one.
    """

    matrix: PETSc.Mat
    pattern: Hashable
    held: np.ndarray | None
    nodes: np.ndarray | None = None


class DiagonalBlocks:
    """The state operator of each step, or its ``whole`` KKT matrix, with paired rows.

    ``entries`` are a block's unknowns in a step vector, and ``rows`` its equations. The Hessian of the running cost by
    the state is multiplied by ``foresight``.
    """

    def __init__(self, jacobian: SpaceTimeJacobian, whole: bool) -> None:
        self.jacobian = jacobian
        self.whole = whole
        self.traits = replace(jacobian.traits, optimising=whole)
        self.steps = jacobian.layout.steps
        self.numbering = jacobian.layout.step
        now = jacobian.layout.now
        self.entries = now if whole else now[self.numbering.role[now] == Role.STATE]
        self.rows = self.numbering.partner[self.entries]
        self.is_state = self.numbering.role[self.entries] == Role.STATE
        self.nodes = self.numbering.node[self.entries]
        self.foresight = 1.0

    @cached_property
    def layout(self) -> BlockLayout:
        return BlockLayout(self.numbering, self.entries)

    @property
    def parts(self) -> list[Part]:
        present = [part for part in self.jacobian.parts if not part.kind.lagged]
        return [part for part in present if self.whole or (part.kind.equation and not part.kind.coupling)]

    @property
    def are_modified(self) -> bool:
        return self.jacobian.held is not None or self.jacobian.shift is not None

    def weight(self, n: int) -> float:
        return float(self.jacobian.layout.quadrature[n])

    def _held(self, n: int) -> np.ndarray | None:
        held = self.jacobian.held
        return None if held is None else self.jacobian.layout.blocks(held)[n]

    def _shift(self, n: int) -> np.ndarray | None:
        shift = self.jacobian.shift
        return None if shift is None else self.jacobian.layout.blocks(shift)[n] / self.weight(n)

    def key(self, n: int) -> Key:
        changes = []
        for values in (self._held(n), self._shift(n)):
            if values is not None:
                changes += self.numbering.comm.allgather(zlib.crc32(values.tobytes()))
        return Key(self.jacobian.step_key(n, self.parts), self.foresight, tuple(changes))

    def unmodified(self, n: int, live: bool = False) -> PETSc.Mat:
        """With nothing held or shifted. If ``live``, it is at the fields' values, and not at the Jacobian's point."""
        matrix = self.jacobian.step_block(n, self.rows, self.entries, self.parts, self.foresight, live)
        group = self.numbering.group
        return name_fields(matrix, group[self.entries], group[self.rows])

    def assemble(self, n: int, live: bool = False) -> Block:
        matrix = self.unmodified(n, live)
        shift = self._shift(n)
        if shift is not None:
            add_to_hessian(matrix, self.layout.partner, shift)
        costs = self.jacobian.path.factors(n)
        active = [part for part in self.parts if part.kind.cost in costs]
        return Block(matrix, (shift is None, *active), self._held(n), self.nodes)

    def product(self, n: int, values: np.ndarray) -> np.ndarray:
        """With the unmodified block, which this does not assemble."""
        running = [part for part in self.parts if part.kind.is_running_hessian]
        others = [part for part in self.parts if part not in running]
        x = np.zeros(self.numbering.size)
        x[self.entries] = values
        scale = np.where(self.numbering.role == Role.STATE, np.sqrt(self.foresight), 1)
        g = self.jacobian.step_product(n, others, x)
        g += scale * self.jacobian.step_product(n, running, scale * x)
        return g[self.rows] / self.weight(n)

    def has_new_data(self, n: int) -> bool:
        """Whether a datum of the block differs from the step before. Unlike the state, that may jump."""
        return any(part.keys[n].data != part.keys[n - 1].data for part in self.parts)

    def is_like_the_last(self, n: int) -> bool:
        """Whether a step has the same costs and the same differences in time as the one before."""
        path = self.jacobian.path
        grid = path.schedule.grid
        differences = grid.reversal if path.step.problem.factors else grid.differences
        step = path.chains.step(n)
        only_running = path.factors(n).keys() == path.factors(n - 1).keys() == {RUNNING}
        return only_running and math.isclose(differences[step, 0], differences[path.chains.step(n - 1), 0])
