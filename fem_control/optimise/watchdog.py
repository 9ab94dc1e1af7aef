"""How far to go along a Newton step in the full space: the watchdog search (Nocedal and Wright, section 15.6)."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fem_control.optimise.merit import Merit, merit_function
from fem_control.optimise.metric import Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.steps import Reason, Step, Stop

TINY = 1e-5  # of the iterate: a step's effect on a merit function, its square, is near that function's rounding error
SMALL = 1e-2  # of the iterate: a step that needs no merit function if it converges
CONVERGING = 0.1  # of the residual: what such a step leaves at most
NOISY = 100.0  # times one sample of the rounding errors: a residual that may be nothing else
RELAXED = 4.0  # what the penalty is divided by in each step, or one that a bad step needed would slow all later ones
HIDING = 1e3  # a penalty that must grow by more, along negative curvature, only hides an ascent
WILD = 1e6  # times the residual: a step that leaves more is not taken on trust
SHORT = 0.05  # step length: the feasible path does better than shorter steps
SHORTEST = 1e-6  # step length, where there is no such way out


@dataclass
class Watch:
    """A point where the merit function was overruled, with what is needed to come back to it."""

    point: Iterate
    p: np.ndarray
    full: Iterate
    slope: float
    penalty: float
    chances: int


class Watchdog:
    """In this order: the full step; the same on trust; a second-order correction; cubic backtracking; a search on the
    residual, on trust. After a step on trust the merit function must soon be lower than before it, or we go back.
    """

    def __init__(self, nlp: NonlinearProgramme) -> None:
        self.nlp = nlp
        self.metric = nlp.metric
        self.settings = nlp.settings
        self.merit = merit_function(self.settings, self.metric)
        self.watched: Watch | None = None
        self.trusting = self.settings.nonmonotone > 0

    def __call__(self, point: Iterate, p: np.ndarray) -> Step:
        primal = p * self.metric.primal
        negative = self.settings.minimising and self.metric.dot(primal, self.nlp.level.jacobian.apply(primal)) < 0
        size = self.metric.relative(p, point.z)
        full = self.nlp.advance(point, p)
        if self._needs_no_search(point, full, size, negative):
            step = Step("Newton", 1.0, point, full)
        else:
            step = self._search(point, p, full, negative)
        return replace(step, convex=not negative) if size > TINY else step

    def _needs_no_search(self, point: Iterate, full: Iterate, size: float, negative: bool) -> bool:
        """For a ``full`` step of this relative ``size``, along which the curvature may be ``negative``."""
        if self.settings.merit == "none":
            return True
        if not math.isfinite(full.residual):
            return False
        if size <= TINY or (size < SMALL and full.residual < CONVERGING * point.residual):
            self.watched = None
            return True
        traits = self.nlp.traits
        quadratic = traits.linear and not (negative and traits.bounded)
        return quadratic or point.residual <= NOISY * self.nlp.rounding(point)

    def _search(self, point: Iterate, p: np.ndarray, full: Iterate, negative: bool) -> Step:
        merit = self.merit
        settings = self.settings
        Kp = self.nlp.level.jacobian.apply(p)
        penalty = merit.penalty
        if not self.watched:
            merit.penalty /= RELAXED
        slope = merit.slope(point, p, Kp)
        if self.watched:
            return self._watch(self.watched, point, full)
        if negative and settings.fallback and merit.penalty > HIDING * penalty > 0:
            merit.penalty = penalty
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        if slope < 0 and merit.accepts(point, full, slope):
            return Step("Newton", 1.0, point, full)

        watch = Watch(point, p, full, slope, merit.penalty, settings.nonmonotone)
        if self.trusting and full.residual < WILD * point.residual:
            self.watched = watch
            return Step("non-monotone", 1.0, point, full)
        if step := self._corrected(watch) or self._shortened(watch):
            return step
        if settings.minimising and self.trusting:
            residual = Merit(self.metric)
            along = partial(self.nlp.advance, point, p)
            if found := residual.shorten(point, residual.slope(point, p, Kp), along, full, SHORT):
                self.watched = watch
                return Step("non-monotone", found.length, point, found.trial)
        raise Stop(Reason.DIVERGED_LINE_SEARCH)

    def _watch(self, watch: Watch, point: Iterate, full: Iterate) -> Step:
        watch.chances -= 1
        if self.merit.accepts(watch.point, full, min(watch.slope, 0)):
            self.watched = None
            return Step("Newton", 1.0, point, full)
        if watch.chances > 0 and full.residual < max(watch.point.residual, watch.full.residual):
            return Step("non-monotone", 1.0, point, full)
        return self.retreat()

    def retreat(self) -> Step:
        """Go back to where trust began, and do without it."""
        watch = self.watched
        assert watch is not None
        self.watched = None
        self.trusting = False
        self.merit.penalty = watch.penalty
        self.nlp.level.linearise(watch.point.z)
        if step := self._shortened(watch):
            return step
        raise Stop(Reason.DIVERGED_LINE_SEARCH, watch.point)

    def _corrected(self, watch: Watch) -> Step | None:
        """With a return to the equations' manifold, which the step leaves at second order."""
        if not (self.settings.correction and watch.slope < 0 and math.isfinite(watch.full.residual)):
            return None
        primal = self.metric.primal
        correction = self.nlp.level.precondition(np.where(primal, 0, watch.full.gradient))
        if correction is None:
            return None
        corrected = self.nlp.advance(watch.point, watch.p - correction * primal)
        if not self.merit.accepts(watch.point, corrected, watch.slope):
            return None
        return Step("corrected", 1.0, watch.point, corrected)

    def _shortened(self, watch: Watch) -> Step | None:
        shortest = SHORT if self.settings.fallback and self.settings.minimising else SHORTEST
        along = partial(self.nlp.advance, watch.point, watch.p)
        found = self.merit.shorten(watch.point, watch.slope, along, watch.full, shortest)
        return Step("Newton", found.length, watch.point, found.trial) if found else None
