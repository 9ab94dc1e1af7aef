"""Inexact Newton on ∇L = 0, with a line search on a merit function (Biros and Ghattas, algorithm 3)."""

from __future__ import annotations

import math

import numpy as np

from fem_control.kkt.protocols import Linearisation
from fem_control.optimise.active_set import bounded_step
from fem_control.optimise.certificate import Certificate
from fem_control.optimise.metric import Iterate
from fem_control.optimise.search import Search
from fem_control.optimise.steps import Estimate, Reason, Step, Stop, Workbench

# Solves for one step's active set, by whether the problem is linear. A nonlinear one's model is not worth many.
WANDERING = {False: 10, True: 50}


class FullSpace:
    """The protocol ``Strategy``."""

    def __init__(self, bench: Workbench) -> None:
        self.bench, self.settings, self.search = bench, bench.settings, Search(bench)
        self.certificate = Certificate(bench)
        self._kept, self._eta, self._solves = False, 0.1, 0

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        bench, settings = self.bench, self.settings
        # With the old Jacobian the error falls by about the size of the step that was taken with it.
        last = estimate.error * estimate.change <= 0.1 * bench.rtol and estimate.ratio < 0.1
        quick = estimate.ratio < settings.reuse_ratio / (1 + self._kept) and math.isfinite(estimate.error)
        self._kept = settings.reuse and (last or quick)
        jacobian = bench.stage.jacobian if self._kept else bench.stage.linearise(point.z)
        try:
            if bench.traits.bounded:
                self._solves = 0
                p = bounded_step(bench.metric, jacobian, point, self._solve_held, bench.rtol)
            else:
                p = bench.solve(jacobian, -point.gradient, self._forcing(estimate))
        except Stop as stop:
            if stop.reason != Reason.DIVERGED_LINEAR_SOLVE or self.search.watched is None:
                raise
            return self.search.retreat()
        return self.search(point, p)

    def _solve_held(self, jacobian: Linearisation, rhs: np.ndarray) -> np.ndarray:
        self._solves += 1
        if self._solves > WANDERING[self.bench.traits.linear] and self.settings.fallback:
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        return self.bench.solve(jacobian, rhs)

    def _forcing(self, estimate: Estimate) -> float:
        """The Krylov solver's relative tolerance."""
        bench, error, taken = self.bench, estimate.error, len(self.bench.stage.krylov)
        if self.settings.forcing == "fixed":
            return bench.ksp_rtol
        margin = 0.01 if taken < 2 else 0.3  # a first step removes a rough residual, whose fall promises too much
        enough = min(bench.rtol * (1 if math.isinf(error) else margin / error), 0.1) if error else 0.1
        if self.settings.forcing == "adaptive":
            return max(bench.ksp_rtol, enough)
        if taken:  # Eisenstat and Walker's choice 2, with its safeguard
            safeguard = 0.9 * self._eta**2
            self._eta = min(max(0.9 * estimate.ratio**2, safeguard if safeguard > 0.1 else 0), 0.1)
        return max(bench.ksp_rtol, self._eta, enough)

    def judge(self, step: Step, before: Estimate) -> Estimate:
        bench, metric, point = self.bench, self.bench.metric, step.end
        p = point.z - step.start.z
        change, ratio = (
            metric.relative(p, point.z),
            point.residual / step.start.residual if step.start.residual else 1.0,
        )
        error, following = math.inf, None
        self.certificate.note(point)
        if step.kind in ("Newton", "non-monotone") and step.length == 1:
            # The sum of the steps to come, if they shrink as the residual does.
            error = min(change * ratio / max(1 - ratio, 1e-3), max(change, 0.1))
        if point.residual <= bench.atol:
            return Estimate(error, change, ratio, Reason.CONVERGED_FNORM_ABS)
        if error <= bench.rtol:  # a second opinion: the preconditioned residual is the next step, roughly
            following = bench.stage.precondition(np.where(metric.binding(point.z, point.gradient), 0, point.gradient))
            error = error if following is None else max(error, metric.relative(following, point.z))
        if error <= bench.rtol and self.certificate.holds(point, following):
            return Estimate(error, change, ratio, Reason.CONVERGED_SNORM_RELATIVE)
        # A singular system has a huge solution with a huge rounding error, hence the last condition.
        rounded = (
            ratio > 0.25
            and math.isfinite(point.residual)
            and point.residual <= 100 * bench.rounding(point)
            and (point.residual <= 1e-6 * bench.start.residual or metric.sizes(p)[0] <= 1e-6 * metric.sizes(point.z)[0])
            and self.certificate.holds(point, p, rounded=True)
        )
        return Estimate(error, change, ratio, Reason.CONVERGED_FNORM_RELATIVE if rounded else None)
