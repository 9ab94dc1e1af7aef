"""A solve that keeps its latest iterate in a checkpoint, and starts from it."""

from __future__ import annotations

import math
import os
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import numpy as np
from firedrake import Function

from fem_control.discretisation.horizon.start import at_the_start, restored
from fem_control.discretisation.horizon.whole import HorizonDiscretisation
from fem_control.discretisation.kinds import Problem
from fem_control.discretisation.steady import SteadyDiscretisation
from fem_control.drivers.kinds import changes_with_time, check_problem
from fem_control.errors import ProblemError
from fem_control.io.checkpoints import format1, identity
from fem_control.io.checkpoints.changes import Changes, Snapshot, preserved, terms_of
from fem_control.io.checkpoints.file import Checkpoint, Progress
from fem_control.io.checkpoints.series import Series
from fem_control.linalg.options import Parameters
from fem_control.problem import noise
from fem_control.problem.chains import Chains
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, read, write
from fem_control.problem.horizon import Horizon
from fem_control.problem.time_derivative import copy_of
from fem_control.problem.time_grid import in_full
from fem_control.results.result import Result
from fem_control.solver.afterwards import WARM
from fem_control.solver.solver import ControlSolver, StateSolver

PATIENCE = 10  # writing takes at most about one part in this many of the time

Filename = str | os.PathLike[str]
MakeSolver = Callable[[Parameters], ControlSolver]  # with these options over the user's


def solve_with_checkpoint(
    problem: Problem,
    checkpoint: Filename,
    method: str = "auto",
    *,
    simulate: bool = False,
    solver_parameters: Parameters | None = None,
    **keywords: Any,
) -> Result:
    """``solve``, or ``simulate``, with the iterates of the finest mesh kept in a file. If that exists, resume from it.

    The other arguments are those of ``ControlSolver``.
    """

    def make_solver(overrides: Parameters) -> ControlSolver:
        solver_class = StateSolver if simulate else ControlSolver
        return solver_class(problem, method, solver_parameters={**(solver_parameters or {}), **overrides}, **keywords)

    check_problem(problem)
    if not isinstance(problem, Horizon):
        return SteadyRun(problem, checkpoint, make_solver, simulate).solve()
    if simulate:
        raise ProblemError("To resume a simulation in time, use TimeStepper(..., simulate=True, checkpoint=...).")
    return HorizonRun(problem, checkpoint, make_solver).solve()


class Run(ABC):
    """A solve with its ``file``. The formats keep other things of a steady problem than of a horizon.

    On an ensemble, each member has a file of its own. An error with any of them is raised on all.
    """

    file: Checkpoint
    chains = Chains(1)
    _due = -math.inf  # the time of the next write

    def solve(self) -> Result:
        file = self.file
        members = self.chains.members
        with ExitStack() as stack:
            self.chains.on_each(lambda: stack.enter_context(file.held()))
            progress = self.chains.on_each(lambda: file.read(self.check))
            resumed = all(members.allgather(progress is not None))
            guess = Snapshot(self.overwritten())
            try:
                solver = self.start(resumed)
                if resumed and solver.verbose and file.comm.rank == members.rank == 0:
                    print(f"Resuming from '{file.name}'.", flush=True)
                solver.on_iterate = self._save_if_due
                result = solver.solve()
            except BaseException:
                guess.restore(file.comm)
                raise
            self.take_solution()
            self._write(converged=True)
        return result

    def _save_if_due(self, z: np.ndarray) -> None:
        start = time.perf_counter()
        is_due = self.file.comm.bcast(start >= self._due)
        if self.chains.members.bcast(is_due):
            self._save(z)
            self._due = start + PATIENCE * (time.perf_counter() - start)

    def _save(self, z: np.ndarray) -> None:
        self.take_iterate(z)
        self._write(converged=False)

    def _write(self, converged: bool) -> None:
        self.chains.on_each(lambda: self.file.write(self.progress(converged)))

    def check(self, progress: Progress) -> None:  # noqa: B027
        """Refuse a file whose progress is that of another problem."""

    def overwritten(self) -> list[Function]:
        """The user's functions that ``start`` may change."""
        return []

    def progress(self, converged: bool) -> Progress:
        return {"converged": converged}

    @abstractmethod
    def start(self, resumed: bool) -> ControlSolver:
        """The solver. If ``resumed``, its first guess is the file's iterate."""

    @abstractmethod
    def take_iterate(self, z: np.ndarray) -> None:
        """Into the data of the file."""

    @abstractmethod
    def take_solution(self) -> None:
        """The same, once the solve has succeeded."""


class SteadyRun(Run):
    """The file holds the state and the controls."""

    def __init__(self, problem: ControlProblem, path: Filename, make_solver: MakeSolver, simulate: bool) -> None:
        self._make_solver = make_solver
        self._unknowns = named_unknowns(problem, simulate)
        self._iterate = {name: Function(f) for name, f in self._unknowns.items()}
        kind = {"the kind of run": "steady"}
        known_by = identity.Identity(kind | identity.terms(problem, not simulate), self._unknowns)
        self.file = Checkpoint(
            path, problem.mesh, known_by, self._iterate, lambda: kind | format1.describe(problem, not simulate)
        )

    def overwritten(self) -> list[Function]:
        return list(self._unknowns.values())

    def start(self, resumed: bool) -> ControlSolver:
        for name, function in self._unknowns.items():
            copy_values(self._iterate[name], function)
        solver = self._make_solver(WARM if resumed else {})  # a coarse optimum would displace the iterate
        assert isinstance(solver.discretisation, SteadyDiscretisation)
        self._steady = solver.discretisation
        return solver

    def take_iterate(self, z: np.ndarray) -> None:
        self._steady.system.load(z)
        for name, function in self._unknowns.items():
            self._steady.model.export(function, self._iterate[name])

    def take_solution(self) -> None:
        for name, function in self._unknowns.items():
            copy_values(function, self._iterate[name])


