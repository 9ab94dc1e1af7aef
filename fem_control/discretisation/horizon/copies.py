"""The optimum of a horizon, as a copy of the block for each step and one for the start."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import ufl
from firedrake import Constant

from fem_control.discretisation.copies import Costs
from fem_control.discretisation.horizon.multipliers import add_multipliers
from fem_control.discretisation.horizon.prior_terms import Objective, counts_of
from fem_control.discretisation.horizon.rates import rates_in_time
from fem_control.discretisation.horizon.replay import Replay
from fem_control.discretisation.horizon.unpacking import primal
from fem_control.discretisation.linked_copies import LinkedCopies
from fem_control.discretisation.unpacking import unpack
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.rates import Rates
from fem_control.kkt.values import Values, holding
from fem_control.problem import forms
from fem_control.problem.aliases import Datum
from fem_control.problem.chains import START
from fem_control.problem.horizon import Horizon
from fem_control.problem.time_derivative import number
from fem_control.problem.time_grid import in_full
from fem_control.results.horizon import HorizonSolution
from fem_control.results.nodes import as_written
from fem_control.results.solution import Solution


class Steps(LinkedCopies):
    def __init__(
        self, horizon: Horizon, system: SpaceTimeSystem, z: np.ndarray, record: Callable[[], Schedule]
    ) -> None:
        super().__init__(horizon.problem, system, z, record)
        self._horizon = horizon
        self._objective = Objective.of(horizon)
        self._unpacked: dict[int, Values] = {}  # for each chain, the multipliers of the constraints that hold once
        self._replay = Replay(horizon, self.model, self._path.schedule, self.data())

    def _afresh(self) -> AbstractContextManager[None]:
        return self._replay.afresh()

    def rates(self, parameter: Datum, direction: Constant) -> dict[int, Rates]:
        self._replay.check(parameter, direction)
        return rates_in_time(self._replay, self._path, parameter, direction)

    @contextmanager
    def working(self) -> Iterator[None]:
        with self._replay.preserving():
            self._path.schedule.load(START, constants=True)
            yield

    @contextmanager
    def visiting(self, n: int) -> Iterator[None]:
        with self._replay.at(self._time(n)):
            self.load(n)
            yield

    def _time(self, n: int) -> float:
        grid = self._horizon.grid
        return grid.start if n < 0 else grid.times[self._chains.step(n)]

    def find(self, time: float) -> int:
        grid = self._horizon.grid
        time = number("The time", time)
        n = grid.find(time)
        if n is None:
            raise ProblemError(
                f"No step ends at t = {in_full(time)}. {grid.miss(time)} "
                f"Give one of horizon.times, or the start, {in_full(grid.start)}."
            )
        return n

    def prior_in_the_block(self, form: ufl.Form) -> ufl.Form:
        block = self.model.problem
        terms = [ufl.Form([term]) for term in form.integrals()]
        return forms.add(block.in_the_block(term, self._objective.is_running(term)) for term in terms)

    def weights_of(self, term: ufl.Integral) -> tuple[float, ...]:
        form = ufl.Form([term])
        counts = counts_of(form, self.prior_in_the_block(form), self._objective, self._path)
        return tuple(counts.steps.tolist())

    def unpack(self, n: int) -> Solution:
        model = self.model
        if n < 0:
            return primal(model, self._time(n), start=True)
        self.block.gauge.project()
        solution = as_written(model.problem, unpack(self.block, model, None, dict.fromkeys(model.problem.reported)))
        solution.time = self._time(n)
        self._unpacked[self._chains.chain(n)] = {mu: mu.values.copy() for mu in self._step.multipliers}
        return solution

    def join(self, solutions: Mapping[int, Solution], costs: Costs) -> Solution:
        return self._of_chain(0, solutions, self.total(costs))

    def _of_chain(self, chain: int, solutions: Mapping[int, Solution], objective: float) -> Solution:
        numbers = (self._chains.start(chain), *self._chains.copies(chain))
        solution = HorizonSolution.of(self._horizon, [solutions[n] for n in numbers], objective)
        with holding(self.model, self._unpacked[chain]):
            add_multipliers(solution, self._step, None)
        return solution
