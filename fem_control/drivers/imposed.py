"""A problem at given values of its controls."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import NamedTuple

from firedrake import Function

from fem_control.discretisation.copies import Copies, OneCopy
from fem_control.discretisation.horizon.copies import Steps
from fem_control.discretisation.horizon.whole import HorizonDiscretisation
from fem_control.discretisation.kinds import Problem
from fem_control.discretisation.steady import SteadyDiscretisation
from fem_control.drivers.kinds import changes_with_time, left_as_found, steps_of
from fem_control.linalg.options import Options
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, parts, read
from fem_control.problem.horizon import Horizon
from fem_control.results.solution import Solution
from fem_control.solver.context import at_work


class Variable(NamedTuple):
    """A ``control``, by its place in the problem's list, at a ``step``. One with a single value has the step 0."""

    control: int
    step: int


class Imposed(ABC):
    """A solve of ``problem`` within ``at(values)`` has those values of the ``variables``."""

    problem: Problem
    variables: list[Variable]

    @staticmethod
    def of(problem: Problem) -> Imposed:
        return ImposedInTime(problem) if isinstance(problem, Horizon) else ImposedSteadily(problem)

    def values_in(self, solution: Solution) -> list[Function]:
        steps = steps_of(solution)
        return [steps[n].controls[i] for i, n in self.variables]

    @abstractmethod
    def at(self, values: Sequence[Function]) -> AbstractContextManager[None]:
        """With no values, the controls are those of ``simulate``. The user's functions are left as they were."""

    @abstractmethod
    def point(self, solution: Solution) -> Copies:
        """A solution of the state equation as a point of the optimality system, with all its multipliers zero."""


class ImposedSteadily(Imposed):
    problem: ControlProblem

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.variables = [Variable(i, 0) for i in range(len(problem.controls))]
        self._guess: Function | None = None  # the state at the last point
        self._discretisation = SteadyDiscretisation(problem, "dto")
        with at_work():
            self._discretisation.derive()

    @contextmanager
    def at(self, values: Sequence[Function]) -> Iterator[None]:
        with left_as_found(self.problem):
            if self._guess is not None:
                copy_values(self._guess, self.problem.state)
            for value, control in zip(values, self.problem.controls, strict=False):
                copy_values(value, control)
            yield

    def point(self, solution: Solution) -> OneCopy:
        self._guess = solution.state
        steady = self._discretisation
        with self.at(solution.controls), at_work():
            z = steady.first_guess(paired=True)
            return OneCopy(steady.system, steady.model, steady.system.values(z))


class ImposedInTime(Imposed):
    """``problem`` is a twin of the horizon, whose ``update`` calls the user's and then sets each step's values."""

    problem: Horizon

    def __init__(self, horizon: Horizon) -> None:
        self.problem = copy.copy(horizon)
        self.problem.update = self._update
        self.variables = []
        for i, control in enumerate(horizon.problem.controls):
            count = len(horizon.grid) if changes_with_time(horizon, control) else 1
            self.variables += [Variable(i, n) for n in range(count)]
        self._horizon = horizon
        self._step_at = {time: n for n, time in enumerate(horizon.times)}
        self._values: dict[Variable, Function] = {}
        self._states: list[Function] = []
        with at_work():
            self._discretisation = HorizonDiscretisation(self.problem, "dto", Options("", {}))
            self._discretisation.derive()

    def _update(self, time: float) -> None:
        horizon = self._horizon
        if horizon.update is not None:
            horizon.update(time)
        n = self._step_at.get(time)
        for i, control in enumerate(horizon.problem.controls):
            step = n if changes_with_time(horizon, control) else 0
            if step is not None and self._values:
                copy_values(self._values[Variable(i, step)], control)
        if n is not None and self._states:
            copy_values(self._states[n], horizon.problem.state)

    @contextmanager
    def at(self, values: Sequence[Function], states: Sequence[Function] = ()) -> Iterator[None]:
        self._values = dict(zip(self.variables, values, strict=False))
        self._states = list(states)
        with left_as_found(self.problem):
            yield

    def point(self, solution: Solution) -> Steps:
        whole = self._discretisation
        system = whole.system
        states = [step.state for step in steps_of(solution)]
        with self.at(self.values_in(solution), states), at_work():
            whole.read_data()
            z = whole.first_guess(paired=True)
            schedule = system.schedule
            steps = Steps(self.problem, system, z, lambda: schedule)
        # Where the initial state is an expression, the first guess has that at every step.
        for n, state in enumerate(states):
            for field, part in zip(whole.model.states, parts(state), strict=True):
                leads = system.step.layout.leads[field]
                z[steps.entries(field, n)[leads]] = read(part)[leads]
        return steps
