"""The stage whose result is returned, and so is checked."""

from __future__ import annotations

from typing import cast

import numpy as np

from fem_control.kkt.protocols import Point
from fem_control.linalg.parallel import anywhere
from fem_control.solver.horizon.stage import HorizonStage
from fem_control.solver.progress import Progress
from fem_control.solver.rounds import Outcome, Solving, solve_in_rounds


class FinestStage(HorizonStage):
    """It remembers its last evaluation: to repeat that for the check would cost a thirtieth of the solve."""

    _last: Point | None = None

    def evaluate(self, z: np.ndarray) -> Point:
        point = super().evaluate(z)
        self._last = Point(z.copy(), point.gradient, point.objective)
        return point

    def solve_checked(self, guess: np.ndarray, progress: Progress, cold: bool) -> Outcome:
        """As ``solve``, until the point passes the check of optimality. The guess stays as it is."""

        def run(start: np.ndarray) -> tuple[Point, int]:
            z, self._last = start.copy(), None
            reason = self.solve(z, progress, cold and start is guess)
            last, self._last = self._last, None
            if last is None or anywhere(not np.array_equal(last.z, z), self.system.comm):
                last = self.system.evaluate(z)
            return last, reason

        return solve_in_rounds(cast(Solving, self), run, guess, progress)
