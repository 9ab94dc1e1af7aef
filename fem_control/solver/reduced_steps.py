"""Steps in the space of the controls, which descend where Newton's step need not (Biros and Ghattas, section 4)."""
from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from fem_control.kkt.reduced import ReducedSpace
from fem_control.solver.curvature import lowest_curvature
from fem_control.solver.line_search import L1, backtrack, sufficient
from fem_control.solver.point import Point

if TYPE_CHECKING:
    from fem_control.solver.newton import LagrangeNewton, Step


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
        elif not space.bfgs.pairs:
            space.calibrate(g)
        step = self._take(*space.constrained(space.bfgs, g, point.gradient), change, "reduced")
        # The next difference of gradients is taken at one value of the constraints' multipliers.
        self.last = point.z[space.u], g + space.shift((self.newton.point.z - point.z)[space.c])
        return step

    def safe_step(self) -> Step | None:
        """The quasi-Newton step, improved by conjugate gradients for as long as the curvature is positive."""
        space, point = self.space, self.newton.point
        g, change = self._prepare()
        if not space.regular:
            return None
        start, multipliers = space.constrained(space.bfgs, 0 * g, point.gradient)
        r = g + space.hessian(start) if space.constraints else g
        p, direction, product, first = start, 0 * g, 1.0, None
        self.newton.wary = False
        for _ in range(30):
            v, multipliers = space.constrained(space.bfgs, r)
            previous, product = product, -space.dot(r, v)
            first = first or product
            if product <= 1e-4 * first:
                break
            direction = v + product / previous * direction
            image = space.hessian(direction)
            curvature = space.dot(direction, image)
            if curvature <= 0:
                p = p + direction * (product / -curvature if curvature else 1.0)
                self.newton.wary = True  # Newton's step would lead to a saddle
                break
            p, r = p + product / curvature * direction, r + product / curvature * image
        return self._take(p, multipliers, change, "reduced")

    def escape(self) -> Step | None:
        """From a stationary point, along the direction of the most negative curvature, if there is one."""
        newton, space, point = self.newton, self.space, self.newton.point
        self._prepare()
        if not space.regular:
            return None
        check = lowest_curvature(space, stop_at_negative=True)
        if check.is_minimum:
            return None
        p = space.lift(check.vector)
        p *= max(self.metric.sizes(point.z)[1], 1.0) / self.metric.sizes(p)[1]
        for alpha in 0.5 ** np.arange(24):
            for sign in (1, -1):
                trial = self._restore(newton.advance(p, sign * alpha))
                if math.isfinite(trial.residual) and newton.merit(trial) < newton.merit(point) - newton.merit.noise(point):
                    self.direction = trial.z - point.z
                    return "off a saddle", float(alpha), trial
        return None

    def _restore(self, trial: Point) -> Point:
        """The second-order correction: one more step towards the state equation."""
        if not math.isfinite(trial.residual):
            return trial
        z = trial.z.copy()
        z[self.space.s] -= self.space.state_solve(trial.gradient[self.space.a])
        return self.newton.evaluate(z)

    def _take(self, control: np.ndarray, multipliers: np.ndarray, change: np.ndarray, kind: str) -> Step | None:
        newton, space, system = self.newton, self.space, self.newton.system
        # The Lagrangian is linear in the multipliers, so they move first, and in full.
        change = change + space.multiplier_step(multipliers)
        point = newton.point
        point = newton.point = self.metric.point(point.z + change, point.gradient + system.apply(change), point.objective)

        def direction(alpha: float) -> np.ndarray:
            p = np.zeros_like(point.z)
            p[space.u] = alpha * control
            p = self.metric.clip(point.z + p) - point.z
            p[space.s] = -space.state_solve(alpha * point.gradient[space.a] + space.couple(p[space.u]))
            return p

        p = self.direction = direction(1.0)
        bent = self.metric.limits is not None
        tangent = direction(1e-6) * 1e6 if bent else p
        slope, full = newton.merit.slope(point, tangent, system.apply(tangent)), newton.advance(p)
        if sufficient(newton.merit, point, full, slope) or (
                self.metric.relative(p, point.z) < 1e-5 and math.isfinite(full.residual)):
            return kind, 1.0, full
        if newton.correction and isinstance(newton.merit, L1):
            corrected = self._restore(full)
            if sufficient(newton.merit, point, corrected, slope):
                return "corrected", 1.0, corrected
        found = backtrack(newton.merit, point, slope, lambda a: newton.advance(direction(a) if bent else a * p), full, 1e-10)
        return found and (kind, *found)
