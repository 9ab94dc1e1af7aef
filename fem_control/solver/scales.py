"""The scales against which a point's optimality is judged. All come from that point alone.

With g = ∇L and K its Jacobian, row i of g is a sum of terms whose size is about |K z|ᵢ. Where they all vanish, as in
an exact fit, what is left of g is what small errors δ in the unknowns cause: about (|K| δ)ᵢ.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_control.kkt.protocols import Condensed, Linearisation, Point, Role, System
from fem_control.linalg.parallel import largest, total

ACCURACY = 1e-7  # the relative error that an unknown may have: ten times the default snes_rtol
OFFSET = 1e-6  # the share of a field's offset that counts in its size, so that an offset of 1e8 hides no error
DIGITS = 1e-11  # the relative error that an unknown may have, however small its field's variation
STEP = 1e-4  # relative, of a finite difference
AGAINST = -0.6  # a control's relative change beside the state's, and a constraint's multiplier's beside the adjoint's
CURVATURE = 1e-2  # the share of Hz in the terms: in a close fit, Hz is far larger than J's own gradient
DRAWS = 3  # one random change of the unknowns may happen to leave a row as it is
MOST_ERROR = 2.0  # times its size: an unknown that is all error has no more
LINKS = 2  # an error passes from field to field through so many equations

Product = Callable[[np.ndarray], np.ndarray]  # from v to |K v|


class Fields:
    """Sums and extremes over each field's entries, on all ranks. ``of`` holds the field of each entry."""

    def __init__(self, system: System) -> None:
        self.comm = system.layout.comm
        self.of = system.layout.group.astype(np.intp)
        self.count = int(largest(self.of, self.comm)) + 1

    def sums(self, values: np.ndarray) -> np.ndarray:
        return self.comm.allreduce(np.bincount(self.of, values, self.count).astype(float))

    def maxima(self, values: np.ndarray) -> np.ndarray:
        maxima = np.full(self.count, -np.inf)
        np.maximum.at(maxima, self.of, values)
        self.comm.Allreduce(MPI.IN_PLACE, maxima, MPI.MAX)
        return maxima


class Scales(NamedTuple):
    """For each row: the size of its ``terms``, and the ``floor`` that the ``errors`` of the unknowns explain."""

    terms: np.ndarray
    floor: np.ndarray | float = 0.0
    errors: np.ndarray | float = 0.0

    def times(self, factor: float) -> Scales:
        """For errors that are larger by this factor."""
        return Scales(self.terms, factor * self.floor, factor * self.errors)


