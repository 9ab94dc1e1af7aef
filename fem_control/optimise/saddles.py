"""At a stationary point: is it a minimum, and if not, the way down."""

from __future__ import annotations

import math

import numpy as np

from fem_control.optimise.metric import Iterate
from fem_control.optimise.reduced_steps import ReducedSteps
from fem_control.optimise.state_equation import state_equation
from fem_control.optimise.steps import Reason, Step, Stop, Workbench
from fem_control.reduced.curvature import is_convex, lowest_curvature

ALONG = 0.02  # a cosine: less of a direction than this in the way so far is what a symmetry leaves of it


def inspect(bench: Workbench, point: Iterate, always: bool) -> tuple[bool | None, Step | None]:
    """Whether it is a minimum by the last Jacobian, and a step along negative curvature if that should be followed.

    Unless ``always``, it is followed only if the iteration has moved in that direction.
    """
    # A linear-quadratic problem is usually convex, which is quicker to prove than Lanczos is to run.
    if bench.traits.linear and is_convex(bench.stage.jacobian, bench.prefix):
        return True, None
    steps = ReducedSteps(bench)
    steps.gradient(point)
    if not steps.space.regular:
        return None, None
    curvature = lowest_curvature(steps.space, glance=True)
    if curvature.is_minimum:
        return True, None
    if bench.traits.linear and not bench.traits.bounded:
        raise Stop(Reason.DIVERGED_LOCAL_MIN)
    follow = always or _came_along(steps, point.z, curvature.vector)
    return False, _escape(steps, point, curvature.vector) if follow else None


def _came_along(steps: ReducedSteps, z: np.ndarray, direction: np.ndarray) -> bool:
    """Whether the control's way from the start has a part along a direction. From zero to zero, any will do."""
    space = steps.space
    way, weights = (z - steps.bench.start.z)[space.u], steps.metric.weights[space.u]
    length, size, unit = (math.sqrt(space.dot(v, weights * v)) for v in (way, z[space.u], direction))
    if length <= 1e-5 * size or size == 0:
        return size == 0
    return abs(space.dot(way, weights * direction)) > ALONG * length * unit


def _escape(steps: ReducedSteps, point: Iterate, direction: np.ndarray) -> Step | None:
    """Down a direction of negative curvature: back the way we came, if that descends."""
    bench, metric, merit, p = steps.bench, steps.metric, steps.merit, steps.space.lift(direction)
    p *= -1 if metric.dot(p, metric.weights * (bench.start.z - point.z)) < 0 else 1
    p *= max(metric.sizes(point.z)[1], 1.0) / metric.sizes(p)[1]
    for alpha in 0.5 ** np.arange(24):
        for sign in (1, -1):
            trial = state_equation(bench).newton(bench.advance(point, p, sign * alpha), 12)
            if trial and merit(trial) < merit(point) - merit.noise(point):
                return Step("off a saddle", float(alpha), point, trial, convex=False)
    return None
