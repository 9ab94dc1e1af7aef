"""The state equation of a horizon alone, and its objective."""

from __future__ import annotations

import math
from dataclasses import replace

from firedrake import Function, assemble
from pyadjoint import stop_annotating

from fem_control.discretisation.base import Solve
from fem_control.discretisation.horizon.cycle import PERIODS, Cycle
from fem_control.discretisation.horizon.measurements import Measurements
from fem_control.discretisation.horizon.start import at_the_start, restored_after_failure
from fem_control.discretisation.steady import SteadyDiscretisation
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.problem.chains import DEPTH, START
from fem_control.problem.functions import copy_values, named_like, parts
from fem_control.problem.horizon import Horizon
from fem_control.problem.initial_values import set_initial
from fem_control.problem.stages import update_integrals
from fem_control.problem.time_derivative import Prescribed, copy_of
from fem_control.results.elsewhere import received
from fem_control.results.horizon import HorizonResult, HorizonSolution
from fem_control.results.nodes import as_written
from fem_control.results.result import Result
from fem_control.results.solution import Solution


class HorizonSimulation(SteadyDiscretisation):
    """No step waits for a later one, so the system is that of one step, solved again and again.

    A control follows the last optimum, until the user sets it. Otherwise it keeps its value, unless ``update`` sets it.
    A period is simulated until it ends where it began.
    """

    def __init__(self, horizon: Horizon) -> None:
        super().__init__(horizon.step, None)
        self.horizon = horizon
        self._measurements = Measurements(horizon) if horizon.quantities else None

    def run(self, solve: Solve, verbose: bool) -> Result:
        with stop_annotating(), restored_after_failure(self.horizon):
            result = self._settle(solve) if self.horizon.periodic else self._march(solve, self._start())
            self._hand_back(result)
        if verbose and self.horizon.mesh.comm.rank == 0:
            print(f"Simulated {len(result.times)} steps, in {result.newton_iterations} Newton steps.", flush=True)
        return result

    def _settle(self, solve: Solve) -> HorizonResult:
        horizon = self.horizon
        state = horizon.problem.state
        cycle = Cycle(horizon)
        guess = copy_of(state)
        krylov: list[int] = []
        for _ in range(PERIODS):
            start = self._start(guess)
            cycle.begin()
            result = self._march(solve, start, cycle)
            krylov += result.krylov_iterations
            guess = result.state
            if cycle.end():
                start = replace(start, state=result.state, controls=result.controls, velocity=result.velocity)
                reason = f"the state is periodic after {len(cycle.defects)} periods"
                return replace(result, moments=[start, *result.moments[1:]], krylov_iterations=krylov, reason=reason)
        reason = (
            f"After {PERIODS} periods the state still changes by {cycle.defects[-1]:.2g} of its size in each. "
            "There may be no periodic state: look for a resonance, or for a net source of something that is conserved."
        )
        raise ConvergenceError(reason, replace(result, converged=False, krylov_iterations=krylov, reason=reason))

    def _march(self, solve: Solve, start: Solution, cycle: Cycle | None = None) -> HorizonResult:
        horizon = self.horizon
        step = horizon.step
        grid = horizon.grid
        moments = [start]
        results: list[Result] = []
        terms = []
        for n, time in enumerate(grid.times):
            horizon.advance(step, n, self._optimum(n))
            if self._measurements:
                self._measurements.note(n)
            try:
                result = solve(False)
            except ConvergenceError as error:
                reason = f"The step to t = {time:g} failed, and a smaller dt may help. {error}"
                failure = self._result([*results, error.result], moments, math.nan, reason)
                raise ConvergenceError(reason, failure) from None
            if n == 0 and step.lasting:  # only now are the fields of the priors known
                for i in step.lasting:
                    copy_values(parts(step.state)[i], parts(start.state)[i])
                set_initial(start.state, horizon.initial)
                set_initial(start.velocity, horizon.velocity)
            found = Solution(time=time, objective=result.objective, state=result.state, controls=result.controls)
            moments.append(as_written(step, found))
            results.append(replace(result, state=moments[-1].state, controls=moments[-1].controls))
            terms.append(grid.weights[n] * result.objective)
            terms += [float(assemble(cost.form)) for cost in step.costs if time in cost.data]
            step.shift()
            if cycle:
                cycle.note()
        return self._result(results, moments, math.fsum(terms), f"every step to t = {grid.times[-1]:g} converged")

    def _hand_back(self, result: HorizonResult) -> None:
        """Measure the quantities, and leave the last step in the user's functions."""
        horizon = self.horizon
        problem = horizon.problem
        if self._measurements:
            steps = list(enumerate(result.moments[1:]))
            earlier = steps[-DEPTH:] if horizon.periodic else [(START, result.moments[0])]
            result.measurements = self._measurements.of(earlier, dict(steps), range(len(steps)))
        if horizon.stages is not None:
            pairs = zip((result.state, *result.controls), (problem.state, *problem.controls), strict=True)
            for source, function in pairs:
                copy_values(source, function)
            update_integrals(problem)

    def _optimum(self, n: int) -> Prescribed:
        """On an ensemble every member simulates all the steps, and gets each one's controls from its owner."""
        chains = self.horizon.chains
        stages = len(self.horizon.integrator.stages)
        found = {}
        for control, steps in self.horizon.optimum.items():
            own = steps[n] if n in steps else [control] * stages
            found[control] = received(own, chains.members, chains.owner(0, n))
        return found

    def _start(self, guess: Function | None = None) -> Solution:
        """That of a period is a ``guess``."""
        horizon = self.horizon
        step = horizon.step
        with at_the_start(horizon, step, guess):
            if not horizon.periodic:
                set_initial(step.state, step.initial)
                step.begin(horizon.history)
            if self._measurements:
                self._measurements.forget()
                self._measurements.note(START)
            state, *controls = (named_like(f, Function(f)) for f in (step.state, *step.reported))
        start = Solution(time=horizon.grid.start, objective=None, state=state, controls=tuple(controls))
        return as_written(step, start, start=True)

    def _result(self, results: list[Result], moments: list[Solution], objective: float, reason: str) -> HorizonResult:
        horizon = self.horizon
        last = results[-1]
        checked = [result.optimality for result in results if result.optimality and last.converged]
        solution = HorizonSolution.of(horizon, moments, objective)
        if horizon.chains.shares_steps:  # every member has all the steps, but only one is to write a file
            solution.chains = horizon.chains
        return HorizonResult(
            **vars(solution),
            converged=last.converged,
            reason=reason,
            method=last.method,
            krylov_iterations=[count for result in results for count in result.krylov_iterations],
            history=last.history,
            unknowns=last.unknowns * len(horizon.grid),
            optimality=max(checked, key=lambda figures: figures.worst, default=None),
        )

    def require(self, call: str) -> None:
        raise ProblemError(f"{call} needs the optimum of a Horizon. Use a ControlSolver in place of the StateSolver.")
