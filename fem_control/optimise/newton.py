"""Our nonlinear solvers, as PETSc's SNES. They choose among the strategies, and ``Settings`` has their options."""

from __future__ import annotations

import math
from contextlib import suppress

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Condensed, Role
from fem_control.linalg.parallel import anywhere
from fem_control.optimise import saddles
from fem_control.optimise.convexity import is_vouched_for
from fem_control.optimise.feasible import FeasiblePath
from fem_control.optimise.full_space import FullSpace
from fem_control.optimise.metric import Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.quasi_newton import QuasiNewton
from fem_control.optimise.reduced_newton import GAIN, reduced_newton
from fem_control.optimise.shape import ShapePath
from fem_control.optimise.state_equation import StateEquation
from fem_control.optimise.steps import Estimate, Reason, Step, Stop, Strategy

LOST = Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_FUNCTION_NANORINF
BREAKDOWNS = *LOST, Reason.DIVERGED_LINEAR_SOLVE
STAGNANT = 12  # steps in the full space that do not halve the least residual so far: Newton's method is lost
# The size that errors are relative to, if the optimum is zero.
OF_THE_GUESS = 1e-4
OF_THE_FIRST_STEP = 1e-8  # where the guess is zero too. A first step may overshoot by far.


class Iteration:
    """Steps of one strategy, up to a minimum.

    :arg strategy: the one to start with, or ``None`` for the feasible path.
    :arg fallback: whether the feasible path and the full space may each take over where the other fails.
    """

    def __init__(self, nlp: NonlinearProgramme, strategy: Strategy | None, fallback: bool) -> None:
        self.nlp = nlp
        self.strategy = strategy
        self.fallback = fallback
        self.point = nlp.start
        self._met_negative_curvature = False
        self._cg_is_slow = False

    def run(self) -> int:
        """Return PETSc's reason for a success, or raise ``Stop``."""
        nlp = self.nlp
        metric = nlp.metric
        metric.floor = OF_THE_GUESS * metric.sizes(self.point.z)
        nlp.level.record(self.point, None, None)
        if self.strategy is None:
            try:
                warm = anywhere(self.point.z[~metric.primal].any(), nlp.comm)
                warm |= isinstance(nlp.level.system, Condensed) and nlp.level.warm  # it has no adjoint to tell by
                return self._without_a_path() or self._feasible([self.point], warm)
            except Stop as stop:
                if stop.reason != Reason.DIVERGED_FUNCTION_DOMAIN or nlp.traits.needs_barrier or not self.fallback:
                    raise
            self.strategy = FullSpace(nlp)  # which needs no solution of the state equation to start from
        try:
            if reason := self._follow(self.strategy):
                return reason
            candidates = [self.point]  # it has left a saddle
        except Stop as stop:
            self.point = stop.point or self.point
            singular = stop.reason == Reason.DIVERGED_LINEAR_SOLVE and nlp.level.is_direct
            if not (self.fallback and (stop.reason in LOST or singular)):
                raise
            if not nlp.traits.optimising:
                return self._simulate(stop)
            candidates = [nlp.start]
            # With constraints, a lower objective need not be a better point.
            if self.point is not nlp.start and Role.CONSTRAINT not in metric.roles:
                candidates.append(self.point)
        return self._feasible(candidates, warm=False)

    def _step(self, strategy: Strategy, estimate: Estimate) -> Step:
        if self.nlp.steps >= self.nlp.max_it:
            raise Stop(Reason.DIVERGED_MAX_IT)
        return strategy.step(self.point, estimate)

    def _take(self, strategy: Strategy, step: Step, before: Estimate | None) -> Estimate:
        """Move to its end. A step off a saddle has no estimate ``before`` it, and gets none."""
        metric = self.nlp.metric
        self.point = step.end
        metric.floor = np.where(metric.floor > 0, metric.floor, OF_THE_FIRST_STEP * metric.sizes(self.point.z))
        estimate = strategy.judge(step, before) if before else Estimate()
        error = estimate.error if math.isfinite(estimate.error) else None
        self.nlp.level.record(self.point, error, step)
        return estimate

    def _follow(self, strategy: Strategy) -> int | None:
        """Until it converges, or until it has taken a step off a saddle."""
        solved = self.point.residual <= self.nlp.atol
        estimate = Estimate(reason=Reason.CONVERGED_FNORM_ABS if solved else None)
        least = math.inf  # residual
        idle = 0  # steps since that was halved
        while math.isfinite(self.point.residual):
            if estimate.reason:
                step = self._leave_saddle(estimate)
                if step is None:
                    return estimate.reason
                self._take(strategy, step, None)
                return None
            if idle >= STAGNANT and self.fallback:
                raise Stop(Reason.DIVERGED_LINE_SEARCH)
            step = self._step(strategy, estimate)
            if step.convex is not None:
                self._met_negative_curvature = not step.convex
            estimate = self._take(strategy, step, estimate)
            idle += 1
            if self.point.residual < least / 2:
                least = self.point.residual
                idle = 0
        raise Stop(Reason.DIVERGED_FUNCTION_NANORINF)

    def _leave_saddle(self, estimate: Estimate) -> Step | None:
        """Look for negative curvature, if the settings ask for that and no coarser level has done it."""
        nlp = self.nlp
        saddle = nlp.settings.saddle
        if saddle == "ignore" or not nlp.traits.exact:
            return None
        if saddle == "keep" and not (nlp.level.looks_for_saddles or self._met_negative_curvature):
            return None
        if is_vouched_for(nlp, self.point):
            nlp.level.conclude(True, clear=True)
            return None
        if nlp.traits.bounded or not math.isfinite(estimate.error):  # else the last Jacobian is near enough
            nlp.level.linearise(self.point.z)
        return saddles.inspect(nlp, self.point)

    def _without_a_path(self) -> int | None:
        """Most quadratic programmes need none. If this fails, the last iterate that was a gain is left."""
        nlp = self.nlp
        newton = reduced_newton(nlp)
        if newton is None:
            return None
        estimate = Estimate()
        best = self.point
        with suppress(Stop):
            while not estimate.reason:
                estimate = self._take(newton, self._step(newton, estimate), estimate)
                if not (estimate.reason or estimate.ratio <= GAIN):
                    break
                if estimate.error < 1:
                    best = self.point
        if newton.is_slow and nlp.traits.bounded and nlp.settings.patience:
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE)  # the method that is waiting is quicker than a barrier with CG
        self._cg_is_slow = newton.is_slow
        if not estimate.reason:
            self.point = best
        elif nlp.settings.saddle != "ignore":
            nlp.level.conclude(True)
        return estimate.reason

    def _feasible(self, candidates: list[Iterate], warm: bool) -> int:
        nlp = self.nlp
        path = ShapePath(nlp, nlp.motions, candidates, warm) if nlp.motions else FeasiblePath(nlp, candidates, warm)
        if self._cg_is_slow:
            path.directions.prefer_the_matrix()
        self.point = path.start
        estimate = Estimate()
        try:
            while True:
                while not estimate.reason:
                    estimate = self._along(path, estimate)
                end = path.finish(self.point)
                if not isinstance(end, Step):
                    self.point = end
                    return estimate.reason
                estimate = self._take(path, end, None)
        except Stop as stop:
            if path.fall.is_plunging() and stop.reason in BREAKDOWNS:
                raise path.unbounded(self.point) from None
            raise

    def _along(self, path: FeasiblePath, estimate: Estimate) -> Estimate:
        """One step. No iteration arrives at an optimum that is zero, so a stall next to it is left to the check."""
        try:
            return self._take(path, self._step(path, estimate), estimate)
        except Stop as stop:
            if stop.reason == Reason.DIVERGED_LINE_SEARCH and path.has_vanished(self.point):
                return Estimate(reason=Reason.CONVERGED_FNORM_RELATIVE)
            raise

    def _simulate(self, failure: Stop) -> int:
        """The state equation alone, by every means, after Newton's method has ended in a ``failure``."""
        nlp = self.nlp
        found = StateEquation(nlp).solve(nlp.start)
        if found is None:
            nlp.level.linearise(nlp.start.z)  # for the diagnosis
            raise Stop(Reason.DIVERGED_FUNCTION_DOMAIN) if math.isfinite(nlp.start.residual) else failure
        nlp.level.record(found, None, Step("continued", 1.0, self.point, found))
        self.point = found
        return int(Reason.CONVERGED_SNORM_RELATIVE)


