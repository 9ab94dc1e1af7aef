"""The optimum of a horizon, over all its steps at once."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from firedrake import Function
from pyadjoint import stop_annotating

from fem_control.discretisation.base import Solve, UserDiscretisation
from fem_control.discretisation.horizon.coarser import CoarseHorizon, coarser_levels
from fem_control.discretisation.horizon.copies import Steps
from fem_control.discretisation.horizon.measurements import Measurements
from fem_control.discretisation.horizon.multipliers import add_multipliers
from fem_control.discretisation.horizon.second_opinion import HorizonOpinion
from fem_control.discretisation.horizon.start import at_the_start, restored_after_failure
from fem_control.discretisation.unpacking import exported, unpack
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import RUNNING, Step, StepLagrangian, StepModel
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Linearisation
from fem_control.linalg import room
from fem_control.linalg.options import Options, real
from fem_control.linalg.parallel import anywhere
from fem_control.methods.horizon import METHODS, HorizonMethods
from fem_control.problem import forms
from fem_control.problem.functions import copy_values, fingerprint
from fem_control.problem.horizon import Horizon
from fem_control.results.horizon import HorizonResult, HorizonSolution
from fem_control.results.result import Result
from fem_control.results.solution import Solution

VECTORS = 25  # of all the unknowns: so many Newton's method and GMRES hold at once
MATRICES = 0.5  # of the memory that those leave: the budget for matrices and factors, unless the user sets one
MEGABYTE = 2**20


class HorizonDiscretisation(UserDiscretisation):
    """``solution`` holds the unknowns that the last solve found."""

    system: SpaceTimeSystem
    model: StepModel
    method_names = METHODS.keys()
    result_class = HorizonResult

    def __init__(self, horizon: Horizon, approach: str, options: Options) -> None:
        self.horizon = horizon
        self.approach = approach
        self.doubts = horizon.step.doubts
        self._step = horizon.one_step(reversible=True) if approach == "otd" else horizon.step
        horizon.follow_edits()
        self._budget = _budget(horizon, options)
        self._measurements = Measurements(horizon) if horizon.quantities else None

    def derive(self) -> None:
        self.model = StepModel(self._step)
        lagrangian = StepLagrangian(self.model, self.approach)
        step = Step(lagrangian, lagrangian, self.model.roles)
        self.system = SpaceTimeSystem(step, self._budget)
        self.methods = HorizonMethods(self.system)
        self.has_data = False
        self.solution: np.ndarray | None = None
        self._written: list[int] = []  # the fingerprints of the user's functions after the last solve
        self._warm = False
        self._guess: np.ndarray | None = None
        self._second_opinion = HorizonOpinion(self.model, step)

    def coarser_levels(self, options: Options, depth: int | None) -> list[CoarseHorizon]:
        return [] if depth == 0 else coarser_levels(self.system, options)[:depth]

    @property
    def is_warm(self) -> bool:
        return self._warm

    @property
    def unknowns(self) -> tuple[Function, ...]:
        problem = self.horizon.problem
        return problem.state, *problem.controls

    def run(self, solve: Solve, verbose: bool) -> Result:
        self._recorded = False
        with stop_annotating(), restored_after_failure(self.horizon):
            try:
                return solve(verbose)
            finally:
                if self._recorded:
                    self._load_last_data()

    def _load_last_data(self) -> None:
        self.system.schedule.load(len(self.horizon.grid) - 1, constants=True)

    def read_data(self) -> None:
        edited = self._written != list(map(fingerprint, self.unknowns))
        schedule = self._record(self._measurements)
        self._check_totals(schedule)
        self._guess = self.system.arrange(schedule)
        self._recorded = True
        self.has_data = True
        fits = self.solution is not None and len(self.solution) == len(self._guess)
        self._warm = not anywhere(edited or not fits, self.model.comm)

    def _record(self, measurements: Measurements | None = None) -> Schedule:
        """Pass through all the times, and note the data at each, for the ``measurements`` too."""
        horizon = self.horizon
        step = self._step
        model = self.model
        schedule = Schedule(model, horizon.grid, [*model.roles.forms, *step.factors])
        model.forget_data()
        with at_the_start(horizon, step):
            step.enter(horizon.grid, 0)
            model.refresh_start()
            schedule.note()
            if measurements:
                measurements.note_start()
        for n, time in enumerate(horizon.grid.times):
            horizon.reach(time)
            step.enter(horizon.grid, n)
            model.refresh()
            schedule.note()
            if measurements:
                measurements.note_step()
            step.shift()
        return schedule

    def _check_totals(self, schedule: Schedule) -> None:
        for constraint in self.horizon.constraints:
            if constraint.bound is not None and schedule.varies(forms.data_of(constraint.bound)):
                raise ProblemError(
                    f"A bound in {constraint.keyword} changes with time, but a total has one value. Give a constant "
                    "bound; or write a plain 0-form, which is integrated over time as a whole."
                )

    def first_guess(self, paired: bool) -> np.ndarray:
        guess = self._guess
        self._guess = None  # it is large, and only a second method would want it again
        return self.system.arrange(self.system.schedule) if guess is None else guess

    def resume(self, guess: np.ndarray) -> None:
        if self._warm:
            guess[:] = self.solution

    def load_data(self) -> None:
        self.system.schedule.load(-1, constants=True)

    def unpack(self, z: np.ndarray, gradient: np.ndarray | None) -> HorizonSolution:
        grid = self.system.schedule.grid
        path = self.system.path(z)
        start = self._unpack_start(path)
        # All the steps share one copy of a static control.
        pairs = zip(self.horizon.problem.controls, start.controls, strict=True)
        controls = {u: None if u in self.horizon.start else copy for u, copy in pairs}
        moments = [start]
        terms = []
        for n, time in enumerate(grid.times):
            path.schedule.load_fields(n)
            path.load(n)
            moment = unpack(self.system.step, self.model, self._density(gradient, n), controls)
            factors = path.factors(n)
            costs = {cost: self.system.step.objectives[cost]() for cost in factors}
            costs[RUNNING] += self.model.sparsity_cost()
            terms += [factors[cost] * value for cost, value in costs.items()]
            moments.append(replace(moment, time=time, objective=costs[RUNNING]))
        static = tuple(copy is not None for copy in controls.values())
        solution = HorizonSolution.of(grid, moments, static, float(np.sum(terms)))
        last = self._density(gradient, len(grid) - 1)
        add_multipliers(solution, self.system.step, None if last is None else grid.weights[-1] * last)
        return solution

    def _unpack_start(self, path: Path) -> Solution:
        for field in (*self.model.states, *self.system.step.controls):
            field.set(path.values(field, -1))
        state, *controls = (exported(self.model, function) for function in self.unknowns)
        return Solution(time=path.schedule.grid.start, objective=None, state=state, controls=tuple(controls))

    def _density(self, gradient: np.ndarray | None, n: int) -> np.ndarray | None:
        """A step's part of a gradient, for each unit of time."""
        if gradient is None:
            return None
        layout = self.system.layout
        density = np.zeros(layout.step.size)
        density[layout.now] = layout.blocks(gradient)[n] / layout.quadrature[n]
        density[layout.static] = layout.constants(gradient) / layout.quadrature.sum()
        return density

    def check(self, solution: Solution, z: np.ndarray, gradient: np.ndarray, jacobian: Linearisation) -> None:
        assert isinstance(solution, HorizonSolution) and isinstance(jacobian, SpaceTimeJacobian)
        self._second_opinion.check_steps(self.system.path(z), jacobian, solution)
        self._second_opinion.check_last_slope(self.system, z, gradient)

    def accept(self, solution: Solution, z: np.ndarray) -> None:
        assert isinstance(solution, HorizonResult)
        self._load_last_data()
        if self._measurements:
            solution.measurements = self._measurements.of(solution.moments)
        for source, function in zip((solution.state, *solution.controls), self.unknowns, strict=True):
            copy_values(source, function)
            function.create_block_variable()  # to a tape, the optimum is new input
        self.solution = z
        self._written = list(map(fingerprint, self.unknowns))
        self.horizon.optimum = {
            control: [moment.controls[i] for moment in solution.moments[1:]]
            for i, control in enumerate(self.horizon.problem.controls)
            if not solution.static[i]
        }
        for control, start in zip(self.horizon.problem.controls, solution.moments[0].controls, strict=True):
            if control in self._step.starts:
                copy_values(start, self.horizon.start[control])
        self.model.update_integrals()
        self._recorded = False  # the data are the last step's already

    def optimum(self) -> Steps | None:
        if self.solution is None or self._recorded:  # the schedule is then that of a solve that failed
            return None
        return Steps(self.horizon, self.system, self.solution, self._record)

    def require(self, call: str) -> None:
        if call in ("estimate_error", "adapt"):
            raise ProblemError(
                f"{call} is for a steady ControlProblem, and not for a Horizon. "
                "Compare the optima for two time steps, and on two meshes."
            )


def _budget(horizon: Horizon, options: Options) -> room.Budget:
    """For the steps' matrices and factors. Refuses a horizon whose vectors alone do not fit."""
    comm = horizon.mesh.comm
    steps = len(horizon.grid)
    state = horizon.problem.state
    each = sum(function.function_space().dim() for function in (state, *horizon.start))
    needed = 8.0 * VECTORS * each * steps
    what = f"A horizon of {steps:,} steps, with about {each:,} unknowns each,"
    room.refuse_beyond_indices((each + state.function_space().dim()) * steps, what)
    room.refuse_beyond_memory(needed, what, comm)
    size = real(options, "horizon_memory", MATRICES * (room.memory(comm) - needed) / MEGABYTE)
    if not size >= 0:
        raise ProblemError(f"The option horizon_memory is {size:g}. Give a number of megabytes, 0 or more.")
    return room.Budget(size * MEGABYTE)
