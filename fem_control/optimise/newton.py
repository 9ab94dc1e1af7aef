"""Globalised inexact Newton, as a PETSc SNES (Biros and Ghattas, algorithm 3)."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from firedrake.petsc import PETSc

from fem_control.linalg.options import choice
from fem_control.optimise.active_set import bounded_step
from fem_control.optimise.point import Point
from fem_control.optimise.reduced_steps import ReducedSteps
from fem_control.optimise.search import Search, Step
from fem_control.reduced.curvature import is_convex

if TYPE_CHECKING:
    from fem_control.solver.level import Level

Reason = PETSc.SNES.ConvergedReason


class Stop(Exception):
    """The iteration ends here, for this reason."""


class LagrangeNewton:
    """Newton's method on ∇L = 0, with a line search on a merit function.

    Where that search fails, it takes a step in the reduced space. ``search.py`` has the line search's options.

    ``-snes_fallback <bool>``: the reduced step (true).
    ``-snes_saddle auto|leave|ignore``: what to do at a saddle. ``leave`` always looks for negative curvature at the
    end, and follows it. ``auto`` looks where that is cheap or a step has met some, and follows it unless the iteration
    has not moved in that direction, as happens when a symmetry of the problem and of the initial guess forbids it.
    ``-snes_forcing fixed|adaptive|eisenstat_walker``: the Krylov tolerance. ``adaptive`` is ``-ksp_rtol``, relaxed
    where that would be more accurate than ``-snes_rtol`` needs.
    ``-snes_reuse <bool>``: keep the Jacobian and its preconditioner for a last, small step (true).
    ``-snes_reuse_ratio <r>``: keep them also after any full step that leaves less than r of the residual, or r/2
    if it was taken with a kept Jacobian (0).
    """

    level: Level
    summary = ""

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        self.snes, self.ksp, self.level = snes, snes.ksp, snes.getAttr("level")
        self.system, self.metric = self.level.system, self.level.metric
        self.x, self.f = x.duplicate(), snes.getFunction()[0]
        self.rtol, self.atol, _, self.max_it = snes.getTolerances()
        self.rtol = max(self.rtol, self.level.rough)
        self.ksp_rtol = self.ksp.getTolerances()[0]
        self._read_options(PETSc.Options(snes.getOptionsPrefix()))
        self.error, self.change, self.ratio, self.eta = math.inf, math.inf, 1.0, 0.1
        self.wary = self.kept = False
        self.point = self.start = self.evaluate(self.metric.clip(x.array_r.copy()))
        self.metric.floor = 1e-4 * self.metric.sizes(self.start.z)
        try:
            self._iterate()
        except Stop as stop:
            snes.setConvergedReason(stop.args[0])
        finally:
            self.ksp.setTolerances(rtol=self.ksp_rtol)
            x.array[:] = self.point.z
            self.x.destroy()
            self.summary = f"merit function: {type(self.search.merit).__name__}, forcing: {self.forcing}"
            for name in set(vars(self)) - {"summary"}:  # a cycle through PETSc's SNES would never be collected
                delattr(self, name)

    def _read_options(self, options: PETSc.Options) -> None:
        self.search = Search(self, options)
        self.fallback = options.getBool("snes_fallback", True) and self.search.minimising
        self.forcing = choice(options, "snes_forcing", ("fixed", "adaptive", "eisenstat_walker"), "adaptive")
        cheap = self.ksp.pc.getType() in ("lu", "cholesky") or self.system.numbering.global_size < 12_000
        self.saddle = choice(options, "snes_saddle", ("auto", "leave", "ignore"), "auto")
        self.check = self.saddle == "leave" or (cheap and self.level.solution is None)
        self.reuse = options.getBool("snes_reuse", True) and not self.system.bounded
        self.reuse_ratio = options.getReal("snes_reuse_ratio", 0.0)

    @cached_property
    def reduced(self) -> ReducedSteps:
        return ReducedSteps(self)

    def evaluate(self, z: np.ndarray) -> Point:
        self.x.array[:] = z
        self.snes.computeFunction(self.x, self.f)
        return self.metric.point(z, self.f.array_r[self.system.numbering.row], self.system.objective())

    def advance(self, p: np.ndarray, alpha: float = 1.0) -> Point:
        z = self.metric.clip(self.point.z + alpha * p)
        if self.metric.limits is not None and alpha == 1:  # z + (bound - z) need not be the bound
            for limit in self.metric.limits:
                z = np.where(p == limit - self.point.z, limit, z)
        return self.evaluate(z)

    def linearise(self, point: Point | None = None) -> None:
        self.x.array[:] = (point or self.point).z
        self.snes.computeJacobian(self.x, *self.snes.getJacobian()[:2])

    def _iterate(self) -> None:
        self._report(None, None)
        reason = Reason.CONVERGED_FNORM_ABS if self.point.residual <= self.atol else None
        while True:
            if not math.isfinite(self.point.residual):
                raise Stop(Reason.DIVERGED_FUNCTION_NANORINF)
            step = None
            if reason:
                step = self._leave_saddle()
                if step is None:
                    raise Stop(reason)
            if len(self.level.krylov) >= self.max_it:
                raise Stop(Reason.DIVERGED_MAX_IT)
            taken = len(self.level.krylov)
            kind, alpha, point = step or self.step()
            if len(self.level.krylov) == taken:
                self.level.krylov.append(0)
            previous, self.point = self.point, point
            reason = self.judge(previous, kind, alpha)
            self._report(kind, alpha, sum(self.level.krylov[taken:]))

    def _report(self, kind: str | None, alpha: float | None, krylov: int | None = None) -> None:
        iteration = len(self.level.krylov)
        self.snes.setIterationNumber(iteration)
        self.snes.setFunctionNorm(self.point.residual)
        self.snes.logConvergenceHistory(self.point.residual, krylov or 0)
        self.snes.monitor(iteration, self.point.residual)
        self.level.record(self.point, self.error if math.isfinite(self.error) else None, krylov, alpha, kind)

    def judge(self, previous: Point, kind: str, alpha: float) -> int | None:
        """Estimate the relative error of the new iterate, and say if it is small enough."""
        point, metric = self.point, self.metric
        p = point.z - previous.z
        metric.floor = np.where(metric.floor > 0, metric.floor, 1e-8 * metric.sizes(point.z))
        self.change = metric.relative(p, point.z)
        self.ratio = point.residual / previous.residual if previous.residual else 1.0
        self.error = math.inf
        if (
            kind in ("Newton", "non-monotone") and alpha == 1
        ):  # the sum of the steps to come, if they shrink as the residual
            self.error = min(self.change * self.ratio / max(1 - self.ratio, 1e-3), max(self.change, 0.1))
        if point.residual <= self.atol:
            return Reason.CONVERGED_FNORM_ABS
        # A second opinion before stopping: the preconditioned residual is the next step, roughly.
        if self.error <= self.rtol and self.ksp.getConvergedReason() > 0:
            self.error = max(self.error, metric.relative(self.precondition(point), point.z))
        if self.error <= self.rtol:
            return Reason.CONVERGED_SNORM_RELATIVE
        # A singular system has a huge solution with a huge rounding error, hence the second condition.
        if (
            self.ratio > 0.25
            and math.isfinite(point.residual)
            and point.residual <= 100 * metric.rounding(point.z)
            and (point.residual <= 1e-6 * self.start.residual or metric.sizes(p)[0] <= 1e-6 * metric.sizes(point.z)[0])
        ):
            return Reason.CONVERGED_FNORM_RELATIVE
        return None

    def precondition(self, point: Point) -> np.ndarray:
        held = self.metric.binding(point.z, point.gradient)
        self.f.array[:] = np.where(held, 0, point.gradient)[self.system.numbering.row]
        self.ksp.pc.apply(self.f, self.x)
        return self.x.array_r.copy()

    def solve_linear(self, rhs: np.ndarray) -> np.ndarray:
        if len(self.level.krylov) >= self.max_it:
            raise Stop(Reason.DIVERGED_MAX_IT)
        self.f.array[:] = rhs[self.system.numbering.row]
        self.level.solve_linear(self.f, self.x)
        if self.ksp.getConvergedReason() < 0:
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE)
        return self.x.array_r.copy()

    def _tolerance(self) -> float:
        if self.forcing == "fixed" or self.system.bounded:
            return self.ksp_rtol
        # A first step removes a rough residual, whose fall promises too much.
        margin = 0.01 if len(self.level.krylov) < 2 else 0.3
        enough = min(self.rtol * (1 if math.isinf(self.error) else margin / self.error), 0.1) if self.error else 0.1
        if self.forcing == "adaptive":
            return max(self.ksp_rtol, enough)
        if len(self.level.krylov):  # their choice 2, with its safeguard
            safeguard = 0.9 * self.eta**2
            self.eta = min(max(0.9 * self.ratio**2, safeguard if safeguard > 0.1 else 0), 0.1)
        return max(self.ksp_rtol, self.eta, enough)

    def step(self) -> Step:
        point, metric = self.point, self.metric
        # With the old Jacobian the error falls by about the size of the step that was taken with it.
        last = self.error * self.change <= 0.1 * self.rtol and self.ratio < 0.1
        quick = self.ratio < self.reuse_ratio / (1 + self.kept) and math.isfinite(self.error)
        self.kept = self.reuse and (last or quick)
        if not self.kept:
            self.linearise()
        step = None
        if not self.wary:
            self.ksp.setTolerances(rtol=self._tolerance())
            try:
                p = (
                    bounded_step(metric, point, self.solve_linear, self.rtol)
                    if self.system.bounded
                    else self.solve_linear(-point.gradient)
                )
            except Stop as stop:
                if stop.args[0] != Reason.DIVERGED_LINEAR_SOLVE or self.search.watched is None:
                    raise
                step = self.search.retreat()
            else:
                step = self.search(p)
        if step is None and self.fallback:
            step = self.reduced.safe_step()
        if step is None:
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        return step

    def _leave_saddle(self) -> Step | None:
        """A step along negative curvature of the reduced Hessian, if there is any and it should be followed."""
        if not (self.fallback and (self.saddle != "ignore") and (self.check or self.search.suspicious)):
            return None
        if self.system.bounded or not math.isfinite(self.error):  # else the last Jacobian is near enough
            self.linearise()
        # A linear-quadratic problem is usually convex, which is quicker to prove than Lanczos is to run.
        if self.system.linear and is_convex(self.system, self.snes.getOptionsPrefix() or ""):
            self.level.minimum = True
            return None
        curvature = self.reduced.curvature()
        self.level.minimum = None if curvature is None else curvature.is_minimum
        if curvature is None or curvature.is_minimum:
            return None
        if self.system.linear and not self.system.bounded:
            raise Stop(Reason.DIVERGED_LOCAL_MIN)
        if self.saddle == "auto" and not self.reduced.came_along(curvature.vector, self.start.z):
            return None
        step = self.reduced.escape(curvature.vector)
        if step is not None:
            self.wary, self.saddle, self.level.minimum = True, "leave", None
        return step

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"  {self.summary}\n")


class ReducedSQP(LagrangeNewton):
    """Quasi-Newton reduced SQP: every step is a reduced one, by limited-memory BFGS."""

    def step(self) -> Step:
        self.linearise()
        step = self.reduced.quasi_newton_step()
        if step is None:
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        return step

    def judge(self, previous: Point, kind: str, alpha: float) -> int | None:
        change = self.metric.relative(self.reduced.direction, self.point.z)
        # The convergence is not quadratic, so one small step proves little.
        self.error, self.change = max(change, self.change), change
        self.search.suspicious |= self.reduced.skipped
        if self.point.residual <= max(self.atol, 10 * self.metric.rounding(self.point.z)):
            return Reason.CONVERGED_FNORM_ABS
        return Reason.CONVERGED_SNORM_RELATIVE if self.error <= self.rtol else None
