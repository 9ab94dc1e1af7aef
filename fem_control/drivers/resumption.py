"""A steady solve that keeps its latest iterate in a checkpoint, and starts from it."""

from __future__ import annotations

import math
import os
import time
from collections.abc import Callable, Mapping
from typing import Any

from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.io.checkpoints import format1, identity
from fem_control.io.checkpoints.file import Checkpoint
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values
from fem_control.solver.result import Result
from fem_control.solver.solver import ControlSolver, StateSolver

PATIENCE = 10  # writing takes at most about one part in this many of the time


def solve_with_checkpoint(
    problem: ControlProblem,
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
    if not isinstance(problem, ControlProblem):
        raise ProblemError(f"The first argument must be a ControlProblem, not a {type(problem).__name__}.")
    unknowns = named_unknowns(problem, simulate)
    guess, iterate = ({name: Function(f) for name, f in unknowns.items()} for _ in range(2))
    settings = {"the kind of run": "steady"}
    known_by = identity.Identity(settings | identity.terms(problem, not simulate), unknowns)
    file = Checkpoint(
        checkpoint, problem.mesh, known_by, iterate, lambda: settings | format1.describe(problem, not simulate)
    )
    resumed = file.read() is not None
    due = -math.inf

    def save(export: Callable[[Function, Function], Any]) -> None:
        nonlocal due
        start = time.perf_counter()
        if file.comm.bcast(start >= due):
            for name, function in unknowns.items():
                export(function, iterate[name])
            file.write({"converged": False})
            due = start + PATIENCE * (time.perf_counter() - start)

    parameters = dict(solver_parameters or {})
    if resumed:
        parameters["multilevel_sequencing"] = False  # a coarse optimum would displace the iterate
    try:
        _copy(iterate, unknowns)
        solver = (StateSolver if simulate else ControlSolver)(problem, method, solver_parameters=parameters, **keywords)
        if resumed and solver.verbose and file.comm.rank == 0:
            print(f"Resuming from '{file.name}'.", flush=True)
        solver.on_iterate = save
        result = solver.solve()
    except BaseException:
        _copy(guess, unknowns)
        raise
    _copy(unknowns, iterate)
    file.write({"converged": True})
    return result


def named_unknowns(problem: ControlProblem, simulate: bool) -> dict[str, Function]:
    """What a solve changes, by its name in a checkpoint."""
    return {"state": problem.state} | {f"control{i}": u for i, u in enumerate(() if simulate else problem.controls)}


def _copy(sources: dict[str, Function], targets: dict[str, Function]) -> None:
    for name, source in sources.items():
        copy_values(source, targets[name])