class HorizonRun(Run):
    """The file holds every field in each of this member's steps, the multipliers too."""

    def __init__(self, horizon: Horizon, path: Filename, make_solver: MakeSolver) -> None:
        self._solver = make_solver({})
        assert isinstance(self._solver.discretisation, HorizonDiscretisation)
        self._whole = self._solver.discretisation
        self._times = horizon.times
        self.chains = horizon.chains

        step = self._whole.system.step
        fields = [field for field in step.model.fields if field not in step.pasts]
        self._static = {field: Function(field.space) for field in fields if field in step.roles.static}
        self._series = {field: Series(field.space, self.chains.count) for field in fields if field not in self._static}
        data: dict[str, Function | Series] = {}
        for i, field in enumerate(fields):
            if field in self._static:
                data[f"field{i}_step0"] = self._static[field]
            else:
                data[f"field{i}"] = self._series[field]

        known_by, self._changes = self.chains.on_each(lambda: _identify(horizon, self._whole.approach))
        member = self.chains.members.rank
        if member and isinstance(path, str | os.PathLike):
            path = f"{os.fspath(path)}.{member}"
        self.file = Checkpoint(path, horizon.mesh, known_by, data, lambda: {"the kind of run": "a horizon"})

    def check(self, progress: Progress) -> None:
        difference = self._changes.first_difference(progress.get("changes", {}))
        if difference is not None:
            n, key = difference
            raise other_data(self.file, [key], self._times[n])

    def progress(self, converged: bool) -> Progress:
        return super().progress(converged) | {"changes": self._changes.log}

    def start(self, resumed: bool) -> ControlSolver:
        if resumed:
            self._solver.on_guess = self._write_guess
        return self._solver

    def _write_guess(self, guess: np.ndarray) -> bool:
        layout = self._whole.system.layout
        static = {field: read(function) for field, function in self._static.items()}
        z = layout.with_halo(guess)
        for n in range(layout.steps):
            x = layout.step.gather(static | {field: series.values[n] for field, series in self._series.items()})
            layout.put(x, n, z)
        guess[:] = z[: layout.size]
        return True

    def take_iterate(self, z: np.ndarray) -> None:
        path = self._whole.system.path(z)
        for field, function in self._static.items():
            write(function, path.values(field, 0))
        for field, series in self._series.items():
            for n in range(self.chains.count):
                series.values[n] = path.values(field, n)

    def take_solution(self) -> None:
        assert self._whole.solution is not None
        self.take_iterate(self._whole.solution)


def _identify(horizon: Horizon, approach: str) -> tuple[identity.Identity, Changes]:
    """A horizon is known by its problem at the start, and by its data at each step."""
    problem = horizon.problem
    grid = horizon.grid
    comm = horizon.mesh.comm
    members = horizon.chains.members
    with restored(horizon), at_the_start(horizon, horizon.step):
        terms = {
            "the kind of run": "a horizon",
            "the members of the ensemble": f"{members.rank} of {members.size}" if members.size > 1 else None,
            "the approach": approach,
            "the scheme": horizon.scheme,
            "the start time": grid.start,
            "the time step": grid.lengths[0],
            "the end time": grid.times[-1],
            "the initial condition": [copy_of(problem.state), horizon.initial],
            "the static controls": [not changes_with_time(horizon, u) for u in problem.controls],
            "the costs at single times": sorted(horizon.costs.items()),
            **identity.terms(problem, True),
            **horizon.terms(),
        }
        unknowns = named_unknowns(problem, False)
        known_by = identity.Identity(terms, unknowns, grid.start, grid.lengths[0], _terms_of_format_2(horizon))
        changes = Changes(known_by, known_by.terms, [horizon.t], comm)
        with preserved(changes.data.values(), comm):
            for n, end in enumerate(grid.times):
                horizon.set_time(end)
                changes.note(n)
    return known_by, changes


def _terms_of_format_2(horizon: Horizon) -> dict[str, object]:
    """It has the state before ``update`` could set it, and no prior's density among the costs."""
    costs = {time: noise.split_densities(form, horizon.static)[1] for time, form in horizon.costs.items()}
    return {
        "the initial condition": [horizon.start[horizon.problem.state], horizon.initial],
        "the costs at single times": [[time, form] for time, form in sorted(costs.items()) if not form.empty()],
    }


def other_data(file: Checkpoint, keys: list[str], time: float) -> ProblemError:
    return file.refusal(
        f"belongs to another problem: at t = {in_full(time)} it differs in the data of {terms_of(keys)}, "
        "which update must set as it did then"
    )


def named_unknowns(problem: ControlProblem, simulate: bool) -> dict[str, Function]:
    """What a solve changes, by its name in a checkpoint."""
    controls = () if simulate else problem.controls
    return {"state": problem.state} | {f"control{i}": u for i, u in enumerate(controls)}
