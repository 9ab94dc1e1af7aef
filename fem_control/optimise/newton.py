"""Our nonlinear solvers, as PETSc's SNES. They choose among the strategies, and ``Settings`` has their options."""

from __future__ import annotations

import math

import numpy as np
from firedrake.petsc import PETSc

from fem_control.optimise import saddles
from fem_control.optimise.full_space import FullSpace
from fem_control.optimise.reduced_steps import QuasiNewton, TruncatedCG
from fem_control.optimise.steps import Estimate, Reason, Step, Stop, Strategy, Workbench


class Iteration:
    """Steps of the ``main`` strategy. Where that has none, and until the objective is convex again, of the ``safe``."""

    def __init__(self, bench: Workbench, main: Strategy, safe: Strategy | None) -> None:
        self.bench, self.main, self.safe, self.point = bench, main, safe, bench.start
        self._strategy = main
        self._met_negative_curvature = self._left_a_saddle = False

    def run(self) -> int:
        bench, metric = self.bench, self.bench.metric
        metric.floor = 1e-4 * metric.sizes(self.point.z)
        bench.stage.record(self.point, None, None)
        estimate = Estimate(reason=Reason.CONVERGED_FNORM_ABS if self.point.residual <= bench.atol else None)
        while math.isfinite(self.point.residual):
            step = self._leave_saddle(estimate) if estimate.reason else None
            if estimate.reason and step is None:
                return estimate.reason
            if len(bench.stage.krylov) >= bench.max_it:
                return int(Reason.DIVERGED_MAX_IT)
            step, judge = (step, None) if step else self._step(estimate)
            self.point = step.end
            metric.floor = np.where(metric.floor > 0, metric.floor, 1e-8 * metric.sizes(self.point.z))
            estimate = judge.judge(step, estimate) if judge else Estimate()
            bench.stage.record(self.point, estimate.error if math.isfinite(estimate.error) else None, step)
        return int(Reason.DIVERGED_FUNCTION_NANORINF)

    def _step(self, estimate: Estimate) -> tuple[Step, Strategy]:
        if self._strategy is self.main:
            try:
                step = self.main.step(self.point, estimate)
                self._met_negative_curvature = self._met_negative_curvature if step.convex is None else not step.convex
                return step, self.main
            except Stop as stop:
                self.point = stop.point or self.point
                if stop.reason != Reason.DIVERGED_LINE_SEARCH or self.safe is None:
                    raise
        assert self.safe is not None
        step, self._met_negative_curvature = self.safe.step(self.point, estimate), True
        self._strategy = self.main if step.convex and step.length == 1 else self.safe
        return step, self.safe

    def _leave_saddle(self, estimate: Estimate) -> Step | None:
        bench, settings = self.bench, self.bench.settings
        always = settings.saddle == "leave" or self._left_a_saddle
        wanted = always or bench.stage.looks_for_saddles or self._met_negative_curvature
        if not (settings.fallback and settings.saddle != "ignore" and wanted):
            return None
        if bench.traits.bounded or not math.isfinite(estimate.error):  # else the last Jacobian is near enough
            bench.stage.linearise(self.point.z)
        minimum, step = saddles.inspect(bench, self.point, always)
        bench.stage.conclude(None if step else minimum)
        if step:
            self._strategy, self._left_a_saddle = self.safe or self.main, True
        return step


class LagrangeNewton:
    """Newton's method on ∇L = 0, with a line search on a merit function. Where that fails, the reduced space."""

    def strategies(self, bench: Workbench) -> tuple[Strategy, Strategy | None]:
        return FullSpace(bench), TruncatedCG(bench) if bench.settings.fallback else None

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        bench = Workbench(snes.getAttr("stage"), snes, x.array_r.copy())
        iteration = Iteration(bench, *self.strategies(bench))
        try:
            snes.setConvergedReason(iteration.run())
        except Stop as stop:
            snes.setConvergedReason(stop.reason)
        finally:
            x.array[:] = iteration.point.z

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for line in snes.getAttr("stage").describe().splitlines():
                viewer.printfASCII(f"  {line}\n".replace("%", "%%"))


class ReducedSQP(LagrangeNewton):
    """Quasi-Newton reduced SQP: every step is a reduced one, by limited-memory BFGS."""

    def strategies(self, bench: Workbench) -> tuple[Strategy, Strategy | None]:
        return QuasiNewton(bench), None
