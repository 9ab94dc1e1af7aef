"""Inexact Newton on ∇L = 0, with a line search on a merit function (Biros and Ghattas, algorithm 3)."""

from __future__ import annotations

import math

import numpy as np

from fem_control.kkt.protocols import Linearisation
from fem_control.optimise.active_set import bounded_step
from fem_control.optimise.approach import CORRECTORS
from fem_control.optimise.certificate import Certificate
from fem_control.optimise.forcing import Forcing
from fem_control.optimise.metric import Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.steps import Estimate, Reason, Step, Stop
from fem_control.optimise.watchdog import CONVERGING, NOISY, Watchdog

WANDERING = 50  # solves for one step's active set
WANDERING_IF_NONLINEAR = 10  # the model of a nonlinear problem is not worth many
LAST = 0.1  # of the tolerance: the error that a step with the old Jacobian must promise, to be the last
SLOWEST = 1e-3  # of the residual: the least fall in a step that an estimate of the error assumes
UNKNOWN = 0.1  # relative: an estimate of the error is no larger than this, or than the last step
STAGNANT = 0.25  # of the residual: a step that leaves more may have met rounding errors
SOLVED = 1e-6  # of the first residual, or of the state in a step: with more left, they are no excuse


class FullSpace:
    """The protocol ``Strategy``."""

    def __init__(self, nlp: NonlinearProgramme) -> None:
        self.nlp = nlp
        self.settings = nlp.settings
        self.forcing = Forcing(nlp.settings.forcing, nlp.rtol, nlp.ksp_rtol)
        self.search = Watchdog(nlp)
        self.certificate = Certificate(nlp)
        self._kept = False  # whether the last step kept the Jacobian of the one before
        self._solves = 0  # in this step

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        nlp = self.nlp
        self._kept = self._may_keep_the_jacobian(estimate)
        jacobian = nlp.level.jacobian if self._kept else nlp.level.linearise(point.z)
        try:
            if nlp.traits.bounded:
                self._solves = 0
                # The feasible path's interior-point steps each have a new model.
                again = self._solve_again if nlp.traits.linear or not self.settings.fallback else None
                correctors = CORRECTORS[nlp.level.is_direct]
                p = bounded_step(nlp.metric, jacobian, point, self._solve_held, again, correctors, nlp.rtol)
            else:
                p = nlp.solve(jacobian, -point.gradient, self.forcing(estimate, nlp.steps))
        except Stop as stop:
            if stop.reason != Reason.DIVERGED_LINEAR_SOLVE or self.search.watched is None:
                raise
            return self.search.retreat()
        return self.search(point, p)

    def _may_keep_the_jacobian(self, estimate: Estimate) -> bool:
        # With the old Jacobian the error falls by about the size of the step that was taken with it.
        last = estimate.error * estimate.change <= LAST * self.nlp.rtol and estimate.ratio < CONVERGING
        ratio = self.settings.reuse_ratio / 2 if self._kept else self.settings.reuse_ratio
        quick = estimate.ratio < ratio and math.isfinite(estimate.error)
        return self.settings.reuse and (last or quick)

    def _solve_held(self, jacobian: Linearisation, rhs: np.ndarray) -> np.ndarray:
        self._solves += 1
        limit = WANDERING if self.nlp.traits.linear else WANDERING_IF_NONLINEAR
        if self._solves > limit and self.settings.fallback:
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        return self.nlp.solve(jacobian, rhs)

    def _solve_again(self, jacobian: Linearisation, rhs: np.ndarray) -> np.ndarray:
        with self.nlp.uncounted():
            return self.nlp.solve(jacobian, rhs)

    def judge(self, step: Step, before: Estimate) -> Estimate:
        nlp = self.nlp
        metric = nlp.metric
        point = step.end
        p = point.z - step.start.z
        change = metric.relative(p, point.z)
        ratio = point.residual / step.start.residual if step.start.residual else 1.0
        self.certificate.note(point)
        error = math.inf
        if step.kind in ("Newton", "non-monotone") and step.length == 1:
            # The sum of the steps to come, if they shrink as the residual does.
            error = change * ratio / max(1 - ratio, SLOWEST)
            error = min(error, max(change, UNKNOWN))
        if point.residual <= nlp.atol:
            return Estimate(error, change, ratio, Reason.CONVERGED_FNORM_ABS)
        if error <= nlp.rtol:  # a second opinion: the preconditioned residual is the next step, roughly
            following = nlp.level.precondition(metric.projected(point.z, point.gradient))
            if following is not None:
                error = max(error, metric.relative(following, point.z))
            if error <= nlp.rtol and self.certificate.holds(point, following):
                return Estimate(error, change, ratio, Reason.CONVERGED_SNORM_RELATIVE)
        if ratio > STAGNANT and self._is_rounding(point, p):
            return Estimate(error, change, ratio, Reason.CONVERGED_FNORM_RELATIVE)
        return Estimate(error, change, ratio)

    def _is_rounding(self, point: Iterate, p: np.ndarray) -> bool:
        """Whether rounding errors explain the residual, and the step ``p`` that has led to it."""
        nlp = self.nlp
        if not (math.isfinite(point.residual) and point.residual <= NOISY * nlp.rounding(point)):
            return False
        # A singular system has a huge solution with a huge rounding error, so that is not enough.
        fallen = point.residual <= SOLVED * nlp.start.residual
        settled = nlp.metric.sizes(p)[0] <= SOLVED * nlp.metric.sizes(point.z)[0]
        return (fallen or settled) and self.certificate.holds(point, p, rounded=True)
