"""The direction of a step along the feasible path: Newton's, for a Hessian that has been made positive definite."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fem_control.optimise.barrier import Barrier
from fem_control.optimise.metric import Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.quadratic_model import Direction, QuadraticModel, Solvers
from fem_control.optimise.scales import Scales
from fem_control.optimise.steps import Reason, Stop
from fem_control.optimise.strain import StrainRegion
from fem_control.reduced.conjugate import SEMINORM, Outcome
from fem_control.reduced.curvature import UNLIKELY

PATIENCE = 150  # iterations of CG: about the cost of factoring the KKT matrix
GLANCE = 20  # iterations of CG that only look for negative curvature
LAST_GLANCE = 40  # the same at a stationary point
ROUGH = 1e-3  # the relative error of a step that only shows which bounds are active

# Shifts, as multiples of the metric, in which the problem's own curvature is about one.
LEAST_SHIFT = 1e-10
MOST_SHIFT = 1e20
FIRST_SHIFT = 1e-4  # where nothing tells how much is needed
SEMIDEFINITE = 1e-12  # it only keeps a flat direction from being singular
MARGIN = 2.0  # times what the negative curvature calls for
FADE = 3.0  # the first shift of a step is at least the last one's over this
STEEPER = 10.0  # the growth of a shift that nothing tells the size of
FAR = 100.0  # units: the longest that a shifted step should be


class Probe(NamedTuple):
    """About the least ``curvature`` in the metric, and its direction. It is ``flat`` if that is as good as none."""

    curvature: float
    direction: Direction
    flat: bool


class Directions:
    """CG in the reduced space tells whether the Hessian is definite. It also finds the step, if it may and is quick.
    Otherwise the level's own linear solver finds it from the KKT matrix.

    With many constraints each iteration of CG costs a solve with that matrix. So the matrix comes first, and CG only
    if the step meets negative curvature.

    ``model`` is the one that the last direction came from.
    """

    model: QuadraticModel

    def __init__(self, nlp: NonlinearProgramme, barrier: Barrier) -> None:
        self.nlp = nlp
        self.barrier = barrier
        self._solvers = Solvers(nlp)
        self._by_cg = nlp.settings.steps != "kkt" and nlp.traits.exact
        self._cg_alone = nlp.settings.steps == "cg"
        self._last_shift = 0.0  # the last that negative curvature called for
        self._indefinite = False  # whether the last Hessian was
        self._convex = False  # it is known that every Hessian will be definite
        self.least_shift = 0.0  # CG adds it, and no step counts as shifted for that
        self.aim = 1.0  # a tolerance that CG goes on to, if it is to find the step

    @property
    def _semidefinite(self) -> float:
        return max(SEMIDEFINITE, self.least_shift)

    def prefer_the_matrix(self) -> None:
        self._by_cg = self._cg_alone

    def _model(self, point: Iterate, scales: Scales, gauss_newton: bool = False) -> QuadraticModel:
        self.model = QuadraticModel(self.nlp, self.barrier, scales, self._solvers, point, gauss_newton)
        return self.model

    def find(
        self, point: Iterate, scales: Scales, shift: float, rtol: float, gauss_newton: bool, stand_in: bool
    ) -> Direction:
        """
        :arg shift: the least that is added to the Hessian.
        :arg rtol: the tolerance of CG.
        :arg gauss_newton: whether to take Gauss-Newton's Hessian.
        :arg stand_in: whether to take it if Newton's is not definite.
        """
        model = self._model(point, scales, gauss_newton)
        if model.unstable:
            return self._descending(shift)
        if not (model.has_normals or self._indefinite):
            found = model.from_the_matrix(_kind(gauss_newton, shift), shift)
            if found and self._descends(found):
                return found
            self._convex = False

        outcome = None
        iterations = 0
        region = StrainRegion(model)
        self._indefinite = False
        while self.nlp.traits.exact and (self._by_cg or not self._convex):
            limit = PATIENCE if self._by_cg or self._last_shift else GLANCE
            aim = self.aim if self._by_cg and not shift else 1.0
            outcome = model.cg(model.descent, shift + self.least_shift, rtol, limit, aim)
            iterations += outcome.iterations
            if outcome.curvature is None and model.space.motions:
                steeper = region.shift_after(outcome, shift)
                if steeper is None:
                    outcome, shift = region.best
                    break
                shift = steeper
            elif outcome.curvature is None:
                # With next to no curvature, only the shift sets the step's length.
                excess = model.in_units(outcome.control) / FAR
                if not (0 < shift < FIRST_SHIFT and excess > MARGIN):
                    break
                shift = min(shift * excess, 1.0)
            elif stand_in and not gauss_newton:
                return self.find(point, scales, shift, rtol, gauss_newton=True, stand_in=False)
            else:
                shift = self._raised(shift, outcome.curvature)
        self._convex = self.nlp.traits.linear and not self._last_shift

        kind = _kind(gauss_newton, shift)
        if outcome and self._by_cg and (outcome.converged or self._cg_alone):
            self.nlp.count(iterations)
            return model.lifted(outcome, kind, shift)
        self._by_cg = self._by_cg and bool(self._last_shift)  # else it would be as slow next time
        found = model.from_the_matrix(kind, shift)
        if found and self._descends(found):
            return found
        if found and outcome is None:  # the barrier has hidden the negative curvature so far
            self._convex = False
            return self.find(point, scales, shift, rtol, gauss_newton, stand_in)
        outcome = self._by_cg_after_all(outcome, shift, rtol, solved=found is not None)
        return model.lifted(outcome, kind, shift)

    def _descends(self, direction: Direction) -> bool:
        """The matrix may have negative curvature that CG has not come to."""
        return direction.decrement > 0 or not self.nlp.traits.exact

    def _raised(self, shift: float, curvature: float) -> float:
        """The next shift, after one that has left this curvature."""
        if not (math.isfinite(curvature) and shift < MOST_SHIFT):
            raise Stop(Reason.DIVERGED_FUNCTION_NANORINF, self.model.point, "the second derivatives are not finite")
        remembered = 0.0 if shift else self._last_shift / FADE
        self._last_shift = max(MARGIN * (shift - curvature), LEAST_SHIFT, remembered)
        self._indefinite = True
        return self._last_shift

    def _by_cg_after_all(self, outcome: Outcome | None, shift: float, rtol: float, solved: bool) -> Outcome:
        """The matrix has given no step that descends, whether or not it was ``solved``."""
        model = self.model
        direct = self.nlp.level.is_direct
        outcome = outcome or model.cg(model.descent, shift, rtol, PATIENCE)
        if not (solved or direct):  # its preconditioner does not suit this problem
            if not outcome.converged:
                outcome = model.cg(model.descent, shift, rtol, PATIENCE)
            # A state bound's slack is too small for unfinished steps.
            self._cg_alone = not self.nlp.traits.needs_barrier
            self._by_cg = outcome.converged or self._cg_alone
        if outcome.curvature is not None or not (solved or self._by_cg or direct):
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE, model.point)
        return outcome

    def _descending(self, shift: float) -> Direction:
        """From the KKT matrix, with a shift that grows until the step descends."""
        while shift < MOST_SHIFT:
            found = self.model.from_the_matrix(_kind(False, shift), shift)
            if found and (found.decrement >= 0 or self.nlp.traits.linear):
                return found
            shift = max(STEEPER * shift, FIRST_SHIFT)
        raise Stop(Reason.DIVERGED_LINEAR_SOLVE, self.model.point)

    def without_the_barrier(self, point: Iterate, scales: Scales) -> Direction | None:
        """The affine scaling step: Newton's for μ = 0. ``None`` if it cannot be found."""
        model = self._model(point, scales)
        model.drop_mu()
        # CG's preconditioner lacks the state bounds. Their forces then hide the controls' slacks from its test.
        if self.barrier.on_states and not self._cg_alone:
            with self.nlp.uncounted():
                if found := model.from_the_matrix("feasible", SEMIDEFINITE):
                    return found
        if self.nlp.traits.exact and model.has_normals and not model.unstable:
            outcome = model.cg(model.descent, self._semidefinite, ROUGH, PATIENCE if self._by_cg else GLANCE)
            if outcome.converged or (outcome.curvature is None and self._cg_alone):
                return model.lifted(outcome, "feasible")
        with self.nlp.uncounted():
            return model.from_the_matrix("feasible", SEMIDEFINITE)

    def probe(self, point: Iterate, scales: Scales) -> Probe:
        """By a step of inverse iteration from a random vector."""
        model = self._model(point, scales)
        space = model.space
        r, q = model.random_gradient()
        rtol = UNLIKELY / math.sqrt(space.comm.allreduce(len(r)) or 1)
        outcome = model.cg((r, q), self._semidefinite, rtol, LAST_GLANCE)
        direction = model.lifted(outcome, "off a saddle")
        curvature = outcome.curvature
        self._indefinite = curvature is not None
        if curvature is None:
            curvature = space.dot(r, outcome.control) / direction.length if direction.length else math.inf
        return Probe(curvature, direction, self._is_flat(curvature, direction))

    def _is_flat(self, curvature: float, direction: Direction) -> bool:
        """Whether there is no curvature: neither in the metric, nor beside the regularisation's."""
        if not curvature < LEAST_SHIFT or self.model.unstable:
            return False
        space = self.model.space
        control = direction.p[space.u]
        diagonal = space.jacobian.regularisation(space.u).getDiagonal()
        own = space.dot(control, np.abs(diagonal.array_r) * control)
        return not curvature * direction.length > SEMINORM * own > 0


def _kind(gauss_newton: bool, shift: float) -> str:
    if gauss_newton:
        return "Gauss-Newton"
    return "shifted" if shift else "feasible"
