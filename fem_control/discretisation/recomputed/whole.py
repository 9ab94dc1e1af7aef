"""The optimum of a horizon, in the space of its controls."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np
from pyadjoint import stop_annotating

from fem_control.discretisation.base import CoarseDiscretisation, Solve, UserDiscretisation
from fem_control.discretisation.horizon.recording import check_totals, record
from fem_control.discretisation.horizon.start import restored_after_failure
from fem_control.discretisation.horizon.unpacking import unpack_primal
from fem_control.discretisation.linked import MATRICES
from fem_control.discretisation.recomputed import choice
from fem_control.discretisation.recomputed.archive import Archive
from fem_control.discretisation.recomputed.measurements import RecomputedMeasurements
from fem_control.discretisation.recomputed.moments import RecomputedResult, Stages, Steps, Unpacker
from fem_control.discretisation.recomputed.second_opinion import RecomputedOpinion
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.kkt.horizon.lagrangian import StepLagrangian
from fem_control.kkt.horizon.model import StepModel
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.protocols import Linearisation
from fem_control.linalg import room
from fem_control.linalg.options import Options
from fem_control.linalg.parallel import anywhere
from fem_control.methods.recomputing import NAME, RecomputingMethods
from fem_control.problem.chains import START
from fem_control.problem.data import data_in
from fem_control.problem.forms import data_of
from fem_control.problem.functions import copy_values, fingerprint
from fem_control.problem.horizon import Horizon
from fem_control.problem.rate import Dt
from fem_control.problem.stages import update_integrals
from fem_control.recomputing.system import RecomputingSystem
from fem_control.recomputing.timetable import Timetable
from fem_control.recomputing.trajectory import Trajectory
from fem_control.results.horizon import HorizonSolution
from fem_control.results.result import Result
from fem_control.results.solution import Solution


class RecomputedHorizon(UserDiscretisation):
    """``solution`` holds the unknowns that the last solve found.

    :arg reason: why the states are not held.
    """

    system: RecomputingSystem
    model: StepModel
    approach = "dto"
    method_names = NAME, "reduced"
    result_class = RecomputedResult

    def __init__(self, horizon: Horizon, options: Options, reason: str) -> None:
        self.horizon = horizon
        self.doubts = horizon.step.doubts
        self.methods = RecomputingMethods(reason)
        self.unknowns = horizon.problem.state, *horizon.problem.controls
        self._budget = choice.budget(options, MATRICES * room.memory(horizon.mesh.comm))
        self._prefix = options.prefix
        self._measurements = RecomputedMeasurements(horizon) if horizon.quantities else None
        horizon.check_weights()
        horizon.follow_edits()

    def derive(self) -> None:
        self.model = StepModel(self.horizon.step)
        lagrangian = StepLagrangian(self.model, "dto")
        step = Step(lagrangian, lagrangian, self.model.roles)
        self.system = RecomputingSystem(step, self._budget, self._prefix)
        self.has_data = False
        self.solution: np.ndarray | None = None
        self._second_opinion = RecomputedOpinion(self.model, step)
        self._timetable: Timetable | None = None  # of a solve that has not been accepted
        self._written: list[int] = []  # the fingerprints of the user's functions after the last solve
        self._warm = False
        self._failed: int | None = None  # the step that has no state at the last point

    def coarser_levels(self, options: Options, depth: int | None) -> Sequence[CoarseDiscretisation]:
        return []

    def run(self, solve: Solve, verbose: bool) -> Result:
        with stop_annotating(), restored_after_failure(self.horizon):
            try:
                return solve(verbose)
            except ConvergenceError as error:
                raise self._explained(error) from None
            finally:
                self._load_last_data()

    def _explained(self, error: ConvergenceError) -> ConvergenceError:
        if self._failed is None:
            return error
        error.result.reason = (
            f"The state equation could not be solved in {self.system.course.timetable.name(self._failed)}, at the "
            "first control. Look for NaN and for a singular operator, start from another control, or use a smaller dt."
        )
        return ConvergenceError(error.result.reason, error.result)

    def _load_last_data(self) -> None:
        timetable = self._timetable
        self._timetable = None
        if timetable is None:
            return
        if timetable.turned:  # ``update`` may set more than data
            self.horizon.set_time(self.horizon.grid.times[-1])
        timetable.restore(len(self.horizon.grid) - 1)

    def read_data(self) -> None:
        horizon = self.horizon
        model = self.model
        edited = self._written != list(map(fingerprint, self.unknowns))
        self._failed = None
        others = data_in(horizon.problem) | data_in(horizon.step) | {horizon.t}
        others |= {datum for copies in horizon.step.lagged for pair in copies.items() for datum in pair}
        others -= data_of(Dt(1.0))  # the operator has no value
        forms = [*model.roles.forms, *(self._measurements.data if self._measurements else ())]
        timetable = Timetable(self.system.step, horizon.grid, horizon.chains, forms, others, self._resume)
        model.forget_data()
        record(horizon, model, timetable)
        self._timetable = timetable
        check_totals(horizon, timetable)
        self._guess = self.system.arrange(timetable)
        self.has_data = True
        fits = self.solution is not None and len(self.solution) == len(self._guess)
        self._warm = not anywhere(edited or not fits, self.comm)

    def _resume(self, steps: range) -> Iterator[int]:
        horizon = self.horizon
        for k in steps:
            horizon.step.shift()
            horizon.advance(horizon.step, k)
            yield k

    @property
    def is_warm(self) -> bool:
        return self._warm

    def first_guess(self, paired: bool) -> np.ndarray:
        return self._guess.copy()

    def resume(self, guess: np.ndarray) -> None:
        if self._warm:
            guess[:] = self.solution

    def load_data(self) -> None:
        self.system.course.timetable.load(START, constants=True)

    def unpack(self, z: np.ndarray, gradient: np.ndarray | None) -> HorizonSolution:
        horizon = self.horizon
        trajectory = Trajectory(self.system.course, z.copy())
        self._failed = self.system.evaluation(z).failed
        if self._failed is None:
            return Unpacker(horizon, Archive(trajectory, gradient is not None), gradient).whole()
        return HorizonSolution.of(horizon, [unpack_primal(horizon, trajectory.path, START)], math.nan)

    def check(self, solution: Solution, z: np.ndarray, gradient: np.ndarray, jacobian: Linearisation) -> None:
        self._second_opinion.check_archive(_unpacker(solution).archive, gradient)

    def accept(self, solution: Solution, z: np.ndarray) -> None:
        assert isinstance(solution, RecomputedResult)
        horizon = self.horizon
        unpacker = _unpacker(solution)
        if self._measurements:
            solution.measurements = self._measurements.of_all(unpacker)
        self._load_last_data()
        for source, function in zip((solution.state, *solution.controls), self.unknowns, strict=True):
            copy_values(source, function)
            function.create_block_variable()  # to a tape, the optimum is new input
        self.solution = z
        self._written = list(map(fingerprint, self.unknowns))
        controls = horizon.problem.controls
        horizon.optimum = {u: Stages(unpacker, u) for u in controls if u in horizon.start}
        for control, start in zip(controls, unpacker.start.controls, strict=True):
            if control in horizon.step.starts:
                copy_values(start, horizon.start[control])
        self.model.update_integrals()
        if horizon.stages is not None:
            update_integrals(horizon.problem)

    def require(self, call: str) -> None:
        raise ProblemError(
            f"{call} needs all the steps of a horizon at once, and this one recomputes its states. "
            "Give it the memory, or fewer steps, and another method."
        )


def _unpacker(solution: Solution) -> Unpacker:
    assert isinstance(solution, HorizonSolution) and isinstance(solution.moments, Steps)
    return solution.moments.unpacker
