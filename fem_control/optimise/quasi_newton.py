"""Reduced SQP with limited-memory BFGS. Its steps descend where Newton's need not (Biros and Ghattas, section 4)."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from fem_control.linalg.backtracking import backtrack, by_factor
from fem_control.optimise.merit import merit_function
from fem_control.optimise.metric import Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.steps import Estimate, Reason, Step, Stop
from fem_control.optimise.watchdog import TINY

LONGER = 4.0  # the factor on the steps where the objective curves downwards
UNBEND = 0.25  # the factor on a step that the bounds have bent uphill
SHORTEST_BENT = 1e-7  # the length below which that is given up
SHORTEST = 1e-10  # step length
NOISY = 10.0  # times one sample of the rounding errors: a residual that is nothing else


class QuasiNewton:
    """The protocol ``Strategy``."""

    def __init__(self, nlp: NonlinearProgramme) -> None:
        self.nlp = nlp
        self.metric = nlp.metric
        self.merit = merit_function(nlp.settings, nlp.metric)
        self._direction = np.zeros(0)
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # the control and the reduced gradient

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        self.nlp.level.linearise(point.z)
        space = self.nlp.space
        g, change = self._gradient(point)
        convex = self._learn(point.z[space.u], g)
        control, multipliers = space.constrained(space.bfgs, g, point.gradient)

        # The Lagrangian is linear in the multipliers, so they move first, and in full.
        change = change + space.multiplier_step(multipliers)
        gradient = point.gradient + self.nlp.level.jacobian.apply(change)
        start = self.metric.point(point.z + change, gradient, point.objective)
        step = self._search(start, control)
        # The next difference of gradients is taken at one value of the constraints' multipliers.
        self._last = point.z[space.u], g + space.shift((start.z - point.z)[space.c])
        return replace(step, convex=convex)

    def judge(self, step: Step, before: Estimate) -> Estimate:
        nlp = self.nlp
        point = step.end
        change = self.metric.relative(self._direction, point.z)
        error = max(change, before.change)  # the convergence is not quadratic, so one small step proves little
        if point.residual <= max(nlp.atol, NOISY * nlp.rounding(point)):
            return Estimate(error, change, reason=Reason.CONVERGED_FNORM_ABS)
        return Estimate(error, change, reason=Reason.CONVERGED_SNORM_RELATIVE if error <= nlp.rtol else None)

    def _gradient(self, point: Iterate) -> tuple[np.ndarray, np.ndarray]:
        """Solve the adjoint equation. Return the reduced gradient, and the change in the multipliers."""
        space = self.nlp.space
        space.update()
        change = np.zeros_like(point.z)
        change[space.a] = -space.adjoint_solve(point.gradient[space.s])
        g = point.gradient[space.u] + space.couple_back(change[space.a])
        if self.metric.limits is not None:
            full = np.zeros_like(point.z)
            full[space.u] = g
            space.hold(self.metric.binding(point.z, full)[space.u])
        return g, change

    def _learn(self, control: np.ndarray, g: np.ndarray) -> bool | None:
        """Update BFGS. Return ``False`` if the last step has met negative curvature."""
        space = self.nlp.space
        bfgs = space.bfgs
        if self._last is None:
            if not bfgs.pairs:
                space.calibrate(g)
            return None
        last_control, last_g = self._last
        if bfgs.update(control - last_control, g - last_g):
            return None
        bfgs.pairs.clear()
        bfgs.scale *= LONGER
        return False

    def _projected(self, point: Iterate, control: np.ndarray, length: float) -> np.ndarray:
        """A step of the controls within their bounds, with the state's from the linearised equation."""
        space = self.nlp.space
        p = np.zeros_like(point.z)
        p[space.u] = length * control
        p = self.metric.clip(point.z + p) - point.z
        p[space.s] = -space.state_solve(length * point.gradient[space.a] + space.couple(p[space.u]))
        return p

    def _slope(self, point: Iterate, p: np.ndarray) -> float:
        return self.merit.slope(point, p, self.nlp.level.jacobian.apply(p))

    def _search(self, point: Iterate, control: np.ndarray) -> Step:
        nlp = self.nlp
        merit = self.merit
        projected = partial(self._projected, point, control)
        p = self._direction = projected(1.0)

        def descends(length: float, step: np.ndarray) -> bool:
            return self._slope(point, step) < 0

        if self.metric.limits is not None and not descends(1.0, p):
            # The bounds have bent the step uphill. A short enough step is not bent.
            if unbent := backtrack(projected, descends, by_factor(UNBEND), SHORTEST_BENT, first=UNBEND):
                p = unbent.trial

        slope = self._slope(point, p)
        full = nlp.advance(point, p)
        tiny = self.metric.relative(p, point.z) < TINY and math.isfinite(full.residual)
        if merit.accepts(point, full, slope) or tiny:
            return Step("reduced", 1.0, point, full)
        if nlp.settings.correction and math.isfinite(full.residual):
            corrected = self._corrected(full)
            if merit.accepts(point, corrected, slope):
                return Step("corrected", 1.0, point, corrected)
        if found := merit.shorten(point, slope, partial(nlp.advance, point, p), full, SHORTEST):
            return Step("reduced", found.length, point, found.trial)
        raise Stop(Reason.DIVERGED_LINE_SEARCH, point)

    def _corrected(self, trial: Iterate) -> Iterate:
        """A step towards the state equation, with the control held."""
        space = self.nlp.space
        z = trial.z.copy()
        z[space.s] -= space.state_solve(trial.gradient[space.a])
        return self.nlp.evaluate(z)