class Survey:
    """``sizes`` are the unknowns without their fields' offsets, and ``errors`` those that they may have.

    A ``loose`` solve is asked for an error relative to the whole of each field, so its offsets count in full.
    """

    def __init__(self, system: System, point: Point, loose: bool) -> None:
        self.system = system
        self.point = point
        self.layout = system.layout
        self.fields = Fields(system)
        self.primal = self.layout.role <= Role.CONTROL
        self.primal_fields = self.fields.sums(self.primal) > 0
        self._eliminated = system.eliminated(point.z) if isinstance(system, Condensed) else None
        self._random = np.random.default_rng(self.layout.comm.rank)

        z = point.z
        of = self.fields.of
        least = -self.fields.maxima(-z)
        most = self.fields.maxima(z)
        offsets = np.zeros(self.fields.count)
        if not loose:
            offsets = (1 - OFFSET) * np.clip(0, least, most) * self.primal_fields
        self.sizes = z - offsets[of]
        self.errors = ACCURACY * np.abs(self.sizes) + DIGITS * np.abs(z)
        # A multiple of a field would be lost on an operator that annihilates it, as div does a velocity.
        peaks = np.maximum(most - offsets, offsets - least)
        self._profile = self.sizes * (2 + self.sizes * ratio(1.0, peaks)[of]) / 2

    @cached_property
    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        return self.system.limits()

    @cached_property
    def typical(self) -> np.ndarray:
        """The mean size in each entry's field."""
        counts = self.fields.sums(np.ones(self.layout.size))
        return ratio(self.fields.sums(np.abs(self.sizes)), counts)[self.fields.of]

    def response(self, change: np.ndarray) -> np.ndarray:
        """|g(z + change) - g(z)|, within the bounds of the controls."""
        z = self.point.z + change
        if self.system.traits.bounded:
            z = np.where(self.layout.role == Role.CONTROL, np.clip(z, *self.limits), z)
        return _magnitude(self.system.evaluate(z).gradient - self.point.gradient)

    def terms(self, jacobian: Linearisation | None) -> Scales:
        """By one product with the Jacobian, if that is at hand, or else by one evaluation of the gradient.

        The controls go against the state, or their terms would cancel.
        """
        steps = STEP * np.array([1, AGAINST, 1 / CURVATURE, AGAINST / CURVATURE])  # by role
        step = steps[self.layout.role] * self._profile
        change = self.response(step) if jacobian is None else _magnitude(jacobian.apply(step))
        if not self.system.traits.optimising:
            return Scales(change / STEP)
        factors = np.array([CURVATURE, CURVATURE, 1, 1]) / STEP
        terms = change * factors[self.layout.role]
        return Scales(terms if self._eliminated is None else terms + self._eliminated.terms)

    def shaken(self, scales: Scales) -> Scales:
        """With a floor, by one more evaluation. An iterative solver leaves rough errors, which K amplifies."""
        return Scales(scales.terms, self.response(self._rough(self.errors)), self.errors)

    def thorough(self, scales: Scales, jacobian: Linearisation) -> Scales:
        """With all that errors explain, by some tens of products with the Jacobian at the point."""

        def times(change: np.ndarray) -> np.ndarray:
            return _magnitude(jacobian.apply(change))

        terms = scales.terms
        errors = self.errors
        floor = self._bound(times, errors)
        if self.system.traits.optimising:
            by_role = {role: times(self.sizes * (self.layout.role == role)) for role in Role}
            forces = by_role[Role.ADJOINT] + by_role[Role.CONSTRAINT]
            curvature = by_role[Role.STATE] + by_role[Role.CONTROL]
            terms = np.maximum(terms, np.where(self.primal, forces, curvature))
            floor = np.maximum(floor, self._near_zero(times, terms))
        gains = self._gains(times)
        for _ in range(LINKS):
            errors = np.maximum(errors, ratio(floor[self.layout.partner], gains))
            floor = np.maximum(floor, self._bound(times, errors))
        if self.system.traits.optimising:
            floor += self._from_the_adjoint(times, by_role[Role.ADJOINT])
        return Scales(terms, floor, errors)

    def _rough(self, values: np.ndarray) -> np.ndarray:
        return values * self._random.uniform(-2, 2, len(values))

    def _bound(self, times: Product, values: np.ndarray) -> np.ndarray:
        """About |K| |values|. Random signs suit a short row, and equal ones an integral."""
        bound = times(np.abs(values))
        for _ in range(DRAWS):
            bound = np.maximum(bound, times(self._rough(values)))
        return bound

    def _gains(self, times: Product) -> np.ndarray:
        """How strongly each state, and each adjoint, acts on its own equation.

        A pressure with a tiny term of its own acts through the velocity, so the way through larger fields counts too.
        """
        layout = self.layout
        gains = np.zeros(layout.size)
        states = layout.role == Role.STATE
        if self.system.traits.optimising:
            states &= layout.role[layout.partner] == Role.ADJOINT
        counts = self.fields.sums(states)
        for field in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            own = states & (self.fields.of == field)
            effects = self._bound(times, own.astype(float))[layout.partner]
            direct = effects[own]
            if largest(gains, layout.comm) > 0:
                direct += (direct > 0) * self._bound(times, ratio(effects, gains))[layout.partner[own]]
            gains[own] = direct
        return np.maximum(gains, gains[layout.partner])

    def _near_zero(self, times: Product, terms: np.ndarray) -> np.ndarray:
        """An unknown whose optimum is zero has no relative accuracy. Its error δ counts by its share Hδ² in J."""
        comm = self.layout.comm
        sizes = np.abs(self.sizes) * self.primal
        curvature = self._bound(times, sizes) * self.primal
        energy = sizes * curvature
        hidden = 0.0 if self._eliminated is None else self._eliminated.energy
        mean = (total(energy + sizes * terms, comm) + hidden) / max(total(self.primal, comm), 1)
        return curvature * np.minimum(ACCURACY * np.sqrt(ratio(mean, energy)), MOST_ERROR)

    def _from_the_adjoint(self, times: Product, force: np.ndarray) -> np.ndarray:
        """In the controls' rows. The adjoint is as uncertain as its right-hand side, which is all error in a fit."""
        role = self.layout.role
        comm = self.layout.comm
        sizes = self.typical * (role == Role.STATE)
        errors = np.copysign(self.errors, self.sizes)
        noise = sum(times(errors * (role == each)) for each in Role) + ACCURACY * _magnitude(self.point.gradient)
        uncertainty = ratio(total(sizes * noise, comm), total(sizes * force, comm))
        reach = np.maximum(force, times(np.abs(self.sizes) * (role == Role.ADJOINT)))
        return uncertainty * reach * (role == Role.CONTROL)


def ratio(a: np.ndarray | float, b: np.ndarray | float) -> np.ndarray:
    """a/b, or zero where b is not positive."""
    return np.divide(a, b, out=np.zeros(np.broadcast(a, b).shape), where=np.greater(b, 0))


def _magnitude(values: np.ndarray) -> np.ndarray:
    """What is not finite gives no scale."""
    return np.where(np.isfinite(values), np.abs(values), 0)
