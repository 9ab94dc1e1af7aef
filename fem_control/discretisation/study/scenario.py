"""What a study does with one scenario. That is all that differs between a steady problem and a horizon."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace

import numpy as np
from firedrake import Function

from fem_control.discretisation.horizon.measurements import Measurements
from fem_control.discretisation.horizon.recording import check_totals, record
from fem_control.discretisation.horizon.start import restored
from fem_control.discretisation.horizon.unpacking import of_copy, unpack_chain
from fem_control.discretisation.unpacking import unpack
from fem_control.kkt.horizon.model import RUNNING, StepModel
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.linalg.parallel import anywhere
from fem_control.problem.functions import copy_values, fingerprint
from fem_control.problem.horizon import Horizon
from fem_control.problem.scenarios import LocalOptimum, Scenarios, naming
from fem_control.problem.snapshot import preserved
from fem_control.results.horizon import HorizonSolution
from fem_control.results.solution import Solution


class Scenario(ABC):
    def __init__(self, study: Scenarios) -> None:
        self.study = study
        self.unknowns = (study.written.state, *study.written.controls)

    @abstractmethod
    def visiting(self, k: int) -> AbstractContextManager[None]:
        """For a while the problem is that of a scenario. Afterwards the user's functions are as they were."""

    @abstractmethod
    def record(self, model: StepModel, schedule: Schedule, chain: int) -> None:
        """Note the data of the scenario that is being visited."""

    def check(self, schedule: Schedule) -> None:  # noqa: B027
        """Refuse data that only all the scenarios together show to be wrong."""

    @abstractmethod
    def unpack(self, path: Path, density: np.ndarray | None, chain: int) -> Solution:
        """Its objective is the scenario's own."""

    @abstractmethod
    def steps(self, solution: Solution) -> list[Solution]:
        """One for each copy."""

    def accept(self, path: Path, own: list[Solution], first: Solution) -> None:
        """Write the ``first`` scenario into the user's functions."""
        for source, function in zip((first.state, *first.controls), self.unknowns, strict=True):
            copy_values(source, function)
            function.create_block_variable()  # to a tape, the optimum is new input
        study = self.study
        for i, u in enumerate(study.written.controls):
            if u in set(study.local):
                values = {k: self._values_of(solution, i) for k, solution in zip(study.own, own, strict=True)}
                study.optimum[u] = LocalOptimum(fingerprint(u), values)

    def _values_of(self, solution: Solution, control: int) -> Function | Mapping[int, Sequence[Function]]:
        return solution.controls[control]

    @contextmanager
    def replaying(self, k: int) -> Iterator[None]:
        """``visiting``, with the local controls of the last optimum, unless the user has set them since."""
        comm = self.study.mesh.comm
        known = {
            u: old for u, old in self.study.optimum.items() if not anywhere(old.fingerprint != fingerprint(u), comm)
        }
        with self.visiting(k):
            for u, optimum in known.items():
                self._impose(u, optimum.values[k])
            yield

    def _impose(self, control: Function, values: Function | Mapping[int, Sequence[Function]]) -> None:
        copy_values(values, control)


class SteadyScenario(Scenario):
    @contextmanager
    def visiting(self, k: int) -> Iterator[None]:
        with preserved([*self.study.values, *self.unknowns], self.study.mesh.comm), naming(k):
            self.study.enter(k)
            yield

    def record(self, model: StepModel, schedule: Schedule, chain: int) -> None:
        model.refresh()
        schedule.note(schedule.chains.start(chain))
        schedule.note(chain)

    def unpack(self, path: Path, density: np.ndarray | None, chain: int) -> Solution:
        step = path.step
        model = step.finest.model
        path.schedule.load_fields(chain)
        path.load(chain)
        solution = unpack(step, model, of_copy(path, density, chain))
        return replace(solution, objective=step.objectives[RUNNING]() + model.sparsity_cost())

    def steps(self, solution: Solution) -> list[Solution]:
        return [solution]


class ScenarioInTime(Scenario):
    def __init__(self, study: Scenarios, horizon: Horizon) -> None:
        super().__init__(study)
        self.horizon = horizon
        self._measurements = Measurements(horizon) if horizon.quantities else None

    @contextmanager
    def visiting(self, k: int) -> Iterator[None]:
        """A value for the state, or for a part of it, is the scenario's initial state."""
        horizon = self.horizon
        state = horizon.problem.state
        data = [key for key in self.study.values if not horizon.problem.holds_unknowns(key)]
        with restored(horizon), preserved([*data, horizon.start[state]], horizon.mesh.comm), naming(k):
            copy_values(horizon.start[state], state)
            self.study.enter(k)
            copy_values(state, horizon.start[state])
            horizon.note_values()
            yield

    def record(self, model: StepModel, schedule: Schedule, chain: int) -> None:
        if self._measurements and chain == 0:
            self._measurements.forget()
        record(self.horizon, model, schedule, chain, self._measurements)

    def check(self, schedule: Schedule) -> None:
        check_totals(self.horizon, schedule)

    def unpack(self, path: Path, density: np.ndarray | None, chain: int) -> Solution:
        return unpack_chain(self.horizon, path, density, chain)

    def steps(self, solution: Solution) -> list[Solution]:
        assert isinstance(solution, HorizonSolution)
        return list(solution.moments[1:])

    def accept(self, path: Path, own: list[Solution], first: Solution) -> None:
        assert isinstance(first, HorizonSolution)
        horizon = self.horizon
        for chain, solution in enumerate(own if self._measurements else ()):
            assert self._measurements and isinstance(solution, HorizonSolution)
            solution.measurements = self._measurements.of_chain(path, solution, chain)
        first.measurements = path.chains.members.bcast(first.measurements)
        horizon.set_time(horizon.grid.times[-1])
        super().accept(path, own, first)
        changing = [(i, u) for i, u in enumerate(horizon.problem.controls) if not first.static[i]]
        horizon.optimum = {u: self._in_each_step(first, i) for i, u in changing}
        horizon.note_values()

    def _values_of(self, solution: Solution, control: int) -> Function | Mapping[int, Sequence[Function]]:
        assert isinstance(solution, HorizonSolution)
        return solution.controls[control] if solution.static[control] else self._in_each_step(solution, control)

    def _in_each_step(self, solution: HorizonSolution, control: int) -> dict[int, list[Function]]:
        return {n: solution.values_of(control, n) for n in range(len(self.horizon.grid))}

    def _impose(self, control: Function, values: Function | Mapping[int, Sequence[Function]]) -> None:
        if not isinstance(values, Mapping):
            super()._impose(control, values)
        elif control in self.horizon.optimum:
            self.horizon.optimum[control] = values


def scenario_of(study: Scenarios) -> Scenario:
    return ScenarioInTime(study, study.problem) if isinstance(study.problem, Horizon) else SteadyScenario(study)
