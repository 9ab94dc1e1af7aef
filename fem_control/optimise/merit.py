"""Merit functions in the full space (Prudencio, Byrd and Cai, section 2; Biros and Ghattas, section 3)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fem_control.linalg.backtracking import ARMIJO, Accepted, Interpolation, backtrack
from fem_control.linalg.parallel import largest, total
from fem_control.optimise.metric import Iterate, Metric
from fem_control.optimise.settings import Settings

NOISE = 1e-13  # of J: a smaller change may be rounding errors
LEAST_SHARE = 0.1  # of a rejected length: the shortest that is tried next
ABOVE = 1.1  # times the largest multiplier: the least exact penalty


class Merit:
    """φ = ½‖F‖², which knows nothing of minima."""

    def __init__(self, metric: Metric, penalty: float = 0.0) -> None:
        self.metric = metric
        self.penalty = penalty

    def __call__(self, point: Iterate) -> float:
        return point.residual * point.residual / 2

    def slope(self, point: Iterate, p: np.ndarray, Kp: np.ndarray) -> float:
        """The derivative along ``p``, after the penalty has grown so that ``p`` descends, if it can.

        ``Kp`` is its product with the Jacobian.
        """
        g = self.metric.projected(point.z, point.gradient)
        return self.metric.dot(g, Kp / self.metric.weights)

    def noise(self, point: Iterate) -> float:
        return 0.0

    def accepts(self, start: Iterate, trial: Iterate, change: float) -> bool:
        """Armijo's condition, for a step whose slope promises this change."""
        enough = self(start) + ARMIJO * change + self.noise(start)
        return math.isfinite(trial.residual) and self(trial) <= enough

    def shorten(
        self, start: Iterate, slope: float, along: Callable[[float], Iterate], full: Iterate, shortest: float
    ) -> Accepted[Iterate] | None:
        """By cubic backtracking from the ``full`` step. ``along`` gives the iterate at any other length."""
        if not slope < 0:
            return None

        def trial_at(length: float) -> Iterate:
            return full if length == 1 else along(length)

        def accepts(length: float, trial: Iterate) -> bool:
            return self.accepts(start, trial, length * slope)

        cubic = Interpolation(self, self(start), slope, LEAST_SHARE, LEAST_SHARE, cubic=True)
        return backtrack(trial_at, accepts, cubic, shortest)


class AugmentedLagrangian(Merit):
    """φ = J + λ·C + ρ/2 ‖C‖²."""

    def _product(self, a: np.ndarray, b: np.ndarray) -> float:
        rows = self.metric.equations
        return self.metric.dot(a[rows], b[rows])

    def __call__(self, point: Iterate) -> float:
        g = point.gradient
        return point.objective + self._product(point.z, g) + self.penalty / 2 * self._product(g, g)

    def slope(self, point: Iterate, p: np.ndarray, Kp: np.ndarray) -> float:
        lagrangian = self.metric.dot(point.gradient, p)
        feasibility = self._product(point.gradient, Kp)
        if feasibility < 0 and lagrangian > 0:
            self.penalty = max(self.penalty, -2 * lagrangian / feasibility)
        return lagrangian + self.penalty * feasibility

    def noise(self, point: Iterate) -> float:
        return NOISE * abs(point.objective)


class L1(Merit):
    """φ = J + ρ‖C‖₁, with ρ above the largest multiplier."""

    def _violation(self, g: np.ndarray) -> float:
        return total(np.abs(g[self.metric.equations]), self.metric.comm)

    def __call__(self, point: Iterate) -> float:
        return point.objective + self.penalty * self._violation(point.gradient)

    def slope(self, point: Iterate, p: np.ndarray, Kp: np.ndarray) -> float:
        metric = self.metric
        g = point.gradient
        rows = metric.equations
        needed = ABOVE * largest(np.abs((point.z + p)[rows]), metric.comm)
        self.penalty = max(needed, (self.penalty + needed) / 2)
        objective = metric.dot(g, p * metric.primal) - metric.dot(point.z[rows], Kp[rows])
        return objective + self.penalty * (self._violation(g + Kp) - self._violation(g))

    def noise(self, point: Iterate) -> float:
        return NOISE * abs(point.objective)


def merit_function(settings: Settings, metric: Metric) -> Merit:
    kinds = {"augmented_lagrangian": AugmentedLagrangian, "l1": L1}
    return kinds.get(settings.merit, Merit)(metric, settings.penalty)
