"""Proofs of a minimum that are cheaper than the reduced Hessian's lowest eigenvalue."""

from __future__ import annotations

import numpy as np

from fem_control.kkt.protocols import Layout, Role
from fem_control.linalg.factorisation import is_definite
from fem_control.linalg.parallel import anywhere, total
from fem_control.optimise.metric import Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.reduced.curvature import has_the_inertia_of_a_minimum, is_like_a_mass_matrix, is_semidefinite
from fem_control.reduced.inner_product import SEMINORM, stepwise_mass

FEW = 0.1  # controls for each state: their factorisation then costs less than the iterations of a probe
NEARBY = 0.5  # of the iterate: a guess from a coarser level that was no further off is the same stationary point


def is_convex(nlp: NonlinearProgramme) -> bool:
    """Whether the last Hessian W by the state and the control is positive semidefinite, and so ZᵀWZ too."""
    return not anywhere(not _own_terms_are_convex(nlp), nlp.comm)


def is_strictly_convex(nlp: NonlinearProgramme) -> bool:
    """Whether a quadratic programme plainly has one minimum: W is semidefinite, with a definite block of the controls
    that no term joins to the state.
    """
    jacobian = nlp.level.jacobian
    if not nlp.traits.linear or not (stepwise_mass(jacobian, nlp.prefix) or _has_a_definite_prior(nlp)):
        return False
    role = nlp.layout.role
    change = np.random.default_rng(nlp.comm.rank).uniform(1, 2, len(role)) * (role == Role.CONTROL)
    return not anywhere(jacobian.apply(change)[role == Role.STATE].any(), nlp.comm) and is_convex(nlp)


def has_few_controls(layout: Layout) -> bool:
    """Whether they are few beside the states, as those on a wall or static ones are."""
    return total(layout.role == Role.CONTROL, layout.comm) < FEW * total(layout.role == Role.STATE, layout.comm)


def _has_a_definite_prior(nlp: NonlinearProgramme) -> bool:
    """Whether the controls are few, and their regularisation is no seminorm."""
    space = nlp.space
    if nlp.traits.dimension > 2 or not has_few_controls(nlp.layout):
        return False
    R = nlp.level.jacobian.regularisation(space.u)
    diagonal = R.getDiagonal()
    if anywhere(not (diagonal.array_r > 0).all(), nlp.comm):
        return False
    diagonal.scale(1 - SEMINORM)
    R.setDiagonal(diagonal)
    return is_definite(R, nlp.traits.lu(), nlp.prefix + "convexity_")


def _own_terms_are_convex(nlp: NonlinearProgramme) -> bool:
    """Each member of an ensemble has terms of its own."""
    traits = nlp.traits
    may_factor = traits.linear and (traits.dimension < 3 or nlp.level.is_direct)
    for W in nlp.level.jacobian.hessians():
        if W is None:
            return False
        convex = is_like_a_mass_matrix(W) or (may_factor and is_semidefinite(W, traits, nlp.prefix))
        W.destroy()
        if not convex:
            return False
    return True


def is_vouched_for(nlp: NonlinearProgramme, point: Iterate) -> bool:
    """Whether a coarser level has found clearly positive curvature at the same point."""
    if nlp.settings.saddle == "leave":
        return False
    if nlp.level.coarser_is_clear and nlp.metric.relative(point.z - nlp.start.z, point.z) <= NEARBY:
        return True
    coarse = nlp.level.algebraic_level()
    return coarse is not None and has_the_inertia_of_a_minimum(coarse, nlp.prefix)
