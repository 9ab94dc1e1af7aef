"""Our nonlinear solvers, as PETSc's SNES. They choose among the strategies, and ``Settings`` has their options."""

from __future__ import annotations

import math

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere
from fem_control.optimise import saddles
from fem_control.optimise.feasible import FeasiblePath
from fem_control.optimise.full_space import FullSpace
from fem_control.optimise.metric import Iterate
from fem_control.optimise.reduced_steps import QuasiNewton
from fem_control.optimise.state_equation import StateEquation
from fem_control.optimise.steps import Estimate, Reason, Step, Stop, Strategy, Workbench

BREAKDOWNS = Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_LINEAR_SOLVE, Reason.DIVERGED_FUNCTION_NANORINF
REMNANT = 1e-6  # of the largest that a field has been: less may be only the error of the iteration
STAGNANT = 12  # steps in the full space that do not halve the least residual so far: Newton's method is lost


class Iteration:
    """Steps of one strategy. Where that fails, it goes on along the feasible path, if the settings allow."""

    def __init__(self, bench: Workbench, strategy: Strategy | None, fallback: bool) -> None:
        self.bench, self.strategy, self.fallback, self.point = bench, strategy, fallback, bench.start
        self._met_negative_curvature = False
        self._largest = bench.metric.field_sizes(self.point.z)  # that each field has been

    def run(self) -> int:
        bench, metric, candidates = self.bench, self.bench.metric, [self.point]
        metric.floor = 1e-4 * metric.sizes(self.point.z)
        bench.stage.record(self.point, None, None)
        if self.strategy is None:
            try:
                return self._feasible(candidates, anywhere(self.point.z[~metric.primal].any(), metric.comm))
            except Stop as stop:
                if stop.reason != Reason.DIVERGED_FUNCTION_DOMAIN or bench.traits.needs_barrier or not self.fallback:
                    raise
            self.strategy = FullSpace(bench)  # which needs no solution of the state equation to start from
        try:
            if reason := self._follow(self.strategy):
                return reason
            candidates = [self.point]  # it has left a saddle
        except Stop as stop:
            self.point = stop.point or self.point
            lost = stop.reason in (Reason.DIVERGED_LINE_SEARCH, Reason.DIVERGED_FUNCTION_NANORINF)
            if not (self.fallback and (lost or stop.reason == Reason.DIVERGED_LINEAR_SOLVE and bench.stage.is_direct)):
                raise
            if not bench.traits.optimising:
                return self._simulate(stop)
            # With constraints, a lower objective need not be a better point.
            candidates += [self.point] * (self.point is not bench.start and Role.CONSTRAINT not in metric.roles)
        return self._feasible(candidates, False)

    def _take(self, strategy: Strategy, step: Step, estimate: Estimate | None) -> Estimate:
        metric, self.point = self.bench.metric, step.end
        metric.floor = np.where(metric.floor > 0, metric.floor, 1e-8 * metric.sizes(self.point.z))
        self._largest = np.maximum(self._largest, metric.field_sizes(self.point.z))
        estimate = strategy.judge(step, estimate) if estimate else Estimate()
        self.bench.stage.record(self.point, estimate.error if math.isfinite(estimate.error) else None, step)
        return estimate

    def _step(self, strategy: Strategy, estimate: Estimate) -> Step:
        if len(self.bench.stage.krylov) >= self.bench.max_it:
            raise Stop(Reason.DIVERGED_MAX_IT)
        return strategy.step(self.point, estimate)

    def _follow(self, strategy: Strategy) -> int | None:
        """Until it converges, or until it has taken a step off a saddle."""
        estimate = Estimate(reason=Reason.CONVERGED_FNORM_ABS if self.point.residual <= self.bench.atol else None)
        least, idle = math.inf, 0
        while math.isfinite(self.point.residual):
            if estimate.reason:
                if not (step := self._leave_saddle(estimate)):
                    return estimate.reason
                self._take(strategy, step, None)
                return None
            if idle >= STAGNANT and self.fallback:
                raise Stop(Reason.DIVERGED_LINE_SEARCH)
            step = self._step(strategy, estimate)
            self._met_negative_curvature = self._met_negative_curvature if step.convex is None else not step.convex
            estimate = self._take(strategy, step, estimate)
            least, idle = (self.point.residual, 0) if self.point.residual < least / 2 else (least, idle + 1)
        raise Stop(Reason.DIVERGED_FUNCTION_NANORINF)

    def _leave_saddle(self, estimate: Estimate) -> Step | None:
        bench, saddle = self.bench, self.bench.settings.saddle
        if saddle == "ignore" or not bench.traits.exact:
            return None
        if saddle == "keep" and not (bench.stage.looks_for_saddles or self._met_negative_curvature):
            return None
        if saddles.is_vouched_for(bench, self.point):
            bench.stage.conclude(True, clear=True)
            return None
        if bench.traits.bounded or not math.isfinite(estimate.error):  # else the last Jacobian is near enough
            bench.stage.linearise(self.point.z)
        return saddles.inspect(bench, self.point)

    def _feasible(self, candidates: list[Iterate], warm: bool) -> int:
        path, estimate = FeasiblePath(self.bench, candidates, warm), Estimate()
        self.point = path.start
        try:
            while True:
                if not estimate.reason:
                    estimate = self._take(path, self._step(path, estimate), estimate)
                elif isinstance(end := path.finish(self.point), Step):
                    estimate = self._take(path, end, None)
                else:
                    self.point = end
                    return estimate.reason or 0
        except Stop as stop:
            if path.is_plunging() and stop.reason in BREAKDOWNS:
                raise path.unbounded(self.point) from None
            raise

    def remove_remnants(self) -> None:
        """No iteration arrives at an optimum that is zero. So try zero for the fields that have all but vanished."""
        bench, metric, z = self.bench, self.bench.metric, self.point.z
        sizes = metric.field_sizes(z)
        vanished = (sizes > 0) & (sizes < REMNANT * self._largest)
        if not vanished.any():
            return
        zero = bench.evaluate(metric.clip(np.where(vanished[bench.layout.group], 0, z)))
        lower, upper = metric.all_limits
        slack = (bench.layout.role == Role.CONSTRAINT) & (zero.z == lower) & (zero.gradient < 0)
        settled = (zero.gradient == 0) | slack | metric.binding(zero.z, zero.gradient)
        if not anywhere((~settled | (zero.z < lower) | (zero.z > upper)).any(), metric.comm):
            self.point = zero

    def _simulate(self, failure: Stop) -> int:
        found = StateEquation(self.bench).solve(self.bench.start)
        if found is None:
            self.bench.stage.linearise(self.bench.start.z)
            raise Stop(Reason.DIVERGED_FUNCTION_DOMAIN) if math.isfinite(self.bench.start.residual) else failure
        self.bench.stage.record(found, None, Step("continued", 1.0, self.point, found))
        self.point = found
        return int(Reason.CONVERGED_SNORM_RELATIVE)


