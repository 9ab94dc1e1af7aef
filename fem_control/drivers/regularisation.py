"""The choice of the weight α in J = misfit + α penalty."""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import groupby
from numbers import Integral, Real
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Constant

from fem_control import display
from fem_control.drivers.continuation import check_parameter, follow
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.io.charts import Filename, chart
from fem_control.problem import forms
from fem_control.results.result import Result, finite
from fem_control.solver.solver import ControlSolver

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STEPS_A_DECADE = 3
HALVINGS = 6
MATCHED = 1e-3  # relative: no noise level is known better
MAX_MATCHES = 20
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

    def to_dict(self) -> dict[str, Any]:
        """The numbers, for JSON."""
        return finite(vars(self) | {"result": self.result.to_dict()})

    def __str__(self) -> str:
        rows = zip(self.weights, self.misfits, self.penalties, strict=True)
        lines = [
            f"{w:11.3e} {m:11.3e} {p:11.3e}" + f"  chosen by the {self.rule} rule" * (w == self.weight)
            for w, m, p in rows
        ]
        return "\n".join([f"{'weight':>11} {'misfit':>11} {'penalty':>11}", *lines])

    __repr__ = __str__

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


def regularisation_path(
    solver: ControlSolver, weight: Constant, end: float, *, discrepancy: float | None = None, steps: int | None = None
) -> RegularisationPath:
    """Follow the optimum from the weight's present value towards ``end``, choose a weight, and leave the problem there.

    The penalty is what the weight multiplies, in J or as a ``sparsity``. The misfit is the rest of J.

    :arg discrepancy: the misfit that the noise alone would cause. The weight is then the one at which the optimum has
        it (Morozov's principle). Without it, the weight is that of the L-curve's corner.
    :arg steps: the number of equal factors on the way; by default three a decade.

    If no weight on the way meets the rule, the ``ConvergenceError`` has the path as its ``path``.
    """
    _check(solver, weight, end, discrepancy, steps)
    steps = steps or max(math.ceil(STEPS_A_DECADE * abs(math.log10(end / float(weight))) - 1e-9), 2)
    points: dict[float, tuple[float, float]] = {}

    def move(target: float, steps: int = 1, until_crossed: bool = False) -> Result:
        for result in follow(solver, weight, target, steps, True, HALVINGS, 0.0, True):
            points[float(weight)] = _terms(solver, weight)
            if until_crossed and _bracket(points, discrepancy):
                return result
        return result

    result, rule = move(end, steps, discrepancy is not None), "L-curve" if discrepancy is None else "discrepancy"
    if discrepancy is None:
        chosen, failure = _corner(points), "The L-curve has no corner between these weights."
        result = result if chosen is None else move(chosen)
    else:
        chosen, failure = None, f"No weight on the way gives a misfit of {discrepancy:g}."
        for _ in range(MAX_MATCHES):
            if abs(points[float(weight)][0] / discrepancy - 1) <= MATCHED:
                chosen = float(weight)
            if chosen or not (bracket := _bracket(points, discrepancy)):
                break
            result = move(_between(bracket, points, discrepancy))
    weights = sorted(points, reverse=True)
    misfits, penalties = ([points[w][k] for w in weights] for k in (0, 1))
    path = RegularisationPath(weights, misfits, penalties, rule, chosen or math.nan, result, discrepancy)
    if chosen is None:
        raise NoWeightError(f"{failure} Start from another weight, or give another end.\n{path}", path)
    return path


def _terms(solver: ControlSolver, weight: Constant) -> tuple[float, float]:
    """The misfit and the penalty: J at the optimum's fields, with other weights."""
    alpha = float(weight)
    with solver._at_optimum("regularisation_path") as optimum:
        try:
            values = []
            for factor in (0, 1, 2):
                weight.assign(factor * alpha)
                values.append(optimum.objective())
        finally:
            weight.assign(alpha)
    misfit, whole, double = values
    if not abs(double - 2 * whole + misfit) <= AFFINE * abs(double):
        raise ProblemError("J must be linear in the weight. Write it as misfit + weight*penalty.")
    return misfit, (whole - misfit) / alpha


def _bracket(points: dict[float, tuple[float, float]], discrepancy: Any) -> tuple[float, float] | None:
    """The largest two neighbours whose misfits lie on either side."""
    weights = sorted(points, reverse=True)
    pairs = zip(weights[1:], weights, strict=False)
    return next(((a, b) for a, b in pairs if (points[a][0] - discrepancy) * (points[b][0] - discrepancy) <= 0), None)


def _between(bracket: tuple[float, float], points: dict[float, tuple[float, float]], discrepancy: float) -> float:
    """The secant's root against the weight's logarithm, kept off the ends so that the bracket shrinks."""
    (a, b), (low, high) = bracket, (points[w][0] for w in bracket)
    return float(a * (b / a) ** np.clip((discrepancy - low) / (high - low), 0.05, 0.95))


def _corner(points: dict[float, tuple[float, float]]) -> float | None:
    """The weight at the sharpest point of the largest bend of (log misfit, log penalty) towards the origin."""
    weights = [w for w in sorted(points) if min(points[w]) > 0]
    if len(weights) < 3:
        return None
    x = np.log([points[w] for w in weights])
    way = np.append(0, np.cumsum(np.linalg.norm(np.diff(x, axis=0), axis=1)))
    kept = [0]
    for k in range(len(x)):
        kept += [k] * bool(way[k] - way[kept[-1]] > RESOLVED * way[-1])
    sides = np.diff(x[kept], axis=0)
    a, b = sides[:-1], sides[1:]
    angles = np.arctan2(a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0], np.sum(a * b, axis=1))
    curvature = 2 * np.sin(angles) / np.linalg.norm(a + b, axis=1)
    bends = [list(run) for convex, run in groupby(range(len(a)), lambda k: angles[k] > 0) if convex]
    peaks = {max(bend, key=curvature.__getitem__): angles[bend].sum() for bend in bends}
    # At either end the curvature may go on rising, as it does where the mesh alone regularises.
    corners = [k for k in peaks if 0 < k < len(a) - 1]
    return weights[kept[max(corners, key=peaks.__getitem__) + 1]] if corners else None


def _check(solver: ControlSolver, weight: Constant, end: Any, discrepancy: Any, steps: Any) -> None:
    check_parameter("regularisation_path", solver, weight)
    solver.discretisation.require("regularisation_path")
    problem = solver.discretisation.model.problem
    numbers = (float(weight), end, 1 if discrepancy is None else discrepancy)
    if not all(isinstance(x, Real) and 0 < float(x) < math.inf for x in numbers) or end == float(weight):
        raise ProblemError("The weight, its end and the discrepancy must be positive, and the end another weight.")
    if not isinstance(steps, Integral | None) or (steps is not None and steps < 1):
        raise ProblemError(f"steps is {steps!r}. Give a whole number, 1 or more.")
    penalties = [problem.J, *(gamma for gamma in problem.sparsity if hasattr(gamma, "ufl_shape"))]
    others = [problem.F, *problem.constraints, *(q.form for q in problem.integrals())]
    if not any(weight in forms.data_of(f) for f in penalties) or any(weight in forms.data_of(f) for f in others):
        raise ProblemError("The weight must multiply a term of J, outside any integral(), and appear in no equation.")
