"""The Krylov solver's relative tolerance in each step of an inexact Newton method."""

from __future__ import annotations

import math

from fem_control.optimise.steps import Estimate

LOOSEST = 0.1
MARGIN = 0.3  # of the tolerance that would just make this step the last
EARLY_MARGIN = 0.01  # the same in the first steps: they remove a rough residual, whose fall promises too much
EARLY = 2  # steps
GAMMA = 0.9  # Eisenstat and Walker's γ
SAFEGUARD = 0.1  # while their γ η² is larger, η falls no further than that


class Forcing:
    """
    :arg kind: the value of ``-snes_forcing``.
    :arg rtol: Newton's tolerance.
    :arg ksp_rtol: the tightest that is ever asked of the Krylov solver.
    """

    def __init__(self, kind: str, rtol: float, ksp_rtol: float) -> None:
        self.kind = kind
        self.rtol = rtol
        self.ksp_rtol = ksp_rtol
        self._eta = LOOSEST

    def __call__(self, estimate: Estimate, steps: int) -> float:
        """For the next step, after so many, from an iterate with this estimate."""
        if self.kind == "fixed" or (self.kind == "at_once" and not steps):
            return self.ksp_rtol
        tolerance = max(self.ksp_rtol, self._enough(estimate.error, steps))
        if self.kind in ("adaptive", "at_once"):
            return tolerance
        if steps:  # Eisenstat and Walker's choice 2
            eta = GAMMA * estimate.ratio**2
            least = GAMMA * self._eta**2
            if least > SAFEGUARD:
                eta = max(eta, least)
            self._eta = min(eta, LOOSEST)
        return max(tolerance, self._eta)

    def _enough(self, error: float, steps: int) -> float:
        """A tighter tolerance would be more accurate than Newton's needs."""
        if not error:
            return LOOSEST
        if math.isinf(error):
            return min(self.rtol, LOOSEST)
        margin = EARLY_MARGIN if steps < EARLY else MARGIN
        return min(self.rtol * (margin / error), LOOSEST)
