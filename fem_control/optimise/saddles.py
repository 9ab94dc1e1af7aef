"""At a stationary point: is it a minimum, and if not, the way down."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np

from fem_control.linalg.backtracking import backtrack, by_factor
from fem_control.linalg.options import defaults
from fem_control.optimise.convexity import is_convex
from fem_control.optimise.kkt_solver import ConstraintPreconditioner, KKTSolver, Unsolved
from fem_control.optimise.metric import Iterate
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.optimise.state_equation import NEAR_STEPS, state_equation
from fem_control.optimise.steps import Reason, Step, Stop
from fem_control.reduced.curvature import Curvature, lowest_curvature
from fem_control.reduced.forward import sparing_options
from fem_control.reduced.space import ReducedSpace

LANCZOS = 100  # iterations: the most that a look takes
WEAK = 1e-6  # of the terms of a control's gradient: a bound with a smaller force does not hold against curvature
ROUNDED = 1e-12  # of J: a smaller fall may be rounding errors
SHORTER = 0.25  # the factor from one step off a saddle to the next that is tried
SHORTEST = 1e-7  # of the first: the fall of a shorter step, its square, is lost in rounding errors


def inspect(nlp: NonlinearProgramme, point: Iterate) -> Step | None:
    """Tell the level whether it is a minimum, by the last Jacobian. Return a step down from it, if one is wanted."""
    level = nlp.level
    if is_convex(nlp):
        level.conclude(True, clear=True)
        return None
    space = _reduced_space(nlp, point)
    if not space.regular:
        return None
    curvature = _lowest_curvature(nlp, space)
    if math.isnan(curvature.lowest):
        return None
    if curvature.is_minimum:
        level.conclude(True, clear=curvature.clear)
        return None
    if nlp.traits.linear and not nlp.traits.bounded:
        raise Stop(Reason.DIVERGED_LOCAL_MIN)
    if nlp.settings.saddle == "keep":
        level.conclude(False)
        return None

    def lagrangian(trial: Iterate) -> float:
        rows = nlp.metric.equations
        return trial.objective + nlp.metric.dot(trial.z[rows], trial.gradient[rows])

    enough = lagrangian(point) - ROUNDED * abs(point.objective)
    return escape(nlp, point, _first_step(nlp, point, curvature), lagrangian, enough)


def _reduced_space(nlp: NonlinearProgramme, point: Iterate) -> ReducedSpace:
    """Without the controls that a bound holds firmly."""
    metric = nlp.metric
    iterative = {} if nlp.level.is_direct else sparing_options(nlp.level.jacobian)
    with defaults(nlp.prefix + "forward_", iterative):
        space = nlp.space
        space.update(exact=not iterative)
    if metric.limits is not None and space.regular:
        lower, upper = metric.limits
        adjoints = np.abs(space.couple_back(point.z[space.a]))
        firm = np.abs(point.gradient[space.u]) > WEAK * adjoints
        binding = metric.binding(point.z, point.gradient)[space.u]
        fixed = (lower == upper)[space.u]
        space.hold(binding & firm | fixed)
    return space


def _lowest_curvature(nlp: NonlinearProgramme, space: ReducedSpace) -> Curvature:
    if space.many_constraints:
        stiffness = np.zeros(nlp.layout.size)
        stiffness[space.c] = math.inf
        preconditioner = ConstraintPreconditioner(KKTSolver(nlp), stiffness)
        preconditioner.prepare(0.0)
        with suppress(Unsolved):
            return lowest_curvature(space, LANCZOS, glance=True, tangent=preconditioner.tangent)
    return lowest_curvature(space, LANCZOS, glance=True)


def _first_step(nlp: NonlinearProgramme, point: Iterate, curvature: Curvature) -> np.ndarray:
    """As long as the control, or else so long that the curvature alone would use up J."""
    p = nlp.space.lift(curvature.vector)
    by_size = nlp.metric.sizes(point.z)[1] / nlp.metric.sizes(p)[1]
    by_curvature = math.sqrt(abs(2 * point.objective / curvature.lowest))
    return p * (max(by_size, by_curvature) or 1.0)


def escape(
    nlp: NonlinearProgramme,
    point: Iterate,
    p: np.ndarray,
    merit: Callable[[Iterate], float],
    enough: float,
    room: Callable[[np.ndarray], float] | None = None,
    correct: Callable[[Iterate, np.ndarray], Iterate] | None = None,
) -> Step | None:
    """The longest of ever shorter steps along a direction of negative curvature, either way, that descends.

    :arg point: the saddle.
    :arg p: the longest step. Only the state and the control move.
    :arg merit: the function that must fall.
    :arg enough: the value that it must fall below.
    :arg room: from a step to the share of it that the bounds allow. Without it, a step is clipped to them.
    :arg correct: from a trial that is too high, and the step that led to it, to a better one.
    """
    metric = nlp.metric
    state = state_equation(nlp)
    # Of two minima, the user would expect the one that is nearer to the guess.
    if metric.dot(p * metric.primal, metric.weights * (nlp.start.z - point.z)) < 0:
        p = -p

    def either_way(length: float) -> Iterate | None:
        for way in (p, -p):
            step = way * (length * room(way) if room else length)
            trial = state.newton(nlp.advance(point, step * metric.primal), NEAR_STEPS)
            if trial and correct and enough <= merit(trial) < math.inf:
                trial = correct(trial, step)
            if trial and merit(trial) < enough:
                return trial
        return None

    found = backtrack(either_way, lambda length, trial: trial is not None, by_factor(SHORTER), SHORTEST)
    if found is None or found.trial is None:
        return None
    return Step("off a saddle", found.length, point, found.trial, convex=False)
