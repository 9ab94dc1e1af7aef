"""Bounds on the controls: the Newton step is the solution of a quadratic programme, by primal-dual active sets.

This is semismooth Newton on the linearised system. Its iterates meet the bounds exactly at the nodes, and its step
descends for the same merit functions as a step without bounds.
"""
from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_control.parallel import anywhere
from fem_control.solver.point import Metric, Point

PATIENCE = 12


def bounded_step(metric: Metric, point: Point, solve: Callable[[np.ndarray], np.ndarray], tolerance: float) -> np.ndarray:
    assert metric.limits is not None
    system, comm = metric.system, metric.comm
    low, high = (limit - point.z for limit in metric.limits)
    # With no multiplier yet the gradient says nothing, so a cold start frees everything.
    known = anywhere(point.z[metric.equations].any(), comm)
    at_low, at_high = (low >= 0) & (known | (high <= 0)), (high <= 0) & known
    p, seen, cautious = np.zeros_like(low), set(), False
    while True:
        active = at_low | at_high
        start = np.where(at_low, low, np.where(at_high, high, p))
        system.restrict(active)
        previous, p = p, start + solve(np.where(active, 0, -point.gradient - system.apply(start))) * ~active
        multiplier = point.gradient + system.apply(p)
        below, above = ~active & (p < low), ~active & (p > high)
        released = ((at_low & (multiplier < 0)) | (at_high & (multiplier > 0))) & (low < high)
        violated = anywhere((below | above).any(), comm)
        if not (violated or anywhere(released.any(), comm)) or (
                seen and metric.relative(p - previous, point.z + p) <= tolerance):
            return np.clip(p, low, high)
        # Against cycling: become feasible first, and only then release (Kunisch and Rendl).
        signature = comm.allreduce(hash((at_low.tobytes(), at_high.tobytes(), comm.rank)))
        cautious |= signature in seen or len(seen) >= PATIENCE
        seen.add(signature)
        if cautious and violated:
            released[:] = False
        at_low, at_high = (at_low & ~released) | below, (at_high & ~released) | above
