"""How far to go along a Newton step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg.options import at_least, choice
from fem_control.optimise.line_search import L1, MERITS, Merit, backtrack, sufficient
from fem_control.optimise.point import Point

if TYPE_CHECKING:
    from fem_control.optimise.newton import LagrangeNewton

Step = tuple[str, float, Point]  # its kind, its length, and where it ends


@dataclass
class Watch:
    """A point where the merit function was overruled, with what is needed to come back to it."""

    point: Point
    p: np.ndarray
    full: Point
    slope: float
    penalty: float
    chances: int


class Search:
    """In this order: the full step; the same on trust; a second-order correction; cubic backtracking; a search on the
    residual, on trust. After a step on trust the merit function must soon be lower than before it, or we go back.

    ``-snes_merit augmented_lagrangian|l1|residual|none``, and ``-snes_penalty``, the first ρ (10).
    ``-snes_nonmonotone <n>``: the steps that may pass before the merit function has fallen (5).
    ``-snes_correction <bool>``: the second-order correction (true).
    """

    def __init__(self, newton: LagrangeNewton, options: PETSc.Options) -> None:
        self.newton, self.system, self.metric = newton, newton.system, newton.metric
        name = choice(options, "snes_merit", [*MERITS, "none"], "augmented_lagrangian")
        self.full_steps = name == "none"
        kind = MERITS[name] if self.system.exact and not self.full_steps else Merit
        self.merit = kind(self.metric, options.getReal("snes_penalty", 0.0 if kind is L1 else 10.0))
        self.minimising = kind is not Merit
        self.correction = options.getBool("snes_correction", True) and self.minimising
        self.nonmonotone = at_least(options, "snes_nonmonotone", 0, 5)
        self.watched: Watch | None = None
        self.trusting = self.nonmonotone > 0
        self.suspicious = False

    def __call__(self, p: np.ndarray) -> Step | None:
        point, merit, metric, system = self.newton.point, self.merit, self.metric, self.system
        full, size = self.newton.advance(p), metric.relative(p, point.z)
        negative = self.minimising and metric.dot(p * metric.primal, system.apply(p * metric.primal)) < 0
        self.suspicious = negative if size > 1e-5 else self.suspicious
        # Close to a solution, differences in the merit function are rounding errors.
        close = size <= 1e-5 or (size < 1e-2 and full.residual < 0.1 * point.residual)
        quadratic = system.linear and not (negative and system.bounded)
        if self.full_steps or (
            math.isfinite(full.residual) and (close or quadratic or point.residual <= 100 * metric.rounding(point.z))
        ):
            self.watched = None if close else self.watched
            return "Newton", 1.0, full

        Kp, penalty = system.apply(p), merit.penalty
        merit.penalty /= 1 if self.watched else 4  # a penalty that one bad step needed would slow all the later ones
        slope = merit.slope(point, p, Kp)
        if self.watched:
            return self._watch(self.watched, full)
        if negative and self.newton.fallback and merit.penalty > 1e3 * penalty > 0:  # a penalty would hide an ascent
            merit.penalty = penalty
            return None
        if slope < 0 and sufficient(merit, point, full, slope):
            return "Newton", 1.0, full
        watch = Watch(point, p, full, slope, merit.penalty, self.nonmonotone)
        if self.trusting and full.residual < 1e6 * point.residual:
            self.watched = watch
            return "non-monotone", 1.0, full
        step = self._shorten(watch)
        if step is None and self.minimising and self.trusting:
            residual = Merit(metric)
            if found := backtrack(
                residual, point, residual.slope(point, p, Kp), partial(self.newton.advance, p), full, 0.05
            ):
                self.watched = watch
                return "non-monotone", *found
        return step

    def _watch(self, watch: Watch, full: Point) -> Step | None:
        watch.chances -= 1
        if sufficient(self.merit, watch.point, full, min(watch.slope, 0)):
            self.watched = None
            return "Newton", 1.0, full
        if watch.chances > 0 and full.residual < max(watch.point.residual, watch.full.residual):
            return "non-monotone", 1.0, full
        return self.retreat()

    def retreat(self) -> Step | None:
        """Go back to where trust began, and do without it."""
        assert self.watched is not None
        watch, self.watched, self.trusting = self.watched, None, False
        self.newton.point, self.merit.penalty = watch.point, watch.penalty
        self.newton.linearise()
        return self._shorten(watch, correct=False)

    def _shorten(self, watch: Watch, correct: bool = True) -> Step | None:
        newton, merit, primal = self.newton, self.merit, self.metric.primal
        if correct and self.correction and watch.slope < 0 and math.isfinite(watch.full.residual):
            # Return to the equations' manifold, which the step leaves at second order.
            defect = Point(watch.full.z, np.where(primal, 0, watch.full.gradient), 0, 0)
            corrected = newton.advance(watch.p - newton.precondition(defect) * primal)
            if sufficient(merit, watch.point, corrected, watch.slope):
                return "corrected", 1.0, corrected
        found = backtrack(
            merit,
            watch.point,
            watch.slope,
            partial(newton.advance, watch.p),
            watch.full,
            0.05 if newton.fallback else 1e-6,
        )
        return found and ("Newton", *found)
