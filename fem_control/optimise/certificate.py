"""Whether an iterate in the full space is a solution in each field and each equation, whatever their units."""

from __future__ import annotations

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.optimise.metric import EPSILON, Iterate
from fem_control.optimise.programme import NonlinearProgramme

SLACK = 100.0  # times the tolerance: the error is estimated for all fields together, and one may have more
ROUNDED = 1e-12  # of its terms: no equation is asked for a smaller residual
VANISHED = 1e-4  # of a field's first size: its scale if it tends to zero
NOISY = 1e3  # times one sample of the effect of rounding errors
SETTLED = 1e-3  # relative: a step that rounding errors alone cause is no longer, or else the iterate means nothing


class Certificate:
    def __init__(self, nlp: NonlinearProgramme) -> None:
        self.nlp = nlp
        self.metric = nlp.metric
        self._first = self.metric.field_sizes(nlp.start.z)
        self._primal = (self.metric.roles >= 0) & (self.metric.roles <= Role.CONTROL)

    def note(self, point: Iterate) -> None:
        """The first sizes only: an iterate that has run away must not set the scale."""
        self._first = np.where(self._first > 0, self._first, self.metric.field_sizes(point.z))

    def holds(self, point: Iterate, error: np.ndarray | None, rounded: bool = False) -> bool:
        """``error`` is an estimate of the iterate's, or if it is ``rounded``, the last step."""
        nlp = self.nlp
        metric = self.metric
        tolerance = SLACK * nlp.rtol
        least = VANISHED * self._first
        typical = np.maximum(np.abs(point.z), (least / np.sqrt(metric.volumes))[nlp.layout.group])
        rounding = metric.rounding_errors(nlp.level.jacobian, typical)

        # Each equation's residual beside its own terms.
        residuals = metric.field_sizes(metric.projected(point.z, point.gradient) / metric.weights)
        terms = metric.field_sizes(rounding / metric.weights) / EPSILON
        if (residuals > max(tolerance, ROUNDED) * terms)[terms > 0].any():
            return False
        if error is None:
            return True

        # Each field's error beside its own size.
        sizes = np.maximum(metric.field_sizes(point.z), least)
        allowed = (SETTLED if rounded else tolerance) * sizes
        excess = (metric.field_sizes(error) - allowed) * self._primal
        if (excess <= 0).all():
            return True

        # One field may be zero but for the others' rounding errors, but not one that has run away, nor the state.
        noise = nlp.level.precondition(rounding)
        if noise is None or not (excess <= NOISY * metric.field_sizes(noise)).all():
            return False
        if not (sizes <= NOISY * self._first)[excess > 0].all():
            return False
        state = max(metric.sizes(point.z)[0], metric.floor[0])
        return bool(metric.sizes(error)[0] <= SETTLED * state)
