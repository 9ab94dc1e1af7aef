"""The state equation of a horizon alone, and its objective."""

from __future__ import annotations

import math
from typing import Any

from firedrake import Function, assemble, interpolate
from pyadjoint import stop_annotating

from fem_control.errors import ConvergenceError
from fem_control.problem.functions import copy_values, named_like, parts
from fem_control.problem.horizon import Horizon
from fem_control.solver.afterwards import NotAfterAHorizon
from fem_control.solver.horizon.result import HorizonResult, Moment
from fem_control.solver.horizon.start import at_the_start, restored_after_failure
from fem_control.solver.result import Result


class HorizonSimulation(NotAfterAHorizon):
    """``solver`` is a ``StateSolver`` of one step.

    A control follows the last optimum, until the user sets it. Otherwise it keeps its value, unless ``update`` sets it.
    """

    def __init__(self, horizon: Horizon, solver: Any) -> None:
        self.problem, self.solver, self.verbose = horizon, solver, solver.verbose
        solver.verbose = False

    def solve(self, *, rough: float = 0.0) -> HorizonResult:
        horizon, step, grid = self.problem, self.problem.step, self.problem.grid
        results: list[Result] = []
        with stop_annotating(), restored_after_failure(horizon):
            with at_the_start(horizon, step):
                self._set_initial(step.state)
                step.begin(horizon.history)
                state, *controls = (named_like(f, Function(f)) for f in (step.state, *horizon.problem.controls))
            moments, terms = [Moment(grid.start, state, tuple(controls))], []
            for n, time in enumerate(grid.times):
                for control, values in horizon.optimum.items():
                    copy_values(values[n], control)
                horizon.reach(time)
                step.enter(grid, n)
                try:
                    result = self.solver.solve(rough=rough)
                except ConvergenceError as error:
                    reason = f"The step to t = {time:g} failed, and a smaller dt may help. {error}"
                    failure = self._result([*results, error.result], moments, math.nan, reason)
                    raise ConvergenceError(reason, failure) from None
                if not n and step.lasting:  # only now are the fields of the priors known
                    for i in step.lasting:
                        copy_values(parts(step.state)[i], parts(state)[i])
                    self._set_initial(state)
                result.controls = result.controls[: len(controls)]
                results.append(result)
                moments.append(Moment(time, result.state, result.controls, objective=result.objective))
                terms.append(grid.weights[n] * result.objective)
                terms += [float(assemble(cost.form)) for cost in step.costs if time in cost.data]
                step.shift()
        result = self._result(results, moments, math.fsum(terms), f"every step to t = {grid.times[-1]:g} converged")
        if self.verbose and horizon.mesh.comm.rank == 0:
            print(f"Simulated {len(grid)} steps, in {result.newton_iterations} Newton steps.", flush=True)
        return result

    def _set_initial(self, state: Function) -> None:
        for part, piece in zip(parts(state), self.problem.initial, strict=True):
            if piece is not None:
                copy_values(assemble(interpolate(piece, part.function_space())), part)

    def _result(self, results: list[Result], moments: list[Moment], objective: float, reason: str) -> HorizonResult:
        horizon, last = self.problem, results[-1]
        checked = [result.optimality for result in results if result.optimality]
        return HorizonResult.of(
            horizon.grid,
            moments,
            static=tuple(u not in horizon.start for u in horizon.problem.controls),
            converged=last.converged,
            objective=objective,
            method=last.method,
            krylov_iterations=[count for result in results for count in result.krylov_iterations],
            history=last.history,
            unknowns=last.unknowns * len(horizon.grid),
            reason=reason,
            optimality=max(checked, key=lambda figures: figures.worst, default=None) if last.converged else None,
        )
