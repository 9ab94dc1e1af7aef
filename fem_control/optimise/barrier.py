"""Bounds, sparsity and constraints, as terms Ψ(x) of the objective that a logarithmic barrier makes smooth.

Each x is an unknown's distance from a value, or a constraint's residual. A term has a force F = Ψ'(x), a dual estimate
f of that force, and a stiffness D. The primal-dual Newton step sees F + D Δx, which is also the next f.
"""

from __future__ import annotations

import numpy as np

from fem_control.kkt.protocols import Point, Role
from fem_control.linalg.parallel import anywhere, largest, total
from fem_control.optimise.metric import Metric
from fem_control.optimise.scales import EPSILON, Scales

TO_BOUNDARY = 0.995  # the part of its way to zero that a slack or a dual variable may go in one step
BENT = 0.1  # of its slack: what a control keeps if no force holds it at the bound yet
OFF_CENTRE = 1e6  # a dual variable stays within this factor of the barrier's own force
SLACKEST = 3.0  # that of a bound falls no further below it, or its control would run into the bound next
RESOLVED = 1e3  # times its rounding error: no slack is driven below this
PENALTY = 10.0  # times the objective's scale: the first price for missing a constraint by its own unit
SATURATED = 0.75  # of a penalty: with a larger force the constraint is violated however small the barrier is
CLEAR = 0.1  # of a penalty: with a smaller force a state bound is plainly met
TO_STATE_BOUND = 0.9  # the part of its way to such a bound that a state may go in one step
WIDE = 100.0  # times its unit: the middle between bounds that are further apart is no place to push a control to
DEAR = 100.0  # times a constraint's force: a higher penalty only hinders steps along it


class Terms:
    """xᵢ = signᵢ (v[atᵢ] - offsetᵢ). ``weight`` shares the barrier's parameter μ among them, as m = μ × weight."""

    unit: np.ndarray
    least: np.ndarray  # the smallest x that is not rounding errors

    def __init__(self, at: np.ndarray, sign: np.ndarray, offset: np.ndarray, weight: np.ndarray) -> None:
        self.at, self.sign, self.offset, self.weight = at, sign, offset, weight[at]
        self.m = self.f = np.zeros(len(at))

    def x(self, v: np.ndarray) -> np.ndarray:
        return self.sign * (v[self.at] - self.offset)


class Bounds(Terms):
    """x < 0 at every iterate: Ψ = -m (log(-x) + pull × x).

    The logarithm alone would push a control ever further from its bound. With the ``pull`` that ends at 1/pull.
    """

    pull: np.ndarray

    def centre(self, x: np.ndarray) -> None:
        self.f = self.m / -x

    def value(self, x: np.ndarray) -> np.ndarray:
        return -self.m * (np.log(-x / self.unit) + self.pull * x)

    def force(self, x: np.ndarray) -> np.ndarray:
        return self.m * (1 / -x - self.pull)

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        return self.f / -x

    def gap(self, x: np.ndarray) -> np.ndarray:
        return self.f * -x

    def update(self, x: np.ndarray, dx: np.ndarray, new: np.ndarray) -> None:
        """A bound that was in the way gets the force that the whole step called for."""
        f, central = (self.m + self.f * np.maximum(dx, new - x)) / -x, self.m / -new
        self.f = np.clip(f, central / SLACKEST, central * OFF_CENTRE)


