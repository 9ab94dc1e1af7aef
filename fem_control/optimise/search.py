"""How far to go along a Newton step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_control.optimise.line_search import Merit, backtrack, merit_function, sufficient
from fem_control.optimise.metric import Iterate
from fem_control.optimise.steps import Reason, Step, Stop, Workbench

TINY = 1e-5  # of the iterate: a step's effect on a merit function, its square, is near that function's rounding error


@dataclass
class Watch:
    """A point where the merit function was overruled, with what is needed to come back to it."""

    point: Iterate
    p: np.ndarray
    full: Iterate
    slope: float
    penalty: float
    chances: int


class Search:
    """In this order: the full step; the same on trust; a second-order correction; cubic backtracking; a search on the
    residual, on trust. After a step on trust the merit function must soon be lower than before it, or we go back.
    """

    def __init__(self, bench: Workbench) -> None:
        self.bench, self.metric, self.settings = bench, bench.metric, bench.settings
        self.merit = merit_function(self.settings, self.metric)
        self.watched: Watch | None = None
        self.trusting = self.settings.nonmonotone > 0

    def __call__(self, point: Iterate, p: np.ndarray) -> Step:
        primal = p * self.metric.primal
        negative = self.settings.minimising and self.metric.dot(primal, self.bench.stage.jacobian.apply(primal)) < 0
        size = self.metric.relative(p, point.z)
        return replace(self._search(point, p, size, negative), convex=not negative if size > TINY else None)

    def _search(self, point: Iterate, p: np.ndarray, size: float, negative: bool) -> Step:
        bench, merit, settings = self.bench, self.merit, self.settings
        full = bench.advance(point, p)
        close = size <= TINY or (size < 1e-2 and full.residual < 0.1 * point.residual)
        quadratic = bench.traits.linear and not (negative and bench.traits.bounded)
        if settings.merit == "none" or (
            math.isfinite(full.residual) and (close or quadratic or point.residual <= 100 * bench.rounding(point))
        ):
            self.watched = None if close else self.watched
            return Step("Newton", 1.0, point, full)

        Kp, penalty = bench.stage.jacobian.apply(p), merit.penalty
        merit.penalty /= 1 if self.watched else 4  # a penalty that one bad step needed would slow all the later ones
        slope = merit.slope(point, p, Kp)
        if self.watched:
            return self._watch(self.watched, point, full)
        if negative and settings.fallback and merit.penalty > 1e3 * penalty > 0:  # a penalty would hide an ascent
            merit.penalty = penalty
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        if slope < 0 and sufficient(merit, point, full, slope):
            return Step("Newton", 1.0, point, full)
        watch = Watch(point, p, full, slope, merit.penalty, settings.nonmonotone)
        if self.trusting and full.residual < 1e6 * point.residual:
            self.watched = watch
            return Step("non-monotone", 1.0, point, full)
        if step := self._shorten(watch):
            return step
        if settings.minimising and self.trusting:
            residual, along = Merit(self.metric), partial(bench.advance, point, p)
            if found := backtrack(residual, point, residual.slope(point, p, Kp), along, full, 0.05):
                self.watched = watch
                return Step("non-monotone", found[0], point, found[1])
        raise Stop(Reason.DIVERGED_LINE_SEARCH)

    def _watch(self, watch: Watch, point: Iterate, full: Iterate) -> Step:
        watch.chances -= 1
        if sufficient(self.merit, watch.point, full, min(watch.slope, 0)):
            self.watched = None
            return Step("Newton", 1.0, point, full)
        if watch.chances > 0 and full.residual < max(watch.point.residual, watch.full.residual):
            return Step("non-monotone", 1.0, point, full)
        return self.retreat()

    def retreat(self) -> Step:
        """Go back to where trust began, and do without it."""
        assert self.watched is not None
        watch, self.watched, self.trusting = self.watched, None, False
        self.merit.penalty = watch.penalty
        self.bench.stage.linearise(watch.point.z)
        if step := self._shorten(watch, correct=False):
            return step
        raise Stop(Reason.DIVERGED_LINE_SEARCH, watch.point)

    def _shorten(self, watch: Watch, correct: bool = True) -> Step | None:
        bench, merit, primal, point = self.bench, self.merit, self.metric.primal, watch.point
        if correct and self.settings.correction and watch.slope < 0 and math.isfinite(watch.full.residual):
            # Return to the equations' manifold, which the step leaves at second order.
            correction = bench.stage.precondition(np.where(primal, 0, watch.full.gradient))
            if correction is not None:
                corrected = bench.advance(point, watch.p - correction * primal)
                if sufficient(merit, point, corrected, watch.slope):
                    return Step("corrected", 1.0, point, corrected)
        shortest = 0.05 if self.settings.fallback and self.settings.minimising else 1e-6
        found = backtrack(merit, point, watch.slope, partial(bench.advance, point, watch.p), watch.full, shortest)
        return Step("Newton", found[0], point, found[1]) if found else None
