"""Bounds on the controls: the Newton step is the solution of a quadratic programme, by primal-dual active sets.

This is semismooth Newton on the linearised system. Its iterates meet the bounds exactly at the nodes, and its step
descends for the same merit functions as a step without bounds. With little regularisation the active sets wander
unless they start close to the right one; an interior-point method then brings them there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_control.kkt.protocols import Linearisation, Point
from fem_control.linalg.parallel import anywhere, total
from fem_control.optimise.metric import Metric
from fem_control.optimise.predictor_corrector import Limits, PredictorCorrector
from fem_control.optimise.steps import Reason, Stop

Solve = Callable[[Linearisation, np.ndarray], np.ndarray]
BoxSolve = Callable[[np.ndarray, np.ndarray, np.ndarray | None], np.ndarray]

AT_THE_BOUND = 1e-12  # of a control: a smaller distance from its bound is rounding errors
WANDERING = 0.7  # of the changes in the active set two solves ago: with more, it is not settling

# The interior-point method.
INSIDE = 0.25  # of the room between its bounds, or of the controls' mean size: how far a control starts from a bound
FIRST_FALL = 1e-9  # of the first duality gap: where it first guesses the active set
NEXT_FALL = 1e-2  # of the gap at one guess: where it makes the next


class Guess(NamedTuple):
    """A step, and the controls that it takes to their lower and to their upper bounds."""

    p: np.ndarray
    at_low: np.ndarray
    at_high: np.ndarray


@dataclass(frozen=True)
class BoxProgramme:
    """A stationary point of g·p + ½ p·Kp with ``low`` ≤ p ≤ ``high``, for a step p from ``z``.

    :ivar weights: the volume that each unknown stands for.
    :ivar times: from p to Kp.
    :ivar solve: from a right-hand side, the unknowns that are held and an addition to the diagonal, to the solution.
    :ivar has_settled: from a step and the one before, whether they are as good as equal.
    :ivar again: ``solve`` for its last matrix. With ``None``, active sets that wander raise ``Stop``.
    :ivar correctors: the most of Gondzio's in a step of the interior-point method.
    """

    z: np.ndarray
    gradient: np.ndarray
    low: np.ndarray
    high: np.ndarray
    weights: np.ndarray
    comm: MPI.Comm
    times: Callable[[np.ndarray], np.ndarray]
    solve: BoxSolve
    has_settled: Callable[[np.ndarray, np.ndarray], bool]
    again: BoxSolve | None
    correctors: int = 0


def bounded_step(
    metric: Metric,
    jacobian: Linearisation,
    point: Point,
    solve: Solve,
    again: Solve | None,
    correctors: int,
    tolerance: float,
) -> np.ndarray:
    """
    :arg solve: from a modified Jacobian and a right-hand side to the solution.
    :arg again: the same as a part of the last solve. ``BoxProgramme`` explains it and the ``correctors``.
    :arg tolerance: a relative change in the step at which the active set is as good as settled.
    """
    assert metric.limits is not None
    low, high = (limit - point.z for limit in metric.limits)

    matrix = jacobian

    def solve_modified(rhs: np.ndarray, held: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
        nonlocal matrix
        matrix = jacobian.modified(held, shift)
        return solve(matrix, rhs)

    solve_again: BoxSolve | None = (lambda rhs, held, shift: again(matrix, rhs)) if again else None
    settled = partial(_has_settled, metric, point.z, tolerance)
    box = BoxProgramme(
        point.z,
        point.gradient,
        low,
        high,
        metric.weights,
        metric.comm,
        jacobian.apply,
        solve_modified,
        settled,
        solve_again,
        correctors,
    )
    # With no multiplier yet, nothing says that a bound is active, so a cold start frees everything.
    return by_active_sets(box, warm=anywhere(point.z[metric.equations].any(), metric.comm))


def by_active_sets(box: BoxProgramme, warm: bool) -> np.ndarray:
    """The step. If ``warm``, the unknowns that are at a bound start as active."""
    low = box.low
    high = box.high
    near = AT_THE_BOUND * np.abs(box.z)
    at_low = (low >= -near) & (warm | (low == high))
    at_high = (high <= near) & warm & ~at_low
    p = np.zeros_like(low)
    changes: list[float] = []
    guesses = None
    while True:
        previous = p
        active = at_low | at_high
        start = np.select([at_low, at_high], [low, high], p)
        rhs = np.where(active, 0, -box.gradient - box.times(start))
        p = start + box.solve(rhs, active, None) * ~active

        multiplier = box.gradient + box.times(p)
        below = ~active & (p < low - near)
        above = ~active & (p > high + near)
        pulling = (at_low & (multiplier < 0)) | (at_high & (multiplier > 0))
        released = pulling & (low < high)
        changes.append(total(below | above | released, box.comm))
        if not changes[-1] or (len(changes) > 1 and box.has_settled(p, previous)):
            return np.clip(p, low, high)

        at_low = (at_low & ~released) | below
        at_high = (at_high & ~released) | above
        if len(changes) > 2 and changes[-1] > WANDERING * changes[-3]:
            if box.again is None:
                raise Stop(Reason.DIVERGED_LINE_SEARCH)
            guesses = guesses or _interior_point(box, box.again, p)
            p, at_low, at_high = next(guesses)
            changes = []


def _has_settled(metric: Metric, z: np.ndarray, tolerance: float, p: np.ndarray, previous: np.ndarray) -> bool:
    """A step to an optimum that is zero ends in the rounding errors of z, and only those change its active set."""
    change = p - previous
    return metric.relative(change, z + p) <= tolerance or metric.relative(change, z) <= AT_THE_BOUND


def _interior_point(box: BoxProgramme, again: BoxSolve, p: np.ndarray) -> Iterator[Guess]:
    """Follow the central path, slack × multiplier = μ × weight, and yield ever better steps with their active sets."""
    comm = box.comm
    size = len(p)
    low = box.low
    high = box.high
    held = low == high
    lows = np.flatnonzero(np.isfinite(low) & ~held)
    highs = np.flatnonzero(np.isfinite(high) & ~held)
    at = np.concatenate([lows, highs])
    sign = np.repeat([1.0, -1.0], [len(lows), len(highs)])
    bound = np.concatenate([low[lows], high[highs]])
    weights = box.weights[at]

    def mean(values: np.ndarray) -> float:
        return total(values, comm) / total(weights, comm)

    margin = INSIDE * np.minimum(high - low, mean(weights * np.abs((box.z + p)[at])))
    p = np.clip(p, low + margin, high - margin)
    bounded = np.isfinite(low) | np.isfinite(high)
    if anywhere(not bounded.all(), comm):  # the forces on these controls come through the state and its adjoint
        p = p + box.solve((-box.gradient - box.times(p)) * ~bounded, bounded, None) * ~bounded
    limits = Limits(at, sign, bound, weights, least=np.zeros(len(at)))
    slack = limits.distance(p)
    force = sign * (box.gradient + box.times(p))[at]
    dual = np.maximum(force, 0) + mean(np.abs(force) * margin[at]) * weights / slack
    path = PredictorCorrector(limits, slack, dual, size, box.correctors, comm)
    path.may_overshoot = True

    def solver(solve: BoxSolve) -> Callable[[np.ndarray], np.ndarray]:
        stiffness = path.stiffness()
        return lambda rhs: solve(rhs * ~held, held, stiffness) * ~held

    goal = FIRST_FALL * path.mu
    while True:
        change, length, _ = path.step(p, box.gradient + box.times(p), solver(box.solve), solver(again))
        p = p + length * change.p
        if path.mu <= goal:
            goal = NEXT_FALL * path.mu
            # Of a slack and its multiplier, the one that falls faster is on its way to zero (Tapia's indicator).
            closing = change.slack < change.dual
            at_low = held.copy()
            at_low[at[closing & (sign > 0)]] = True
            at_high = np.zeros(size, dtype=bool)
            at_high[at[closing & (sign < 0)]] = True
            yield Guess(p, at_low, at_high & ~at_low)
