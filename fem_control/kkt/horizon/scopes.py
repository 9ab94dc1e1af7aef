"""Which unknowns several copies share: the controls that the user says so of, and whatever follows from those alone."""

from __future__ import annotations

from collections.abc import Iterable

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.horizon.layout import OWN, SHARED, Scope
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Step
from fem_control.problem.aliases import Datum


def scopes_of(step: Step, schedule: Schedule) -> dict[Field, Scope]:
    """Those of the fields that are not each copy's own.

    A constraint has one multiplier for all the copies in which it is the same, as more would repeat each other.
    """
    roles = step.roles
    scopes = {u: Scope(by_chain=u not in roles.shared, by_step=u not in roles.static) for u in step.controls}
    for multiplier in step.model.having(Role.CONSTRAINT):
        scope = _of_equations([multiplier], step, schedule, scopes)
        scopes[multiplier] = scope._replace(by_step=False) if multiplier in step.multipliers else scope
    scopes = {field: _simplest(scope, schedule) for field, scope in scopes.items()}
    return {field: scope for field, scope in scopes.items() if scope != OWN}


def _simplest(scope: Scope, schedule: Schedule) -> Scope:
    """With one chain, or with chains of one copy, there are only two scopes."""
    chains = schedule.chains
    if len(chains.weights) == 1:
        return OWN if scope.by_step else SHARED
    if chains.length == 1:
        return OWN if scope.by_chain else SHARED
    return scope


def _of_equations(multipliers: list[Field], step: Step, schedule: Schedule, scopes: dict[Field, Scope]) -> Scope:
    """That of all which the equations of some multipliers hold."""
    data = set().union(*(term.assembly.data for term, _ in step.gradients if term.row.field in multipliers))
    fields = {field for field in step.model.fields if field.function in data}
    fields |= {each.source for each in step.model.interpolants if each.varies and each.function in data}
    present = {lag.past: lag.field for lag in step.roles.lags}
    scope = _of_data(data, schedule)
    for field in fields:
        scope = scope.joined(scopes.get(present.get(field, field), OWN))
    return scope


def _of_data(data: Iterable[Datum], schedule: Schedule) -> Scope:
    first, *others = rows = schedule.table(data)
    return Scope(by_chain=any(row != first for row in others), by_step=any(len(set(row)) > 1 for row in rows))
