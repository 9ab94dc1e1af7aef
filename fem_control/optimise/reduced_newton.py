"""Newton's method on a strictly convex quadratic programme, in the space of the controls.

Its model is exact, so it needs neither the scales, the barrier nor the searches of the feasible path. The reduced
Hessian H is at least the regularisation R. So a step with R, or with a model between the two, bounds the error.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from fem_control.kkt.protocols import Condensed, Role
from fem_control.optimise.active_set import BoxProgramme, by_active_sets
from fem_control.optimise.convexity import has_few_controls, is_strictly_convex
from fem_control.optimise.directions import PATIENCE
from fem_control.optimise.metric import TINY, Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.quadratic_model import FINER
from fem_control.optimise.steps import Estimate, Reason, Step, Stop
from fem_control.optimise.stopping import LOOSEST
from fem_control.reduced.conjugate import ConjugateGradients, Explored, Outcome, Woodbury
from fem_control.reduced.definite import DefiniteSolver
from fem_control.reduced.secant import SecantModel

MARGIN = 0.3  # of the tolerance that would just make a step the last
GAIN = 0.1  # of the error: a step that leaves more has met rounding errors, or an equation that is unstable
ROUGH = 0.3  # of a step of the model: a smaller change by another active set is not worth its solve
KEPT = 2 * PATIENCE  # products with the Hessian: each takes two vectors of the controls
WANDERING = 50  # solves for the active set of one model


class Remainder(NamedTuple):
    """At a point: the change in the ``state`` that solves its equation, the reduced ``gradient`` after that, and an
    estimate of the relative ``error``.
    """

    state: np.ndarray
    gradient: np.ndarray
    error: float


def reduced_newton(nlp: NonlinearProgramme) -> ReducedNewton | None:
    """The one that suits the programme, if any does. This moves the level's Jacobian."""
    traits = nlp.traits
    if not (traits.linear and traits.exact) or traits.needs_barrier or nlp.settings.steps == "kkt":
        return None
    if isinstance(nlp.level.system, Condensed) or Role.CONSTRAINT in nlp.metric.roles or nlp.level.is_restarted:
        return None
    if not math.isfinite(nlp.start.residual + nlp.start.objective):
        return None
    if traits.bounded and not has_few_controls(nlp.layout):
        return None
    nlp.level.linearise(nlp.start.z)
    if not is_strictly_convex(nlp):
        return None
    nlp.space.update()
    if not nlp.space.regular:
        return None
    nlp.space.hold(np.zeros(len(nlp.space.u), dtype=bool))
    return WithinBounds(nlp) if traits.bounded else Unbounded(nlp)


class ReducedNewton(ABC):
    """The protocol ``Strategy``. Where it raises ``Stop``, the feasible path may still succeed.

    :ivar is_slow: whether it has run out of iterations.
    """

    def __init__(self, nlp: NonlinearProgramme) -> None:
        self.nlp = nlp
        self.space = nlp.space
        self.is_slow = False
        self._left: Remainder | None = None
        self._weights = nlp.metric.weights[self.space.u]

    def _norm(self, u: np.ndarray) -> float:
        return math.sqrt(self.space.dot(u, self._weights * u))

    @abstractmethod
    def _estimate(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """A cheap step from these controls that is no shorter than Newton's."""

    @abstractmethod
    def _newton(self, u: np.ndarray, left: Remainder) -> np.ndarray:
        """Newton's step from these controls. It is counted, with its iterations."""

    def _remainder(self, point: Iterate) -> Remainder:
        space = self.space
        p = np.zeros(len(point.z))
        p[space.s] = -space.state_solve(point.gradient[space.a])
        gradient = space.reduce(point.gradient + space.jacobian.hessian_times(p))
        if not math.isfinite(space.dot(gradient, gradient)):
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE)
        error = p.copy()
        error[space.u] = self._estimate(point.z[space.u], gradient)
        return Remainder(p, gradient, self.nlp.metric.relative(error, point.z))

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        space = self.space
        left = self._left or self._remainder(point)
        p = left.state + space.lift(self._newton(point.z[space.u], left))
        p[space.a] = -space.adjoint_solve((point.gradient + space.jacobian.hessian_times(p))[space.s])
        return Step("feasible", 1.0, point, self.nlp.advance(point, p))

    def judge(self, step: Step, before: Estimate) -> Estimate:
        earlier = self._left.error if self._left else math.inf
        self._left = self._remainder(step.end)
        error = self._left.error
        ratio = error / earlier
        change = self.nlp.metric.relative(step.end.z - step.start.z, step.end.z)
        if math.isfinite(earlier):  # the bound may be far too high, and then it was so for this step too
            error = min(error, change * ratio)
        reason = Reason.CONVERGED_SNORM_RELATIVE if error <= self.nlp.rtol else None
        return Estimate(error, change, ratio, reason)


