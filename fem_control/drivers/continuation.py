"""Continuation in a parameter (Biros and Ghattas, section 5)."""

from __future__ import annotations

import math
from contextlib import suppress

from firedrake import Constant, Function

from fem_control.errors import ConvergenceError, ProblemError
from fem_control.problem.functions import is_real
from fem_control.solver.result import Result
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
) -> Result:
    """Solve at the parameter's present value, and then at values that lead to ``target``, each from the last solution.

    The way is cut into ``steps`` equal steps, or equal factors if ``geometric``. A step that fails is halved, up to
    ``halvings`` times below that length, and one that succeeds doubles again. The solver keeps its multipliers, its
    factorisations and its BFGS pairs throughout. The solutions on the way are only first guesses, so Newton stops at
    ``stage_rtol`` there, unless ``snes_rtol`` is larger.

    The result is that of the last solve, with the ``history`` of all, each row with its ``parameter``. After a failure
    the parameter, the state and the control are those of the last solution.
    """
    if not isinstance(solver, ControlSolver):
        raise ProblemError("continuation needs a ControlSolver as its first argument.")
    if (
        not (isinstance(parameter, Constant) or isinstance(parameter, Function) and is_real(parameter))
        or parameter.ufl_shape
    ):
        raise ProblemError("The parameter of a continuation must be a scalar Constant that appears in the problem.")
    start = float(parameter)
    if steps < 1 or not math.isfinite(target) or (geometric and not start * target > 0):
        raise ProblemError(
            "A continuation needs steps >= 1 and a finite target; a geometric one, a start and a target of one sign."
        )

    def value(t: float) -> float:
        return target if t == 1 else start * (target / start) ** t if geometric else start + t * (target - start)

    def solve(t: float, last: bool) -> Result:
        parameter.assign(value(t))
        if solver.verbose and solver.problem.mesh.comm.rank == 0:
            print(f"continuation: {value(t):g}", flush=True)
        result = solver.solve(rough=0.0 if last else stage_rtol)
        history.extend(row | {"parameter": value(t)} for row in result.history)
        return result

    history: list[dict[str, object]] = []
    result, reached, length = solve(0.0, start == target), float(start == target), 1 / steps
    while reached < 1:
        t = 1.0 if reached + length > 1 - 1e-9 else reached + length
        try:
            result, reached, length = solve(t, t == 1), t, min(2 * length, 1 / steps)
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
    result.history = history
    return result
