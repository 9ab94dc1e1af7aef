"""Receding-horizon control: optimise over the next few steps, and take only the first."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np

from fem_control.discretisation.horizon.whole import HorizonDiscretisation
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.time_derivative import BackwardDifferences
from fem_control.problem.time_grid import TimeGrid, time_after
from fem_control.results.horizon import HorizonResult
from fem_control.results.result import Result
from fem_control.solver.solver import ControlSolver


class Lookahead:
    """One ``solver`` serves all the windows of ``count`` steps. Each starts from the last, shifted by a step."""

    def __init__(
        self,
        problem: ControlProblem,
        t: Any,
        dt: float,
        count: int,
        scheme: str,
        update: Callable[[float], Any] | None,
        method: str,
        **keywords: Any,
    ) -> None:
        self.count, self.horizon = count, Horizon(problem, t, dt, float(t) + count * dt, scheme=scheme, update=update)
        self.solver = ControlSolver(self.horizon, method, verbose=False, **keywords)
        self._whole = cast(HorizonDiscretisation, self.solver.discretisation)
        self.solver.on_guess = self._shifted
        self._last: tuple[Any, np.ndarray, np.ndarray] | None = None  # a step's numbering, the static part, the steps

    def _shifted(self, guess: np.ndarray) -> bool:
        layout = self._whole.system.layout
        if self._last is None or self._last[0] is not layout.step:
            return False
        constants, blocks = self._last[1:]
        layout.constants(guess)[:] = constants
        layout.blocks(guess)[:] = blocks[np.minimum(np.arange(layout.steps) + 1, len(blocks) - 1)]
        return True

    def step(self, end: float, dt: float, before: float | None, limit: float, past: BackwardDifferences) -> Result:
        """From the present time and state, which then are those at ``end``. The window ends by ``limit``."""
        horizon, problem, start = self.horizon, self.horizon.problem, float(self.horizon.t)
        last = min(time_after(start, self.count, dt), limit)
        grid = TimeGrid.up_to(start, last, dt, horizon.scheme == "bdf2", before)
        horizon.grid = replace(grid, times=(end, *grid.times[1:]))  # the run's own count of time does not drift
        horizon.history = past.old, past.older
        for function, values in horizon.start.items():
            copy_values(function, values)
        result = cast(HorizonResult, self.solver.solve())
        layout, z, first = self._whole.system.layout, self._whole.solution, result.moments[1]
        assert z is not None
        self._last = layout.step, layout.constants(z), layout.blocks(z)
        horizon.set_time(end)
        for source, target in zip((first.state, *first.controls), (problem.state, *problem.controls), strict=True):
            copy_values(source, target)
        for q in past.problem.integrals():
            q.update()
        return Result(**{f.name: getattr(first if hasattr(first, f.name) else result, f.name) for f in fields(Result)})
