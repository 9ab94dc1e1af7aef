"""Typical sizes, from the problem at its first feasible point. They make every threshold free of units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.optimise.metric import Iterate, Metric
from fem_control.reduced.space import ReducedSpace

FLAT = 1e3  # times a control's size, or J over its slope: a longer Cauchy step says only that there is no curvature


@dataclass(frozen=True)
class Scales:
    """``objective`` is how much J may fall, and ``unit`` how far each unknown, or a constraint's residual, may move.

    J is like a sum of ``squares`` if it has curvature without the multipliers, and that promises no fall below zero.
    """

    objective: float
    unit: np.ndarray
    squares: bool


def survey(metric: Metric, space: ReducedSpace, point: Iterate) -> Scales:
    """By steepest descent in each control, for J and for what is violated. The multipliers must be zero."""
    layout, u, (lower, upper) = metric.layout, space.u, metric.all_limits
    group, weights, J = layout.group[u], metric.weights[u], abs(point.objective)

    def reduced(g: np.ndarray) -> np.ndarray:
        return space.reduce(g) * space.free

    def rms(z: np.ndarray) -> np.ndarray:
        return metric.field_sizes(z) / np.sqrt(metric.volumes)

    def size(control: np.ndarray, field: int) -> float:
        return math.sqrt(space.dot(control, weights * control) / metric.volumes[field])

    g, residuals = reduced(point.gradient), space.everywhere(point.gradient[space.c])
    excess = np.where(layout.role == Role.STATE, point.z - np.clip(point.z, lower, upper), 0)
    unmet = np.where(np.isinf(space.everywhere(lower[space.c])), np.abs(residuals), residuals)
    targets = [(n * space.free, x) for n, x in zip(space.normals, unmet, strict=True) if x > 0]
    if squared := metric.dot(excess, metric.weights * excess):
        targets.append((reduced(metric.weights * excess), squared))

    units, own = np.zeros(metric.groups), rms(point.z)
    widths = np.where(np.isfinite(upper - lower), upper - lower, 0)
    widths, gain, promised, moved = rms(widths), 0.0, 0.0, np.maximum(own, rms(excess))
    for field in np.flatnonzero(metric.roles == Role.CONTROL).tolist():
        lengths, slopes, curvatures, effects = [own[field]], [0.0], [0.0], 0 * own
        for normal, x in [(g, None), *targets]:
            d = np.where(group == field, normal / weights, 0)
            if length := size(d, field):
                d /= length
                slopes.append(abs(space.dot(g, d)))
                p = space.lift(d)
                curvatures.append(abs(metric.dot(p, space.jacobian.apply(p))))
                effects = np.maximum(effects, rms(p))
                if x is not None:
                    lengths.append(x * length / space.dot(normal, normal / weights))
                else:
                    cauchy = slopes[-1] / curvatures[-1] if curvatures[-1] else math.inf
                    known = max(own[field], J / slopes[-1]) or (cauchy if curvatures[-1] else 1.0)
                    lengths.append(cauchy if cauchy <= FLAT * known else known)
                    promised = max(promised, slopes[-1] * cauchy / 2)
        unit = units[field] = min(max(lengths) or 1.0, widths[field] or math.inf)
        bending, moved = max(curvatures) * unit**2, np.maximum(moved, effects * unit)
        gain += max(max(slopes) * unit, min(bending, J or math.inf), bending * (len(lengths) > 2 and J < bending))
    unit = np.where(metric.roles == Role.CONTROL, units, np.where(moved > 0, moved, 1.0))[layout.group]
    reach = np.array([space.dot(np.abs(normal), units[group]) for normal in space.normals])
    reach = np.maximum(reach, np.abs(residuals))
    unit[space.c] = space.here(np.where(reach > 0, reach, 1.0))
    return Scales(gain or J or 1.0, unit, 0 < promised <= 1.01 * point.objective)
