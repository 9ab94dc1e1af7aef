"""When the barrier's parameter μ falls, and when the constraints' penalties rise."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fem_control.optimise.barrier import PENALTY, Barrier
from fem_control.optimise.directions import Direction
from fem_control.optimise.metric import Iterate
from fem_control.optimise.scales import Scales
from fem_control.optimise.steps import Reason, Stop

COLD, WARM = 1e-1, 1e-3  # of the objective's scale: the first μ
AHEAD = 0.3  # of the error in stationarity: the least μ
QUICK = 0.02  # of μ: what is left after a step that met no obstacle
QUICKEST = 1e-6  # the same if no bound is active
HOPELESS = 1e7  # times the objective's scale: the price at which constraints that come no nearer are infeasible
RAISES = 4  # each raise of the penalties is ten times steeper than the last, up to so many


@dataclass(frozen=True)
class Taken:
    """What the schedule needs to know of a step.

    ``gap`` is ``Barrier.gap`` at its start, and ``noise`` the merit function's rounding error. It was ``straight`` if
    no control ran into its bound. ``left`` is the error in stationarity at its ``end``, in the units of J.
    """

    direction: Direction
    length: float
    straight: bool
    gap: float
    noise: float
    end: Iterate
    left: float


class Schedule:
    """J may be a sum of ``squares``, and the problem a ``quadratic`` programme."""

    def __init__(self, barrier: Barrier, scales: Scales, squares: bool, quadratic: bool) -> None:
        self.barrier, self.scales = barrier, scales
        self.squares, self.quadratic = squares, quadratic
        self._mu = 0.0  # in the step before
        self._lowered = False
        self._raises = 0  # since the constraints were last met
        self._excesses = [math.inf]

    def rescale(self, new: Scales, point: Iterate) -> bool:
        """μ follows the scales if it is far from what they call for. Return whether the dual variables start anew."""
        barrier, old = self.barrier, self.scales
        self.scales = new
        self._excesses = [math.inf]
        # Off a plateau of J the scale grows. It also does if μ has pushed J up, but then μ must not grow in turn.
        growth = new.objective / old.objective
        grown = growth > 1 / COLD and new.value < old.value - COLD * old.objective
        mu = min(barrier.mu * (growth if grown else 1), COLD * new.objective)
        if COLD < mu / barrier.mu < 1 / COLD:
            barrier.set_parameter(mu)
            return False
        barrier.start(barrier.variables(point), mu)
        return True

    def follow(self, step: Taken, last: float) -> bool:
        """Near the central path, lower μ towards its ``last`` value or raise the penalties. Return whether neither is
        left to do.
        """
        barrier, mu = self.barrier, self.barrier.mu
        if not barrier.weight:
            return True
        v = barrier.variables(step.end)
        cost, _ = barrier.violation(v)
        near = self._is_near(step, cost)
        if not cost:
            self._raises = 0
        elif near or step.length == 1:
            self._raise_penalties(step, near)
        first = COLD * self.scales.objective
        if not (near or self._lowered) and step.length < 0.5 and mu < first:  # the start was not so warm after all
            barrier.set_parameter(min(10 * mu, step.direction.decrement / barrier.weight, first))
        if near and step.length > 0.5 and cost <= mu and mu > 2 * last:
            self._lowered = True
            lower = self._lower(step, mu)
            barrier.lower_penalties(v)
            barrier.set_parameter(max(lower, last))
        if self.squares and not cost and barrier.mu > COLD * step.end.objective > last:  # J has no further to fall
            barrier.set_parameter(max(COLD**2 * step.end.objective / barrier.weight, last))
        self._mu = mu
        return mu <= 2 * last and not cost and barrier.gap(v) < 2

    def _is_near(self, step: Taken, cost: float) -> bool:
        barrier, direction = self.barrier, step.direction
        v = barrier.variables(step.end)
        allowed = (0.3 if direction.shift else step.gap) * barrier.mu * barrier.weight
        if direction.decrement <= max(allowed, step.noise, barrier.avoidable(v) / 10):
            return True
        # A whole step leaves a quadratic programme stationary, so only the slacks can be off the path.
        whole = step.length == 1 and step.straight and not (direction.rough or direction.shift)
        return self.quadratic and whole and not cost and barrier.gap(v) < 1.5

    def _raise_penalties(self, step: Taken, near: bool) -> None:
        barrier = self.barrier
        v = barrier.variables(step.end)
        cost, excess = barrier.violation(v)
        avoidable = barrier.avoidable(v)
        if not barrier.raise_penalties(v, PENALTY ** min(self._raises + 1, RAISES)):
            return
        self._raises += 1
        if near:
            self._excesses.append(excess)
        if cost > HOPELESS * self.scales.objective and excess > 0.9 * self._excesses[-3:][0]:
            raise Stop(Reason.DIVERGED_TR_DELTA, step.end, f"{barrier.worst(v)}, and a higher price does not help")
        barrier.set_parameter(max(barrier.mu, avoidable / 100))

    def _lower(self, step: Taken, mu: float) -> float:
        barrier, decrement = self.barrier, step.direction.decrement
        if step.direction.shift:
            factor = 0.2
        elif step.length <= 0.9 or not step.straight:
            factor = max(0.1, (1 - step.length) ** 2)
        elif mu < self._mu / 10:  # if that fall has called for next to no step, no bound is active
            factor = min(QUICK, max(decrement / (mu * barrier.weight), QUICKEST))
        else:
            factor = QUICK
        # It must not run ahead of what the step has left undone, or the controls jam at the wrong bounds.
        undone = min(step.left, decrement) / barrier.weight
        return min(mu, max(factor * barrier.gap(barrier.variables(step.end)) * mu, AHEAD * undone))
