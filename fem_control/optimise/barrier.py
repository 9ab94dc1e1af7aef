"""All the barrier's terms of a system, as functions of its variables v.

Those are the unknowns, with the constraints' residuals in the place of their multipliers.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem_control.kkt.protocols import Point, Role
from fem_control.linalg.parallel import anywhere, largest, total
from fem_control.optimise.metric import EPSILON, Metric
from fem_control.optimise.scales import Scales
from fem_control.optimise.terms import SATURATED, TO_BOUNDARY, Bounds, Penalties, Terms

BENT = 0.1  # of its slack: what a control keeps in a bent step if no force holds it at the bound yet
RESOLVED = 1e3  # times its rounding error: no slack is driven below this
PENALTY = 10.0  # times the objective's scale: the first price for missing a constraint by its own unit
CLEAR = 0.1  # of a penalty: with a smaller force a state bound is plainly met
TO_STATE_BOUND = 0.9  # the part of its way to such a bound that a state may go in one step
WIDE = 100.0  # times its unit: the middle between bounds that are further apart is no place to push a control to
DEAR = 100.0  # times a constraint's force: a higher penalty only hinders steps along it
UNMOVED = 0.1  # of its slack: the step for μ = 0 takes half from an inequality that is only just active
AMPLE = 100.0  # times the least slack: one that is smaller may be held open by that limit alone


class Blocked(Exception):
    """A step meets a bound that the barrier has left out."""


class Side(NamedTuple):
    """Terms in sign × (v - offset), at the entries of a ``mask``."""

    mask: np.ndarray
    sign: float
    offset: np.ndarray


class Violation(NamedTuple):
    """What the constraints that are not met ``cost``, and their mean ``excess`` in their own units."""

    cost: float
    excess: float


def _sides(mask: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> list[Side]:
    return [Side(mask & np.isfinite(lower), -1.0, lower), Side(mask & np.isfinite(upper), 1.0, upper)]


def _listed(sides: list[Side], weight: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The arguments of ``Terms``."""
    at = np.concatenate([np.flatnonzero(side.mask) for side in sides])
    sign = np.concatenate([np.full(side.mask.sum(), side.sign) for side in sides])
    offset = np.concatenate([side.offset[side.mask] for side in sides])
    return at, sign, offset, weight[at]