class Descent(Iteration):
    """From a point that another solver has found stationary, down to a minimum."""

    def run(self) -> int:
        step = self._leave_saddle(Estimate())
        if step is None:
            return int(Reason.CONVERGED_FNORM_RELATIVE)
        self.point = step.end
        self.nlp.level.record(self.point, None, step)
        return self._feasible([self.point], warm=False)


def finish(iteration: Iteration, x: PETSc.Vec) -> int:
    """Run it, leave its last iterate in ``x``, and return the reason."""
    try:
        return iteration.run()
    except Stop as stop:
        iteration.point = stop.point or iteration.point
        minimum = False if stop.reason == Reason.DIVERGED_LOCAL_MIN else None
        iteration.nlp.level.conclude(minimum, stop.detail)
        return stop.reason
    finally:
        x.array[:] = iteration.point.z


def leave_saddle(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    """For one of PETSc's own solvers, which has converged to ``x``."""
    nlp = NonlinearProgramme(snes.getAttr("stage"), snes, x.array_r.copy())
    reason = finish(Descent(nlp, None, fallback=True), x)
    if reason < 0:
        snes.setConvergedReason(reason)


class LagrangeNewton:
    """Newton's method on ∇L = 0, with a line search on a merit function. Where that fails, the feasible path."""

    def iteration(self, nlp: NonlinearProgramme) -> Iteration:
        strategy = None if nlp.settings.path == "feasible" else FullSpace(nlp)
        return Iteration(nlp, strategy, nlp.settings.fallback)

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        nlp = NonlinearProgramme(snes.getAttr("stage"), snes, x.array_r.copy())
        snes.setConvergedReason(finish(self.iteration(nlp), x))

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in snes.getAttr("stage").describe().splitlines():
                viewer.printfASCII(f"  {line}\n".replace("%", "%%"))


class ReducedSQP(LagrangeNewton):
    """Quasi-Newton reduced SQP: every step is a reduced one, by limited-memory BFGS."""

    def iteration(self, nlp: NonlinearProgramme) -> Iteration:
        return Iteration(nlp, QuasiNewton(nlp), fallback=False)
