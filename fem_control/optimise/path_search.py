"""How far to go along a direction of the feasible path. Each trial point solves the state equation."""

from __future__ import annotations

import math

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.optimise import saddles
from fem_control.optimise.directions import SHORTEST, Direction, Directions
from fem_control.optimise.line_search import ARMIJO
from fem_control.optimise.metric import Iterate
from fem_control.optimise.state_equation import STALLED, state_equation
from fem_control.optimise.steps import Reason, Stop, Workbench

NOISE = 1e-12  # of J: a smaller change may be rounding errors
SAMPLES = 100.0  # times one sample of the effect of rounding errors: as much may be rounding errors
# Of the fall that the quadratic model promises. If it errs by more than the first, and in two steps alike to within
# the second, J is like a power.
WRONG, ALIKE = 0.1, 0.05
CORRECTIONS = 6  # of the constraints, in one trial
NOT_FALLING = "J does not fall as its derivative promises, however short the step"
NO_STATE = "the shortest step leaves the state equation with no solution, or J not finite. Bound the control"


class PathSearch:
    """The merit function is J + Ψ, with the barrier's terms Ψ."""

    def __init__(self, bench: Workbench, directions: Directions) -> None:
        self.bench, self.metric, self.state = bench, bench.metric, state_equation(bench)
        self.directions, self.barrier = directions, directions.barrier
        self._factored = False  # whether the forward solver has the factors of the step's start
        self._agreement = 1.0  # the last full step's fall, over what the quadratic model promised

    def objective(self, point: Iterate) -> float:
        """The multipliers' term takes out, to first order, what is left of the state equation's residual."""
        a = self.state.a
        return point.objective + self.metric.dot(point.z[a], point.gradient[a])

    def merit(self, point: Iterate | None) -> float:
        if point is None:
            return math.inf
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            value = self.objective(point) + self.barrier.value(self.barrier.variables(point))
        return value if math.isfinite(value + point.residual) else math.inf

    def noise(self, point: Iterate) -> tuple[float, float]:
        """The merit function's rounding error; and the part of it that the state's causes, which is all that is left
        of J where a fit is exact.
        """
        metric, jacobian, a = self.metric, self.bench.stage.jacobian, self.state.a
        error = self.barrier.noise * (self.bench.layout.role == Role.STATE)
        second = SAMPLES**2 * abs(metric.dot(error, jacobian.apply(error)))
        terms = point.z[a] * metric.rounding_errors(jacobian, point.z * metric.primal)[a]
        first = math.sqrt(metric.dot(terms, terms)) + self.barrier.work()
        return NOISE * abs(point.objective) + SAMPLES * (first + second), second

    def solved(self, point: Iterate) -> Iterate | None:
        """With the state equation solved, from near the point of the last direction."""
        return self.directions.projected(point) if self.directions.unstable else self.state.newton(point, 10, True)

    def trial(self, point: Iterate, p: np.ndarray) -> Iterate | None:
        if self.directions.unstable:
            return self.directions.projected(self.bench.advance(point, p))
        # Old factors help only a short step, and after a failure they are not those of this point.
        chord, self._factored = self._factored, False
        return self.state.along(point, p, 15, chord)

    def __call__(self, point: Iterate, direction: Direction, noise: float) -> tuple[float, float, Iterate]:
        """The step length, the one that was tried first, and the end."""
        v, start = self.barrier.variables(point), self.merit(point)
        longest, direction = self.directions.best_by_the_model(v, direction, noise)
        p, dv, slope = direction.p, direction.dv, -direction.decrement
        tiny = abs(slope) <= noise or self.metric.relative_at_nodes(p, point.z) <= STALLED / 100
        alpha, self._factored = longest, True
        while alpha >= min(SHORTEST, longest):
            trial = self.trial(point, alpha * p)
            value, enough = self.merit(trial), start + ARMIJO * alpha * slope + noise
            if trial and value < math.inf:
                if tiny or not self.bench.traits.exact:  # the last has no merit function
                    return alpha, longest, trial
                if (
                    alpha == 1
                    and not direction.shift
                    and value <= enough
                    and self._is_like_a_power(start - value, slope)
                ):
                    return alpha, longest, self._extended(point, direction, trial)
                trial = trial if value <= enough else self._corrected(trial, v + alpha * dv, enough, direction.shift)
                if self.merit(trial) <= enough:
                    return alpha, longest, trial
            best = -slope * alpha**2 / (2 * (value - start - alpha * slope)) if value < math.inf else alpha / 4
            alpha = min(max(best, alpha / 5), alpha / 2)
        raise Stop(Reason.DIVERGED_LINE_SEARCH, point, NOT_FALLING if value < math.inf else NO_STATE)

    def _is_like_a_power(self, fall: float, slope: float) -> bool:
        last, self._agreement = self._agreement, fall / (-slope / 2)
        return abs(self._agreement - 1) > WRONG and abs(self._agreement - last) < ALIKE

    def _extended(self, point: Iterate, direction: Direction, best: Iterate) -> Iterate:
        """Ever longer steps, for as long as they descend. On u⁻⁸, Newton's own would add only a ninth to u."""
        barrier, v, alpha = self.barrier, self.barrier.variables(point), 1.0
        if self.directions.unstable:
            return best
        while True:
            alpha *= 4
            dv = alpha * direction.dv
            if min(barrier.longest(v, dv), barrier.short_of_state_bounds(v, dv)) < 1:
                return best
            z = np.where(self.bench.layout.role == Role.CONTROL, point.z + dv, best.z)
            trial = self.state.newton(self.bench.evaluate(z), 6)
            if trial is None or self.merit(trial) >= self.merit(best) or alpha > 1 / SHORTEST:
                return self.state.newton(best, 3) or best  # for the forward solver
            best = trial

    def _corrected(self, trial: Iterate, expected: np.ndarray, enough: float, shift: float = 0.0) -> Iterate:
        """A second-order correction, if the curvature of the constraints, or of a bounded state, has spoilt a step."""
        barrier, v = self.barrier, self.barrier.variables(trial)
        curved = barrier.value(v) - barrier.value(np.where(self.bench.layout.role == Role.CONTROL, v, expected))
        if curved < (self.merit(trial) - enough) / 2 or self.directions.unstable:
            return trial
        for _ in range(CORRECTIONS):
            p = self.directions.correction(v - expected, shift)
            found = self.state.newton(self.bench.advance(trial, p, barrier.longest(v, p)), 10, True)
            if found is None or self.merit(found) >= self.merit(trial):
                break
            trial, v = found, barrier.variables(found)
        return trial

    def escape(self, point: Iterate, direction: Direction, fall: float) -> tuple[float, Iterate] | None:
        """Along a direction of negative curvature. The first step would give this ``fall`` if that were one."""
        barrier, v = self.barrier, self.barrier.variables(point)
        enough = self.merit(point) - self.noise(point)[0]
        unit = math.sqrt(fall / direction.length)

        def trial_at(alpha: float) -> Iterate | None:
            dv = math.copysign(unit, alpha) * direction.dv
            dv *= abs(alpha) * barrier.longest(v, dv)
            trial = self.state.newton(self.bench.advance(point, dv * self.metric.primal), 10)
            return self._corrected(trial, v + dv, enough) if trial and enough <= self.merit(trial) < math.inf else trial

        return saddles.descend(trial_at, self.merit, enough, saddles.way_back(self.bench, point, direction.p))
