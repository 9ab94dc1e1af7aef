"""Bounds on the controls: the Newton step is the solution of a quadratic programme, by primal-dual active sets.

This is semismooth Newton on the linearised system. Its iterates meet the bounds exactly at the nodes, and its step
descends for the same merit functions as a step without bounds. With little regularisation the active sets wander
unless they start close to the right one; an interior-point method then brings them there.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from fem_control.kkt.protocols import Linearisation, Point
from fem_control.linalg.parallel import anywhere, largest, total
from fem_control.optimise.metric import Metric

Solve = Callable[[Linearisation, np.ndarray], np.ndarray]


def bounded_step(metric: Metric, jacobian: Linearisation, point: Point, solve: Solve, tolerance: float) -> np.ndarray:
    assert metric.limits is not None
    comm = metric.comm
    low, high = (limit - point.z for limit in metric.limits)
    # With no multiplier yet, nothing says that a bound is active, so a cold start frees everything.
    known, near = anywhere(point.z[metric.equations].any(), comm), 1e-12 * np.abs(point.z)
    at_low = (low >= -near) & (known | (low == high))
    at_high = (high <= near) & known & ~at_low
    p, changes, guesses = np.zeros_like(low), [], None
    while True:
        active = at_low | at_high
        start = np.where(at_low, low, np.where(at_high, high, p))
        previous, p = (
            p,
            start
            + solve(jacobian.modified(active), np.where(active, 0, -point.gradient - jacobian.apply(start))) * ~active,
        )
        multiplier = point.gradient + jacobian.apply(p)
        below, above = ~active & (p < low), ~active & (p > high)
        released = ((at_low & (multiplier < 0)) | (at_high & (multiplier > 0))) & (low < high)
        changes.append(total(below | above | released, comm))
        if not changes[-1] or (len(changes) > 1 and metric.relative(p - previous, point.z + p) <= tolerance):
            return np.clip(p, low, high)
        at_low, at_high = (at_low & ~released) | below, (at_high & ~released) | above
        if len(changes) > 2 and changes[-1] > 0.7 * changes[-3]:
            guesses = guesses or _interior_point(metric, jacobian, point, solve, p)
            (p, at_low, at_high), changes = next(guesses), []


def _interior_point(
    metric: Metric, jacobian: Linearisation, point: Point, solve: Solve, p: np.ndarray
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Follow the central path, slack × multiplier = μ × weight, and yield ever better steps with their active sets."""
    assert metric.limits is not None
    comm = metric.comm
    low, high = (limit - point.z for limit in metric.limits)
    held = low == high
    lows, highs = (np.flatnonzero(np.isfinite(bound) & ~held) for bound in (low, high))
    at, sign = np.concatenate([lows, highs]), np.repeat([1.0, -1.0], [len(lows), len(highs)])
    bound, weights, size = np.concatenate([low[lows], high[highs]]), metric.weights[at], len(p)

    def mean(values: np.ndarray) -> float:
        return total(values, comm) / total(weights, comm)

    margin = np.minimum((high - low) / 4, mean(weights * np.abs((point.z + p)[at])) / 4)
    p = np.clip(p, low + margin, high - margin)
    slack, force = sign * (p[at] - bound), sign * (point.gradient + jacobian.apply(p))[at]
    dual = np.maximum(force, 0) + mean(np.abs(force) * margin[at]) * weights / slack
    goal, alpha = 1e-6 * mean(slack * dual), 0.5
    while True:
        target = max(0.02, min(1 - alpha, 0.5) ** 2) * mean(slack * dual) * weights
        barrier = jacobian.modified(held, np.bincount(at, dual / slack, size))
        step = (
            solve(barrier, (np.bincount(at, sign * target / slack, size) - point.gradient - jacobian.apply(p)) * ~held)
            * ~held
        )
        d_slack = sign * step[at] / slack
        d_dual = target / (slack * dual) - 1 - d_slack
        alpha = 0.99 / largest(-np.minimum(d_slack, d_dual), comm, initial=0.99)
        p, slack, dual = p + alpha * step, slack * (1 + alpha * d_slack), dual * (1 + alpha * d_dual)
        if mean(slack * dual) <= goal:
            goal = 1e-2 * mean(slack * dual)
            # Of a slack and its multiplier, the one that falls faster is on its way to zero (Tapia's indicator).
            at_low, at_high = held.copy(), np.zeros(size, dtype=bool)
            at_low[at[(d_slack < d_dual) & (sign > 0)]] = True
            at_high[at[(d_slack < d_dual) & (sign < 0)]] = True
            yield p, at_low, at_high & ~at_low
