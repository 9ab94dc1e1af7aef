"""At a stationary point: is it a minimum, and if not, the way down."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fem_control.linalg.options import defaults
from fem_control.optimise.metric import Iterate
from fem_control.optimise.state_equation import state_equation
from fem_control.optimise.steps import Reason, Step, Stop, Workbench
from fem_control.reduced.curvature import (
    Curvature,
    has_the_inertia_of_a_minimum,
    is_like_a_mass_matrix,
    is_semidefinite,
    lowest_curvature,
)
from fem_control.reduced.space import ReducedSpace

NEARBY = 0.5  # of the iterate: a guess from a coarser level that was no further off is the same stationary point
LANCZOS = 100  # iterations: the most that a look takes
WEAK = 1e-6  # of the terms of a control's gradient: a bound with a smaller force does not hold against curvature
ROUNDED = 1e-12  # of J: a smaller fall may be rounding errors
# In space, a factorisation of the state operator may cost far more than the whole of an iterative solve.
ITERATIVE = {"solves": "adaptive", "pc_type": "gamg", "ksp_rtol": 1e-6, "ksp_max_it": 60}


def is_convex(bench: Workbench) -> bool:
    """Whether the last Hessian W by the state and the control is positive semidefinite, and so ZᵀWZ too."""
    traits = bench.traits
    factor = traits.linear and (traits.dimension < 3 or bench.stage.is_direct)
    for W in bench.stage.hessians():
        if W is None:
            return False
        convex = is_like_a_mass_matrix(W) or (factor and is_semidefinite(W, traits, bench.prefix))
        W.destroy()
        if not convex:
            return False
    return True


def is_vouched_for(bench: Workbench, point: Iterate) -> bool:
    """Whether a coarser level has found clearly positive curvature at the same point."""
    stage = bench.stage
    if bench.settings.saddle == "leave":
        return False
    if stage.coarser_is_clear and bench.metric.relative(point.z - bench.start.z, point.z) <= NEARBY:
        return True
    level = stage.algebraic_level()
    return level is not None and has_the_inertia_of_a_minimum(level, bench.prefix)


def inspect(bench: Workbench, point: Iterate) -> Step | None:
    """Tell the stage whether it is a minimum, by the last Jacobian. Return a step down from it, if one is wanted."""
    stage = bench.stage
    if is_convex(bench):
        stage.conclude(True, clear=True)
        return None
    space = _reduced_space(bench, point)
    curvature = lowest_curvature(space, LANCZOS, glance=True) if space.regular else None
    if curvature is None or math.isnan(curvature.lowest):
        return None
    if curvature.is_minimum:
        stage.conclude(True, clear=curvature.clear)
        return None
    if bench.traits.linear and not bench.traits.bounded:
        raise Stop(Reason.DIVERGED_LOCAL_MIN)
    if bench.settings.saddle == "keep":
        stage.conclude(False)
        return None
    return _escape(bench, point, space.lift(curvature.vector), curvature)


def _reduced_space(bench: Workbench, point: Iterate) -> ReducedSpace:
    """Without the controls that a bound holds firmly."""
    traits, metric = bench.traits, bench.metric
    iterative = traits.dimension == 3 and traits.one_element and not bench.stage.is_direct
    with defaults(bench.prefix + "forward_", ITERATIVE if iterative else {}):
        space = ReducedSpace.of(bench.stage.jacobian, bench.prefix)
        space.update(exact=not iterative)
    if metric.limits is not None and space.regular:
        adjoints = np.abs(space.couple_back(point.z[space.a]))
        firm = np.abs(point.gradient[space.u]) > WEAK * adjoints
        fixed = metric.limits[0] == metric.limits[1]
        space.hold(metric.binding(point.z, point.gradient)[space.u] & firm | fixed[space.u])
    return space


def _escape(bench: Workbench, point: Iterate, p: np.ndarray, curvature: Curvature) -> Step | None:
    """Along a direction of negative curvature, by the Lagrangian. The first length is the control's size, or the one
    at which the curvature alone would use up J.
    """
    metric, rows = bench.metric, bench.metric.equations
    lengths = metric.sizes(point.z)[1] / metric.sizes(p)[1], math.sqrt(abs(2 * point.objective / curvature.lowest))
    p = p * (max(lengths) or 1.0)

    def trial_at(alpha: float) -> Iterate | None:
        return state_equation(bench).newton(bench.advance(point, p, alpha), 12)

    def lagrangian(trial: Iterate) -> float:
        return trial.objective + metric.dot(trial.z[rows], trial.gradient[rows])

    found = descend(trial_at, lagrangian, lagrangian(point) - ROUNDED * abs(point.objective), way_back(bench, point, p))
    return Step("off a saddle", abs(found[0]), point, found[1], convex=False) if found else None


def way_back(bench: Workbench, point: Iterate, p: np.ndarray) -> int:
    """The sign with which a direction leads towards the guess. Of two minima, the user would expect the nearer."""
    return 1 if bench.metric.dot(p, bench.metric.weights * (bench.start.z - point.z)) >= 0 else -1


def descend(
    trial_at: Callable[[float], Iterate | None], merit: Callable[[Iterate], float], enough: float, sign: int
) -> tuple[float, Iterate] | None:
    """The longest of ever shorter steps, either way, that takes the merit function below ``enough``."""
    for length in 0.25 ** np.arange(12):
        for alpha in (sign * float(length), -sign * float(length)):
            trial = trial_at(alpha)
            if trial and merit(trial) < enough:
                return alpha, trial
    return None
