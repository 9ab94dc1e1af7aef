"""The state equation of each scenario alone, and the study's objective."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import ufl
from firedrake import assemble
from pyadjoint import stop_annotating

from fem_control.discretisation.base import Solve, UserDiscretisation
from fem_control.discretisation.horizon.simulation import HorizonSimulation
from fem_control.discretisation.steady import SteadyDiscretisation
from fem_control.discretisation.study.joining import joined, of_all, weighted_sum
from fem_control.discretisation.study.progress import counted
from fem_control.discretisation.study.scenario import scenario_of
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.integrals import found_in
from fem_control.problem.risk import tail_weights
from fem_control.problem.scenarios import Scenarios
from fem_control.problem.snapshot import preserved
from fem_control.results.result import Result
from fem_control.results.study import StudyResult


class EachScenario(UserDiscretisation):
    """For the simulation of a ``study``'s problem, which it then runs once for each scenario."""

    study: Scenarios

    def run(self, solve: Solve, verbose: bool) -> Result:
        return _simulate_each(self.study, partial(super().run, solve, False), verbose)

    def require(self, call: str) -> None:
        raise ProblemError(f"{call} needs the optimum of Scenarios. Use a ControlSolver in place of the StateSolver.")


class SteadyStudySimulation(EachScenario, SteadyDiscretisation):
    def __init__(self, study: Scenarios) -> None:
        self.study = study
        super().__init__(study.written, None)


class StudySimulationInTime(EachScenario, HorizonSimulation):
    def __init__(self, study: Scenarios, horizon: Horizon) -> None:
        self.study = study
        super().__init__(horizon)


def _simulate_each(study: Scenarios, simulate: Callable[[], Result], verbose: bool) -> StudyResult:
    """No scenario waits for another, so one solver takes them in turn. It keeps its factors while the operator stays.

    :arg simulate: the study's problem, with its data as they are.
    """
    with stop_annotating():
        results, failure = study.chains.on_each(lambda: _own(study, simulate, verbose))
        for message in filter(None, study.chains.members.allgather(failure and str(failure))):
            raise ConvergenceError(message, failure.result if failure and str(failure) == message else None)
        first = results[0]
        with preserved([study.written.state], study.mesh.comm):
            copy_values(first.state, study.written.state)  # it has the fields of the priors
            common = _value(study.common)
        for result in results:
            result.objective -= _value(study.densities)
    objectives = of_all(study, (result.objective for result in results))
    weights = np.array(study.weights) if study.risk is None else tail_weights(study.risk, study.weights, objectives)
    objective = weighted_sum(weights, objectives) + common
    checked = [figures for figures in of_all(study, (result.optimality for result in results)) if figures]
    return StudyResult(
        **vars(joined(study, list(results), weights, objective)),
        converged=True,
        reason=f"each of the {len(study):,} scenarios converged",
        method=first.method,
        krylov_iterations=[count for each in of_all(study, (r.krylov_iterations for r in results)) for count in each],
        history=first.history,
        unknowns=first.unknowns * len(study),
        optimality=max(checked, key=lambda figures: figures.worst, default=None),
    )


def _own(
    study: Scenarios, simulate: Callable[[], Result], verbose: bool
) -> tuple[list[Result], ConvergenceError | None]:
    """The results of this member's scenarios, up to the first failure."""
    scenario = scenario_of(study)
    results: list[Result] = []
    for k in counted(study, "Simulated", verbose):
        try:
            with scenario.replaying(k):
                results.append(simulate())
        except ConvergenceError as error:
            return results, ConvergenceError(f"In scenario {k}: {error}", error.result)
    return results, None


def _value(form: ufl.Form) -> float:
    for q in found_in([form]):
        q.update()
    return 0.0 if form.empty() else float(assemble(form))
