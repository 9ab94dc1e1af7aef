"""Receding-horizon control: optimise over the next few steps, and take only the first."""

from __future__ import annotations

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np

from fem_control.discretisation.horizon.whole import HorizonDiscretisation
from fem_control.drivers.single_step import SingleStep
from fem_control.kkt.numbering import Numbering
from fem_control.problem.aliases import Datum
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.time_derivative import Update
from fem_control.problem.time_grid import TimeGrid
from fem_control.results.horizon import HorizonResult
from fem_control.results.result import Result
from fem_control.solver.solver import ControlSolver


class Window(NamedTuple):
    """The optimum over a few steps: the ``numbering`` of a step, the static unknowns, and a row for each step."""

    numbering: Numbering
    constants: np.ndarray
    blocks: np.ndarray


class Lookahead:
    """One ``solver`` serves all the windows of ``count`` steps. Each starts from the last, shifted by a step.

    ``TimeStepper`` explains the other arguments.
    """

    def __init__(
        self,
        problem: ControlProblem,
        t: Datum,
        dt: float,
        count: int,
        scheme: object,
        update: Update | None,
        method: str,
        **keywords: Any,
    ) -> None:
        self.count = count
        self.horizon = Horizon(problem, t, dt, float(t) + count * dt, scheme=scheme, update=update)
        self.solver = ControlSolver(self.horizon, method, verbose=False, **keywords)
        self.solver.on_guess = self._shifted
        assert isinstance(self.solver.discretisation, HorizonDiscretisation)
        self._whole = self.solver.discretisation
        self._last: Window | None = None

    def _shifted(self, guess: np.ndarray) -> bool:
        """Write the last window into the guess, a step earlier. Its last step serves twice."""
        layout = self._whole.system.layout
        last = self._last
        if last is None or last.numbering is not layout.step:
            return False
        following = np.minimum(np.arange(layout.steps) + 1, len(last.blocks) - 1)
        layout.constants(guess)[:] = last.constants
        layout.blocks(guess)[:] = last.blocks[following]
        return True

    def first_step(self, grid: TimeGrid, past: SingleStep) -> Result:
        """Of the optimum over a grid, from the present state. ``past`` has the values of the steps before."""
        horizon = self.horizon
        horizon.grid = grid
        horizon.history = (past.old, past.older)
        if horizon.stages is not None and past.velocity is not None:
            own = horizon.stages.velocity
            horizon.history = [{**known, own: known[past.velocity]} for known in horizon.history if known]
        for function, values in horizon.start.items():
            copy_values(function, values)

        result = self.solver.solve()
        z = self._whole.solution
        assert isinstance(result, HorizonResult) and z is not None
        layout = self._whole.system.layout
        self._last = Window(layout.step, layout.constants(z), layout.blocks(z))

        account = {field.name: getattr(result, field.name) for field in fields(Result)}
        return Result(**account | vars(result.moments[1]))
