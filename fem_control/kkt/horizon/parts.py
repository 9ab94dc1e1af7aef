"""A step's Jacobian as a sum of parts, each with one pattern and as few sets of values as the steps need."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import NamedTuple

from firedrake import Function
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.layout import SHARED, Scope
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.matrix import MergedMatrix
from fem_control.kkt.protocols import Role
from fem_control.kkt.terms import Block, NullVector
from fem_control.linalg.room import Budget
from fem_control.linalg.split_matrix import SplitMatrix
from fem_control.problem.aliases import Datum

FEW = 3  # sets of values that are kept whatever the budget: for the first step, the last, and those between
ROW_BYTES = 12  # what PETSc keeps for each row of a matrix, beside the arrays that it is given

Term = Block | NullVector


class Kind(NamedTuple):
    """What the blocks of a part have in common."""

    cost: int  # the number of a cost at single times, or RUNNING
    equation: bool  # a derivative of the equations, or its transpose, and not of the Hessian
    lagged: bool  # it couples to the past
    varying: bool  # it depends on the unknowns, or on data that differ between the copies
    own: bool  # it depends on unknowns that differ between the copies
    coupling: bool  # it is a varying derivative of the equations, and no part of a copy's own state operator
    shared: bool  # its rows and columns are unknowns that all the copies share

    @property
    def is_running_hessian(self) -> bool:
        return self.cost == RUNNING and not self.equation


class Versions(NamedTuple):
    """Of what a part's values at one step depend on."""

    data: Hashable
    unknowns: Hashable


class Part:
    """Steps with equal ``keys`` have equal values. Those that the budget has no room for are assembled when needed."""

    def __init__(self, step: Step, kind: Kind, blocks: list[Term], budget: Budget) -> None:
        self.step = step
        self.kind = kind
        self.blocks = blocks
        self.budget = budget
        self.data = set().union(*(_data(step, block) for block in blocks))
        self.fields = {variable.field for block in blocks for variable in (block.row, block.column)}
        coefficients = set().union(*(block.data for block in blocks))
        roles = {field.role for function, field in _unknowns(step).items() if function in coefficients}
        self._on_unknowns = bool(roles)
        self._on_multipliers = any(role > Role.CONTROL for role in roles)
        self.keys: list[Versions] = []
        self._merged: MergedMatrix | None = None
        self._kept: dict[Versions, SplitMatrix] = {}
        self._stale: list[SplitMatrix] = []  # room for other values, until the next move
        self._current: Versions | None = None  # the key of the values that were assembled last
        self._bytes = 0.0  # of one set of values

    def move(self, schedule: Schedule, shared: int, primal: int, dual: int) -> None:
        """To a point with these versions: of the primal unknowns that the copies share, of all, and of the others."""
        point: Hashable = primal if self.kind.own else shared
        if self._on_multipliers:
            point = (primal, dual)
        self.keys = []
        for n, data in enumerate(schedule.versions(self.data)):
            copy = n if self.kind.own else None
            self.keys.append(Versions(data, (copy, point) if self._on_unknowns else None))
        self.keep_only(set(self.keys))

    def keep_only(self, keys: set[Versions]) -> None:
        stale = [self._kept.pop(key) for key in list(self._kept) if key not in keys]
        self._stale += stale
        wanted = len(keys) - len(self._kept)
        self.budget.spent -= len(self._stale[wanted:]) * self._bytes
        del self._stale[wanted:]

    def matrix(self, n: int, load: Callable[[], None] | None) -> PETSc.Mat:
        return self.entries(n, load).mat

    def entries(self, n: int, load: Callable[[], None] | None) -> SplitMatrix:
        """At a step, until the next call. ``load`` writes that into the fields; without it they stay as they are."""
        key = None if load is None and self._on_unknowns else self.keys[n]
        if key in self._kept:
            return self._kept[key]
        if key is None or key != self._current:
            self._assemble(load)
            self._current = key
        assert self._merged is not None
        if key is not None:
            self._keep(key, self._merged.entries)
        return self._merged.entries

    def _assemble(self, load: Callable[[], None] | None) -> None:
        if load is not None:
            load()
        if self._merged is None:
            self._merged = MergedMatrix(self.step.layout, self.blocks, ())
            self._bytes = self.step.comm.allreduce(self._merged.values.nbytes + ROW_BYTES * self.step.layout.size)
        else:
            self._merged.update(self.blocks)

    def _keep(self, key: Versions, entries: SplitMatrix) -> None:
        """A matrix with these values of its own, if there is room. All of them share the pattern."""
        among_the_few = (not self.kind.varying or self.keys[0] == self.keys[-1]) and len(self._kept) < FEW
        if self._stale:
            kept = self._kept[key] = self._stale.pop()
            kept.values[:] = entries.values
            kept.mat.stateIncrease()
        elif among_the_few or self.budget.allows(self._bytes):
            self._kept[key] = entries.copy()
            self.budget.spent += self._bytes


def _unknowns(step: Step) -> dict[Function, Field]:
    """The fields' functions, and the interpolants of them."""
    found = {field.function: field for field in step.model.fields}
    for interpolant in step.model.interpolants:
        if interpolant.varies:
            found[interpolant.function] = interpolant.source
    return found


def _data(step: Step, block: Term) -> set[Datum]:
    return block.data | {block.row.function, block.column.function, *step.model.coordinates}


def sort(
    step: Step, schedule: Schedule, scopes: Mapping[Field, Scope], blocks: Sequence[tuple[Term, int]]
) -> dict[Kind, list[Term]]:
    """Blocks, each with the number of its cost, by their kind."""
    unknowns = _unknowns(step)
    shared = [field for field in step.model.fields if scopes.get(field) == SHARED]
    uniform = {field for field in shared if not schedule.known_varies(field, step.layout.index[field])}
    scheme = {*step.problem.weights, *step.problem.factors}  # these take only a few values
    kinds: dict[Kind, list[Term]] = {}
    for block, cost in blocks:
        fields = (block.row.field, block.column.field)
        held = [unknowns[function] for function in block.data & unknowns.keys()]
        equation = not all(field.primal for field in fields)
        lagged = any(field in step.pasts for field in fields)
        varying = bool(held) or schedule.varies(_data(step, block) - scheme)
        operator = {field.role for field in fields} == {Role.STATE, Role.ADJOINT} and scopes.keys().isdisjoint(fields)
        kind = Kind(
            cost,
            equation=equation,
            lagged=lagged,
            varying=varying,
            own=not uniform.issuperset(held),
            coupling=equation and varying and not (operator or lagged),
            shared=all(field in shared for field in fields),
        )
        kinds.setdefault(kind, []).append(block)
    return kinds
