"""The damped Newton method for F(y) = 0, which keeps old factors for as long as they converge fast.

A step is judged by the correction that would follow it with the same factors. That test does not depend on the scale of
any equation (Deuflhard, "Newton Methods for Nonlinear Problems", section 3.3).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fem_control.linalg.backtracking import Accepted, backtrack, by_factor

Map = Callable[[np.ndarray], np.ndarray]

DESCENT = 0.25  # a step of length α with new factors must leave at most 1 - α × this of the correction


@dataclass(frozen=True)
class Limits:
    """A correction's size is the norm of its fields' sizes, each relative to that field's scale.

    :arg factorisations: the most that a solve may take.
    :arg rtol: the size of a correction after which the solve ends.
    :arg chord: old factors serve while each correction is at most this much of the last.
    :arg shortest: the least step length.
    :arg stalled: the size of a correction that may be rounding errors, if new factors do not shrink it.
    :arg nearly: the size of a correction that is not worth new factors, if the old ones do not shrink it.
    :arg trust: the number of full steps that may fail the test. If they lead nowhere, the solve starts again without.
    """

    factorisations: int
    rtol: float
    chord: float
    shortest: float
    stalled: float
    nearly: float = 0.0
    trust: int = 0


class Root(NamedTuple):
    """A solution, and the solver with the last factors."""

    y: np.ndarray
    inverse: Map


class Trial(NamedTuple):
    """``correction`` would follow, and ``contraction`` is its size over that of the one before."""

    y: np.ndarray
    residual: np.ndarray
    correction: np.ndarray
    contraction: float


@dataclass
class Newton:
    """Each array is this rank's part of a vector. None is changed in place.

    :arg residual: from y to F(y).
    :arg factor: from y to a solver for F'(y), or to ``None`` if that is singular.
    :arg sizes: from a vector to the norm of each field, over all ranks.
    :arg scales: from the larger of each field's sizes before and after a step, to the size that errors are relative to.
    :arg limits: the tolerances.
    :arg noise: from y, F(y) and a solver, to a correction that rounding errors alone may cause. It is asked for only
        where the solve would otherwise fail.
    """

    residual: Map
    factor: Callable[[np.ndarray], Map | None]
    sizes: Map
    scales: Map
    limits: Limits
    noise: Callable[[np.ndarray, np.ndarray, Map], np.ndarray] | None = None
    _trusted: int = 0  # the steps that have failed the test, and were taken all the same

    def solve(self, y: np.ndarray, residual: np.ndarray, inverse: Map | None = None) -> Root | None:
        """From a guess and its ``residual``, and with old factors if there are any. ``None`` if it fails."""
        self._trusted = 0
        root = self._iterate(y, residual, inverse, trusting=self.limits.trust > 0)
        if root is None and self._trusted:
            return self._iterate(y, residual, None, trusting=False)
        return root

    def _iterate(self, y: np.ndarray, residual: np.ndarray, inverse: Map | None, trusting: bool) -> Root | None:
        limits = self.limits
        factorisations = 0
        correction = None if inverse is None else -inverse(residual)
        while True:
            fresh = correction is None
            if inverse is None or correction is None:
                factorisations += 1
                if factorisations > limits.factorisations:
                    return None
                inverse = self.factor(y)
                if inverse is None:
                    return None
                correction = -inverse(residual)

            scales = self.scales(np.maximum(self.sizes(y), self.sizes(y + correction)))
            size = _norm(self.sizes(correction), scales)
            if size <= limits.rtol:
                return Root(y + correction, inverse)

            step = self._search(y, correction, inverse, scales, size, fresh, trusting)
            if step is None and fresh:
                stalled = self._has_stalled(y, residual, correction, inverse, scales)
                return Root(y, inverse) if stalled else None
            if step is None and size <= limits.nearly:
                return Root(y, inverse)
            if trusting and self._trusted > limits.trust:
                return None

            correction = None
            if step is not None:
                y = step.trial.y
                residual = step.trial.residual
                if step.length == 1 and step.trial.contraction <= limits.chord:
                    correction = step.trial.correction

    def _search(
        self, y: np.ndarray, p: np.ndarray, inverse: Map, scales: np.ndarray, size: float, fresh: bool, trusting: bool
    ) -> Accepted[Trial] | None:
        """Along the correction ``p``. With old factors, or near rounding errors, only the full step is tried."""
        if not math.isfinite(size):
            return None
        damped = fresh and size > self.limits.stalled

        def trial_at(length: float) -> Trial:
            end = y + length * p
            residual = self.residual(end)
            following = -inverse(residual)
            contraction = _norm(self.sizes(following), scales) / size
            return Trial(end, residual, following, contraction)

        def accepts(length: float, trial: Trial) -> bool:
            allowed = 1 - DESCENT * length if fresh else 2 * self.limits.chord
            if trial.contraction <= allowed:
                return True
            on_trust = damped and trusting and math.isfinite(trial.contraction)
            self._trusted += on_trust
            return on_trust

        shortest = self.limits.shortest if damped else 1.0
        return backtrack(trial_at, accepts, by_factor(0.5), shortest)

    def _has_stalled(
        self, y: np.ndarray, residual: np.ndarray, p: np.ndarray, inverse: Map, scales: np.ndarray
    ) -> bool:
        """Whether rounding errors explain a correction that cannot be shrunk."""
        sizes = self.sizes(p)
        if _norm(sizes, scales) <= self.limits.stalled:
            return True
        if self.noise is None:
            return False
        noise = self.sizes(self.noise(y, residual, inverse))
        return _norm(np.maximum(sizes - noise, 0), scales) <= self.limits.stalled


def _norm(sizes: np.ndarray, scales: np.ndarray) -> float:
    with np.errstate(over="ignore", invalid="ignore"):
        relative = sizes / np.maximum(scales, np.finfo(float).tiny)
        return float(np.linalg.norm(relative))
