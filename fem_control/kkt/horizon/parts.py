"""A step's Jacobian as a sum of parts, each with one pattern and as few sets of values as the steps need."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.matrix import MergedMatrix
from fem_control.kkt.protocols import Role
from fem_control.linalg.room import Budget

FEW = 3  # sets of values that are kept whatever the budget: for the first step, the last, and those between


class Kind(NamedTuple):
    """``equation``: a derivative of the equations, or its transpose, and not of the Hessian. ``lagged``: it couples to
    the past. ``varying``: it depends on the unknowns, or on data that change with time.
    """

    cost: int
    equation: bool
    lagged: bool
    varying: bool


class Part:
    """Steps with equal ``keys`` have equal values. Those that the budget has no room for are assembled when needed."""

    def __init__(self, step: Step, kind: Kind, blocks: list[Any], budget: Budget) -> None:
        self.step, self.kind, self.blocks, self.budget = step, kind, blocks, budget
        self.data = set().union(*(_data(step, block) for block in blocks))
        roles = {role for function, role in _unknowns(step).items() if any(function in b.data for b in blocks)}
        self.on_primal, self.on_dual = any(r <= Role.CONTROL for r in roles), any(r > Role.CONTROL for r in roles)
        self.fields = {variable.field for block in blocks for variable in (block.row, block.column)}
        self.keys: list[Hashable] = []
        self._merged: MergedMatrix | None = None
        self._kept: dict[Hashable, np.ndarray] = {}
        self._current: Hashable = None
        self._bytes = 0.0

    def move(self, schedule: Schedule, primal: int, dual: int) -> None:
        """To a point whose unknowns have these versions."""
        unknowns = (primal, dual if self.on_dual else None) if self.on_primal or self.on_dual else None
        self.keys = [(versions, unknowns and (n, *unknowns)) for n, versions in enumerate(schedule.versions(self.data))]
        self.keep_only(set(self.keys))

    def keep_only(self, keys: set[Hashable]) -> None:
        stale = self._kept.keys() - keys
        self.budget.spent -= len(stale) * self._bytes
        for key in stale:
            del self._kept[key]

    def matrix(self, n: int, load: Callable[[], None] | None) -> PETSc.Mat:
        """At a step, until the next call. ``load`` writes that into the fields; without it they stay as they are."""
        key = None if load is None and (self.on_primal or self.on_dual) else self.keys[n]
        if key is None or key != self._current:
            if self._merged is not None and key in self._kept:
                self._merged.values[:] = self._kept[key]
                self._merged.entries.mat.stateIncrease()
            else:
                self._assemble(key, load)
            self._current = key
        assert self._merged is not None
        return self._merged.entries.mat

    def _assemble(self, key: Hashable, load: Callable[[], None] | None) -> None:
        if load is not None:
            load()
        if self._merged is None:
            self._merged = MergedMatrix(self.step.layout, self.blocks, ())
            self._bytes = self.step.comm.allreduce(self._merged.values.nbytes)
        else:
            self._merged.update(self.blocks)
        if key is not None and (not self.kind.varying and len(self._kept) < FEW or self.budget.allows(self._bytes)):
            self._kept[key] = self._merged.values.copy()
            self.budget.spent += self._bytes


def _unknowns(step: Step) -> dict[Any, Role]:
    interpolants = {
        interpolant.function: interpolant.source.role for interpolant in step.model.interpolants if interpolant.varies
    }
    return {field.function: field.role for field in step.model.fields} | interpolants


def _data(step: Step, block: Any) -> set[Any]:
    return block.data | {block.row.function, block.column.function, step.model.mesh.coordinates}


def sort(step: Step, schedule: Schedule, blocks: Sequence[tuple[Any, int]]) -> dict[Kind, list[Any]]:
    """Blocks, each with the number of its cost, by their kind."""
    unknowns, scheme = _unknowns(step).keys(), {*step.problem.weights, *step.problem.factors}
    kinds: dict[Kind, list[Any]] = {}
    for block, cost in blocks:
        fields = block.row.field, block.column.field
        varying = bool(block.data & unknowns) or schedule.varies(_data(step, block) - scheme)
        kind = Kind(cost, not all(f.primal for f in fields), any(f in step.pasts for f in fields), varying)
        kinds.setdefault(kind, []).append(block)
    return kinds
