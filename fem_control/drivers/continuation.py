"""Continuation in a parameter (Biros and Ghattas, section 5)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from firedrake import Constant, Function

from fem_control import display
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.problem.aliases import Datum
from fem_control.problem.functions import is_real
from fem_control.problem.scenarios import Scenarios
from fem_control.results.result import Result, Row
from fem_control.solver.afterwards import Slope
from fem_control.solver.solver import ControlSolver

HALVINGS = 6
ROUNDING = 1e-9  # of the way: no step is taken for so little


def continuation(
    solver: ControlSolver,
    parameter: Datum,
    target: float,
    *,
    steps: int = 1,
    geometric: bool = False,
    halvings: int = HALVINGS,
    stage_rtol: float = 1e-3,
    predictor: bool = True,
) -> Result:
    """Solve at the parameter's present value, and then at values that lead to ``target``, each from the last solution.

    The solver keeps its multipliers, its factorisations and its BFGS pairs throughout. The result is that of the last
    solve, with the ``history`` of all, each row with its ``parameter``. After a failure the parameter, the state and
    the control are those of the last solution.

    :arg solver: that of a steady problem, a horizon or a study.
    :arg parameter: a scalar ``Constant`` of the problem.
    :arg steps: the way is cut into so many equal steps, or equal factors if ``geometric``.
    :arg halvings: a step that fails is halved, up to so many times below that length. One that succeeds doubles again.
    :arg stage_rtol: where Newton stops on the way, unless ``snes_rtol`` is larger. Those solutions are only guesses.
    :arg predictor: whether a step starts along the optimum's sensitivity, if that lowers the residual.
    """
    check_parameter("continuation", solver, parameter)
    way = Way(float(parameter), target, steps, geometric)
    history: list[Row] = []
    for result in follow(solver, parameter, way, halvings, stage_rtol, predictor):
        history += [row | {"parameter": float(parameter)} for row in result.history]
    result.history = history
    return result


def check_parameter(call: str, solver: ControlSolver, parameter: Datum) -> None:
    if not isinstance(solver, ControlSolver):
        raise ProblemError(f"{call} needs a ControlSolver as its first argument.")
    is_uniform = isinstance(parameter, Constant) or (isinstance(parameter, Function) and is_real(parameter))
    if not is_uniform or parameter.ufl_shape:
        raise ProblemError(f"The parameter of a {call} must be a scalar Constant that appears in the problem.")
    if isinstance(solver.problem, Scenarios) and solver.problem.is_key(parameter):
        raise ProblemError(
            f"The parameter of a {call} is a key of the scenarios, which gives it its values. "
            "Multiply it by another Constant in the forms, and change that."
        )


@dataclass(frozen=True)
class Way:
    """The values of a parameter, as s goes from 0 to 1."""

    start: float
    target: float
    steps: int
    geometric: bool

    def __post_init__(self) -> None:
        one_sign = self.start * self.target > 0
        if self.steps < 1 or not math.isfinite(self.target) or (self.geometric and not one_sign):
            raise ProblemError(
                "A continuation needs steps >= 1 and a finite target; "
                "a geometric one, a start and a target of one sign."
            )

    def value(self, s: float) -> float:
        if s == 1:
            return self.target
        if self.geometric:
            return self.start * (self.target / self.start) ** s
        return self.start + s * (self.target - self.start)

    def tangent_step(self, reached: float, s: float) -> float:
        """The change in the value, to first order in s."""
        old = self.value(reached)
        new = self.value(s)
        return old * math.log(new / old) if self.geometric else new - old


def follow(
    solver: ControlSolver,
    parameter: Datum,
    way: Way,
    halvings: int = HALVINGS,
    stage_rtol: float = 0.0,
    predictor: bool = True,
) -> Iterator[Result]:
    """Each solution of a continuation, while the parameter and the problem's functions hold it."""

    def solve(s: float, rough: float, slope: Slope | None = None) -> Result:
        with solver.predicting(slope, way.tangent_step(reached, s)):
            return _solve_at(solver, parameter, way.value(s), rough if s < 1 else 0.0)

    longest = 1 / way.steps
    length = longest
    reached = 1.0 if way.start == way.target else 0.0
    yield solve(reached, stage_rtol)
    while reached < 1:
        slope = solver.slope(parameter) if predictor else None
        while True:
            s = 1.0 if reached + length > 1 - ROUNDING else reached + length
            try:
                result = solve(s, stage_rtol, slope)
                break
            except ConvergenceError as error:
                parameter.assign(way.value(reached))
                length = (s - reached) / 2
                if length >= longest / 2**halvings:
                    continue
                with suppress(ConvergenceError):  # then the rough solution stays
                    solve(reached, 0.0)
                raise ConvergenceError(
                    f"The continuation cannot pass {way.value(reached):g}; the solutions may turn back "
                    f"there. At {way.value(s):g}: {error}",
                    error.result,
                ) from error
        reached = s
        length = min(2 * length, longest)
        yield result


def _solve_at(solver: ControlSolver, parameter: Datum, value: float, rough: float) -> Result:
    parameter.assign(value)
    if solver.verbose and solver.problem.mesh.comm.rank == 0:
        display.say(f"continuation: {value:g}")
    result = solver.solve(rough=rough)
    if float(parameter) != value:
        raise ProblemError(
            f"The solve has changed the parameter from {value:g} to {float(parameter):g}. "
            "Choose a Constant that is neither the time, nor a control, nor set by update."
        )
    return result
