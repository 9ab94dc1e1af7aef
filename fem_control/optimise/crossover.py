"""From the end of the central path to a point whose active bounds and sparse zeros hold exactly."""

from __future__ import annotations

import math

import numpy as np

from fem_control.optimise.corrections import Corrections
from fem_control.optimise.metric import Iterate
from fem_control.optimise.path_search import PathSearch
from fem_control.optimise.quadratic_model import Direction, QuadraticModel
from fem_control.optimise.terms import TO_BOUNDARY

# Of its slack: what a step without the barrier leaves a control that belongs on its bound. It leaves half to one
# that is only just active, nothing to one that is firmly so, and all to the others.
ACTIVE = 0.6
FIRM = 1e-2
GAPS = 100.0  # times the duality gap: a point that is worse by more has the wrong active set


def cross_over(search: PathSearch, model: QuadraticModel, direction: Direction, noise: float) -> Iterate | None:
    """Which slacks the ``direction`` for μ = 0 takes away shows the active bounds, whatever their sizes are.

    ``noise`` is the merit function's rounding error. ``None`` if every such point is worse than the model's own.
    """
    nlp = model.nlp
    barrier = model.barrier
    point = model.point
    corrections = Corrections(model)

    def merit(trial: Iterate) -> float:
        """For μ = 0."""
        value = search.objective(trial) + barrier.price(barrier.variables(trial))
        return value if math.isfinite(value + trial.residual) else math.inf

    allowed = merit(point) + GAPS * barrier.mu * barrier.weight + noise
    stepped = nlp.end(point, direction.p, TO_BOUNDARY)
    # Where J is nearly flat the step may go astray. Then only the controls that are plainly active move.
    for z, least, most in ((stepped, -math.inf, ACTIVE), (point.z, -FIRM, FIRM)):
        exact = barrier.snapped(model.v, direction.dv, least, most)
        free = np.isnan(exact)
        end = search.solved(corrections, nlp.evaluate(np.where(free, z, exact)))
        if end and merit(end) > allowed and model.space.constraints:
            p = corrections.by_controls(free, barrier.variables(end) - model.v)
            end = search.solved(corrections, nlp.advance(end, p))
        if end and merit(end) <= allowed:
            barrier.release(model.v, direction.dv)
            return end
    return None
