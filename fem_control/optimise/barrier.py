"""Bounds, sparsity and constraints, as terms Ψ(x) of the objective that a logarithmic barrier makes smooth.

Each x is an unknown's distance from a value, or a constraint's residual. A term has a force F = Ψ'(x), a dual estimate
f of that force, and a stiffness D. The primal-dual Newton step sees F + D Δx, which is also the next f.
"""

from __future__ import annotations

import numpy as np

from fem_control.kkt.protocols import Point, Role
from fem_control.linalg.parallel import largest, total
from fem_control.optimise.metric import Metric

TO_BOUNDARY = 0.995  # the part of its way to zero that a slack or a dual variable may go in one step
BENT = 0.1  # of its slack: what a control keeps if no force holds it at the bound yet
OFF_CENTRE = 1e6  # a dual variable stays within this factor of the barrier's own force
SLACKEST = 3.0  # that of a bound falls no further below it, or its control would run into the bound next
RESOLVED = 1e-12  # of its unit: no slack is driven below this, where it would be rounding errors
PENALTY = 10.0  # times the objective's scale: the first price for missing a constraint by its own unit
SATURATED = 0.75  # of a penalty: with a larger force the constraint is violated however small the barrier is
CLEAR = 0.1  # of a penalty: with a smaller force a state bound is plainly met
TO_STATE_BOUND = 0.9  # the part of its way to such a bound that a state may go in one step
PULL = 1e-2  # per unit: a barrier alone would push a control that has one bound to infinity


class Terms:
    """xᵢ = signᵢ (v[atᵢ] - offsetᵢ). ``weight`` shares the barrier's parameter μ among them, as m = μ × weight."""

    def __init__(self, at: np.ndarray, sign: np.ndarray, offset: np.ndarray, weight: np.ndarray, unit: np.ndarray):
        self.at, self.sign, self.offset, self.weight, self.unit = at, sign, offset, weight[at], unit[at]
        self.m = self.f = np.zeros(len(at))

    def x(self, v: np.ndarray) -> np.ndarray:
        return self.sign * (v[self.at] - self.offset)


class Bounds(Terms):
    """x < 0 at every iterate: Ψ = -m log(-x)."""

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

    def violated(self, x: np.ndarray) -> np.ndarray:
        force = self.force(x)
        return self.elastic & ((force > SATURATED * self.above) | (self.below > 0) & (-force > SATURATED * self.below))

    def raise_penalty(self, where: np.ndarray) -> None:
        more = np.where(where, 9.0, 0.0)
        self.a, self.b = self.a + more * self.above, self.b + more * self.below
        self.above, self.below = (1 + more) * self.above, (1 + more) * self.below


class Barrier:
    """All the terms of a system. ``unit`` is a typical size for each entry, and ``scale`` one for the objective."""

    def __init__(self, metric: Metric, unit: np.ndarray, scale: float) -> None:
        self.metric, self.comm, self.size, role = metric, metric.comm, metric.layout.size, metric.layout.role
        (lower, upper), gamma = metric.all_limits, metric.sparsity
        self.scalar, control = role == Role.CONSTRAINT, role == Role.CONTROL
        self.held = control & (lower == upper)
        weight = metric.weights / metric.volumes[metric.layout.group]

        def listed(*kinds: tuple[np.ndarray, float, np.ndarray]) -> tuple[np.ndarray, ...]:
            pieces = [(np.flatnonzero(mask), np.full(mask.sum(), sign), offset[mask]) for mask, sign, offset in kinds]
            return *map(np.concatenate, zip(*pieces, strict=True)), weight, unit

        def sides(mask: np.ndarray) -> list[tuple[np.ndarray, float, np.ndarray]]:
            return [(mask & np.isfinite(lower), -1.0, lower), (mask & np.isfinite(upper), 1.0, upper)]

        bounds = self.bounds = Bounds(*listed(*sides(control & ~self.held)))
        bounds.pull = PULL / bounds.unit * np.isinf(upper - lower)[bounds.at]
        sparse = (gamma > 0) & ~self.held
        kinks = self.kinks = Kinks(*listed((sparse | self.scalar, 1.0, 0 * gamma), *sides(role == Role.STATE)))
        kinks.elastic = ~sparse[kinks.at]
        # The force of a state bound gathers on the rim of its active set, which in the plane has √n of n nodes.
        kinks.above = np.where(kinks.elastic, PENALTY * scale * np.sqrt(kinks.weight) / kinks.unit, gamma[kinks.at])
        kinks.below = kinks.above * (sparse | self.scalar & np.isinf(lower))[kinks.at]
        self.parts: tuple[Bounds, Kinks] = bounds, kinks
        self.weight = total(bounds.weight, self.comm) + total(kinks.weight, self.comm)  # the duality gap is μ times it
        self.mu = 0.0

    def variables(self, point: Point) -> np.ndarray:
        """The unknowns, with the constraints' residuals in the place of their multipliers."""
        return np.where(self.scalar, point.gradient, point.z)

    def set_parameter(self, mu: float) -> None:
        self.mu, bounds, kinks = mu, self.bounds, self.kinks
        bounds.m = np.maximum(mu * bounds.weight, RESOLVED * bounds.f * np.abs(bounds.offset))
        kinks.m = np.maximum(mu * kinks.weight, RESOLVED * np.abs(kinks.f) * kinks.unit * kinks.elastic)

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
        return self._sum([part.sign * part.f for part in self.parts])

    def stiffness(self, v: np.ndarray) -> np.ndarray:
        return self._sum([part.stiffness(part.x(v)) for part in self.parts])

    def gap(self, v: np.ndarray) -> float:
        """The mean product of slack and dual variable, as a multiple of what it is on the central path."""
        gap = sum(total(part.gap(part.x(v)) / part.m * part.weight, self.comm) for part in self.parts)
        return gap / self.weight if self.weight else 1.0

    def work(self) -> float:
        """Force times unit: rounding errors in x are felt in Ψ in proportion to this."""
        return sum(total(np.abs(part.f) * part.unit, self.comm) for part in self.parts)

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

    def worst(self, v: np.ndarray) -> str:
        """The violation that is largest in its own unit, in words."""
        kinks, x, found = self.kinks, self.kinks.x(v), (0.0, "")
        if len(x):
            i = int(np.argmax(excess := np.abs(x) / kinks.unit * kinks.violated(x)))
            scalar = "a constraint" if kinks.below[i] else "an inequality"
            name = scalar if self.scalar[kinks.at[i]] else "a state bound, or an inequality at the nodes,"
            found = float(excess[i]), f"{name} is missed by {abs(x[i]):.3g}"
        return max(self.comm.allgather(found))[1]

    def raise_penalties(self, v: np.ndarray) -> None:
        self.kinks.raise_penalty(self.kinks.violated(self.kinks.x(v)))

    def snapped(self, z: np.ndarray, distance: float) -> np.ndarray:
        """With each control that is within ``distance`` units of a bound, or of a sparse zero, exactly there."""
        z = z.copy()
        for part, chosen in ((self.kinks, ~self.kinks.elastic), (self.bounds, True)):
            near = chosen & (np.abs(part.x(z)) <= distance * part.unit)
            z[part.at[near]] = part.offset[near]
        return z