class Kinks(Terms):
    """Ψ = min ρ₊ s + ρ₋ t - m log(s t) over x = s - t. The dual variables are a = ρ₊ - f and b = ρ₋ + f.

    With ρ₊ = ρ₋ = γ it is γ|x|. For a constraint it is an exact penalty, ``elastic``: ρ rises until that holds.
    """

    above: np.ndarray
    below: np.ndarray
    elastic: np.ndarray

    def _slacks(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        least = self.m / (self.above + self.below)
        smaller = least + 2 * least**2 / (np.abs(x) + np.hypot(2 * least, x))
        return smaller + np.maximum(x, 0), smaller + np.maximum(-x, 0)

    def _set(self, a: np.ndarray, b: np.ndarray) -> None:
        """The smaller is the accurate one."""
        whole = self.above + self.below
        small = np.minimum(np.minimum(a, b), whole / 2)
        self.a, self.b = np.where(a < b, small, whole - small), np.where(a < b, whole - small, small)
        self.f = self.b - self.below

    def centre(self, x: np.ndarray) -> None:
        """Where a constraint is violated, the first step aims to meet it."""
        s, t = self._slacks(np.where(self.elastic & ((x > 0) | (self.below > 0)), 0, x))
        self._set(self.m / s, self.m / t)

    def value(self, x: np.ndarray) -> np.ndarray:
        s, t = self._slacks(x)
        return self.above * s + self.below * t - self.m * np.log(s * t / self.unit**2)

    def force(self, x: np.ndarray) -> np.ndarray:
        return self.m / self._slacks(x)[1] - self.below

    def stiffness(self, x: np.ndarray) -> np.ndarray:
        s, t = self._slacks(x)
        return 1 / (s / self.a + t / self.b)

    def gap(self, x: np.ndarray) -> np.ndarray:
        s, t = self._slacks(x)
        return (s * self.a + t * self.b) / 2

    def update(self, x: np.ndarray, dx: np.ndarray, new: np.ndarray) -> None:
        (s, t), change, kept = self._slacks(x), self.stiffness(x) * dx, 1 - TO_BOUNDARY
        a, b = np.maximum(self.m / s - change, kept * self.a), np.maximum(self.m / t + change, kept * self.b)
        s, t = self._slacks(new)
        self._set(np.maximum(a, self.m / s / OFF_CENTRE), np.maximum(b, self.m / t / OFF_CENTRE))

    def _beyond(self, force: np.ndarray) -> np.ndarray:
        return (force > SATURATED * self.above) | (self.below > 0) & (-force > SATURATED * self.below)

    def violated(self, x: np.ndarray) -> np.ndarray:
        return self.elastic & self._beyond(self.force(x)) & (np.abs(x) > self.least)

    def too_cheap(self, x: np.ndarray) -> np.ndarray:
        """Those that even the linear model did not meet. Others are violated only by their curvature."""
        return self.violated(x) & self._beyond(self.f)

    def set_penalty(self, where: np.ndarray, penalty: np.ndarray) -> None:
        """The dual estimates stay."""
        change, both = np.where(where, penalty - self.above, 0), self.below > 0
        lower = change < 0
        self.a = np.where(lower, penalty - self.f, self.a + change)
        self.b = np.where(lower & both, penalty + self.f, self.b + change * both)
        self.above = np.where(where, penalty, self.above)
        self.below = self.above * both


class Barrier:
    """All the terms of a system, with the ``scales`` of a ``point``."""

    def __init__(self, metric: Metric, scales: Scales, point: Point) -> None:
        self.metric, self.comm, self.size, role = metric, metric.comm, metric.layout.size, metric.layout.role
        (lower, upper), gamma = metric.all_limits, metric.sparsity
        self.scalar, control = role == Role.CONSTRAINT, role == Role.CONTROL
        self.held = control & (lower == upper)
        weight = metric.weights / metric.volumes[metric.layout.group]

        def listed(*kinds: tuple[np.ndarray, float, np.ndarray]) -> tuple[np.ndarray, ...]:
            pieces = [(np.flatnonzero(mask), np.full(mask.sum(), sign), offset[mask]) for mask, sign, offset in kinds]
            return *map(np.concatenate, zip(*pieces, strict=True)), weight

        def sides(mask: np.ndarray) -> list[tuple[np.ndarray, float, np.ndarray]]:
            return [(mask & np.isfinite(lower), -1.0, lower), (mask & np.isfinite(upper), 1.0, upper)]

        bounds = self.bounds = Bounds(*listed(*sides(control & ~self.held)))
        self._widths = (upper - lower)[bounds.at]
        sparse = (gamma > 0) & ~self.held
        kinks = self.kinks = Kinks(*listed((sparse | self.scalar, 1.0, 0 * gamma), *sides(role == Role.STATE)))
        kinks.elastic = ~sparse[kinks.at]
        self.parts: tuple[Bounds, Kinks] = bounds, kinks
        self._take(scales, self.variables(point))
        kinks.above = np.where(kinks.elastic, self._penalty, gamma[kinks.at])
        kinks.below = kinks.above * (sparse | self.scalar & np.isinf(lower))[kinks.at]
        self.weight = total(bounds.weight, self.comm) + total(kinks.weight, self.comm)  # the duality gap is μ times it
        self.elastic = anywhere(kinks.elastic.any(), self.comm)  # whether it has constraints or state bounds
        self.mu = 0.0

    def _take(self, scales: Scales, v: np.ndarray) -> None:
        bounds, kinks = self.parts
        self.noise, self._reach = scales.noise, scales.reach[kinks.at]
        for part in self.parts:
            part.unit = scales.unit[part.at]
            part.least = RESOLVED * EPSILON * np.abs(part.offset)
        kinks.least = np.maximum(kinks.least, RESOLVED * scales.noise[kinks.at]) * kinks.elastic
        bounds.pull = (self._widths > WIDE * bounds.unit) / np.maximum(bounds.unit, -bounds.x(v))
        # The force of a state bound gathers on the rim of its active set, which in the plane has √n of n nodes.
        self._penalty = PENALTY * scales.objective * np.sqrt(kinks.weight) / kinks.unit

    def rescale(self, scales: Scales, v: np.ndarray) -> None:
        self._take(scales, v)
        self.kinks.set_penalty(self.kinks.elastic & (self.kinks.above < self._penalty), self._penalty)
        self.lower_penalties(v)

    def variables(self, point: Point) -> np.ndarray:
        """The unknowns, with the constraints' residuals in the place of their multipliers."""
        return np.where(self.scalar, point.gradient, point.z)

    def set_parameter(self, mu: float) -> None:
        self.mu, bounds, kinks = mu, self.bounds, self.kinks
        bounds.m = np.maximum(mu * bounds.weight, bounds.f * bounds.least)
        kinks.m = np.maximum(mu * kinks.weight, np.maximum(np.abs(kinks.f), kinks.below / DEAR) * kinks.least)

    def start(self, v: np.ndarray, mu: float) -> None:
        self.set_parameter(mu)
        for part in self.parts:
            part.centre(part.x(v))

    def _sum(self, values: list[np.ndarray]) -> np.ndarray:
        return np.bincount(np.concatenate([part.at for part in self.parts]), np.concatenate(values), self.size) + 0.0

    def value(self, v: np.ndarray) -> float:
        return sum(total(part.value(part.x(v)), self.comm) for part in self.parts)

    def force(self, v: np.ndarray) -> np.ndarray:
        return self._sum([part.sign * part.force(part.x(v)) for part in self.parts])

    def duals(self) -> np.ndarray:
        bounds, kinks = self.parts
        return self._sum([bounds.sign * (bounds.f - bounds.m * bounds.pull), kinks.sign * kinks.f])

    def stiffness(self, v: np.ndarray) -> np.ndarray:
        return self._sum([part.stiffness(part.x(v)) for part in self.parts])

    def gap(self, v: np.ndarray) -> float:
        """The mean product of slack and dual variable, as a multiple of what it is on the central path."""
        gap = sum(total(part.gap(part.x(v)) / part.m * part.weight, self.comm) for part in self.parts)
        return gap / self.weight if self.weight else 1.0

    def work(self) -> float:
        """What the rounding errors in x do to Ψ."""
        return sum(total(np.abs(part.f) * part.least, self.comm) for part in self.parts) / RESOLVED

    def price(self, v: np.ndarray) -> float:
        """Ψ for μ = 0: the cost of sparsity and the penalties, but for their rounding errors."""
        kinks, x = self.kinks, self.kinks.x(v)
        return total(np.where(x > 0, kinks.above, kinks.below) * np.maximum(np.abs(x) - kinks.least, 0), self.comm)

    def force_without_mu(self, v: np.ndarray) -> np.ndarray:
        """F = f + D x, which linearises slack × dual variable = 0."""
        return self._sum([part.sign * (part.f + part.stiffness(part.x(v)) * part.x(v)) for part in self.parts])

    def longest(self, v: np.ndarray, dv: np.ndarray) -> float:
        bounds = self.bounds
        return TO_BOUNDARY / largest(bounds.sign * dv[bounds.at] / -bounds.x(v), self.comm, TO_BOUNDARY)

    def short_of_state_bounds(self, v: np.ndarray, dv: np.ndarray) -> float:
        """The longest step that keeps those that are met. Past one, an iterate is far off the central path."""
        kinks, x = self.kinks, self.kinks.x(v)
        met = kinks.elastic & ~self.scalar[kinks.at] & (x < 0) & (kinks.force(x) < CLEAR * kinks.above)
        return TO_STATE_BOUND / largest((kinks.sign * dv[kinks.at])[met] / -x[met], self.comm, TO_STATE_BOUND)

    def room(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far down and up each control may go in a bent step: not far past its place on the central path."""
        bounds, room = self.bounds, np.full((2, self.size), np.inf)
        slack = -bounds.x(v)
        left = np.clip(bounds.m / bounds.f / 2, (1 - TO_BOUNDARY) * slack, BENT * slack)
        room[(bounds.sign > 0).astype(int), bounds.at] = slack - left
        return -room[0], room[1]

    def update(self, v: np.ndarray, dv: np.ndarray, new: np.ndarray) -> None:
        for part in self.parts:
            part.update(part.x(v), part.sign * dv[part.at], part.x(new))

    def violation(self, v: np.ndarray) -> tuple[float, float]:
        """What the constraints that are not met cost, and their mean excess in their own units."""
        kinks, x = self.kinks, self.kinks.x(v)
        excess = np.abs(x) * kinks.violated(x)
        return total(kinks.above * excess, self.comm), total(kinks.weight * excess / kinks.unit, self.comm)

    def avoidable(self, v: np.ndarray) -> float:
        """The part of that cost which a unit of the controls could save. It is small on a plateau."""
        kinks, x = self.kinks, self.kinks.x(v)
        return total(kinks.above * np.minimum(np.abs(x), self._reach) * kinks.violated(x), self.comm)

    def worst(self, v: np.ndarray) -> str:
        """The violation that is largest in its own unit, in words."""
        kinks, x, found = self.kinks, self.kinks.x(v), (0.0, "")
        if len(x):
            i = int(np.argmax(excess := np.abs(x) / kinks.unit * kinks.violated(x)))
            scalar = "a constraint" if kinks.below[i] else "an inequality"
            name = scalar if self.scalar[kinks.at[i]] else "a state bound, or an inequality at the nodes,"
            found = float(excess[i]), f"{name} is missed by {abs(x[i]):.3g}"
        return max(self.comm.allgather(found))[1]

    def raise_penalties(self, v: np.ndarray, factor: float) -> bool:
        """Return whether any was too low."""
        kinks = self.kinks
        cheap = kinks.too_cheap(kinks.x(v))
        kinks.set_penalty(cheap, factor * kinks.above)
        return anywhere(cheap.any(), self.comm)

    def lower_penalties(self, v: np.ndarray) -> None:
        kinks = self.kinks
        enough = np.maximum(self._penalty, PENALTY * np.abs(kinks.f))
        kinks.set_penalty(kinks.elastic & (PENALTY * kinks.above > DEAR * enough), enough)

    def release(self, v: np.ndarray, dv: np.ndarray) -> None:
        """Zero the multipliers of the inequalities and state bounds that a step for μ = 0 leaves their slack."""
        kinks, x = self.kinks, self.kinks.x(v)
        inactive = kinks.elastic & (kinks.below == 0) & (x < 0) & (np.abs(dv[kinks.at]) < BENT * -x)
        kinks.f = np.where(inactive & (-x > DEAR * kinks.least), 0, kinks.f)

    def snapped(self, v: np.ndarray, dv: np.ndarray, kept: tuple[float, float]) -> np.ndarray:
        """Its bound, or its sparse zero, for each control whose slack dv multiplies by a factor in the range ``kept``.
        The other entries are NaN.
        """
        z, kinks = np.full(self.size, np.nan), self.kinks

        def closing(part: Terms) -> np.ndarray:
            x = part.x(v)
            left = np.sign(x) * part.x(v + dv)
            with np.errstate(invalid="ignore"):
                return (kept[0] * np.abs(x) <= left) & (left <= kept[1] * np.abs(x))

        sparse = ~kinks.elastic & ((np.abs(kinks.f) < SATURATED * kinks.above) | closing(kinks))
        for part, chosen in ((kinks, sparse), (self.bounds, closing(self.bounds))):
            z[part.at[chosen]] = part.offset[chosen]
        return self.metric.clip(z)