class Unbounded(ReducedNewton):
    """By CG. Each solve goes on from the directions of those before it."""

    def __init__(self, nlp: NonlinearProgramme) -> None:
        super().__init__(nlp)
        no_stiffness = np.zeros(nlp.layout.size)
        no_metric = no_stiffness[self.space.u]
        solver = DefiniteSolver(nlp.prefix + "riesz_", nlp.traits.dimension)
        self._preconditioner = Woodbury(self.space, no_stiffness, no_metric, solver)
        self._cg = ConjugateGradients(self.space, no_stiffness, no_metric, self._preconditioner)
        self._explored: Explored | None = None

    def _estimate(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return -self._preconditioner(gradient, np.zeros(0))[0]

    def _newton(self, u: np.ndarray, left: Remainder) -> np.ndarray:
        nlp = self.nlp
        allowed = MARGIN * nlp.rtol
        if not nlp.steps:  # only a second step can tell what this one leaves
            outcomes = [self._solve(left, nlp.rtol / LOOSEST)]
        elif not has_few_controls(nlp.layout):  # a copy of the directions would take much memory
            outcomes = [self._solve(left, allowed / max(left.error, allowed), last=True)]
        else:  # a rough step tells the error better than its bound does
            outcomes = [self._solve(left, LOOSEST)]
            error = self._norm(outcomes[0].control) / max(self._norm(u), nlp.metric.floor[1], TINY)
            if LOOSEST * error > allowed:
                outcomes.append(self._solve(left, allowed / error))
        nlp.count(sum(outcome.iterations for outcome in outcomes))
        return outcomes[-1].control

    def _solve(self, left: Remainder, aim: float, last: bool = False) -> Outcome:
        """To this relative tolerance, if the iterations allow. The ``last`` solve keeps no directions."""
        known = self._explored
        with self.space.tolerating(FINER * min(aim, LOOSEST)):
            outcome = self._cg.solve(-left.gradient, np.zeros(0), 0.0, LOOSEST, PATIENCE, aim, known=known)
        if not outcome.converged:
            self.is_slow = outcome.curvature is None
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE)
        new = self._cg.explored
        if known is not None and new is not None:
            has_room = not last and len(known.curvatures) + len(new.curvatures) <= KEPT
            new = Explored._make(map(np.concatenate, zip(known, new, strict=True))) if has_room else None
        self._explored = new
        return outcome


class WithinBounds(ReducedNewton):
    """Each iteration goes to the minimum of a ``SecantModel`` within the bounds, and improves that by one product.

    With no bound active it spans the directions of CG. With some, it need not start anew for each active set.
    """

    def __init__(self, nlp: NonlinearProgramme) -> None:
        super().__init__(nlp)
        assert nlp.metric.limits is not None
        self._lower, self._upper = (limit[self.space.u] for limit in nlp.metric.limits)
        self._model = SecantModel(self.space, KEPT)

    def _estimate(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        return self._model.stiffening * self._to_the_minimum(u, gradient)

    def _to_the_minimum(self, u: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The step to that of the model."""
        solves = 0

        def solve(rhs: np.ndarray, held: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
            nonlocal solves
            solves += 1
            if solves > WANDERING:
                self.is_slow = True
                raise Stop(Reason.DIVERGED_LINEAR_SOLVE)
            return self._model.solve(rhs, held, shift)

        def has_settled(p: np.ndarray, previous: np.ndarray) -> bool:
            return self._norm(p - previous) <= ROUGH * self._norm(p)

        low = self._lower - u
        high = self._upper - u
        comm = self.space.comm
        box = BoxProgramme(
            u, gradient, low, high, self._weights, comm, self._model.times, solve, has_settled, self._model.solve
        )
        return by_active_sets(box, warm=True)

    def _newton(self, u: np.ndarray, left: Remainder) -> np.ndarray:
        nlp = self.nlp
        start = u
        gradient = left.gradient
        tolerance = MARGIN * (GAIN if nlp.steps else 1) * nlp.rtol
        for iterations in range(self._model.most):
            s = self._to_the_minimum(u, gradient)
            end = np.select([s == self._lower - u, s == self._upper - u], [self._lower, self._upper], u + s)
            if self._model.stiffening * self._norm(s) <= tolerance * max(self._norm(end), nlp.metric.floor[1]):
                nlp.count(iterations)
                return end - start
            with self.space.tolerating(FINER * nlp.rtol):
                image = self.space.hessian(s)
            self._model.learn(s, image)
            gradient = gradient + image
            u = end
        self.is_slow = True
        raise Stop(Reason.DIVERGED_LINEAR_SOLVE)
