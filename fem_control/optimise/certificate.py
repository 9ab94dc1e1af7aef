"""Whether an iterate in the full space is a solution in each field and each equation, whatever their units."""

from __future__ import annotations

import numpy as np

from fem_control.kkt.protocols import Role
from fem_control.optimise.metric import Iterate
from fem_control.optimise.steps import Workbench

SLACK = 100.0  # times the tolerance: the error is estimated for all fields together, and one may have more
VANISHED = 1e-4  # of a field's largest size so far: its scale if it tends to zero
NOISY = 1e3  # times one sample of the effect of rounding errors
SETTLED = 1e-3  # relative: a step that rounding errors alone cause is no longer, or else the iterate means nothing


class Certificate:
    def __init__(self, bench: Workbench) -> None:
        self.bench, self.metric = bench, bench.metric
        self._peak = self.metric.field_sizes(bench.start.z)
        self._primal = (self.metric.roles >= 0) & (self.metric.roles <= Role.CONTROL)

    def note(self, point: Iterate) -> None:
        """The first sizes only: an iterate that has run away must not set the scale."""
        self._peak = np.where(self._peak > 0, self._peak, self.metric.field_sizes(point.z))

    def holds(self, point: Iterate, error: np.ndarray | None, rounded: bool = False) -> bool:
        """``error`` is an estimate of the iterate's, or if it is ``rounded``, the last step."""
        bench, metric, tolerance = self.bench, self.metric, SLACK * self.bench.rtol
        sizes = np.maximum(metric.field_sizes(point.z), VANISHED * self._peak)
        typical = np.maximum(np.abs(point.z), (VANISHED * self._peak / np.sqrt(metric.volumes))[bench.layout.group])
        rounding = metric.rounding_errors(bench.stage.jacobian, typical)
        residual = np.where(metric.binding(point.z, point.gradient), 0, point.gradient)
        # Each equation's residual beside its own terms.
        terms = metric.field_sizes(rounding / metric.weights) / np.finfo(float).eps
        if (metric.field_sizes(residual / metric.weights) > max(tolerance, 1e-12) * terms)[terms > 0].any():
            return False
        if error is None:
            return True
        excess = (metric.field_sizes(error) - (SETTLED if rounded else tolerance) * sizes) * self._primal
        if (excess <= 0).all():
            return True
        # One field may be zero but for the others' rounding errors, but not one that has run away, nor the state.
        noise = bench.stage.precondition(rounding)
        within = noise is not None and bool((excess <= NOISY * metric.field_sizes(noise)).all())
        modest = bool((sizes <= NOISY * self._peak)[excess > 0].all())
        return within and modest and metric.sizes(error)[0] <= SETTLED * max(metric.sizes(point.z)[0], metric.floor[0])
