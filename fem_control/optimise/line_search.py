"""Merit functions and cubic backtracking (Prudencio, Byrd and Cai, section 2; Biros and Ghattas, section 3)."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fem_control.linalg.parallel import largest, total
from fem_control.optimise.metric import Iterate, Metric
from fem_control.optimise.settings import Settings

ARMIJO = 1e-4


class Merit:
    """φ = ½‖F‖², which knows nothing of minima."""

    def __init__(self, metric: Metric, penalty: float = 0.0) -> None:
        self.metric, self.penalty = metric, penalty

    def __call__(self, point: Iterate) -> float:
        return point.residual * point.residual / 2

    def slope(self, point: Iterate, p: np.ndarray, Kp: np.ndarray) -> float:
        """The derivative along ``p``, after the penalty has grown so that ``p`` descends, if it can."""
        g = np.where(self.metric.binding(point.z, point.gradient), 0, point.gradient)
        return self.metric.dot(g, Kp / self.metric.weights)

    def noise(self, point: Iterate) -> float:
        return 0.0


class AugmentedLagrangian(Merit):
    """φ = J + λ·C + ρ/2 ‖C‖²."""

    def _product(self, a: np.ndarray, b: np.ndarray) -> float:
        rows = self.metric.equations
        return self.metric.dot(a[rows], b[rows])

    def __call__(self, point: Iterate) -> float:
        g = point.gradient
        return point.objective + self._product(point.z, g) + self.penalty / 2 * self._product(g, g)

    def slope(self, point: Iterate, p: np.ndarray, Kp: np.ndarray) -> float:
        lagrangian, feasibility = self.metric.dot(point.gradient, p), self._product(point.gradient, Kp)
        if feasibility < 0 and lagrangian > 0:
            self.penalty = max(self.penalty, -2 * lagrangian / feasibility)
        return lagrangian + self.penalty * feasibility

    def noise(self, point: Iterate) -> float:
        return 1e-13 * abs(point.objective)


class L1(Merit):
    """φ = J + ρ‖C‖₁, with ρ above the largest multiplier."""

    def _violation(self, g: np.ndarray) -> float:
        return total(np.abs(g[self.metric.equations]), self.metric.comm)

    def __call__(self, point: Iterate) -> float:
        return point.objective + self.penalty * self._violation(point.gradient)

    def slope(self, point: Iterate, p: np.ndarray, Kp: np.ndarray) -> float:
        metric, g, rows = self.metric, point.gradient, self.metric.equations
        needed = 1.1 * largest(np.abs((point.z + p)[rows]), metric.comm)
        self.penalty = max(needed, (self.penalty + needed) / 2)
        objective = metric.dot(g, p * metric.primal) - metric.dot(point.z[rows], Kp[rows])
        return objective + self.penalty * (self._violation(g + Kp) - self._violation(g))

    def noise(self, point: Iterate) -> float:
        return 1e-13 * abs(point.objective)


def merit_function(settings: Settings, metric: Metric) -> Merit:
    return {"augmented_lagrangian": AugmentedLagrangian, "l1": L1}.get(settings.merit, Merit)(metric, settings.penalty)


def sufficient(merit: Merit, start: Iterate, trial: Iterate, decrease: float) -> bool:
    return math.isfinite(trial.residual) and merit(trial) <= merit(start) + ARMIJO * decrease + merit.noise(start)


def backtrack(
    merit: Merit, start: Iterate, slope: float, trial_at: Callable[[float], Iterate], first: Iterate, shortest: float
) -> tuple[float, Iterate] | None:
    """The first step length that meets Armijo's condition, each from a cubic through the last two values."""
    base, alpha, trial, last = merit(start), 1.0, first, None
    while slope < 0:
        if sufficient(merit, start, trial, alpha * slope):
            return alpha, trial
        curve = (merit(trial) - base - alpha * slope) / alpha**2
        guess = 0.0
        if math.isfinite(curve) and curve > 0:
            a = 0.0 if last is None else (curve - last[1]) / (alpha - last[0])
            b = curve - a * alpha
            root = b + math.sqrt(max(b * b - 3 * a * slope, 0.0))
            guess, last = -slope / root if root > 0 else alpha, (alpha, curve)
        alpha = min(max(guess, alpha / 10), alpha / 2)
        if alpha < shortest:
            break
        trial = trial_at(alpha)
    return None
