"""The choice of the weight α in J = misfit + α penalty."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import groupby, pairwise
from numbers import Integral, Real
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import ufl

from fem_control import display
from fem_control.discretisation.kinds import Problem
from fem_control.drivers.continuation import Way, check_parameter, follow
from fem_control.drivers.kinds import as_written, block_of, one_scenario
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.io.charts import Filename, chart
from fem_control.problem import forms
from fem_control.problem.aliases import Datum
from fem_control.problem.horizon import Horizon
from fem_control.problem.scenarios import Scenarios
from fem_control.results.result import Result, Row, finite
from fem_control.solver.solver import ControlSolver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEPS_A_DECADE = 3
ROUNDING = 1e-9  # of a step
MATCHED = 1e-3  # relative: no noise level is known better
MAX_MATCHES = 20  # secant steps towards the discrepancy
MARGIN = 0.05  # of a bracket: a secant step stays so far from its ends, so that it shrinks
AFFINE = 1e-8  # of J: a larger second difference in the weight is no rounding error
RESOLVED = 1e-3  # of the L-curve's length: between nearer points, the solver's errors would make corners


@dataclass(repr=False)
class RegularisationPath:
    """The ``misfits`` and ``penalties`` at the ``weights``, largest weight first, and the ``result`` at ``weight``.

    That was chosen by the ``rule``: ``"discrepancy"`` or ``"L-curve"``.
    """

    weights: list[float]
    misfits: list[float]
    penalties: list[float]
    rule: str
    weight: float
    result: Result
    discrepancy: float | None = None

    def to_dict(self) -> Row:
        """The numbers, for JSON."""
        return finite(vars(self) | {"result": self.result.to_dict()})

    def __repr__(self) -> str:
        lines = [f"{'weight':>11} {'misfit':>11} {'penalty':>11}"]
        for weight, misfit, penalty in zip(self.weights, self.misfits, self.penalties, strict=True):
            remark = f"  chosen by the {self.rule} rule" if weight == self.weight else ""
            lines.append(f"{weight:11.3e} {misfit:11.3e} {penalty:11.3e}{remark}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = zip(self.weights, self.misfits, self.penalties, strict=True)
        chosen = display.facts(f"By the {self.rule} rule", {"weight": self.weight, "objective": self.result.objective})
        return chosen + display.table("the path", ("weight", "misfit", "penalty"), rows)

    def plot(self, filename: Filename | None = None) -> Figure | None:
        """The L-curve, and the misfit against the weight. Call it on every rank; rank 0 gets the figure."""

        def draw(figure: Figure) -> None:
            figure.set_size_inches(9, 3.8)
            curve, path = figure.subplots(1, 2)
            for axes, x, y in ((curve, self.misfits, self.penalties), (path, self.weights, self.misfits)):
                axes.loglog(x, y, ".-")
                if self.weight in self.weights:
                    k = self.weights.index(self.weight)
                    axes.plot(x[k], y[k], "o", color="C3", label=f"weight {self.weight:.3g}, by the {self.rule} rule")
                    axes.legend()
            if self.discrepancy is not None:
                path.axhline(self.discrepancy, color="grey", linestyle=":")
            curve.set(title="L-curve", xlabel="misfit", ylabel="penalty")
            path.set(title="Discrepancy", xlabel="weight", ylabel="misfit")

        return chart(self.result.state.comm, filename, draw)


class NoWeightError(ConvergenceError):
    def __init__(self, message: str, path: RegularisationPath | None = None) -> None:
        super().__init__(message, path and path.result)
        self.path = path


class Terms(NamedTuple):
    misfit: float
    penalty: float


Points = dict[float, Terms]  # by weight


def regularisation_path(
    solver: ControlSolver, weight: Datum, end: float, *, discrepancy: float | None = None, steps: int | None = None
) -> RegularisationPath:
    """Follow the optimum from the weight's present value towards ``end``, choose a weight, and leave the problem there.

    If no weight on the way meets the rule, the ``ConvergenceError`` has the path as its ``path``.

    :arg solver: that of a steady problem, a horizon or a study.
    :arg weight: a ``Constant``. The penalty is what it multiplies: in J, in a horizon's ``final`` or ``at``, in a
        study's ``once``, or as a ``sparsity``. The misfit is the rest of the objective.
    :arg discrepancy: the misfit that the noise alone would cause. The weight is then the one at which the optimum has
        it (Morozov's principle). Without it, the weight is that of the L-curve's corner.
    :arg steps: the number of equal factors on the way; by default three a decade.
    """
    check_parameter("regularisation_path", solver, weight)
    solver.discretisation.require("regularisation_path")
    _check_numbers(float(weight), end, discrepancy, steps)
    _check_weight(solver.problem, weight)
    if steps is None:
        decades = abs(math.log10(end / float(weight)))
        steps = max(math.ceil(STEPS_A_DECADE * decades - ROUNDING), 2)

    search = _Search(solver, weight)
    if discrepancy is None:
        rule = "L-curve"
        chosen = search.find_corner(end, steps)
        failure = "The L-curve has no corner between these weights."
    else:
        rule = "discrepancy"
        chosen = search.find_misfit(discrepancy, end, steps)
        failure = f"No weight on the way gives a misfit of {discrepancy:g}."

    weights = sorted(search.points, reverse=True)
    misfits = [search.points[w].misfit for w in weights]
    penalties = [search.points[w].penalty for w in weights]
    path = RegularisationPath(weights, misfits, penalties, rule, chosen or math.nan, search.result, discrepancy)
    if chosen is None:
        raise NoWeightError(f"{failure} Start from another weight, or give another end.\n{path}", path)
    return path


class _Search:
    """``points`` has each weight that was visited, and ``result`` is the optimum at the last."""

    result: Result

    def __init__(self, solver: ControlSolver, weight: Datum) -> None:
        self.solver = solver
        self.weight = weight
        self.points: Points = {}

    def find_corner(self, end: float, steps: int) -> float | None:
        self._move(end, steps)
        corner = _corner(self.points)
        if corner is not None:
            self._move(corner)
        return corner

    def find_misfit(self, discrepancy: float, end: float, steps: int) -> float | None:
        self._move(end, steps, discrepancy)
        for _ in range(MAX_MATCHES):
            alpha = float(self.weight)
            if abs(self.points[alpha].misfit / discrepancy - 1) <= MATCHED:
                return alpha
            bracket = _bracket(self.points, discrepancy)
            if bracket is None:
                break
            self._move(_secant(bracket, self.points, discrepancy))
        return None

    def _move(self, target: float, steps: int = 1, until: float | None = None) -> None:
        """To the target, or only ``until`` the misfit has crossed a value."""
        way = Way(float(self.weight), target, steps, geometric=True)
        for result in follow(self.solver, self.weight, way):
            self.result = result
            self.points[float(self.weight)] = self._terms()
            if until is not None and _bracket(self.points, until):
                return

    def _terms(self) -> Terms:
        """From the objective at the optimum's fields, with other weights."""
        alpha = float(self.weight)
        values = []
        with self.solver._at_optimum("regularisation_path") as optimum:
            try:
                for factor in (0, 1, 2):
                    self.weight.assign(factor * alpha)
                    values.append(optimum.objective())
            finally:
                self.weight.assign(alpha)
        misfit, whole, doubled = values
        if not abs(doubled - 2 * whole + misfit) <= AFFINE * abs(doubled):
            raise ProblemError("J must be linear in the weight. Write it as misfit + weight*penalty.")
        return Terms(misfit, (whole - misfit) / alpha)


def _bracket(points: Points, discrepancy: float) -> tuple[float, float] | None:
    """The largest two neighbours whose misfits lie on either side."""
    for larger, smaller in pairwise(sorted(points, reverse=True)):
        if (points[smaller].misfit - discrepancy) * (points[larger].misfit - discrepancy) <= 0:
            return smaller, larger
    return None


def _secant(bracket: tuple[float, float], points: Points, discrepancy: float) -> float:
    """The secant's root, against the weight's logarithm."""
    a, b = bracket
    fraction = (discrepancy - points[a].misfit) / (points[b].misfit - points[a].misfit)
    return float(a * (b / a) ** np.clip(fraction, MARGIN, 1 - MARGIN))


def _corner(points: Points) -> float | None:
    """The weight at the sharpest point of the largest bend of (log misfit, log penalty) towards the origin."""
    weights = [w for w in sorted(points) if min(points[w]) > 0]
    if len(weights) < 3:
        return None
    curve = np.log([points[w] for w in weights])
    kept = _resolved(curve)
    sides = np.diff(curve[kept], axis=0)
    before = sides[:-1]
    after = sides[1:]
    cross = before[:, 0] * after[:, 1] - before[:, 1] * after[:, 0]
    angles = np.arctan2(cross, np.sum(before * after, axis=1))
    curvature = 2 * np.sin(angles) / np.linalg.norm(before + after, axis=1)

    turns = {}  # the whole angle of each bend, by its sharpest point
    for is_convex, run in groupby(range(len(angles)), lambda k: angles[k] > 0):
        bend = list(run)
        peak = bend[np.argmax(curvature[bend])]
        # At either end the curvature may go on rising, as it does where the mesh alone regularises.
        if is_convex and 0 < peak < len(angles) - 1:
            turns[peak] = angles[bend].sum()
    if not turns:
        return None
    sharpest = max(turns, key=lambda peak: turns[peak])
    return weights[kept[sharpest + 1]]


def _resolved(curve: np.ndarray) -> list[int]:
    """The numbers of the points that are not too near to the one before."""
    arc = np.append(0, np.cumsum(np.linalg.norm(np.diff(curve, axis=0), axis=1)))
    kept = [0]
    for k in range(len(curve)):
        if arc[k] - arc[kept[-1]] > RESOLVED * arc[-1]:
            kept.append(k)
    return kept


def _check_numbers(start: float, end: float, discrepancy: float | None, steps: int | None) -> None:
    numbers = [start, end] if discrepancy is None else [start, end, discrepancy]
    if not all(isinstance(x, Real) and 0 < float(x) < math.inf for x in numbers) or end == start:
        raise ProblemError("The weight, its end and the discrepancy must be positive, and the end another weight.")
    if steps is not None and not (isinstance(steps, Integral) and steps >= 1):
        raise ProblemError(f"steps is {steps!r}. Give a whole number, 1 or more.")


def _check_weight(problem: Problem, weight: Datum) -> None:
    written = as_written(problem)
    penalties = [written.J, *(gamma for gamma in written.sparsity if isinstance(gamma, ufl.classes.Expr))]
    others = [written.F, *written.constraints, *(q.form for q in block_of(problem).integrals())]
    one = one_scenario(problem)
    if isinstance(one, Horizon):
        penalties += one.costs.values()
        others += [piece for piece in one.initial if piece is not None]
    if isinstance(problem, Scenarios):
        penalties.append(problem.common)

    def is_in(terms: list[ufl.Form]) -> bool:
        return any(weight in forms.data_of(term) for term in terms)

    if not is_in(penalties) or is_in(others):
        raise ProblemError("The weight must multiply a term of J, outside any integral(), and appear in no equation.")
