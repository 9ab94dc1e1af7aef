"""Typical sizes, from the problem at one feasible point. They make every threshold free of units."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fem_control.kkt.protocols import Causal, Role
from fem_control.linalg.parallel import largest
from fem_control.optimise.metric import Iterate, Metric
from fem_control.reduced.space import ReducedSpace

EPSILON = float(np.finfo(float).eps)
FLAT = 1e3  # times a control's size, or J over its slope: a longer Cauchy step says only that there is no curvature
STIFFEST = 1e-2  # of J's curvature by steepest descent: the least metric, where a fit is exact and J itself vanishes
SIZES, VALUES = 5.0, 100.0  # the scales hold until a field's size, or J, has changed by such a factor
CONTRAST = 10.0  # a positive value that is further below its field's size has a unit of its own
PRICES = 1e6  # a contrast in the regularisation that no grading of a mesh explains
UNSTABLE = 1e-10  # of a state: if its control's rounding errors change it by more, the control does not determine it
UNSTABLE_AND_NONLINEAR = 1e-12  # the same in time, where the errors of a linearised step are amplified too


def shares(metric: Metric, z: np.ndarray) -> np.ndarray:
    """Each unknown's share of its field's unit. That is all, but for the small values of a positive coefficient."""
    positive = (metric.layout.role == Role.CONTROL) & (metric.all_limits[0] > 0)
    sizes = metric.root_mean_squares(z)[metric.layout.group]
    return np.minimum(np.divide(CONTRAST * z, sizes, out=np.ones(len(z)), where=positive), 1)


@dataclass(frozen=True)
class Scales:
    """``objective`` is how much J may fall, and ``unit`` how far each unknown, or a constraint's residual, may move.

    ``reach`` is how far a unit of the controls moves each, and ``noise`` its rounding error.
    In the ``metric``, a diagonal matrix, J's curvature is about one.
    J is like a sum of ``squares`` if it has curvature without the multipliers, and that promises no fall below zero.
    The state equation is ``unstable`` if it amplifies rounding errors. The rest describe the point.
    """

    objective: float
    unit: np.ndarray
    reach: np.ndarray
    noise: np.ndarray
    metric: np.ndarray
    squares: bool
    unstable: bool
    sizes: np.ndarray
    shares: np.ndarray
    value: float

    def hold_at(self, metric: Metric, point: Iterate) -> bool:
        sizes, values = metric.root_mean_squares(point.z), (abs(point.objective), abs(self.value))
        # A control that is far below its unit has no say in that.
        floor = metric.root_mean_squares(self.unit) / SIZES**2
        fields = (metric.roles == Role.STATE) | (metric.roles == Role.CONTROL)
        old, new = np.maximum(self.sizes, floor)[fields], np.maximum(sizes, floor)[fields]
        moved = (np.maximum(old, new) > SIZES * np.minimum(old, new)).any()
        moved = moved or largest(np.abs(np.log(shares(metric, point.z) / self.shares)), metric.comm) > math.log(SIZES)
        return not moved and max(values) <= VALUES * min(values)


@dataclass
class SteepestDescent:
    """What steepest descent in one control shows. Each figure is for a step whose root mean square is one."""

    length: float  # that the step needs
    slope: float = 0.0
    curvature: float = 0.0
    promise: float = 0.0  # the fall of J by its quadratic model
    restoring: bool = False  # whether the control has an effect on something that is violated

    def gain(self, unit: float, J: float) -> float:
        """By how much J changes over a unit, though a curvature alone cannot take more than J away."""
        bending = self.curvature * unit**2
        return max(self.slope * unit, bending if self.restoring or not J else min(bending, J))

    def reach(self, gain: float) -> float:
        """How far the control must go to change J by so much; zero if it has no effect."""
        rate = max(self.slope / gain, math.sqrt(self.curvature / gain))
        return 1 / rate if rate else 0.0


class Survey:
    """By steepest descent in each control, for J and for what is violated. The point's multipliers must be zero."""

    def __init__(self, metric: Metric, space: ReducedSpace, point: Iterate) -> None:
        self.metric, self.space, self.point = metric, space, point
        self.group, self.weights = metric.layout.group[space.u], metric.weights[space.u]
        self.own = metric.root_mean_squares(point.z)
        self.shares = shares(metric, point.z)[space.u] * self._shares_by_price()
        self.gradient = space.reduce(point.gradient) * space.free
        self.residuals = space.everywhere(point.gradient[space.c])
        self.excess = np.where(metric.layout.role == Role.STATE, point.z - np.clip(point.z, *metric.all_limits), 0)
        self.targets = self._violations()

    def _shares_by_price(self) -> np.ndarray:
        """Where a quadratic price differs greatly within a field, the values that cost the same have the same share."""
        space, found = self.space, np.ones(len(self.group))
        if not space.jacobian.traits.linear:
            return found
        prices = space.jacobian.regularisation(space.u).getDiagonal().array_r / self.weights
        for field in np.flatnonzero(self.metric.roles == Role.CONTROL):
            here = self.group == field
            least, most = -largest(-prices[here], space.comm, -math.inf), largest(prices[here], space.comm)
            if most > PRICES * least > 0:
                found[here] = np.sqrt(least / prices[here])
        return found

    def _violations(self) -> list[tuple[np.ndarray, float]]:
        """The reduced gradient and the value of each."""
        metric, space = self.metric, self.space
        equality = np.isinf(space.everywhere(metric.all_limits[0][space.c]))
        unmet = np.where(equality, np.abs(self.residuals), self.residuals)
        triples = zip(space.normals, np.sign(self.residuals), unmet, strict=True)
        targets = [(sign * normal * space.free, x) for normal, sign, x in triples if x > 0]
        if squared := metric.dot(self.excess, metric.weights * self.excess):
            targets.append((space.reduce(metric.weights * self.excess) * space.free, squared))
        return targets

    def _length(self, control: np.ndarray, field: int) -> float:
        control = control / self.shares
        return math.sqrt(self.space.dot(control, self.weights * control) / self.metric.volumes[field])

    def _descend(self, field: int) -> tuple[SteepestDescent, np.ndarray]:
        """With the effect on each field."""
        metric, space, J = self.metric, self.space, abs(self.point.objective)
        own = self._length(np.where(self.group == field, self.point.z[space.u], 0), field)
        found, effects = SteepestDescent(own), np.zeros(metric.groups)
        for normal, violation in [(self.gradient, None), *self.targets]:
            d = np.where(self.group == field, normal * self.shares**2 / self.weights, 0)
            length = self._length(d, field)
            if not length:
                continue
            p = space.lift(d / length)
            slope = abs(space.dot(self.gradient, d / length))
            curvature = abs(metric.dot(p, space.jacobian.apply(p)))
            effects = np.maximum(effects, metric.root_mean_squares(p))
            if violation is None:
                cauchy = slope / curvature if curvature else math.inf
                known = max(own, J / slope) or (cauchy if curvature else 1.0)
                needed = cauchy if cauchy <= FLAT * known else known
                found.promise = slope * cauchy / 2
            else:
                needed = violation * length / space.dot(normal, normal * self.shares**2 / self.weights)
                found.restoring = True
            # The way may end at the bounds. A J that flattens out far from them would else suggest any length.
            u, lower, upper = (x[space.u] for x in (self.point.z, *metric.all_limits))
            way = np.clip(-needed * d / length, lower - u, upper - u)
            if own or self._length(way, field):
                needed = self._length(way, field)
            found.length = max(found.length, needed)
            found.slope = max(found.slope, slope)
            found.curvature = max(found.curvature, curvature)
        return found, effects

    def _noise(self) -> tuple[np.ndarray, bool]:
        """Of the state, by a sample of what its equation makes of rounding errors; and whether that is unstable.

        A coefficient of high contrast amplifies them too, but no change in it could make up for that.
        """
        metric, space, z, group = self.metric, self.space, self.point.z, self.metric.layout.group
        sample = np.zeros(len(z))
        rounding = metric.rounding_errors(space.jacobian, z)
        sample[space.s] = space.state_solve(rounding[space.a])
        errors, states = metric.root_mean_squares(sample), (metric.roles == Role.STATE) & (self.own > 0)
        marching = isinstance(space.forward, Causal) and not space.jacobian.traits.linear
        limit = UNSTABLE_AND_NONLINEAR if marching else UNSTABLE
        unstable = bool(states.any() and not (errors <= limit * self.own)[states].any())
        unstable = unstable and not space.jacobian.traits.fitting
        noise = np.maximum(EPSILON * np.abs(z), (self._local_errors(rounding) if unstable else errors)[group])
        noise[space.c] = space.here(np.array([metric.dot(np.abs(row), noise) for row in space.rows]))
        return noise, unstable

    def _local_errors(self, rounding: np.ndarray) -> np.ndarray:
        """For each state, the change that has the effect of the ``rounding`` errors on its own equation."""
        metric, space, errors = self.metric, self.space, np.zeros(self.metric.groups)
        for field in np.flatnonzero(metric.roles == Role.STATE):
            rows = space.a[metric.layout.group[space.s] == field]
            effect = metric.rounding_errors(space.jacobian, 1.0 * (metric.layout.group == field))[rows]
            if squared := space.dot(effect, effect):
                errors[field] = EPSILON * math.sqrt(space.dot(rounding[rows], rounding[rows]) / squared)
        return errors

    def scales(self) -> Scales:
        metric, space, group, J = self.metric, self.space, self.metric.layout.group, abs(self.point.objective)
        width = np.subtract(*metric.all_limits[::-1])
        widths = metric.root_mean_squares(np.where(np.isfinite(width), width, 0))
        widths[widths == 0] = math.inf
        descents = {field: self._descend(field) for field in np.flatnonzero(metric.roles == Role.CONTROL).tolist()}
        units, gain = np.maximum(self.own, metric.root_mean_squares(self.excess)), 0.0
        for field, (descent, _) in descents.items():
            units[field] = min(descent.length or 1.0, widths[field])
            gain += descent.gain(units[field], J)
        gain = gain or J or 1.0
        noise, unstable = self._noise()
        bending, moves = np.zeros((2, metric.groups))
        for field, (descent, effects) in descents.items():
            units[field] = min(max(units[field], min(descent.reach(gain), FLAT * units[field])), widths[field])
            bending[field] = STIFFEST * descent.curvature * units[field] ** 2
            moves = np.maximum(moves, effects * units[field] * (metric.roles == Role.STATE))
        units = units if unstable else np.maximum(units, moves)
        unit = np.where(units > 0, units, 1.0)[group]
        unit[space.u] *= self.shares
        reach = np.array([space.dot(np.abs(normal), unit[space.u]) for normal in space.normals])
        if unstable:
            reach = np.array([metric.dot(np.abs(row), unit) for row in space.rows])
            gain, bending = J or 1.0, 0 * bending
        sizes = np.maximum(reach, np.abs(self.residuals))
        unit[space.c] = space.here(np.where(sizes > 0, sizes, 1.0))
        moves = (units if unstable else moves)[group]
        moves[space.c] = space.here(reach)
        promised = max((descent.promise for descent, _ in descents.values()), default=0.0)
        return Scales(
            objective=gain,
            unit=unit,
            reach=moves,
            noise=noise,
            metric=np.maximum(gain, bending[group]) / unit**2 * metric.weights / metric.volumes[group],
            squares=0 < promised <= 1.01 * self.point.objective,
            unstable=unstable,
            sizes=self.own,
            shares=shares(metric, self.point.z),
            value=self.point.objective,
        )
