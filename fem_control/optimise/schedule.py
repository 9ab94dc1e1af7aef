"""When the barrier's parameter μ falls, and when the constraints' penalties rise."""

from __future__ import annotations

import math
from dataclasses import dataclass

from fem_control.optimise.barrier import PENALTY, Barrier
from fem_control.optimise.metric import Iterate
from fem_control.optimise.quadratic_model import Direction
from fem_control.optimise.scales import Scales
from fem_control.optimise.steps import Reason, Stop

# The parameter μ.
COLD = 1e-1  # of the objective's scale: the first μ
WARM = 1e-3  # the same from a nearby optimum
COLDER = 10.0  # the factor on μ after a short step from a start that seemed warm
NEARLY = 2.0  # times the last μ: no need to lower it further
AHEAD = 0.3  # of the error in stationarity: the least μ
# What is left of μ after a step.
SLOW = 0.2  # if it was shifted
STEADY = 0.1  # at least, if it met an obstacle
QUICK = 0.02  # if it met none
QUICKEST = 1e-6  # at least, if no bound is active

# Step lengths.
SHORT = 0.5  # no longer than this, a step has not come near the central path
WHOLE = 0.9  # longer than this, it has met no obstacle

# Near the central path.
SHIFTED = 0.3  # of the duality gap: the most that a shifted step's decrement may be, as the shift makes it smaller
SAVING = 0.1  # of the penalties that a unit of the controls could save: a smaller decrement does not get at them
CENTRED = 1.5  # the most that the mean product of slack and dual variable may be, as a multiple of μ
CENTRED_AT_LAST = 2.0  # the same for the last μ

# The penalties.
RAISES = 4  # each raise is ten times steeper than the last, up to so many
BESIDE_THE_PENALTIES = 1e-2  # of those that could be saved: the least μ after a raise
HOPELESS = 1e7  # times the objective's scale: the price at which constraints that come no nearer are infeasible
NO_NEARER = 0.9  # of the excess some raises ago
COMPARED = 3  # the excesses that are looked back on


@dataclass(frozen=True)
class Taken:
    """What the schedule needs to know of a step.

    :ivar length: the share of the direction that was taken.
    :ivar straight: whether no control ran into its bound.
    :ivar gap: ``Barrier.gap`` at its start.
    :ivar noise: the merit function's rounding error.
    :ivar left: the error in stationarity at its ``end``, in the units of J.
    """

    direction: Direction
    length: float
    straight: bool
    gap: float
    noise: float
    end: Iterate
    left: float


class Schedule:
    """
    :arg squares: whether J is like a sum of squares, and so cannot fall below zero.
    :arg quadratic: whether the problem is a quadratic programme.
    """

    def __init__(self, barrier: Barrier, scales: Scales, squares: bool, quadratic: bool) -> None:
        self.barrier = barrier
        self.scales = scales
        self.squares = squares
        self.quadratic = quadratic
        self._mu = 0.0  # in the step before
        self._lowered = False
        self._raises = 0  # since the constraints were last met
        self._excesses = [math.inf]

    def rescale(self, new: Scales, point: Iterate) -> bool:
        """μ follows the scales if it is far from what they call for. Return whether the dual variables start anew."""
        barrier = self.barrier
        old = self.scales
        self.scales = new
        self._excesses = [math.inf]
        # Off a plateau of J the scale grows. It also does if μ has pushed J up, but then μ must not grow in turn.
        growth = new.objective / old.objective
        fallen = new.value < old.value - COLD * old.objective
        mu = barrier.mu * growth if growth > 1 / COLD and fallen else barrier.mu
        mu = min(mu, COLD * new.objective)
        if COLD < mu / barrier.mu < 1 / COLD:
            barrier.set_parameter(mu)
            return False
        barrier.start(barrier.variables(point), mu)
        return True

    def follow(self, step: Taken, last: float) -> bool:
        """Near the central path, lower μ towards its ``last`` value or raise the penalties. Return whether neither is
        left to do.
        """
        barrier = self.barrier
        if not barrier.weight:
            return True
        mu = barrier.mu
        v = barrier.variables(step.end)
        cost = barrier.violation(v).cost
        near = self._is_near(step, cost)
        if not cost:
            self._raises = 0
        elif near or step.length == 1:
            self._raise_penalties(step, near)

        first = COLD * self.scales.objective
        if not (near or self._lowered) and step.length < SHORT and mu < first:  # the start was not so warm after all
            barrier.set_parameter(min(COLDER * mu, step.direction.decrement / barrier.weight, first))
        if near and step.length > SHORT and cost <= mu and mu > NEARLY * last:
            self._lowered = True
            lower = self._lower(step, mu)
            barrier.lower_penalties()
            barrier.set_parameter(max(lower, last))
        if self.squares and not cost and barrier.mu > COLD * step.end.objective > last:  # J has no further to fall
            barrier.set_parameter(max(COLD**2 * step.end.objective / barrier.weight, last))
        self._mu = mu
        return mu <= NEARLY * last and not cost and barrier.gap(v) < CENTRED_AT_LAST

    def _is_near(self, step: Taken, cost: float) -> bool:
        """Whether a step has ended near the central path."""
        barrier = self.barrier
        direction = step.direction
        v = barrier.variables(step.end)
        share = SHIFTED if direction.shift else step.gap
        allowed = share * barrier.mu * barrier.weight
        if direction.decrement <= max(allowed, step.noise, SAVING * barrier.avoidable(v)):
            return True
        # A whole step leaves a quadratic programme stationary, so only the slacks can be off the path.
        whole = step.length == 1 and step.straight and not (direction.rough or direction.shift)
        return self.quadratic and whole and not cost and barrier.gap(v) < CENTRED

    def _raise_penalties(self, step: Taken, near: bool) -> None:
        """Raises ``Stop`` if the constraints are infeasible."""
        barrier = self.barrier
        v = barrier.variables(step.end)
        cost, excess = barrier.violation(v)
        avoidable = barrier.avoidable(v)
        if not barrier.raise_penalties(v, PENALTY ** min(self._raises + 1, RAISES)):
            return
        self._raises += 1
        if near:
            self._excesses.append(excess)
        earlier = self._excesses[-COMPARED:][0]
        if cost > HOPELESS * self.scales.objective and excess > NO_NEARER * earlier:
            raise Stop(Reason.DIVERGED_TR_DELTA, step.end, f"{barrier.worst(v)}, and a higher price does not help")
        barrier.set_parameter(max(barrier.mu, BESIDE_THE_PENALTIES * avoidable))

    def _lower(self, step: Taken, mu: float) -> float:
        """The next μ."""
        barrier = self.barrier
        decrement = step.direction.decrement
        if step.direction.shift:
            factor = SLOW
        elif step.length <= WHOLE or not step.straight:
            factor = max(STEADY, (1 - step.length) ** 2)
        elif mu < STEADY * self._mu:  # if that fall has called for next to no step, no bound is active
            factor = min(QUICK, max(decrement / (mu * barrier.weight), QUICKEST))
        else:
            factor = QUICK
        gap = barrier.gap(barrier.variables(step.end))
        # It must not run ahead of what the step has left undone, or the controls jam at the wrong bounds.
        undone = min(step.left, decrement) / barrier.weight
        return min(mu, max(factor * gap * mu, AHEAD * undone))
