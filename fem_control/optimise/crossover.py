"""From the end of the central path to a point whose active bounds and sparse zeros hold exactly."""

from __future__ import annotations

import math
from functools import partial

import numpy as np

from fem_control.linalg.parallel import anywhere
from fem_control.optimise.barrier import AMPLE
from fem_control.optimise.corrections import Corrections
from fem_control.optimise.metric import TINY, Iterate
from fem_control.optimise.path_search import PathSearch
from fem_control.optimise.quadratic_model import Direction, QuadraticModel
from fem_control.optimise.terms import TO_BOUNDARY

# Of its slack: what a step without the barrier leaves a control that belongs on its bound. It leaves half to one
# that is only just active, nothing to one that is firmly so, and all to the others.
ACTIVE = 0.6
FIRM = 1e-2
GAPS = 100.0  # times the duality gap: a point that is worse by more has the wrong active set
ROUNDS = 3  # solves, each of which mends what the last one got wrong of the active set
GIVE = 0.1  # of the tolerance, beside how far the controls can move a state: by so much it may pass its bound
FAR = 1e-3  # of the same reach: further from its bound, the last force of the barrier is far below the tolerance


def cross_over(search: PathSearch, model: QuadraticModel, direction: Direction, noise: float) -> Iterate | None:
    """Which slacks the ``direction`` for μ = 0 takes away shows the active bounds, whatever their sizes are.

    ``noise`` is the merit function's rounding error. ``None`` if every such point is worse than the model's own.
    """
    nlp = model.nlp
    barrier = model.barrier
    point = model.point
    corrections = Corrections(model)
    merit = partial(_merit, search)
    allowed = _allowed(search, point, noise)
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


def cross_over_and_solve(
    search: PathSearch, model: QuadraticModel, direction: Direction, noise: float
) -> Iterate | None:
    """The same where all the terms are bounds, but the other unknowns and multipliers make up for the change.

    A control that is hardly active moves by √μ. With little regularisation, that spoils the gradient beside it.
    """
    nlp = model.nlp
    barrier = model.barrier
    point = model.point
    bounds, penalties = barrier.parts
    exact = barrier.snapped(model.v, direction.dv, -math.inf, ACTIVE)
    released = barrier.inactive(model.v, direction.dv)
    far = -penalties.x(model.v) > FAR * model.scales.reach[penalties.at]
    for _ in range(ROUNDS):
        solved = _with_the_rest_solved(model, exact, released)
        if solved is None:
            return None
        z, duals, forces = solved
        inside = nlp.metric.clip(z)
        negative = (duals[np.isnan(exact[bounds.at])] < 0).any() or (forces < 0).any()
        spoilt = anywhere(negative or (penalties.x(z)[released] > 0).any(), nlp.comm)
        if spoilt and anywhere((released & ~far).any(), nlp.comm):  # the small forces of those near a bound count
            released = released & far
        elif anywhere((inside != z).any(), nlp.comm):
            exact = np.where(inside != z, inside, exact)
        else:
            break
    end = search.solved(Corrections(model), nlp.evaluate(inside))
    allowed = _allowed(search, point, noise) + nlp.rtol * model.scales.objective * barrier.on_states
    if end is None or not _merit(search, end) <= allowed:
        return None
    penalties.f = np.maximum(forces, 0)
    return end


def _with_the_rest_solved(
    model: QuadraticModel, exact: np.ndarray, released: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
    """The unknowns, and the dual variables of the controls' bounds and of the state's, after Newton's step.

    :arg exact: the values of the controls that are held, and NaN elsewhere.
    :arg released: the state bounds that are left out.
    """
    barrier = model.barrier
    bounds, penalties = barrier.parts
    point = model.point
    snapped = ~np.isnan(exact)
    held = barrier.held | snapped
    first = np.where(snapped, exact - point.z, 0)
    forces = penalties.f * ~released
    of_bounds = bounds.stiffness(bounds.x(model.v))
    # A state may give by less than the tolerance, or the tiny changes in the controls would overturn its multipliers.
    slack = -penalties.x(model.v)
    give = GIVE * model.nlp.rtol * model.scales.reach[penalties.at]
    of_penalties = forces / np.maximum(np.abs(slack), np.maximum(give, TINY))
    # Under an offset, the slack that only rounding errors have kept open is above the tolerance. It must close too.
    forces = forces - of_penalties * np.where(slack <= AMPLE * penalties.least, np.maximum(slack - give, 0), 0)
    left = point.gradient + barrier.summed([bounds.sign * bounds.f, penalties.sign * forces])
    rhs = -left - model.nlp.level.jacobian.apply(first)
    p = model.solvers.kkt.solve(held, barrier.summed([of_bounds, of_penalties]), rhs, model.rtol)
    if p is None:
        return None
    z = np.where(snapped, exact, point.z + p * ~held)
    return z, bounds.f + of_bounds * bounds.dx(p), forces + of_penalties * penalties.dx(p)


def _merit(search: PathSearch, point: Iterate) -> float:
    """For μ = 0."""
    barrier = search.barrier
    value = search.objective(point) + barrier.price(barrier.variables(point))
    return value if math.isfinite(value + point.residual) else math.inf


def _allowed(search: PathSearch, point: Iterate, noise: float) -> float:
    return _merit(search, point) + GAPS * search.barrier.mu * search.barrier.weight + noise
