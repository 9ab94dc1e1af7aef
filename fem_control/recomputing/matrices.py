"""The second derivatives of one step's Lagrangian. Each is assembled again only when what it holds has changed."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.horizon.layout import SHARED
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.matrix import MergedMatrix, Term
from fem_control.recomputing.layout import Window
from fem_control.recomputing.timetable import Timetable


class Visit(NamedTuple):
    """To step ``n``. ``controls`` and ``values`` number the point, and what the fields will hold after ``load``."""

    n: int
    controls: int
    values: int
    load: Callable[[], None]


class Inputs:
    """What some blocks depend on.

    :ivar fields: the unknowns among that.
    :ivar own: those that differ from step to step.
    """

    def __init__(self, blocks: Iterable[Term], step: Step, window: Window, timetable: Timetable) -> None:
        blocks = list(blocks)
        coefficients = set().union(*(block.data for block in blocks))
        self.fields = {field for field in step.model.fields if field.function in coefficients}
        self.fields |= {
            each.source for each in step.model.interpolants if each.varies and each.function in coefficients
        }
        self.own = {field for field in self.fields if window.scopes.get(field) != SHARED or timetable.changes(field)}
        data = coefficients.union(variable.function for block in blocks for variable in (block.row, block.column))
        self._series = timetable.changing(data)
        self.are_steady = not (self.own or timetable.changing(data - set(step.problem.weights)))

    def key(self, visit: Visit) -> Hashable:
        """Equal for visits in which the blocks are equal."""
        if self.own:
            return visit.values
        return visit.controls if self.fields else None, *(series.version(visit.n) for series in self._series)


class StepMatrix:
    """The sum of some blocks, with paired rows."""

    def __init__(self, blocks: Sequence[Term], step: Step, window: Window, timetable: Timetable) -> None:
        self.blocks = blocks
        self.numbering = window.step
        self.inputs = Inputs(blocks, step, window, timetable)
        self._varying = [block for block in blocks if not Inputs([block], step, window, timetable).are_steady]
        self._steady = Inputs((block for block in blocks if block not in self._varying), step, window, timetable)
        self._merged: MergedMatrix | None = None
        self._key: Hashable = None
        self._steady_key: Hashable = None
        self._x = self.numbering.vector()
        self._y = self.numbering.vector()

    def is_at(self, visit: Visit) -> bool:
        return self._key == self.inputs.key(visit)

    def at(self, visit: Visit) -> PETSc.Mat:
        """Until the next call."""
        if self._merged is None or not self.is_at(visit):
            self._key = None
            visit.load()
            steady_key = self._steady.key(visit)
            if self._merged is None:
                self._merged = MergedMatrix(self.numbering, self.blocks, self._varying)
            else:
                self._merged.update(() if steady_key == self._steady_key else self.blocks)
            self._key = self.inputs.key(visit)
            self._steady_key = steady_key
        return self._merged.entries.mat

    def times(self, visit: Visit, x: np.ndarray) -> np.ndarray:
        """From a step vector to a step vector."""
        self._x.array[:] = x
        self.at(visit).mult(self._x, self._y)
        return self._y.array_r.take(self.numbering.row)


class StepMatrices:
    """All of a step's, each by the number of its cost.

    :ivar equations: the derivatives of the equations and the constraints, and their transposes.
    :ivar hessians: the second derivatives by the states and the controls.
    :ivar operator: what the derivative of the state equation by the step's own state depends on.
    :ivar on_states: whether any matrix depends on the state, now or in the past.
    :ivar on_adjoints: whether any depends on its multiplier.
    """

    def __init__(self, step: Step, window: Window, timetable: Timetable) -> None:
        self.step = step
        self._context = step, window, timetable
        blocks = step.blocks
        self.equations = self.by_cost((block, cost) for block, cost in blocks if not _is_primal(block))
        self.hessians = self.by_cost((block, cost) for block, cost in blocks if _is_primal(block))
        roles = {Role.STATE, Role.ADJOINT}
        self.operator = Inputs(
            (block for block, _ in blocks if {f.role for f in _axes(block)} == roles), *self._context
        )

        held = Inputs((block for block, _ in blocks), *self._context).fields
        self.on_states = self.has_states(held)
        self.on_adjoints = any(field.role == Role.ADJOINT for field in held)
        self.is_constrained = bool(window.step.having(Role.CONSTRAINT))

    def by_cost(self, blocks: Iterable[tuple[Term, int]]) -> dict[int, StepMatrix]:
        groups: dict[int, list[Term]] = {}
        for block, cost in blocks:
            groups.setdefault(cost, []).append(block)
        return {cost: StepMatrix(each, *self._context) for cost, each in groups.items()}

    def has_states(self, fields: Iterable[Field]) -> bool:
        """Whether there is a state among some fields, or a past value of one."""
        present = {lag.past: lag.field for lag in self.step.roles.lags}
        return any(present.get(field, field).role == Role.STATE for field in fields)

    def curves_in_every_step(self) -> bool:
        """Whether the running cost, with the equations, has second derivatives by the state."""
        blocks = self.hessians[RUNNING].blocks if RUNNING in self.hessians else ()
        return self.has_states(field for block in blocks for field in _axes(block))


def weighted_product(
    matrices: dict[int, StepMatrix], factors: dict[int, float], visit: Visit, x: np.ndarray
) -> np.ndarray:
    """With those whose costs count in a step."""
    product = np.zeros(len(x))
    for cost, factor in factors.items():
        if cost in matrices:
            product += factor * matrices[cost].times(visit, x)
    return product


def _axes(block: Term) -> tuple[Field, Field]:
    return block.row.field, block.column.field


def _is_primal(block: Term) -> bool:
    return all(field.primal for field in _axes(block))
