"""The degrees of freedom that take no part in any step of a horizon, and so are no unknowns."""

from __future__ import annotations

import numpy as np

from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.initial import InitialState, pulled_back
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.parallel import anywhere

Masks = dict[Field, np.ndarray]


def undetermined(step: Step, schedule: Schedule) -> Masks:
    """The state's values that have no equation, and their multipliers."""
    found: Masks = {}
    for n in range(schedule.chains.count):
        schedule.load(n)
        now = step.lagrangian.undetermined()
        found = _in_both(found, now) if n else now
        if not found:
            break
    found = _in_all_members(found, schedule)
    if isinstance(step.model, UserModel):
        step.lagrangian.check_unused(found)
    return found


def untouched(step: Step, schedule: Schedule, initial: InitialState) -> Masks:
    """The controls' values on which nothing depends, and the past fields on which nothing depends at all."""
    # A free start matters only where a past value of its control does, which may be on the boundary alone.
    free = [lag for lag in step.lags if lag.field in step.controls and lag.field in initial.expressions]
    found = _in_every_step(step, schedule, step.controls + [lag.past for lag in free])
    felt = {field: np.zeros(field.size, dtype=bool) for field in initial.expressions}
    for lag in step.lags:
        if lag.field in felt:
            felt[lag.field] |= ~found[lag.past] if lag in free else True

    chains = schedule.chains
    for chain in range(len(chains.own_chains) if initial.controls else 0):
        schedule.load(chains.start(chain))
        with step.lagrangian.probing() as random:
            gradient = {field: random.uniform(1, 2, field.size) * mask for field, mask in felt.items()}
            for control, values in pulled_back(initial.slopes(), gradient):
                found[control] &= values == 0
    found = _in_all_members(found, schedule)
    schedule.load(chains.count - 1)  # where the null vectors are probed

    used = {lag.past for lag in step.lags}
    return found | {past: np.full(past.size, past not in used) for past in step.pasts}


def _in_every_step(step: Step, schedule: Schedule, fields: list[Field]) -> Masks:
    """The values of some fields on which no step's Lagrangian depends. Of steps with equal data, one is looked at."""
    data = set().union(*(term.assembly.data for term, _ in step.gradients if term.row.field in fields))
    versions = schedule.versions(data - set(step.problem.factors))
    samples = {version: n for n, version in enumerate(versions)}
    found = {field: np.ones(field.size, dtype=bool) for field in fields}
    for n in reversed(samples.values()):
        if not anywhere(any(mask.any() for mask in found.values()), step.comm):
            break
        schedule.load(n)
        schedule.load_fields(n)
        now = step.lagrangian.untouched()
        found = {field: mask & now[field] for field, mask in found.items()}
    return _in_all_members(found, schedule)


def _in_both(one: Masks, other: Masks) -> Masks:
    return {field: mask & other[field] for field, mask in one.items() if field in other}


def _in_all_members(masks: Masks, schedule: Schedule) -> Masks:
    fields = schedule.model.fields
    own = {fields.index(field): mask for field, mask in masks.items()}
    for theirs in schedule.chains.members.allgather(own):
        masks = _in_both(masks, {fields[number]: mask for number, mask in theirs.items()})
    return masks
