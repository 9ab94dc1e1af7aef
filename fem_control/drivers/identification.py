"""What a checkpoint knows a horizon or a study by: its problem in the first copy, and its data in each."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from firedrake import Function

from fem_control.discretisation.horizon.start import at_the_start, restored
from fem_control.discretisation.study.scenario import scenario_of
from fem_control.drivers.kinds import changes_with_time
from fem_control.errors import ProblemError
from fem_control.io.checkpoints import identity
from fem_control.io.checkpoints.changes import Changes, terms_of
from fem_control.io.checkpoints.file import Checkpoint
from fem_control.problem import noise
from fem_control.problem.chains import Chains
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.scenarios import Scenarios
from fem_control.problem.snapshot import preserved
from fem_control.problem.time_derivative import copy_of
from fem_control.problem.time_grid import in_full


class Known(NamedTuple):
    """``refusal`` is for a file whose data differ in one of the entries of the ``changes``, and in one key."""

    kind: str
    by: identity.Identity
    changes: Changes
    refusal: Callable[[Checkpoint, int, str], ProblemError]


def identify_horizon(horizon: Horizon, approach: str) -> Known:
    kind = "a horizon"
    grid = horizon.grid
    with restored(horizon), at_the_start(horizon, horizon.step):
        terms = _of_the_run(kind, horizon.chains, approach) | _in_time(horizon, copy_of(horizon.problem.state))
        unknowns = named_unknowns(horizon.problem, False)
        known_by = identity.Identity(terms, unknowns, grid.start, grid.lengths[0], _terms_of_format_2(horizon))
        changes = Changes(known_by, known_by.terms, [horizon.t], horizon.mesh.comm)
        _note_steps(horizon, changes, 0)
    return Known(kind, known_by, changes, lambda file, n, key: other_data(file, [key], grid.times[n]))


def identify_study(study: Scenarios, approach: str) -> Known:
    kind = "a study"
    problem = study.problem
    written = study.written
    scenario = scenario_of(study)
    start = copy_of(written.state)
    entries = len(study.grid) + 1  # of a scenario, in the log of changes
    with scenario.visiting(study.own.start):
        copy_values(written.state, start)
        terms = _of_the_run(kind, study.chains, approach) | {
            "the number of scenarios": str(len(study)),
            "the weights": list(study.weights),
            "the risk": study.risk and repr(study.risk),
            "the local controls": [u in set(study.local) for u in written.controls],
            "the cost that counts once": study.once,
        }
        terms |= _in_time(problem, start) if isinstance(problem, Horizon) else identity.terms(written, True)
        known_by = identity.Identity(terms, named_unknowns(written, False), study.grid.start, study.grid.lengths[0])
        changes = Changes(
            known_by, known_by.terms, [problem.t] if isinstance(problem, Horizon) else [], study.mesh.comm
        )
    for k in study.own:
        with scenario.visiting(k):
            copy_values(written.state, start)
            changes.note(k * entries)
            if isinstance(problem, Horizon):
                _note_steps(problem, changes, k * entries + 1)

    def refusal(file: Checkpoint, entry: int, key: str) -> ProblemError:
        k = entry // entries
        return file.refusal(f"belongs to another problem: in scenario {k} it differs in the data of {terms_of([key])}")

    return Known(kind, known_by, changes, refusal)


def _of_the_run(kind: str, chains: Chains, approach: str) -> dict[str, object]:
    members = chains.members
    return {
        "the kind of run": kind,
        "the members of the ensemble": f"{members.rank} of {members.size}" if members.size > 1 else None,
        "the approach": approach,
    }


def _in_time(horizon: Horizon, start: Function) -> dict[str, object]:
    """The terms of a horizon whose initial state is ``start``."""
    problem = horizon.problem
    grid = horizon.grid
    return {
        "the scheme": horizon.scheme,
        "the start time": grid.start,
        "the time step": grid.lengths[0],
        "the end time": grid.times[-1],
        "the initial condition": [start, horizon.initial],
        "the static controls": [not changes_with_time(horizon, u) for u in problem.controls],
        "the costs at single times": sorted(horizon.costs.items()),
        **identity.terms(problem, True),
        **horizon.terms(),
    }


def _note_steps(horizon: Horizon, changes: Changes, first: int) -> None:
    with preserved(changes.data.values(), horizon.mesh.comm):
        for n, end in enumerate(horizon.grid.times, first):
            horizon.set_time(end)
            changes.note(n)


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
