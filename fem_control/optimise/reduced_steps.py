"""Steps in the space of the controls, which descend where Newton's step need not (Biros and Ghattas, section 4)."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fem_control.optimise.line_search import backtrack, merit_function, sufficient
from fem_control.optimise.metric import Iterate
from fem_control.optimise.search import TINY
from fem_control.optimise.steps import Estimate, Reason, Step, Stop, Workbench
from fem_control.reduced.space import ReducedSpace


class ReducedSteps:
    """What the strategies in the reduced space share."""

    def __init__(self, bench: Workbench) -> None:
        self.bench, self.metric, self.merit = bench, bench.metric, merit_function(bench.settings, bench.metric)
        self.direction = np.zeros(0)

    @property
    def space(self) -> ReducedSpace:
        return ReducedSpace.of(self.bench.stage.jacobian, self.bench.prefix)

    def gradient(self, point: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """Solve the adjoint equation. Return the reduced gradient, and the change in the multipliers."""
        space = self.space
        space.update()
        change = np.zeros_like(point.z)
        change[space.a] = -space.adjoint_solve(point.gradient[space.s])
        g = point.gradient[space.u] + space.couple_back(change[space.a])
        if self.metric.limits is not None:
            full = np.zeros_like(point.z)
            full[space.u] = g
            space.hold(self.metric.binding(point.z, full)[space.u])
        return g, change

    def _correct(self, trial: Iterate) -> Iterate:
        """A step towards the state equation, with the control held."""
        z, space = trial.z.copy(), self.space
        z[space.s] -= space.state_solve(trial.gradient[space.a])
        return self.bench.evaluate(z)

    def take(self, point: Iterate, control: np.ndarray, multipliers: np.ndarray, change: np.ndarray) -> Step:
        bench, space, jacobian, merit = self.bench, self.space, self.bench.stage.jacobian, self.merit
        # The Lagrangian is linear in the multipliers, so they move first, and in full.
        change = change + space.multiplier_step(multipliers)
        point = self.metric.point(point.z + change, point.gradient + jacobian.apply(change), point.objective)

        def direction(alpha: float) -> np.ndarray:
            p = np.zeros_like(point.z)
            p[space.u] = alpha * control
            p = self.metric.clip(point.z + p) - point.z
            p[space.s] = -space.state_solve(alpha * point.gradient[space.a] + space.couple(p[space.u]))
            return p

        def slope_of(p: np.ndarray) -> float:
            return merit.slope(point, p, jacobian.apply(p))

        def trial_at(alpha: float) -> Iterate:
            return bench.advance(point, p, alpha)

        p = self.direction = direction(1.0)
        if self.metric.limits is not None and slope_of(p) >= 0:
            # The bounds have bent the step uphill. A short enough step is not bent.
            p = next((q for q in map(direction, 0.25 ** np.arange(1, 12)) if slope_of(q) < 0), p)
        slope, full = slope_of(p), trial_at(1.0)
        tiny = self.metric.relative(p, point.z) < TINY and math.isfinite(full.residual)
        if sufficient(merit, point, full, slope) or tiny:
            return Step("reduced", 1.0, point, full)
        if bench.settings.correction and math.isfinite(full.residual):
            corrected = self._correct(full)
            if sufficient(merit, point, corrected, slope):
                return Step("corrected", 1.0, point, corrected)
        if found := backtrack(merit, point, slope, trial_at, full, 1e-10):
            return Step("reduced", found[0], point, found[1])
        raise Stop(Reason.DIVERGED_LINE_SEARCH, point)

    def judge(self, step: Step, before: Estimate) -> Estimate:
        bench, point = self.bench, step.end
        change = self.metric.relative(self.direction, point.z)
        error = max(change, before.change)  # the convergence is not quadratic, so one small step proves little
        if point.residual <= max(bench.atol, 10 * bench.rounding(point)):
            return Estimate(error, change, reason=Reason.CONVERGED_FNORM_ABS)
        return Estimate(error, change, reason=Reason.CONVERGED_SNORM_RELATIVE if error <= bench.rtol else None)


class QuasiNewton(ReducedSteps):
    """The protocol ``Strategy``: reduced SQP with limited-memory BFGS."""

    _last: tuple[np.ndarray, np.ndarray] | None = None

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        self.bench.stage.linearise(point.z)
        space, (g, change), convex = self.space, self.gradient(point), None
        if self._last is None:
            if not space.bfgs.pairs:
                space.calibrate(g)
        elif not space.bfgs.update(point.z[space.u] - self._last[0], g - self._last[1]):
            space.bfgs.pairs.clear()  # the objective curves downwards here, so longer steps will do
            space.bfgs.scale, convex = 4 * space.bfgs.scale, False
        step = self.take(point, *space.constrained(space.bfgs, g, point.gradient), change)
        # The next difference of gradients is taken at one value of the constraints' multipliers.
        self._last = point.z[space.u], g + space.shift((step.start.z - point.z)[space.c])
        return replace(step, convex=convex)
