"""Continuation in a parameter (Biros and Ghattas, section 5)."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress

from firedrake import Constant, Function

from fem_control import display
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.problem.functions import is_real
from fem_control.results.result import Result
from fem_control.solver.afterwards import Slope
from fem_control.solver.solver import ControlSolver


def continuation(
    solver: ControlSolver,
    parameter: Constant,
    target: float,
    *,
    steps: int = 1,
    geometric: bool = False,
    halvings: int = 6,
    stage_rtol: float = 1e-3,
    predictor: bool = True,
) -> Result:
    """Solve at the parameter's present value, and then at values that lead to ``target``, each from the last solution.

    The way is cut into ``steps`` equal steps, or equal factors if ``geometric``. A step that fails is halved, up to
    ``halvings`` times below that length, and one that succeeds doubles again. The solver keeps its multipliers, its
    factorisations and its BFGS pairs throughout. The solutions on the way are only first guesses, so Newton stops at
    ``stage_rtol`` there, unless ``snes_rtol`` is larger. With the ``predictor`` a step starts along the optimum's
    sensitivity, if that lowers the residual.

    The result is that of the last solve, with the ``history`` of all, each row with its ``parameter``. After a failure
    the parameter, the state and the control are those of the last solution.
    """
    history: list[dict[str, object]] = []
    for result in follow(solver, parameter, target, steps, geometric, halvings, stage_rtol, predictor):
        history.extend(row | {"parameter": float(parameter)} for row in result.history)
    result.history = history
    return result


def check_parameter(name: str, solver: ControlSolver, parameter: Constant) -> None:
    if not isinstance(solver, ControlSolver):
        raise ProblemError(f"{name} needs a ControlSolver of a steady problem as its first argument.")
    if (
        not (isinstance(parameter, Constant) or isinstance(parameter, Function) and is_real(parameter))
        or parameter.ufl_shape
    ):
        raise ProblemError(f"The parameter of a {name} must be a scalar Constant that appears in the problem.")


def follow(
    solver: ControlSolver,
    parameter: Constant,
    target: float,
    steps: int,
    geometric: bool,
    halvings: int,
    stage_rtol: float,
    predictor: bool,
) -> Iterator[Result]:
    """Each solution of a continuation, while the parameter and the problem's functions hold it."""
    check_parameter("continuation", solver, parameter)
    start = float(parameter)
    if steps < 1 or not math.isfinite(target) or (geometric and not start * target > 0):
        raise ProblemError(
            "A continuation needs steps >= 1 and a finite target; a geometric one, a start and a target of one sign."
        )

    def value(t: float) -> float:
        return target if t == 1 else start * (target / start) ** t if geometric else start + t * (target - start)

    def solve(t: float, last: bool, slopes: Slope | None = None) -> Result:
        # On a geometric way the tangent is that by the parameter's logarithm.
        step = value(reached) * math.log(value(t) / value(reached)) if geometric else value(t) - value(reached)
        parameter.assign(value(t))
        if solver.verbose and solver.problem.mesh.comm.rank == 0:
            display.say(f"continuation: {value(t):g}")
        with solver.predicting(slopes, step):
            return solver.solve(rough=0.0 if last else stage_rtol)

    reached, length, slopes, arrived = float(start == target), 1 / steps, None, True
    yield solve(0.0, start == target)
    while reached < 1:
        if predictor and arrived:
            slopes = solver.slope(parameter)
        t, arrived = 1.0 if reached + length > 1 - 1e-9 else reached + length, False
        try:
            result = solve(t, t == 1, slopes)
        except ConvergenceError as error:
            parameter.assign(value(reached))
            length = (t - reached) / 2
            if length < 0.5**halvings / steps:
                with suppress(ConvergenceError):  # then the rough solution stays
                    solve(reached, True)
                raise ConvergenceError(
                    f"The continuation cannot pass {value(reached):g}; the solutions may turn back "
                    f"there. At {value(t):g}: {error}",
                    error.result,
                ) from error
        else:
            reached, length, arrived = t, min(2 * length, 1 / steps), True
            yield result
