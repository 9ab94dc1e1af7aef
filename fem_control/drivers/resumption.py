"""A solve that keeps its latest iterate in a checkpoint, and starts from it."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from firedrake import Function

from fem_control.discretisation.horizon.start import at_the_start, restored
from fem_control.discretisation.horizon.whole import HorizonDiscretisation
from fem_control.discretisation.steady import SteadyDiscretisation
from fem_control.errors import ProblemError
from fem_control.io.checkpoints import format1, identity
from fem_control.io.checkpoints.changes import Changes, preserved, terms_of
from fem_control.io.checkpoints.file import Checkpoint
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, read, write
from fem_control.problem.horizon import Horizon
from fem_control.problem.time_derivative import copy_of
from fem_control.problem.time_grid import in_full
from fem_control.results.result import Result
from fem_control.solver.solver import ControlSolver, StateSolver

PATIENCE = 10  # writing takes at most about one part in this many of the time


def solve_with_checkpoint(
    problem: ControlProblem | Horizon,
    checkpoint: str | os.PathLike[str],
    method: str = "auto",
    *,
    simulate: bool = False,
    solver_parameters: Mapping[str, Any] | None = None,
    **keywords: Any,
) -> Result:
    """``solve``, or ``simulate``, with the iterates of the finest mesh kept in a file. If that exists, resume from it.

    The other arguments are those of ``ControlSolver``.
    """
    if isinstance(problem, Horizon):
        if simulate:
            raise ProblemError("To resume a simulation in time, use TimeStepper(..., simulate=True, checkpoint=...).")
        return _solve_horizon(
            ControlSolver(problem, method, solver_parameters=solver_parameters, **keywords), checkpoint
        )
    if not isinstance(problem, ControlProblem):
        raise ProblemError(f"The first argument must be a ControlProblem or a Horizon, not a {type(problem).__name__}.")
    unknowns = named_unknowns(problem, simulate)
    guess, iterate = ({name: Function(f) for name, f in unknowns.items()} for _ in range(2))
    settings = {"the kind of run": "steady"}
    known_by = identity.Identity(settings | identity.terms(problem, not simulate), unknowns)
    file = Checkpoint(
        checkpoint, problem.mesh, known_by, iterate, lambda: settings | format1.describe(problem, not simulate)
    )

    def save(z: np.ndarray) -> None:
        steady = cast(SteadyDiscretisation, solver.discretisation)
        steady.system.load(z)
        for name, function in unknowns.items():
            steady.model.export(function, iterate[name])
        file.write({"converged": False})

    with file.held():
        resumed = file.read() is not None
        parameters = dict(solver_parameters or {})
        if resumed:
            parameters["multilevel_sequencing"] = False  # a coarse optimum would displace the iterate
        try:
            _copy(iterate, unknowns)
            kind = StateSolver if simulate else ControlSolver
            solver = kind(problem, method, solver_parameters=parameters, **keywords)
            if resumed and solver.verbose and file.comm.rank == 0:
                print(f"Resuming from '{file.name}'.", flush=True)
            solver.on_iterate = _now_and_then(save, file.comm)
            result = solver.solve()
        except BaseException:
            _copy(guess, unknowns)
            raise
        _copy(unknowns, iterate)
        file.write({"converged": True})
    return result


def _now_and_then(save: Callable[[Any], None], comm: Any) -> Callable[[Any], None]:
    due = -math.inf

    def perhaps(iterate: Any) -> None:
        nonlocal due
        start = time.perf_counter()
        if comm.bcast(start >= due):
            save(iterate)
            due = start + PATIENCE * (time.perf_counter() - start)

    return perhaps


def _solve_horizon(solver: ControlSolver, checkpoint: str | os.PathLike[str]) -> Result:
    """The file holds every field at every step, the multipliers too."""
    whole = cast(HorizonDiscretisation, solver.discretisation)
    horizon, system = whole.horizon, whole.system
    step = system.step
    own = [field for field in step.model.fields if field not in step.pasts]
    lasting = {field: Function(field.space) for field in step.roles.static}
    steps = [{field: Function(field.space) for field in own if field not in lasting} | lasting for _ in horizon.times]
    data: dict[str, Function | list[Function]] = {}
    for i, field in enumerate(own):
        if field in lasting:
            data[f"field{i}_step0"] = lasting[field]
        else:
            data[f"field{i}"] = [each[field] for each in steps]
    known_by, changes = _know(horizon, step.lagrangian.approach)
    file = Checkpoint(checkpoint, horizon.mesh, known_by, data, lambda: {"the kind of run": "a horizon"})

    def check(progress: dict[str, Any]) -> None:
        if found := changes.first_difference(progress.get("changes", {})):
            n, key = found
            raise other_data(file, [key], horizon.grid.times[n])

    def resume(guess: np.ndarray) -> bool:
        layout = system.layout
        for n, each in enumerate(steps):
            x = layout.step.gather({field: read(function) for field, function in each.items()})
            layout.blocks(guess)[n], layout.constants(guess)[:] = x[layout.now], x[layout.static]
        return True

    def save(z: np.ndarray, converged: bool = False) -> None:
        path = system.path(z)
        for n, each in enumerate(steps):
            for field, function in each.items():
                write(function, path.values(field, n))
        file.write({"converged": converged, "changes": changes.log})

    with file.held():
        resumed = file.read(check) is not None
        if resumed and solver.verbose and file.comm.rank == 0:
            print(f"Resuming from '{file.name}'.", flush=True)
        solver.on_guess, solver.on_iterate = resume if resumed else None, _now_and_then(save, file.comm)
        result = solver.solve()
        assert whole.solution is not None
        save(whole.solution, True)
    return result


def _know(horizon: Horizon, approach: str | None) -> tuple[identity.Identity, Changes]:
    """A horizon is known by its problem at the start, and by its data at each step."""
    problem, grid, comm = horizon.problem, horizon.grid, horizon.mesh.comm
    with restored(horizon), at_the_start(horizon, horizon.step):
        terms = {
            "the kind of run": "a horizon",
            "the approach": approach,
            "the scheme": horizon.scheme,
            "the start time": grid.start,
            "the time step": grid.lengths[0],
            "the end time": grid.times[-1],
            "the initial condition": [copy_of(problem.state), horizon.initial],
            "the static controls": [u not in horizon.start for u in problem.controls],
            "the costs at single times": [[time, form] for time, form in sorted(horizon.costs.items())],
            **identity.terms(problem, True),
        }
        known_by = identity.Identity(terms, named_unknowns(problem, False), grid.start, grid.lengths[0])
        changes = Changes(known_by, known_by.terms, [horizon.t], comm)
        with preserved(changes.data.values(), comm):
            for n, end in enumerate(grid.times):
                horizon.set_time(end)
                changes.note(n)
    return known_by, changes


def other_data(file: Checkpoint, keys: list[str], time: float) -> ProblemError:
    return file.refusal(
        f"belongs to another problem: at t = {in_full(time)} it differs in the data of {terms_of(keys)}, "
        "which update must set as it did then"
    )


def named_unknowns(problem: ControlProblem, simulate: bool) -> dict[str, Function]:
    """What a solve changes, by its name in a checkpoint."""
    return {"state": problem.state} | {f"control{i}": u for i, u in enumerate(() if simulate else problem.controls)}


def _copy(sources: dict[str, Function], targets: dict[str, Function]) -> None:
    for name, source in sources.items():
        copy_values(source, targets[name])
