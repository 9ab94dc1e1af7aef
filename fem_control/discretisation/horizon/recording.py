"""A pass over the times of a horizon, which notes the data at each."""

from __future__ import annotations

from fem_control.discretisation.horizon.measurements import Measurements
from fem_control.discretisation.horizon.start import at_the_start
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.model import StepModel
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.problem import forms
from fem_control.problem.horizon import Horizon


def record(
    horizon: Horizon, model: StepModel, schedule: Schedule, chain: int = 0, measurements: Measurements | None = None
) -> None:
    """Those of one of this member's chains. ``update`` sees all the times, whichever steps the member has."""
    chains = schedule.chains
    step = model.problem
    grid = horizon.grid

    def note(n: int) -> None:
        schedule.note(n)
        if measurements:
            measurements.note(n)

    with at_the_start(horizon, step):
        step.enter(grid, 0)
        model.refresh_start()
        note(chains.start(chain))
    for k in range(len(grid)):
        horizon.advance(step, k)
        n = chains.end(chain) if k == len(grid) - 1 else chains.copy(chain, k)
        if n is not None:
            model.refresh()
            note(n)
        step.shift()


def check_totals(horizon: Horizon, schedule: Schedule) -> None:
    for constraint in horizon.step.once:
        rows = [] if constraint.bound is None else schedule.table(forms.data_of(constraint.bound))
        if any(len(set(row)) > 1 for row in rows):
            raise ProblemError(
                f"A bound in {constraint.keyword} changes with time, but a total has one value. Give a constant "
                "bound; or write a plain 0-form, which is integrated over time as a whole."
            )
