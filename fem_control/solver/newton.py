"""Globalised inexact Newton, as a PETSc SNES (Biros and Ghattas, algorithm 3)."""
from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from firedrake.petsc import PETSc

from fem_control.options import at_least, choice
from fem_control.solver import line_search
from fem_control.solver.active_set import bounded_step
from fem_control.solver.line_search import MERITS, Merit, backtrack, sufficient
from fem_control.solver.point import Point
from fem_control.solver.reduced_steps import ReducedSteps

if TYPE_CHECKING:
    from fem_control.solver.level import Level

Reason = PETSc.SNES.ConvergedReason
Step = tuple[str, float, Point]


class Stop(Exception):
    """The iteration ends here, for this reason."""


class LagrangeNewton:
    """Newton's method on ∇L = 0, with a line search on a merit function.

    Where that search fails it tries a second-order correction, then a non-monotone search on the residual, and then a
    step in the reduced space. It does not stop at a point that it knows to be a saddle.

    ``-snes_merit augmented_lagrangian|l1|residual|none``, and ``-snes_penalty``, the first ρ (10).
    ``-snes_correction <bool>``: the second-order correction (true).
    ``-snes_nonmonotone <n>``: the steps that may fail to lower the merit function (2).
    ``-snes_fallback <bool>``: the reduced step (true).
    ``-snes_check_minimum <bool>``: look for negative curvature at the end, even if no step has met any (true in a first
    solve that is direct or small).
    ``-snes_forcing fixed|adaptive|eisenstat_walker``: the Krylov tolerance. ``adaptive`` is ``-ksp_rtol``, relaxed
    where that would be more accurate than ``-snes_rtol`` needs.
    ``-snes_reuse <bool>``: keep the Jacobian and its preconditioner for a last, small step (true).
    """

    level: Level

    def solve(self, snes: PETSc.SNES, b: PETSc.Vec | None, x: PETSc.Vec) -> None:
        self.snes, self.ksp, self.level = snes, snes.ksp, snes.getAttr("level")
        self.system, self.metric = self.level.system, self.level.metric
        self.x, self.f = x.duplicate(), snes.getFunction()[0]
        self.rtol, self.atol, _, self.max_it = snes.getTolerances()
        self.ksp_rtol = self.ksp.getTolerances()[0]
        self._read_options(PETSc.Options(snes.getOptionsPrefix()))
        self.error, self.change, self.ratio, self.eta = math.inf, math.inf, 1.0, 0.1
        self.watched: tuple[Point, int] | None = None
        self.wary = self.suspicious = False
        self.point = self.start = self.evaluate(self.metric.clip(x.array_r.copy()))
        self.__dict__.pop("reduced", None)
        try:
            self._iterate()
        except Stop as stop:
            snes.setConvergedReason(stop.args[0])
        finally:
            self.ksp.setTolerances(rtol=self.ksp_rtol)
            x.array[:] = self.point.z
            self.x.destroy()

    def _read_options(self, options: PETSc.Options) -> None:
        name = choice(options, "snes_merit", [*MERITS, "none"], "augmented_lagrangian")
        self.full_steps = name == "none"
        kind = MERITS[name] if self.system.exact and not self.full_steps else Merit
        self.merit = kind(self.metric, options.getReal("snes_penalty", 0.0 if kind is line_search.L1 else 10.0))
        self.minimising = kind is not Merit
        self.correction = options.getBool("snes_correction", True) and self.minimising
        self.fallback = options.getBool("snes_fallback", True) and self.minimising
        self.nonmonotone = at_least(options, "snes_nonmonotone", 0, 2)
        self.forcing = choice(options, "snes_forcing", ("fixed", "adaptive", "eisenstat_walker"), "adaptive")
        cheap = self.ksp.pc.getType() in ("lu", "cholesky") or self.system.numbering.global_size < 12_000
        self.check_minimum = options.getBool("snes_check_minimum", cheap and self.level.solution is None)
        self.reuse = options.getBool("snes_reuse", True) and not self.system.bounded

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

    def linearise(self) -> None:
        self.x.array[:] = self.point.z
        self.snes.computeJacobian(self.x, *self.snes.getJacobian()[:2])

    def _iterate(self) -> None:
        self._report(None, None)
        if not math.isfinite(self.point.residual):
            raise Stop(Reason.DIVERGED_FUNCTION_NANORINF)
        reason = Reason.CONVERGED_FNORM_ABS if self.point.residual <= self.atol else None
        while True:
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
        self.change = metric.relative(p, point.z)
        self.ratio = point.residual / previous.residual if previous.residual else 1.0
        self.error = self.change * min(self.ratio, 1) if kind == "Newton" and alpha == 1 else math.inf
        if point.residual <= self.atol:
            return Reason.CONVERGED_FNORM_ABS
        if self.error <= 1e-2:  # the preconditioned residual is the next step, roughly
            self.error = max(self.error, metric.relative(self._precondition(point), point.z))
        if self.error <= self.rtol:
            return Reason.CONVERGED_SNORM_RELATIVE
        # A singular system has a huge solution with a huge rounding error, hence the second condition.
        if self.ratio > 0.25 and point.residual <= 100 * metric.rounding(point.z) and (
                point.residual <= 1e-6 * self.start.residual or metric.sizes(p)[0] <= 1e-6 * metric.sizes(point.z)[0]):
            return Reason.CONVERGED_FNORM_RELATIVE
        return None

    def _precondition(self, point: Point) -> np.ndarray:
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
        enough = min(0.1 * self.rtol / self.error, 0.1) if self.error else 0.1
        if self.forcing == "adaptive":
            return max(self.ksp_rtol, enough)
        if len(self.level.krylov):  # their choice 2, with its safeguard
            safeguard = 0.9 * self.eta**2
            self.eta = min(max(0.9 * self.ratio**2, safeguard if safeguard > 0.1 else 0), 0.1)
        return max(self.ksp_rtol, self.eta, enough)

    def step(self) -> Step:
        point, metric = self.point, self.metric
        # With the old Jacobian the error falls by about the size of the step that was taken with it.
        if not (self.reuse and self.error * self.change <= 0.1 * self.rtol and self.ratio < 0.1):
            self.linearise()
        step = None
        if not self.wary:
            self.ksp.setTolerances(rtol=self._tolerance())
            p = (bounded_step(metric, point, self.solve_linear, self.rtol) if self.system.bounded
                 else self.solve_linear(-point.gradient))
            step = self._search(p, self.advance(p))
        if step is None and self.fallback:
            step = self.reduced.safe_step()
        if step is None:
            raise Stop(Reason.DIVERGED_LINE_SEARCH)
        return step

    def _search(self, p: np.ndarray, full: Point) -> Step | None:
        point, merit, metric = self.point, self.merit, self.metric
        size = metric.relative(p, point.z)
        negative = self.minimising and metric.dot(p * metric.primal, self.system.apply(p * metric.primal)) < 0
        if size > 1e-5:
            self.suspicious = negative
        # Close to a solution, differences in the merit function are rounding errors.
        if self.full_steps or (math.isfinite(full.residual) and (
                size <= 1e-5 or (self.system.linear and not self.system.bounded) or
                (size < 1e-2 and full.residual < 0.1 * point.residual))):
            if not math.isfinite(full.residual):
                raise Stop(Reason.DIVERGED_FUNCTION_NANORINF)
            return "Newton", 1.0, full
        if self.system.linear and not negative or point.residual <= 100 * metric.rounding(point.z):
            return "Newton", 1.0, full
        Kp, penalty = self.system.apply(p), merit.penalty
        slope = merit.slope(point, p, Kp)
        if self.fallback and negative and merit.penalty > 1e4 * penalty > 0:  # a penalty is hiding an ascent
            merit.penalty = penalty
            return None

        step: Step | None = None
        if slope < 0 and self.correction and isinstance(merit, line_search.L1) and not sufficient(merit, point, full, slope):
            step = self._correct(p, full, slope)
        if step is None and (found := backtrack(merit, point, slope, lambda a: self.advance(p, a), full,
                                                1e-3 if self.minimising and (self.fallback or self.nonmonotone) else 1e-6)):
            step = "Newton", *found
        if step is None and slope < 0 and self.correction and not isinstance(merit, line_search.L1):
            step = self._correct(p, full, slope)
        if step is None and self.minimising and self.nonmonotone and not self.watched:
            residual = Merit(self.metric)
            if found := backtrack(residual, point, residual.slope(point, p, Kp), lambda a: self.advance(p, a), full, 1e-3):
                self.watched = point, self.nonmonotone
                return "non-monotone", *found
        return self._watch(step)

    def _correct(self, p: np.ndarray, full: Point, slope: float) -> Step | None:
        """Return to the equations' manifold, which the step leaves at second order."""
        if not math.isfinite(full.residual):
            return None
        held = self.metric.primal
        q = self._precondition(Point(full.z, np.where(held, 0, full.gradient), 0, 0))
        corrected = self.advance(p - q * held)
        return ("corrected", 1.0, corrected) if sufficient(self.merit, self.point, corrected, slope) else None

    def _watch(self, step: Step | None) -> Step | None:
        """After a non-monotone step the merit function must soon fall below its value before it, or we go back."""
        if self.watched is None:
            return step
        before, chances = self.watched
        if step is not None and self.merit(step[2]) < self.merit(before):
            self.watched = None
        elif step is not None and chances > 1:
            self.watched = before, chances - 1
        else:
            self.watched, self.point, step = None, before, None
            self.linearise()
        return step

    def _leave_saddle(self) -> Step | None:
        """A step along negative curvature of the reduced Hessian, if there is any."""
        if not self.fallback or not (self.check_minimum or self.suspicious):
            return None
        if self.system.bounded or not math.isfinite(self.error):  # else the last Jacobian is near enough
            self.linearise()
        step = self.reduced.escape()
        self.wary = step is not None
        if step is not None and self.system.linear and not self.system.bounded:
            raise Stop(Reason.DIVERGED_LOCAL_MIN)
        return step

    def view(self, snes: PETSc.SNES, viewer: PETSc.Viewer) -> None:
        if hasattr(self, "merit"):
            viewer.printfASCII(f"  merit function: {type(self.merit).__name__}, forcing: {self.forcing}\n")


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
        self.suspicious |= self.reduced.skipped
        if self.point.residual <= max(self.atol, 10 * self.metric.rounding(self.point.z)):
            return Reason.CONVERGED_FNORM_ABS
        return Reason.CONVERGED_SNORM_RELATIVE if self.error <= self.rtol else None