class Descent(Iteration):
    """From a point that another solver has found stationary, down to a minimum."""

    def run(self) -> int:
        if step := self._leave_saddle(Estimate()):
            self.point = step.end
            self.bench.stage.record(self.point, None, step)
            return self._feasible([self.point], False)
        return int(Reason.CONVERGED_FNORM_RELATIVE)


def finish(iteration: Iteration, x: PETSc.Vec) -> int:
    """Run it, leave its last iterate in ``x``, and return the reason."""
    try:
        reason = iteration.run()
        iteration.remove_remnants()
        return reason
    except Stop as stop:
        iteration.point = stop.point or iteration.point
        iteration.bench.stage.conclude(False if stop.reason == Reason.DIVERGED_LOCAL_MIN else None, stop.detail)
        return stop.reason
    finally:
        x.array[:] = iteration.point.z


def leave_saddle(snes: PETSc.SNES, x: PETSc.Vec) -> None:
    """For one of PETSc's own solvers, which has converged to ``x``."""
    bench = Workbench(snes.getAttr("stage"), snes, x.array_r.copy())
    if (reason := finish(Descent(bench, None, True), x)) < 0:
        snes.setConvergedReason(reason)


class LagrangeNewton:
    """Newton's method on ∇L = 0, with a line search on a merit function. Where that fails, the feasible path."""

    def iteration(self, bench: Workbench) -> Iteration:
        return Iteration(
            bench, None if bench.settings.path == "feasible" else FullSpace(bench), bench.settings.fallback
        )

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        bench = Workbench(snes.getAttr("stage"), snes, x.array_r.copy())
        snes.setConvergedReason(finish(self.iteration(bench), x))

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in snes.getAttr("stage").describe().splitlines():
                viewer.printfASCII(f"  {line}\n".replace("%", "%%"))


class ReducedSQP(LagrangeNewton):
    """Quasi-Newton reduced SQP: every step is a reduced one, by limited-memory BFGS."""

    def iteration(self, bench: Workbench) -> Iteration:
        return Iteration(bench, QuasiNewton(bench), False)
