"""What the drivers need to know of a problem, whatever its kind."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from firedrake import Function

from fem_control.discretisation.horizon.start import restored
from fem_control.discretisation.kinds import Problem
from fem_control.errors import ProblemError
from fem_control.io.checkpoints.changes import preserved
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.horizon import Horizon
from fem_control.results.horizon import HorizonSolution
from fem_control.results.solution import Solution


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise ProblemError(f"The first argument must be a ControlProblem or a Horizon, not a {type(problem).__name__}.")


def as_written(problem: Problem) -> ControlProblem:
    """The user's forms, state and controls."""
    return problem.problem if isinstance(problem, Horizon) else problem


def block_of(problem: Problem) -> ControlProblem:
    """The steady problem that is solved: for a horizon, that of one step."""
    return problem.step if isinstance(problem, Horizon) else problem


def changes_with_time(problem: Problem, control: Function) -> bool:
    return isinstance(problem, Horizon) and control not in problem.static


def steps_of(solution: Solution) -> list[Solution]:
    """A steady solution is its own only step. With a Runge-Kutta scheme these are the stages."""
    return solution.stages if isinstance(solution, HorizonSolution) else [solution]


def weights_of(solution: Solution) -> list[float]:
    """Those of the steps, in an integral over time."""
    return solution.stage_weights if isinstance(solution, HorizonSolution) else [1.0]


@contextmanager
def left_as_found(problem: Problem) -> Iterator[None]:
    """Afterwards the state, the controls, the integrals and the time are as they were."""
    written = as_written(problem)
    functions = [written.state, *written.controls, *block_of(problem).integrals()]
    in_time = restored(problem) if isinstance(problem, Horizon) else nullcontext()
    with preserved(functions, problem.mesh.comm), in_time:
        yield
