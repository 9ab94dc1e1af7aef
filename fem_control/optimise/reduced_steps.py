"""Steps in the space of the controls, which descend where Newton's step need not (Biros and Ghattas, section 4)."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from fem_control.optimise.line_search import backtrack, sufficient
from fem_control.optimise.point import Point
from fem_control.optimise.search import Step
from fem_control.reduced.curvature import Curvature, lowest_curvature
from fem_control.reduced.space import ReducedSpace

if TYPE_CHECKING:
    from fem_control.optimise.newton import LagrangeNewton


class ReducedSteps:
    def __init__(self, newton: LagrangeNewton) -> None:
        self.newton, self.metric = newton, newton.metric
        self.space = ReducedSpace.of(newton.system, newton.snes.getOptionsPrefix() or "")
        self.last: tuple[np.ndarray, np.ndarray] | None = None
        self.direction = np.zeros(0)
        self.skipped = False

    def _prepare(self) -> tuple[np.ndarray, np.ndarray]:
        """Solve the adjoint equation. Return the reduced gradient, and the change in the multipliers."""
        newton, space, point = self.newton, self.space, self.newton.point
        newton.system.restrict(None)
        space.update()
        change = np.zeros_like(point.z)
        change[space.a] = -space.adjoint_solve(point.gradient[space.s])
        g = point.gradient[space.u] + space.couple_back(change[space.a])
        if self.metric.limits is not None:
            full = np.zeros_like(point.z)
            full[space.u] = g
            space.hold(self.metric.binding(point.z, full)[space.u])
        return g, change

    def quasi_newton_step(self) -> Step | None:
        space, point = self.space, self.newton.point
        g, change = self._prepare()
        if self.last is not None:
            self.skipped = not space.bfgs.update(point.z[space.u] - self.last[0], g - self.last[1])
            if self.skipped:  # the objective curves downwards here, so longer steps will do
                space.bfgs.pairs.clear()
                space.bfgs.scale *= 4
        elif not space.bfgs.pairs:
            space.calibrate(g)
        step = self._take(*space.constrained(space.bfgs, g, point.gradient), change)
        # The next difference of gradients is taken at one value of the constraints' multipliers.
        self.last = point.z[space.u], g + space.shift((self.newton.point.z - point.z)[space.c])
        return step

    def safe_step(self) -> Step | None:
        """The quasi-Newton step, improved by conjugate gradients for as long as the curvature is positive.

        It starts from a solution of the state equation and ends on one, so it lowers the objective itself.
        """
        newton, space = self.newton, self.space
        restored = self._restore(newton.point)
        newton.point = restored or newton.point
        newton.linearise()
        g, change = self._prepare()
        if not space.regular:
            return None
        p, multipliers = space.constrained(space.bfgs, 0 * g, newton.point.gradient)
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
        step = self._take(p, multipliers, change, feasible=restored is not None)
        # Newton takes over again where the reduced problem is convex and near its quadratic model.
        newton.wary = step is not None and (curvature <= 0 or step[1] < 1)
        return step

    def curvature(self) -> Curvature | None:
        self._prepare()
        return lowest_curvature(self.space, glance=True) if self.space.regular else None

    def came_along(self, direction: np.ndarray, start: np.ndarray) -> bool:
        """Whether the control's way from ``start`` has a part along a direction. From zero to zero, any will do."""
        space, z = self.space, self.newton.point.z
        way, weights = (z - start)[space.u], self.metric.weights[space.u]
        length, size = (math.sqrt(space.dot(v, weights * v)) for v in (way, z[space.u]))
        if length <= 1e-5 * size or size == 0:
            return size == 0
        return abs(space.dot(way, weights * direction)) > 0.02 * length * math.sqrt(
            space.dot(direction, weights * direction)
        )

    def escape(self, direction: np.ndarray) -> Step | None:
        """From a stationary point, down a direction of negative curvature: back the way we came, if that descends."""
        newton, space, point, merit = self.newton, self.space, self.newton.point, self.newton.search.merit
        p = space.lift(direction)
        p *= -1 if self.metric.dot(p, self.metric.weights * (newton.start.z - point.z)) < 0 else 1
        p *= max(self.metric.sizes(point.z)[1], 1.0) / self.metric.sizes(p)[1]
        for alpha in 0.5 ** np.arange(24):
            for sign in (1, -1):
                trial = self._restore(newton.advance(p, sign * alpha))
                if trial and merit(trial) < merit(point) - merit.noise(point):
                    self.direction = trial.z - point.z
                    return "off a saddle", float(alpha), trial
        return None

    def _correct(self, trial: Point, alpha: float = 1.0) -> Point:
        """A step towards the state equation, with the control held."""
        z = trial.z.copy()
        z[self.space.s] -= alpha * self.space.state_solve(trial.gradient[self.space.a])
        return self.newton.evaluate(z)

    def _restore(self, trial: Point) -> Point | None:
        """Solve the state equation by damped Newton, with the control held."""
        space, metric = self.space, self.metric

        def defect(point: Point) -> float:
            return space.dot(point.gradient[space.a], point.gradient[space.a])

        for _ in range(12):
            if not math.isfinite(defect(trial)):
                return None
            self.newton.linearise(trial)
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

    def _take(
        self, control: np.ndarray, multipliers: np.ndarray, change: np.ndarray, feasible: bool = False
    ) -> Step | None:
        newton, space, system, merit = self.newton, self.space, self.newton.system, self.newton.search.merit
        # The Lagrangian is linear in the multipliers, so they move first, and in full.
        change = change + space.multiplier_step(multipliers)
        point = newton.point
        point = newton.point = self.metric.point(
            point.z + change, point.gradient + system.apply(change), point.objective
        )

        def direction(alpha: float) -> np.ndarray:
            p = np.zeros_like(point.z)
            p[space.u] = alpha * control
            p = self.metric.clip(point.z + p) - point.z
            p[space.s] = -space.state_solve(alpha * point.gradient[space.a] + space.couple(p[space.u]))
            return p

        def trial_at(alpha: float) -> Point:
            trial = newton.advance(p, alpha)
            return trial if not feasible else self._restore(trial) or Point(trial.z, trial.gradient, math.inf, math.inf)

        p = self.direction = direction(1.0)
        if self.metric.limits is not None and merit.slope(point, p, system.apply(p)) >= 0:
            # The bounds have bent the step uphill. A short enough step is not bent.
            p = next(
                (
                    q
                    for alpha in 0.25 ** np.arange(1, 12)
                    if merit.slope(point, q := direction(alpha), system.apply(q)) < 0
                ),
                p,
            )
        slope, full = merit.slope(point, p, system.apply(p)), trial_at(1.0)
        if sufficient(merit, point, full, slope) or (
            self.metric.relative(p, point.z) < 1e-5 and math.isfinite(full.residual)
        ):
            return "reduced", 1.0, full
        if newton.search.correction and not feasible and math.isfinite(full.residual):
            corrected = self._correct(full)
            if sufficient(merit, point, corrected, slope):
                return "corrected", 1.0, corrected
        found = backtrack(merit, point, slope, trial_at, full, 1e-10)
        return found and ("reduced", *found)
