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

    def _correct(self, trial: Iterate, alpha: float = 1.0) -> Iterate:
        """A step towards the state equation, with the control held."""
        z, space = trial.z.copy(), self.space
        z[space.s] -= alpha * space.state_solve(trial.gradient[space.a])
        return self.bench.evaluate(z)

    def restore(self, trial: Iterate) -> Iterate | None:
        """Solve the state equation by damped Newton, with the control held."""
        space, metric = self.space, self.metric

        def defect(point: Iterate) -> float:
            return space.dot(point.gradient[space.a], point.gradient[space.a])

        for _ in range(12):
            if not math.isfinite(defect(trial)):
                return None
            self.bench.stage.linearise(trial.z)
            space.update()
            if not space.regular:
                return None
            better = self._correct(trial)
            if metric.sizes(better.z - trial.z)[0] <= 1e-5 * metric.sizes(better.z)[0] < math.inf:
                return better
            for alpha in (0.3, 0.1, 0.01, None):
                if defect(better) < defect(trial):
                    break
                if alpha is None:
                    return None
                better = self._correct(trial, alpha)
            trial = better
        return None

    def take(
        self, point: Iterate, control: np.ndarray, multipliers: np.ndarray, change: np.ndarray, feasible: bool = False
    ) -> Step:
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
            trial = bench.advance(point, p, alpha)
            return (
                trial if not feasible else self.restore(trial) or replace(trial, objective=math.inf, residual=math.inf)
            )

        p = self.direction = direction(1.0)
        if self.metric.limits is not None and slope_of(p) >= 0:
            # The bounds have bent the step uphill. A short enough step is not bent.
            p = next((q for q in map(direction, 0.25 ** np.arange(1, 12)) if slope_of(q) < 0), p)
        slope, full = slope_of(p), trial_at(1.0)
        tiny = self.metric.relative(p, point.z) < TINY and math.isfinite(full.residual)
        if sufficient(merit, point, full, slope) or tiny:
            return Step("reduced", 1.0, point, full)
        if bench.settings.correction and not feasible and math.isfinite(full.residual):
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


class TruncatedCG(ReducedSteps):
    """The protocol ``Strategy``: the quasi-Newton step, improved by CG while the curvature is positive.

    It starts from a solution of the state equation and ends on one, so it lowers the objective itself.
    """

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        restored, space = self.restore(point), self.space
        point = restored or point
        self.bench.stage.linearise(point.z)
        g, change = self.gradient(point)
        if not space.regular:
            raise Stop(Reason.DIVERGED_LINE_SEARCH, point)
        p, multipliers = space.constrained(space.bfgs, 0 * g, point.gradient)
        r = g + space.hessian(p) if space.constraints else g
        direction, product, first, curvature = 0 * g, 1.0, None, 1.0
        for k in range(50):
            v, multipliers = space.constrained(space.bfgs, r)
            previous, product = product, -space.dot(r, v)
            first = first or product
            if product <= 1e-3 * first:
                break
            direction = v + product / previous * direction
            image = space.hessian(direction)
            curvature = space.dot(direction, image)
            if curvature <= 0:
                p = p if k else p + direction * (product / -curvature if curvature else 1.0)
                break
            p, r = p + product / curvature * direction, r + product / curvature * image
        return replace(self.take(point, p, multipliers, change, feasible=restored is not None), convex=curvature > 0)

    def judge(self, step: Step, before: Estimate) -> Estimate:
        point = step.end
        return Estimate(reason=Reason.CONVERGED_FNORM_ABS if point.residual <= self.bench.atol else None)
