"""A level whose result can be returned, since it has it checked."""

from __future__ import annotations

import numpy as np

from fem_control.kkt.protocols import Point
from fem_control.linalg.parallel import anywhere
from fem_control.solver.level import Level
from fem_control.solver.progress import Progress
from fem_control.solver.rounds import Outcome, Reason, solve_in_rounds


class CheckedLevel(Level):
    def solve_checked(self, progress: Progress) -> Outcome:
        """As ``solve``, until the point passes the check of optimality."""
        earlier = self.solution

        def run(guess: np.ndarray) -> tuple[Point, int]:
            self.guess, self.solution = guess, earlier
            reason = self.solve(progress)
            if reason <= 0 or anywhere(not np.array_equal(self._point.z, self.guess), self.system.comm):
                return self.system.evaluate(self.guess), reason
            return self._point, reason  # the SNES's last evaluation

        outcome = solve_in_rounds(self, run, self.guess, progress)
        self.guess = outcome.z
        self.solution = self.system.values(outcome.z) if outcome.converged else earlier
        if outcome.failure:
            self.snes.setConvergedReason(Reason.DIVERGED_LOCAL_MIN)
        return outcome
