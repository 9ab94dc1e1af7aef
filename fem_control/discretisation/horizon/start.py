"""The user's functions, before and after a pass over a horizon."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from firedrake import Function

from fem_control.problem.block import Block
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.time_derivative import Past, copy_of


@contextmanager
def restored(horizon: Horizon, always: bool = True) -> Iterator[None]:
    """The time, the state and the controls go back to what they were: ``always``, or only after a failure."""
    horizon.follow_edits()
    problem = horizon.problem
    time = float(horizon.t)
    free_starts = [horizon.start[u] for u in horizon.free_start]
    saved = {f: copy_of(f) for f in (problem.state, *problem.controls, *free_starts)}
    optimum = dict(horizon.optimum)
    restore = True
    try:
        yield
        restore = always
    finally:
        try:
            if restore:
                horizon.set_time(time)
        finally:
            if restore:
                horizon.optimum = optimum
                for function, values in saved.items():
                    copy_values(values, function)
            horizon.note_values()


def restored_after_failure(horizon: Horizon) -> AbstractContextManager[None]:
    return restored(horizon, always=False)


@contextmanager
def at_the_start(horizon: Horizon, step: Block, start: Function | None = None) -> Iterator[None]:
    """The time and the state go back to the start. So do the controls, for a while: their values are the guess.

    A control with a free start has its value there from the last optimum, until the user sets it.

    :arg start: the state there, in place of the horizon's.
    """
    state = horizon.problem.state
    guess = {u: copy_of(u) for u in horizon.start if u is not state}
    history = _before_the_end(horizon, step) if horizon.periodic else horizon.history
    copy_values(horizon.start[state] if start is None else start, state)
    horizon.reach(horizon.grid.start)  # ``update`` may set the initial state
    without_start = set(horizon.free_start) - horizon.optimum.keys()
    for control in guess:
        if control not in without_start:
            copy_values(horizon.start[control], control)
    step.reset()
    step.begin(history)
    yield
    for control, values in guess.items():
        copy_values(values, control)


def _before_the_end(horizon: Horizon, step: Block) -> tuple[Past, Past]:
    """In a period, the data under ``Dt`` a step before the start are those a step before the end."""
    data = [datum for older in step.lagged[2:] for datum in older if not horizon.problem.holds_unknowns(datum)]
    if data and len(horizon.grid) > 1:
        horizon.reach(horizon.grid.times[-2])
    return {}, {datum: copy_of(datum) for datum in data}
