"""Where the feasible path starts: a control inside its bounds, with the solution of the state equation."""

from __future__ import annotations

import math

import numpy as np

from fem_control.linalg.parallel import anywhere
from fem_control.optimise.metric import Iterate, Metric
from fem_control.optimise.state_equation import state_equation
from fem_control.optimise.steps import Reason, Stop, Workbench

OFF_THE_BOUND = 0.1  # of the room between the bounds: how far a control goes in if the equation degenerates at one


def best_of(bench: Workbench, candidates: list[Iterate]) -> Iterate:
    """The one with the least J, once its state is solved and its multipliers are zero."""
    metric, state, solved = bench.metric, state_equation(bench), []
    for number, candidate in enumerate(candidates):
        point = bench.evaluate(np.where(metric.primal, candidate.z, 0))
        found = state.newton(point, 10) if number else state.solve(point)
        if not (found and _is_finite(found)) and metric.limits and not number:
            width = np.subtract(*metric.limits[::-1])
            room = np.where(np.isfinite(width), width, np.abs(point.z) + (point.z == 0))
            found = state.solve(bench.evaluate(_inside(metric, point.z, OFF_THE_BOUND * room)))
        solved += [found] if found else []
    if not solved:
        raise _no_state(bench, candidates[0])
    finite = list(filter(_is_finite, solved))
    if not finite:
        raise Stop(Reason.DIVERGED_FUNCTION_NANORINF, solved[0])
    return min(finite, key=lambda point: point.objective)


def moved_inside(bench: Workbench, point: Iterate, margin: np.ndarray) -> Iterate:
    z = _inside(bench.metric, point.z, margin)
    if not anywhere((z != point.z).any(), bench.metric.comm):
        return point
    found = state_equation(bench).solve(bench.evaluate(z))
    if found is None:
        raise _no_state(bench, point)
    return found


def _is_finite(point: Iterate) -> bool:
    return math.isfinite(point.residual + point.objective)


def _inside(metric: Metric, z: np.ndarray, margin: np.ndarray) -> np.ndarray:
    if metric.limits is None:
        return z
    lower, upper = metric.limits
    margin = np.minimum(margin, (upper - lower) / 4)
    return np.clip(z, lower + margin, upper - margin)


def _no_state(bench: Workbench, point: Iterate) -> Stop:
    if not np.isfinite(bench.metric.dual_norm(point.gradient * ~bench.metric.primal)):
        return Stop(Reason.DIVERGED_FUNCTION_NANORINF, point)
    bench.stage.linearise(point.z)  # for the diagnosis
    return Stop(Reason.DIVERGED_FUNCTION_DOMAIN, point)
