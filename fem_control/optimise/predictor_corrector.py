"""The steps of a primal-dual interior-point method, with Mehrotra's corrector and Gondzio's.

Each bound has a slack s = sign × (z - bound) and a dual variable f. One matrix serves all the targets t for s f:

    (K + f/s) p = -∇L + sign (t - f r)/s,    Δs = sign p + r,    Δf = t/s - f - f Δs/s,

where r is what s has yet to make up, as a state may start beyond its bound. The predictor's target is zero.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from fem_control.linalg.parallel import largest, total

Solve = Callable[[np.ndarray], np.ndarray]

TO_BOUNDARY = 0.95  # the part of its way to zero that a slack or a dual variable may go, where the predictor is poor
TO_BOUNDARY_AT_MOST = 0.995  # the same where it would leave next to no gap
CENTRING = 0.2  # of μ: the highest target
WEIGHTS = (1.0, 0.8, 0.6, 0.4, 0.2)  # of a corrector
SHORT = 0.6  # step length: a shorter step may overshoot
OVERSHOOT = 0.25  # the length that this adds

# Gondzio's correctors.
LONG = 0.85  # step length: a longer step needs none
FURTHER = 0.3  # the step length that each tries to add
BELOW = 3.0  # the factor by which a product s f may be below its target
ABOVE = 10.0  # and above it


@dataclass(frozen=True)
class Limits:
    """sign × (z[at] - bound) ≥ 0. On the central path s f = μ × ``weight``, unless s would then be below ``least``."""

    at: np.ndarray
    sign: np.ndarray
    bound: np.ndarray
    weight: np.ndarray
    least: np.ndarray

    def distance(self, z: np.ndarray) -> np.ndarray:
        return self.sign * (z[self.at] - self.bound)


class Change(NamedTuple):
    """A step ``p`` in the unknowns, and the relative changes in the slacks and in the dual variables."""

    p: np.ndarray
    slack: np.ndarray
    dual: np.ndarray

    def plus(self, weight: float, other: Change) -> Change:
        return Change(*(mine + weight * theirs for mine, theirs in zip(self, other, strict=True)))

    def growth(self, length: float) -> np.ndarray:
        """The factor on each product s f."""
        return (1 + length * self.slack) * (1 + length * self.dual)


class Move(NamedTuple):
    """A direction, and the step lengths of the slacks and of the dual variables."""

    change: Change
    primal: float
    dual: float


class PredictorCorrector:
    """For so many unknowns as ``size``, with at most so many of Gondzio's ``correctors`` in a step.

    :ivar may_overshoot: whether a short step goes further, with each slack and dual variable stopped short of zero by
        itself. That saves steps, but leaves residuals, so it is only for a guess at the active set.
    """

    def __init__(
        self, limits: Limits, slack: np.ndarray, dual: np.ndarray, size: int, correctors: int, comm: MPI.Comm
    ) -> None:
        self.limits = limits
        self.slack = slack
        self.dual = dual
        self.size = size
        self.correctors = correctors
        self.comm = comm
        self.may_overshoot = False
        self._volume = total(limits.weight, comm)

    @property
    def mu(self) -> float:
        return self._mean(self.slack * self.dual)

    def _mean(self, products: np.ndarray) -> float:
        """Without what only keeps a slack above its rounding errors."""
        return total(np.maximum(products - self.dual * self.limits.least, 0), self.comm) / self._volume

    def stiffness(self) -> np.ndarray:
        """The diagonal f/s, among all the unknowns."""
        return self._summed(self.dual / self.slack)

    def forces(self) -> np.ndarray:
        """What ∇L is at a solution."""
        return self._summed(self.limits.sign * self.dual)

    def _summed(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.limits.at, values, self.size).astype(float)

    def step(self, z: np.ndarray, gradient: np.ndarray, solve: Solve, again: Solve, last: float = 0.0) -> Move:
        """The slacks and the dual variables take it here.

        :arg solve: with the matrix that has the ``stiffness``, for the predictor.
        :arg again: with the same matrix, for a corrector.
        :arg last: the least μ that it aims at.
        """
        limits = self.limits
        products = self.slack * self.dual

        def change(p: np.ndarray, remainder: np.ndarray | float, wanted: np.ndarray) -> Change:
            """The products are ``wanted`` to change by so much."""
            slack = (limits.sign * p[limits.at] + remainder) / self.slack
            return Change(p, slack, wanted / products - slack)

        def corrector(wanted: np.ndarray) -> Change:
            return change(again(self._summed(limits.sign * wanted / self.slack)), 0.0, wanted)

        remainder = limits.distance(z) - self.slack
        rhs = -gradient - self._summed(limits.sign * remainder * self.dual / self.slack)
        found = change(solve(rhs), remainder, -products)

        mu = self.mu
        left = self._mean(products * found.growth(self._longest(found))) / mu if mu else 0.0
        target = max(min(left**3, CENTRING) * mu, last)
        targets = np.maximum(target * limits.weight, self.dual * limits.least)
        length, found = self._best(found, corrector(targets - products * found.slack * found.dual))

        for _ in range(self.correctors):
            if length > LONG:
                break
            foreseen = products * found.growth(min(length + FURTHER, 1))
            missing = np.clip(foreseen, targets / BELOW, ABOVE * targets) - foreseen
            longer, better = self._best(found, corrector(np.maximum(missing, -ABOVE * targets)))
            if not longer > length:
                break
            length, found = longer, better

        share = min(max(TO_BOUNDARY, 1 - left / 2), TO_BOUNDARY_AT_MOST)
        move = Move(found, self._within(found.slack, share), self._within(found.dual, share))
        if self.may_overshoot and min(move.primal, move.dual) < SHORT:
            length = min(move.primal, move.dual) + OVERSHOOT
            move = Move(found, length, length)
        self.slack = self.slack * np.maximum(1 + move.primal * found.slack, 1 - share)
        self.dual = self.dual * np.maximum(1 + move.dual * found.dual, 1 - share)
        return move

    def _within(self, relative: np.ndarray, share: float) -> float:
        """The longest step, up to one, that takes no more than this share from any variable."""
        return share / largest(-relative, self.comm, share)

    def _longest(self, change: Change) -> float:
        return self._within(np.minimum(change.slack, change.dual), TO_BOUNDARY)

    def _best(self, change: Change, corrector: Change) -> tuple[float, Change]:
        """By Colombo and Gondzio, a corrector gets the weight that allows the longest step."""
        lengths = [self._longest(change.plus(weight, corrector)) for weight in WEIGHTS]
        best = int(np.argmax(lengths))
        return lengths[best], change.plus(WEIGHTS[best], corrector)
