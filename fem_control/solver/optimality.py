"""Whether a point meets the conditions of Karush, Kuhn and Tucker. No optimiser has a say in this.

Each figure is a ratio Σ w |r| / Σ w s over one field's rows, for the worst field. r is what a condition misses, and s
the size of the terms that it is made of. The weights w are one, or else the size of what the row multiplies in the
Lagrangian, whichever is worse: so neither small nor large values of a field hide the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace

import numpy as np

from fem_control.kkt.protocols import Linearisation, Point, Role, System
from fem_control.linalg.parallel import anywhere
from fem_control.results.optimality import Optimality
from fem_control.solver.scales import Scales, Survey, ratio

RTOL = 1e-8  # the default snes_rtol
TOLERANCE = 1e-5  # of each figure, at that or a smaller snes_rtol
DOUBT = 1e-5  # of the errors that the unknowns may have: little more than rounding errors
HELD = 1e-3  # the share of its terms that a control at a bound adds to s: it must not hide the free ones
BESIDE = 0.25  # of its field's size: nearer to a bound, an unknown's slope is read as that bound's multiplier

FAULTS = {
    "feasibility": "it is not feasible: the state equation, a constraint or a bound is missed",
    "stationarity": "it is not stationary: the gradient of the Lagrangian is left",
    "signs": "a multiplier has the wrong sign: J would fall away from a bound or an inequality",
    "complementarity": "complementarity fails: a bound or an inequality that is not active exerts a force",
}


@dataclass(frozen=True)
class Verdict:
    """``faults`` says in words what fails, and is empty if the point passes.

    A ``doubtful`` point passes only as a nearly exact fit, in which a small regularisation may have had no say.
    """

    figures: Optimality
    faults: str
    doubtful: bool


def tolerance(rtol: float) -> float:
    """Of each figure, for a solve that was asked for this relative error."""
    return min(TOLERANCE * max(rtol / RTOL, 1), math.sqrt(max(rtol, RTOL)))


def judge_by_digits(system: System, point: Point, jacobian: Linearisation, verdict: Verdict) -> Verdict:
    """A last word on equations that no restart could solve better, such as exp(y) - 1 = f for a tiny uniform y.

    They pass if errors of ``RTOL`` in the whole of each unknown explain them, offset and all.
    """
    figures = verdict.figures
    if not figures.feasibility > TOLERANCE >= replace(figures, feasibility=0.0).worst:
        return verdict
    with np.errstate(all="ignore"):
        survey = Survey(system, point, loose=False)
        survey.errors += RTOL * np.abs(point.z)
        scales = survey.thorough(survey.terms(jacobian), jacobian)
        feasibility = Check(survey).figures(scales).feasibility
    if feasibility > TOLERANCE:
        return verdict
    return Verdict(replace(figures, feasibility=feasibility), faults="", doubtful=False)


def judge(
    system: System,
    point: Point,
    linearise: Callable[[np.ndarray], Linearisation],
    rtol: float,
    constant: Linearisation | None = None,
) -> Verdict:
    """Most points pass on the terms alone. Only the others pay for a floor, which can only lower the figures.

    :arg linearise: from the unknowns to the Jacobian there.
    :arg rtol: the relative error that the solve was asked for.
    :arg constant: the Jacobian of a system that has the same one everywhere.
    """
    allowed = tolerance(rtol)
    with np.errstate(all="ignore"):
        check = Check(Survey(system, point, loose=rtol > RTOL))
        scales = check.survey.terms(constant)
        figures = check.figures(scales)
        doubtful = False
        if figures.worst > allowed:
            scales = check.survey.shaken(scales)
            figures = check.figures(scales)
        if figures.worst > allowed:
            scales = check.survey.thorough(scales, linearise(point.z.copy()))
            figures = check.figures(scales)
            doubtful = rtol <= RTOL and check.figures(scales.times(DOUBT)).stationarity > allowed
        judged = figures
        if figures.worst > allowed and rtol > RTOL:
            judged = check.figures(scales.times(rtol / RTOL))
    faults = (
        f"{FAULTS[name]}, by {getattr(figures, name):.1e} of the terms, where {allowed:.0e} is allowed"
        for name, value in asdict(judged).items()
        if value > allowed
    )
    return Verdict(figures, "; and ".join(faults), doubtful)


class Check:
    """The conditions at one point. The multiplier of a bound is what is left of the gradient there."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self.system = survey.system
        self.point = survey.point
        self.fields = self.survey.fields
        self.variables = self.survey.primal & self.system.traits.optimising  # the other rows are equations
        self.weights = np.abs(self.survey.sizes)

    def figures(self, scales: Scales) -> Optimality:
        if self.system.traits.bounded:
            return self._with_bounds(scales)
        residual = np.abs(self.point.gradient)
        shares = self._shares(residual, scales, scales.terms + residual)
        variables = self.survey.primal_fields & self.system.traits.optimising
        return Optimality(_worst(shares[~variables]), _worst(shares[variables]))

    def _shares(self, residual: np.ndarray, scales: Scales, terms: np.ndarray) -> np.ndarray:
        """For each field, the larger of the two ratios."""
        excess = np.maximum(residual - scales.floor, 0) if np.ndim(scales.floor) else residual
        return np.maximum(self._ratios(excess, terms), self._ratios(self.weights * excess, self.weights * terms))

    def _ratios(self, residual: np.ndarray, terms: np.ndarray) -> np.ndarray:
        above = self.fields.sums(residual)
        below = self.fields.sums(terms)
        return np.where(np.isfinite(above), ratio(above, below), 1.0)

    def _with_bounds(self, scales: Scales) -> Optimality:
        z = self.point.z
        g = self.point.gradient
        role = self.system.layout.role
        lower, upper = self.survey.limits
        gamma = self.system.sparsity()
        inequalities = (role == Role.CONSTRAINT) & (lower == 0)

        slope, room = _steepest_descent(self.point, lower, upper, gamma)
        room = np.maximum(room - scales.errors, 0)
        held = self.variables & (room == 0)
        slope[held] = 0

        defect = np.where(inequalities, np.maximum(g, 0), np.abs(g))
        residual = np.where(self.variables, slope, defect)
        terms = scales.terms + gamma + np.where(held & ~np.isfinite(g), 0, np.abs(g))
        terms[held & (role == Role.CONTROL)] *= HELD
        excess = np.maximum(residual - scales.floor, 0)

        # Near its bound an unknown can gain only its slope times its room.
        typical = self.survey.typical
        near = self.variables & (room < typical)
        beside = room < BESIDE * typical
        to_bound = np.minimum(z - lower, upper - z)
        to_kink = np.where(gamma > 0, np.abs(z), np.inf)
        distance = np.minimum(to_bound, to_kink)
        leaving = self.variables & (distance <= self.survey.errors) & (room > distance)
        plain = np.where(near, excess * ratio(room, typical), excess)
        weighted = excess * np.where(self.variables, np.minimum(room, self.weights), self.weights)
        work = terms * np.where(near & (role == Role.STATE), np.maximum(self.weights, typical), self.weights)

        def share(rows: np.ndarray) -> float:
            first = self._ratios(np.where(rows, plain, 0), terms)
            second = self._ratios(np.where(rows, weighted, 0), work)
            return _worst(np.maximum(first, second))

        outside = np.where(self.variables, np.maximum(-to_bound - scales.errors, 0), 0)
        beyond = _worst(self._ratios(outside, self.weights + outside))
        slack = ratio(np.maximum(-g - scales.floor, 0), terms)
        negative = self._force(np.where(inequalities, np.minimum(z, 0), 0), scales, terms)
        idle = self._force(np.where(inequalities, np.maximum(z, 0) * slack, 0), scales, terms)
        return Optimality(
            feasibility=max(share(~self.variables), beyond),
            stationarity=share(self.variables & ~leaving & ~beside),
            signs=max(share(leaving), negative),
            complementarity=max(share(near & beside & ~leaving), idle),
        )

    def _force(self, multipliers: np.ndarray, scales: Scales, terms: np.ndarray) -> float:
        """What some multipliers of inequalities add to the gradient, as a share of its terms."""
        if not anywhere(multipliers.any(), self.fields.comm):
            return 0.0
        force = self.survey.response(-multipliers) * self.variables
        return _worst(self._shares(force, scales, np.maximum(terms, force)))


def _steepest_descent(
    point: Point, lower: np.ndarray, upper: np.ndarray, gamma: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each unknown's slope downhill, and the room that it has that way: up to a bound, or to the kink of γ|z|."""
    z = point.z
    rise = -point.gradient - np.where(z >= 0, gamma, -gamma)
    fall = point.gradient - np.where(z <= 0, gamma, -gamma)
    slope = np.maximum(np.maximum(rise, fall), 0)
    ceiling = np.where((gamma > 0) & (z < 0), np.minimum(upper, 0), upper)
    ground = np.where((gamma > 0) & (z > 0), np.maximum(lower, 0), lower)
    return slope, np.where(rise > 0, ceiling - z, z - ground)


def _worst(shares: np.ndarray) -> float:
    return float(np.max(shares, initial=0.0))
