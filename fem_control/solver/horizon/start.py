"""The user's functions, before and after a pass over a horizon."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.one_step import OneStep
from fem_control.problem.time_derivative import copy_of


@contextmanager
def restored_after_failure(horizon: Horizon) -> Iterator[None]:
    problem, time = horizon.problem, float(horizon.t)
    saved = {f: copy_of(f) for f in (problem.state, *problem.controls)}
    try:
        yield
    except BaseException:
        try:
            horizon.set_time(time)
        finally:
            for function, values in saved.items():
                copy_values(values, function)
        raise


@contextmanager
def at_the_start(horizon: Horizon, step: OneStep) -> Iterator[None]:
    """The time and the state go back to the start. So do the controls, for a while: their values are the guess."""
    guess = {u: copy_of(u) for u in horizon.start if u is not horizon.problem.state}
    horizon.set_time(horizon.grid.start)
    for function, values in horizon.start.items():
        copy_values(values, function)
    step.begin(horizon.history)
    yield
    for control, values in guess.items():
        copy_values(values, control)