class Barrier:
    """With the ``scales`` of a ``point``. Call ``start`` first.

    :arg relaxed: whether the bounds of the controls and of the state get no terms. Then ``check`` every step.

    :ivar scalar: the entries of the constraints.
    :ivar held: the controls whose two bounds are equal.
    :ivar weight: the duality gap is μ times it. It is zero if there are no terms.
    :ivar elastic: whether there are constraints or state bounds.
    :ivar has_inequalities: whether any term is not that of an equation.
    :ivar on_states: whether there are state bounds.
    """

    def __init__(self, metric: Metric, scales: Scales, point: Point, relaxed: bool = False) -> None:
        self.metric = metric
        self.relaxed = relaxed
        self.comm = metric.comm
        self.size = metric.layout.size
        self.mu = 0.0
        role = metric.layout.role
        lower, upper = metric.all_limits
        gamma = metric.sparsity
        weight = metric.weights / metric.volumes[metric.layout.group]
        control = metric.primal & ~metric.elastic
        self.scalar = role == Role.CONSTRAINT
        self.held = control & (lower == upper)
        sparse = (gamma > 0) & ~self.held
        equality = self.scalar & np.isinf(lower)

        self.bounds = Bounds(*_listed(_sides(control & ~self.held & (not relaxed), lower, upper), weight))
        self._widths = (upper - lower)[self.bounds.at]
        at_zero = Side(sparse | self.scalar, 1.0, np.zeros(self.size))
        penalties = Penalties(*_listed([at_zero, *_sides(metric.elastic & (not relaxed), lower, upper)], weight))
        penalties.elastic = ~sparse[penalties.at]
        self.penalties = penalties
        self.parts: tuple[Bounds, Penalties] = self.bounds, penalties
        self._take(scales, self.variables(point))
        penalties.above = np.where(penalties.elastic, self._first_penalty, gamma[penalties.at])
        penalties.below = penalties.above * (sparse | equality)[penalties.at]

        self.weight = sum(total(part.weight, self.comm) for part in self.parts)
        self.elastic = anywhere(penalties.elastic.any(), self.comm)
        self.has_inequalities = anywhere(len(self.bounds.at) or not equality[penalties.at].all(), self.comm)
        self.on_states = anywhere((role[penalties.at] == Role.STATE).any(), self.comm)

    def _take(self, scales: Scales, v: np.ndarray) -> None:
        bounds, penalties = self.parts
        self.noise = scales.noise
        self._reach = scales.reach[penalties.at]
        for part in self.parts:
            part.unit = scales.unit[part.at]
            part.least = RESOLVED * EPSILON * np.abs(part.offset)
        penalties.least = np.maximum(penalties.least, RESOLVED * scales.noise[penalties.at]) * penalties.elastic
        wide = self._widths > WIDE * bounds.unit
        bounds.pull = wide / np.maximum(bounds.unit, -bounds.x(v))
        # The force of a state bound gathers on the rim of its active set, which in the plane has √n of n nodes.
        self._first_penalty = PENALTY * scales.objective * np.sqrt(penalties.weight) / penalties.unit

    def rescale(self, scales: Scales, v: np.ndarray) -> None:
        self._take(scales, v)
        penalties = self.penalties
        cheap = penalties.elastic & (penalties.above < self._first_penalty)
        penalties.set_penalty(cheap, self._first_penalty)
        self.lower_penalties()

    def variables(self, point: Point) -> np.ndarray:
        return np.where(self.scalar, point.gradient, point.z)

    def set_parameter(self, mu: float) -> None:
        """No term's share of μ is so small that its slack would be rounding errors."""
        self.mu = mu
        bounds, penalties = self.parts
        bounds.m = np.maximum(mu * bounds.weight, bounds.f * bounds.least)
        force = np.maximum(np.abs(penalties.f), penalties.below / DEAR)
        penalties.m = np.maximum(mu * penalties.weight, force * penalties.least)

    def start(self, v: np.ndarray, mu: float) -> None:
        """With the dual variables on the central path."""
        self.set_parameter(mu)
        for part in self.parts:
            part.centre(part.x(v))

    def take_duals(self, duals: np.ndarray, mu: float) -> None:
        """Those of the bounds, and then those of the state bounds. There must be no other terms."""
        bounds, penalties = self.parts
        bounds.f, forces = np.split(duals, [len(bounds.at)])
        penalties.above = np.maximum(penalties.above, PENALTY * forces)
        penalties.take_forces(forces)
        self.set_parameter(mu)

    def update(self, v: np.ndarray, dv: np.ndarray, new: np.ndarray) -> None:
        """The dual variables, after a step from v to ``new``, of which ``dv`` is the whole."""
        for part in self.parts:
            part.update(part.x(v), part.dx(dv), part.x(new))

    # The sum of the terms, and its derivatives.

    def summed(self, values: list[np.ndarray]) -> np.ndarray:
        """From a value for each term of each part, to one for each variable."""
        at = np.concatenate([part.at for part in self.parts])
        return np.bincount(at, np.concatenate(values), self.size).astype(float)

    def value(self, v: np.ndarray) -> float:
        return sum(total(part.value(part.x(v)), self.comm) for part in self.parts)

    def force(self, v: np.ndarray) -> np.ndarray:
        return self.summed([part.sign * part.force(part.x(v)) for part in self.parts])

    def stiffness(self, v: np.ndarray) -> np.ndarray:
        return self.summed([part.stiffness(part.x(v)) for part in self.parts])

    def duals(self) -> np.ndarray:
        """The estimates of the force, which become the multipliers."""
        bounds, penalties = self.parts
        of_bounds = bounds.sign * (bounds.f - bounds.m * bounds.pull)
        return self.summed([of_bounds, penalties.sign * penalties.f])

    def gap(self, v: np.ndarray) -> float:
        """The mean product of slack and dual variable, as a multiple of what it is on the central path."""
        gap = sum(total(part.gap(part.x(v)) / part.m * part.weight, self.comm) for part in self.parts)
        return gap / self.weight if self.weight else 1.0

    def work(self) -> float:
        """What the rounding errors in x do to Ψ."""
        return sum(total(np.abs(part.f) * part.least, self.comm) for part in self.parts) / RESOLVED

    # How far a step may go.

    def is_blocked(self, z: np.ndarray, p: np.ndarray | float = 0.0, entries: np.ndarray | slice = slice(None)) -> bool:
        """Whether a step p in some ``entries`` of z comes near a bound that has no term."""
        if not self.relaxed:
            return False
        lower, upper = (limit[entries] for limit in self.metric.all_limits)
        beyond = z[entries] + p / TO_BOUNDARY
        return anywhere((((beyond <= lower) | (beyond >= upper)) & (lower < upper)).any(), self.comm)

    def check(self, z: np.ndarray, p: np.ndarray | float = 0.0, entries: np.ndarray | slice = slice(None)) -> None:
        """Raise ``Blocked`` if it does."""
        if self.is_blocked(z, p, entries):
            raise Blocked

    def longest(self, v: np.ndarray, dv: np.ndarray) -> float:
        """The fraction to the boundary, of the controls. It is at most one."""
        rates = self.bounds.dx(dv) / -self.bounds.x(v)
        return TO_BOUNDARY / largest(rates, self.comm, TO_BOUNDARY)

    def short_of_state_bounds(self, v: np.ndarray, dv: np.ndarray) -> float:
        """The longest step that keeps those that are met. Past one, an iterate is far off the central path."""
        penalties = self.penalties
        x = penalties.x(v)
        on_states = penalties.elastic & ~self.scalar[penalties.at]
        met = on_states & (x < 0) & (penalties.force(x) < CLEAR * penalties.above)
        rates = penalties.dx(dv)[met] / -x[met]
        return TO_STATE_BOUND / largest(rates, self.comm, TO_STATE_BOUND)

    def room(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far down and up each control may go in a bent step: not far past its place on the central path."""
        bounds = self.bounds
        slack = -bounds.x(v)
        central = bounds.m / bounds.f
        left = np.clip(central / 2, (1 - TO_BOUNDARY) * slack, BENT * slack)
        room = np.full((2, self.size), np.inf)
        room[(bounds.sign > 0).astype(int), bounds.at] = slack - left
        return -room[0], room[1]

    # The constraints that are not met, and their penalties.

    def violation(self, v: np.ndarray) -> Violation:
        penalties = self.penalties
        excess = self._excess(v)
        cost = total(penalties.above * excess, self.comm)
        return Violation(cost, total(penalties.weight * excess / penalties.unit, self.comm))

    def _excess(self, v: np.ndarray) -> np.ndarray:
        x = self.penalties.x(v)
        return np.abs(x) * self.penalties.violated(x)

    def avoidable(self, v: np.ndarray) -> float:
        """The part of their cost which a unit of the controls could save. It is small on a plateau."""
        return total(self.penalties.above * np.minimum(self._excess(v), self._reach), self.comm)

    def worst(self, v: np.ndarray) -> str:
        """The violation that is largest in its own unit, in words."""
        penalties = self.penalties
        shares = self._excess(v) / penalties.unit
        found = (0.0, "")
        if len(shares):
            i = int(np.argmax(shares))
            found = float(shares[i]), f"{self._name(i)} is missed by {abs(penalties.x(v)[i]):.3g}"
        return max(self.comm.allgather(found))[1]

    def _name(self, i: int) -> str:
        if not self.scalar[self.penalties.at[i]]:
            is_shape = self.metric.layout.role[self.penalties.at[i]] == Role.CONTROL
            return "the box" if is_shape else "a state bound, or an inequality at the nodes,"
        return "a constraint" if self.penalties.below[i] else "an inequality"

    def raise_penalties(self, v: np.ndarray, factor: float) -> bool:
        """Those that are too low. Return whether any was."""
        penalties = self.penalties
        cheap = penalties.too_cheap(penalties.x(v))
        penalties.set_penalty(cheap, factor * penalties.above)
        return anywhere(cheap.any(), self.comm)

    def lower_penalties(self) -> None:
        """Those that are far above their constraints' forces."""
        penalties = self.penalties
        enough = np.maximum(self._first_penalty, PENALTY * np.abs(penalties.f))
        dear = penalties.elastic & (PENALTY * penalties.above > DEAR * enough)
        penalties.set_penalty(dear, enough)

    # The limit μ = 0.

    def price(self, v: np.ndarray) -> float:
        """Ψ for μ = 0: the cost of sparsity and the penalties, but for their rounding errors."""
        penalties = self.penalties
        x = penalties.x(v)
        rates = np.where(x > 0, penalties.above, penalties.below)
        return total(rates * np.maximum(np.abs(x) - penalties.least, 0), self.comm)

    def force_without_mu(self, v: np.ndarray) -> np.ndarray:
        """F = f + D x, which linearises slack × dual variable = 0."""
        forces = []
        for part in self.parts:
            x = part.x(v)
            forces.append(part.sign * (part.f + part.stiffness(x) * x))
        return self.summed(forces)

    def release(self, v: np.ndarray, dv: np.ndarray) -> None:
        """Zero the multipliers of those that are ``inactive``."""
        self.penalties.f = np.where(self.inactive(v, dv), 0, self.penalties.f)

    def inactive(self, v: np.ndarray, dv: np.ndarray) -> np.ndarray:
        """Among the penalties: the inequalities and state bounds that the step ``dv`` leaves their slack."""
        penalties = self.penalties
        slack = -penalties.x(v)
        inequality = penalties.elastic & (penalties.below == 0)
        unmoved = np.abs(penalties.dx(dv)) < UNMOVED * slack
        return inequality & unmoved & (slack > AMPLE * penalties.least)

    def snapped(self, v: np.ndarray, dv: np.ndarray, least: float, most: float) -> np.ndarray:
        """Its bound, or its sparse zero, for each control whose slack ``dv`` multiplies by a factor from ``least`` to
        ``most``. The other entries are NaN.
        """
        bounds, penalties = self.parts

        def closing(part: Terms) -> np.ndarray:
            x = part.x(v)
            left = np.sign(x) * part.x(v + dv)
            with np.errstate(invalid="ignore"):
                return (least * np.abs(x) <= left) & (left <= most * np.abs(x))

        weak = np.abs(penalties.f) < SATURATED * penalties.above
        zero = ~penalties.elastic & (weak | closing(penalties))
        z = np.full(self.size, np.nan)
        for part, chosen in ((penalties, zero), (bounds, closing(bounds))):
            z[part.at[chosen]] = part.offset[chosen]
        return self.metric.clip(z)
