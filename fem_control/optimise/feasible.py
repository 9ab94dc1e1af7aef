"""The feasible path: the state equation holds at every iterate, so the objective itself is the merit function."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere, total
from fem_control.optimise.barrier import Barrier
from fem_control.optimise.directions import LEAST_SHIFT, SHORTEST, Direction, Directions
from fem_control.optimise.line_search import ARMIJO
from fem_control.optimise.metric import Iterate
from fem_control.optimise.scales import survey
from fem_control.optimise.state_equation import STALLED, state_equation
from fem_control.optimise.steps import Estimate, Reason, Step, Stop, Workbench
from fem_control.reduced.space import ReducedSpace

COLD, WARM = 1e-1, 1e-3  # of the objective's scale: the first μ
INSIDE = 1e-2  # of its unit: how far a control starts from a bound, or less from a warm start
AHEAD = 0.3  # of the error in stationarity: the least μ
FAST = 0.2  # of J: while it falls by more in a step, Gauss-Newton's steps are the better ones
SLOW = 1e-3  # of J: if it falls by less, Gauss-Newton's Hessian no longer stands in for one that is not definite
NOISE = 1e-12  # of the merit function's terms: a smaller change may be rounding errors
HOPELESS = 1e7  # times the objective's scale: the price at which constraints that come no nearer are infeasible
BOTTOMLESS = 1e15  # times the objective's scale: a fall after which there is no minimum
SADDLE = 1e-6  # of the metric: a negative curvature that is not rounding errors

NOT_SMOOTH = "J does not fall as its derivative promises, however short the step. Smooth any abs, max or conditional"
NO_STATE = "the shortest step leaves the state equation with no solution, or J not finite. Bound the control"


class FeasiblePath:
    """The protocol ``Strategy``: a primal-dual interior-point method in the space of the controls.

    It starts from the best of some ``candidates``, which is a ``warm`` one if it comes from a nearby optimum.
    """

    def __init__(self, bench: Workbench, candidates: list[Iterate], warm: bool) -> None:
        self.bench, self.metric, self.state = bench, bench.metric, state_equation(bench)
        point = self._first(candidates)
        space = ReducedSpace.of(bench.stage.linearise(point.z), bench.prefix)
        space.update()
        if not space.regular:
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE, point)
        space.hold((self.metric.all_limits[0] == self.metric.all_limits[1])[space.u])
        self.scales = survey(self.metric, space, point)
        if not math.isfinite(self.scales.objective):
            raise Stop(Reason.DIVERGED_FUNCTION_NANORINF, point, "the derivatives are not finite at the first control")
        self.barrier = Barrier(self.metric, self.scales.unit, self.scales.objective)
        self.directions = Directions(bench, self.barrier, self.scales)
        first = WARM if warm else COLD
        inside = self._inside(point.z, min(first, INSIDE) * self.scales.unit)
        if anywhere((inside != point.z).any(), self.metric.comm):
            point = self.state.solve(bench.evaluate(inside)) or self._give_up(point)
        self.barrier.start(self.barrier.variables(point), first * self.scales.objective)
        bench.stage.system.remember(None, point.z)
        self.start, self._first_objective = self._with_multipliers(point), point.objective
        self._squares = self.scales.squares and not bench.traits.linear and bench.traits.exact
        self._fall = 0.0 if warm else 1.0  # of J in the last step, relative
        self._shift, self._decrements, self._excesses = 0.0, [math.inf], [math.inf]
        self._settled = self._factored = self._lowered = self._straight = False

    def _first(self, candidates: list[Iterate]) -> Iterate:
        bench, metric, solved = self.bench, self.metric, []
        for number, candidate in enumerate(candidates):
            point = bench.evaluate(np.where(metric.primal, candidate.z, 0))
            found = self.state.newton(point, 10) if number else self.state.solve(point)
            if not (found and math.isfinite(found.residual + found.objective)) and metric.limits and not number:
                width = np.subtract(*metric.limits[::-1])  # the equation may degenerate at a bound
                unit = np.where(np.isfinite(width), width, np.abs(point.z) + (point.z == 0))
                found = self.state.solve(bench.evaluate(self._inside(point.z, COLD * unit)))
            solved += [found] if found else []
        finite = [point for point in solved if math.isfinite(point.residual + point.objective)]
        if solved and not finite:
            raise Stop(Reason.DIVERGED_FUNCTION_NANORINF, solved[0])
        return min(finite, key=lambda point: point.objective) if finite else self._give_up(candidates[0])

    def _give_up(self, point: Iterate) -> Iterate:
        if not math.isfinite(point.residual):
            raise Stop(Reason.DIVERGED_FUNCTION_NANORINF, point)
        self.bench.stage.linearise(point.z)
        raise Stop(Reason.DIVERGED_FUNCTION_DOMAIN, point)

    def _inside(self, z: np.ndarray, margin: np.ndarray) -> np.ndarray:
        if self.metric.limits is None:
            return z
        lower, upper = self.metric.limits
        margin = np.minimum(margin, (upper - lower) / 4)
        return np.clip(z, lower + margin, upper - margin)

    def _with_multipliers(self, point: Iterate) -> Iterate:
        """The barrier's for the constraints, and the solution of the adjoint equation."""
        bench, state, duals = self.bench, self.state, self.barrier.duals()
        if np.any(self.metric.roles == Role.CONSTRAINT):
            point = bench.evaluate(np.where(self.barrier.scalar, duals, point.z))
        if bench.traits.exact:
            z = point.z.copy()
            z[state.a] -= state.forward.solve((point.gradient + duals)[state.s], transpose=True)
            point = bench.evaluate(z)
        stationarity = np.where(self.barrier.scalar | self.barrier.held, 0, point.gradient + duals)
        return replace(point, residual=self.metric.dual_norm(stationarity))

    def _merit(self, point: Iterate) -> float:
        """The multipliers' term takes out, to first order, what is left of the state equation's residual."""
        a = self.state.a
        value = point.objective + self.metric.dot(point.z[a], point.gradient[a])
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            value += self.barrier.value(self.barrier.variables(point))
        return value if math.isfinite(value + point.residual) else math.inf

    def _scale(self, point: Iterate) -> float:
        """Of the objective near its minimum, which may be far below the first."""
        first = max(self.scales.objective, abs(self._first_objective - point.objective))
        return min(first, max(abs(point.objective), 1e-4 * first))

    def _last_mu(self, point: Iterate) -> float:
        """The error is of the order of μ, but of √μ where a bound is only just active."""
        return self.bench.rtol**1.5 * self._scale(point)

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        barrier, v = self.barrier, self.barrier.variables(point)
        rtol = min(max(math.sqrt(self._decrements[-1] / self._scale(point)), 1e-4), 1e-2)
        direction = self.directions.find(
            point, self._squares and self._fall > FAST, self._shift, rtol, self._squares and self._fall > SLOW
        )
        self._straight = barrier.longest(v, direction.dv) > 0.9  # no control ran into its bound
        gap, (alpha, longest, end) = barrier.gap(v), self._search(point, direction)
        new = barrier.variables(end)
        barrier.update(v, direction.dv, new)
        self.bench.stage.system.remember(point.z, end.z)
        end = self._with_multipliers(end)
        self._fall = (point.objective - end.objective) / (abs(point.objective) or 1.0)
        self._decrements.append(abs(direction.decrement))
        self._direction, damping = direction, direction.shift * direction.length / (abs(direction.decrement) or 1.0)
        # Levenberg and Marquardt's rule: the next step is to be as long as this one could be.
        if alpha < longest / 4:
            self._shift = direction.shift + abs(direction.decrement) / direction.length * min(longest / alpha, 100) / 4
        else:
            self._shift = direction.shift / (4 if alpha == longest else 1) * (damping > 1e-2)
        self._settled = self._follow_the_path(end, direction, alpha, gap) and (
            damping < 0.5 or direction.shift < SADDLE
        )
        if end.objective < self._first_objective - BOTTOMLESS * self.scales.objective:
            raise Stop(Reason.DIVERGED_LOCAL_MIN, end, f"it has fallen to {end.objective:.3g}, and goes on falling")
        return Step(direction.kind, alpha, point, end)

    def _follow_the_path(self, end: Iterate, direction: Direction, alpha: float, gap: float) -> bool:
        """Near the central path, lower μ or raise the penalties. Return whether neither is left to do."""
        barrier, new, last = self.barrier, self.barrier.variables(end), self._last_mu(end)
        if not barrier.weight:
            return True
        cost, excess = barrier.violation(new)
        mu, allowed = barrier.mu, 0.3 if direction.shift else gap
        near = direction.decrement <= max(allowed * mu * barrier.weight, self._noise(end), cost / 10)
        if cost and (near or alpha == 1):
            barrier.raise_penalties(new)
            self._excesses += [excess] if near else []
            if cost > HOPELESS * self.scales.objective and excess > 0.9 * self._excesses[-3:][0]:
                raise Stop(Reason.DIVERGED_TR_DELTA, end, f"{barrier.worst(new)}, and a higher price does not help")
            barrier.set_parameter(max(mu, cost / 100))
        if not (near or self._lowered) and alpha < 0.5 and mu < COLD * self.scales.objective:  # not so warm after all
            barrier.set_parameter(min(10 * mu, direction.decrement / barrier.weight, COLD * self.scales.objective))
        if near and alpha > 0.5 and cost <= mu and mu > 2 * last:
            self._lowered = True
            factor = 0.2 if direction.shift else 0.02 if alpha > 0.9 and self._straight else max(0.1, (1 - alpha) ** 2)
            # It must not run ahead of what the step has left undone, or the controls jam at the wrong bounds.
            left = np.abs(end.gradient + barrier.duals()) * self.scales.unit * ~barrier.held
            undone = min(total(left[self.directions.space.u], self.metric.comm), direction.decrement) / barrier.weight
            barrier.set_parameter(max(min(mu, max(factor * barrier.gap(new) * mu, AHEAD * undone)), last))
        return mu <= 2 * last and not cost and barrier.gap(new) < 2

    def _noise(self, point: Iterate) -> float:
        """Where a fit is exact, the rounding errors of the state are all that is left of J."""
        y = point.z * (self.bench.layout.role == Role.STATE)
        misfit = 100 * NOISE * abs(self.metric.dot(y, self.bench.stage.jacobian.apply(y)))
        return NOISE * (abs(point.objective) + self.barrier.work() + misfit)

    def _trial(self, point: Iterate, p: np.ndarray) -> Iterate | None:
        # Old factors help only a short step, and after a failure they are not those of this point.
        chord, self._factored = self._factored, False
        return self.state.along(point, p, 15, chord)

    def _search(self, point: Iterate, direction: Direction) -> tuple[float, float, Iterate]:
        """The step length, the one that was tried first, and the end."""
        barrier, metric, noise, self._factored = self.barrier, self.metric, self._noise(point), True
        v, start = barrier.variables(point), self._merit(point)
        alpha, direction = self.directions.best_by_the_model(v, direction, noise)
        p, dv, slope = direction.p, direction.dv, -direction.decrement
        longest, tiny = alpha, abs(slope) <= noise or metric.relative(p, point.z) <= STALLED / 100
        while alpha >= min(SHORTEST, longest):
            trial = self._trial(point, alpha * p)
            value, enough = self._merit(trial) if trial else math.inf, start + ARMIJO * alpha * slope + noise
            if trial and value < math.inf:
                if value <= enough or tiny or not self.bench.traits.exact:  # the last has no merit function
                    return alpha, longest, trial
                if corrected := self._corrected(trial, v + alpha * dv, value - enough):
                    if self._merit(corrected) <= enough:
                        return alpha, longest, corrected
            best = -slope * alpha**2 / (2 * (value - start - alpha * slope)) if value < math.inf else alpha / 4
            alpha = min(max(best, alpha / 5), alpha / 2)
        raise Stop(Reason.DIVERGED_LINE_SEARCH, point, NOT_SMOOTH if value < math.inf else NO_STATE)

    def _corrected(self, trial: Iterate, expected: np.ndarray, missed: float) -> Iterate | None:
        """A second-order correction, if it is the constraints' curvature that has spoilt a step."""
        barrier, v = self.barrier, self.barrier.variables(trial)
        if barrier.value(v) - barrier.value(np.where(barrier.scalar, expected, v)) < missed / 2:
            return None
        for _ in range(3):
            p = self.directions.correction(v - expected)
            found = self.state.newton(self.bench.advance(trial, p, barrier.longest(v, p)), 10, True)
            if found is None or self._merit(found) >= self._merit(trial):
                break
            trial, v = found, barrier.variables(found)
        return trial

    def judge(self, step: Step, before: Estimate) -> Estimate:
        bench, metric, point, (earlier, decrement) = self.bench, self.metric, step.end, self._decrements[-2:]
        sizes = np.maximum(metric.field_sizes(point.z), bench.rtol**0.5 * metric.field_sizes(self.scales.unit))
        change = metric.in_units(self._direction.p * (bench.layout.role == Role.CONTROL), sizes)
        ratio = math.sqrt(decrement / earlier) if 0 < earlier < math.inf else 1.0
        error = change * (min(ratio / (1 - ratio), 1) if ratio < 1 and step.length == 1 else 1)
        barred = self.barrier.mu / self._scale(point) if self.barrier.weight else 0.0
        reason = None
        if self._settled:
            # The decrement is the square of the error in the Hessian's norm, which ignores a flat direction.
            energy = max(bench.rtol**2 / 100, barred / 10) * self._scale(point)
            if self._direction.rough:  # an unfinished CG understates both
                error, decrement = error * 100, decrement * 1e4
            if (error <= bench.rtol and change <= math.sqrt(bench.rtol)) or decrement <= energy:
                reason = Reason.CONVERGED_SNORM_RELATIVE
            elif ratio > 0.5 and decrement <= self._noise(point) / 100:
                reason = Reason.CONVERGED_FNORM_RELATIVE
        return Estimate(max(error, barred ** (2 / 3)), change, ratio, reason)

    def finish(self, point: Iterate) -> Step | Iterate:
        """At a stationary point: a step down from it, or else the point with its bounds and zeros made exact."""
        bench, barrier, minimum, note = self.bench, self.barrier, None, ""
        if bench.traits.exact and bench.settings.saddle != "ignore":
            curvature, direction = self.directions.probe(point)
            if curvature < -SADDLE and (step := self._escape(point, direction)):
                return step
            minimum = True
            if curvature < LEAST_SHIFT:
                note = "The optimum is not unique: the objective is flat along some change of the control."
        bench.stage.conclude(minimum, note)
        z = barrier.snapped(point.z, math.sqrt(barrier.mu / self._scale(point)))
        if anywhere((z != point.z).any(), self.metric.comm):
            exact = self.state.newton(bench.evaluate(z), 10, True)
            if exact and math.isfinite(exact.objective + exact.residual):
                return self._with_multipliers(exact)
        return point

    def _escape(self, point: Iterate, direction: Direction) -> Step | None:
        barrier, v, enough = self.barrier, self.barrier.variables(point), self._merit(point) - self._noise(point)
        unit = math.sqrt(self.scales.objective / direction.length)
        back = self.metric.dot(direction.p, self.metric.weights * (self.start.z - point.z)) >= 0
        for alpha in 0.25 ** np.arange(8):
            for sign in (1, -1) if back else (-1, 1):
                dv = sign * alpha * unit * direction.dv
                dv *= barrier.longest(v, dv)
                trial = self.state.newton(self.bench.advance(point, dv * self.metric.primal), 10)
                trial = trial and (self._corrected(trial, v + dv, max(self._merit(trial) - enough, 0)) or trial)
                if trial and self._merit(trial) < enough:
                    return Step(direction.kind, float(alpha), point, self._with_multipliers(trial), convex=False)
        return None
