"""What ``ControlSolver`` is for a ``Horizon``."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from fem_control.errors import ConvergenceError, ProblemError
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import RUNNING, Step, StepLagrangian, StepModel
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.linalg import room
from fem_control.linalg.options import Options, is_set, isolated, real, under
from fem_control.linalg.parallel import anywhere, collect_garbage, total
from fem_control.optimise.settings import Settings
from fem_control.problem import forms
from fem_control.problem.functions import copy_values, fingerprint, named_like
from fem_control.problem.horizon import Horizon
from fem_control.solver import diagnosis, heuristics, interrupts, memory, multipliers
from fem_control.solver.afterwards import NotAfterAHorizon
from fem_control.solver.arguments import check_approach, check_rough, warn_of_unused
from fem_control.solver.context import at_work
from fem_control.solver.horizon import methods
from fem_control.solver.horizon.finest import FinestStage
from fem_control.solver.horizon.levels import Coarser
from fem_control.solver.horizon.result import HorizonResult, Moment
from fem_control.solver.horizon.second_opinion import HorizonOpinion
from fem_control.solver.horizon.stage import HorizonStage
from fem_control.solver.horizon.start import at_the_start, restored_after_failure
from fem_control.solver.plan import OF_A_LEVEL, REPORT, LevelPlan, Plan, Request
from fem_control.solver.progress import Progress
from fem_control.solver.rounds import Outcome

Reason = PETSc.SNES.ConvergedReason
VECTORS = 25  # of all the unknowns: so many Newton's method and GMRES hold at once
MATRICES = 0.5  # of the memory that those leave: the budget for matrices and factors, unless the user sets one
COARSE = {"snes_rtol": 1e-2}  # a first guess need not be better than its discretisation
FEWEST = 8  # steps on a coarser level
OURS = "horizon_memory", "multilevel_sequencing", "second_opinion", "sweep_foresight"


class HorizonSolver(NotAfterAHorizon):
    """Finds the optimum of a horizon, again and again as its data change. The arguments are ``ControlSolver``'s.

    ``-horizon_memory <MB>``: for the steps' matrices and factors. What does not fit is made again whenever needed.
    """

    #: Called at each new iterate of the finest level, with that iterate.
    on_iterate: Callable[[np.ndarray], None] | None = None
    #: Called before a solve with the guess. It may write a nearer one into that, and then returns ``True``.
    on_guess: Callable[[np.ndarray], bool] | None = None

    def __init__(
        self,
        horizon: Horizon,
        method: str = "auto",
        *,
        approach: str = "dto",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        verbose: bool = True,
    ) -> None:
        if not isinstance(method, str) or method not in ("auto", *methods.METHODS):
            raise ProblemError(
                f"A Horizon has no method {method!r}. Choose one of: auto, {', '.join(methods.METHODS)}."
            )
        check_approach(approach)
        self.problem, self.verbose, self._approach, self._comm = horizon, verbose, approach, horizon.mesh.comm
        for doubt in horizon.step.doubts:
            warnings.warn(doubt, stacklevel=3)
        with at_work():
            self._request = Request.read(method, solver_parameters, options_prefix)
            self._unchecked = set(self._request.written)
            self._step = horizon.one_step(reversible=True) if approach == "otd" else horizon.step
            horizon.follow_edits()
            self._budget = self._make_budget()
            self._derive()

    def _make_budget(self) -> room.Budget:
        horizon, problem = self.problem, self.problem.problem
        each = sum(f.function_space().dim() for f in (problem.state, *horizon.start))
        needed = 8.0 * VECTORS * each * len(horizon.grid)
        what = f"A horizon of {len(horizon.grid):,} steps, with about {each:,} unknowns each,"
        room.refuse_beyond_indices((each + problem.state.function_space().dim()) * len(horizon.grid), what)
        room.refuse_beyond_memory(needed, what, self._comm)
        given = Options(self._request.prefix, self._request.given)
        size = real(given, "horizon_memory", MATRICES * (room.memory(self._comm) - needed) / 2**20)
        if not size >= 0:
            raise ProblemError(f"The option horizon_memory is {size:g}. Give a number of megabytes, 0 or more.")
        return room.Budget(size * 2**20)

    def _derive(self) -> None:
        model = self._model = StepModel(self._step)
        memory.make_room(model)
        lagrangian = StepLagrangian(model, self._approach)
        self.system = SpaceTimeSystem(Step(lagrangian, lagrangian, model.roles), self._budget)
        self._second_opinion = HorizonOpinion(model, self.system.step)
        self._stage: FinestStage | None = None
        self._coarser: list[Coarser] = []
        self.solution: np.ndarray | None = None
        self._written: list[int] = []
        self._interrupted, self._position = False, fingerprint(model.mesh.coordinates)

    @property
    def plan(self) -> Plan:
        """The method, the reasons for it, and each level's options. ``print`` shows it."""
        if self._stage is None:
            raise ProblemError("The plan for a horizon depends on the data of all its steps. Call solve() first.")
        return self._stage.plan

    @property
    def snes(self) -> PETSc.SNES:
        return self._stage.snes if self.plan and self._stage else None

    def _record(self) -> np.ndarray:
        """Pass through all the times, and return the guess."""
        horizon, step, model = self.problem, self._step, self._model
        schedule = Schedule(model, horizon.grid, [*model.roles.forms, *step.factors])
        model.forget_data()
        with at_the_start(horizon, step):
            step.enter(horizon.grid, 0)
            model.refresh()
            schedule.note()
        for n, time in enumerate(horizon.grid.times):
            horizon.reach(time)
            step.enter(horizon.grid, n)
            model.refresh()
            schedule.note()
            step.shift()
        return self.system.arrange(schedule)

    def _choose(self) -> None:
        method = self._request.method
        if method != "auto":
            self._build((method,), ("it was asked for",))
        elif "pc_type" in self._request.given:
            self._build(("sweep" if self._request.given["pc_type"] == "python" else "direct",), ("the options say so",))
        else:
            names, reason = methods.candidates(self.system)
            self._build(names, (reason,))

    def _build(self, names: tuple[str, ...], reasons: tuple[str, ...], retry: bool = False) -> None:
        request, given = self._request, dict(self._request.given)
        if retry:  # the Krylov options were meant for the method that failed
            given = {key: value for key, value in given.items() if not key.startswith("ksp_") or REPORT.fullmatch(key)}
        own = {key: value for key, value in given.items() if not OF_A_LEVEL.fullmatch(key)}
        parameters = methods.merge(names[0], own, self.system)
        traits = self.system.traits
        sequencing = is_set(parameters["multilevel_sequencing"]) and traits.exact and not retry
        self._coarser = (
            self._coarsen(Settings.read(Options(request.prefix, parameters), traits).path)
            if sequencing and (traits.bounded or not traits.linear)
            else []
        )
        levels = [LevelPlan(self._model.mesh, request.prefix, MappingProxyType(parameters))]
        for number, level in zip(range(len(self._coarser) - 1, -1, -1), self._coarser, strict=True):
            coarse = {key: value for key, value in parameters.items() if not REPORT.fullmatch(key)}
            coarse |= COARSE | under(f"level{number}_", given)
            prefix = f"{request.prefix}level{number}_"
            levels.insert(0, LevelPlan(level.system.model.mesh, prefix, MappingProxyType(coarse)))
        self._budget.spent = 0.0
        self._stage = FinestStage(self.system, Plan(names[0], reasons, names[1:], tuple(levels)), len(levels) - 1)

    def _coarsen(self, path: str) -> list[Coarser]:
        """Finest first. Each has half the steps on the next mesh; or without such a mesh, a quarter of the steps.

        That pays only on the feasible ``path``, which takes more Newton steps.
        """
        levels: list[Coarser] = []
        system, size, steps = self.system, self.system.layout.global_size, len(self.problem.grid)
        for mesh in heuristics.coarser_meshes(self._model.mesh):
            if size <= methods.SMALL:
                break
            try:
                levels.append(Coarser(system, mesh, 2 if steps >= 2 * FEWEST else 1))
            except ProblemError:  # its elements or its data cannot move
                break
            system, steps = levels[-1].system, steps // levels[-1].ratio
            size //= levels[-1].ratio * 2**system.traits.dimension
        if (
            not levels
            and path == "feasible"
            and size > methods.SMALL
            and steps >= 4 * FEWEST
            and not self._many_costs()
        ):
            levels.append(Coarser(system, None, 4))
        return levels

    def _many_costs(self) -> bool:
        """Whether too many steps end at a measurement for the steps to be made much longer."""
        return len(self.problem.costs) > len(self.problem.grid) / 4

    def _sequence(self, guess: np.ndarray, progress: Progress) -> bool:
        """Solve the coarser levels in turn. Return whether the last has given ``guess`` better values."""
        guesses, cold = [guess, *(level.arrange() for level in self._coarser)], True
        clear = False
        for number, level in enumerate(self._coarser[::-1]):
            z, stage = guesses.pop(), HorizonStage(level.system, self.plan, number)
            stage.coarser_is_clear = clear
            cold = stage.solve(z, progress, cold) <= 0
            clear = stage.clear and not cold
            del stage
            if cold:
                progress.say("That level is too coarse to give a first guess.")
            else:
                level.prolong(z, guesses[-1])
            memory.collect(self._comm, len(z))
        assert self._stage is not None
        self._stage.coarser_is_clear = clear
        return not cold

    def solve(self, *, rough: float = 0.0) -> HorizonResult:
        """Leave the end time in ``t``, and the last step in the state and the controls.

        After a failure they are as they were, and the error's ``result`` holds the last iterate.

        :arg rough: a relative error that will do this time, if above ``snes_rtol``.
        """
        check_rough(rough)
        horizon, progress = self.problem, Progress(self._comm, self.verbose)
        progress.on_row = self._tell_iterate if self.on_iterate else None
        unknowns = horizon.problem.state, *horizon.problem.controls
        with interrupts.deferred(self._comm) as progress.pause, at_work(), restored_after_failure(horizon):
            self._recover()
            kept = not anywhere(self._written != list(map(fingerprint, unknowns)), self._comm)
            guess = self._record()
            try:
                result, outcome = self._solve(guess, self.solution if kept else None, progress, rough)
                if result.converged:
                    self._ask_second_opinion(result, outcome)
            finally:
                self.system.schedule.load(len(horizon.grid) - 1, constants=True)
            self._interrupted = False
            progress.pause()
            collect_garbage(self._comm)
            if not result.converged:
                raise ConvergenceError(result.reason, result)
            for source, function in zip((result.state, *result.controls), unknowns, strict=True):
                copy_values(source, function)
            self._written = list(map(fingerprint, unknowns))
            horizon.optimum = {
                u: [moment.controls[i] for moment in result.moments[1:]]
                for i, u in enumerate(horizon.problem.controls)
                if u in horizon.start
            }
            self._model.update_integrals()
        for function in unknowns:
            function.create_block_variable()  # to a tape, the optimum is new input
        self._warn_of_unused_options()
        return result

    def _ask_second_opinion(self, result: HorizonResult, outcome: Outcome) -> None:
        assert self._stage is not None and outcome.gradient is not None
        if is_set(self._stage.options.get("second_opinion", True)):
            objectives = [moment.objective for moment in result.moments[1:]]
            self._second_opinion.check_steps(
                self.system.path(outcome.z), self._stage.jacobian, objectives, result.objective
            )
            self._second_opinion.check_last_slope(self.system, outcome.z, outcome.gradient)

    def _recover(self) -> None:
        """An exception may leave any object half updated, and kernels for affine cells hold only while those are."""
        model = self._model
        moved = anywhere(self._position != fingerprint(model.mesh.coordinates), self._comm)
        outdated = moved and (self._coarser or forms.has_affine_cells(model.mesh) != model.affine)
        if self._interrupted or outdated or model.conditions.are_outdated():
            self._derive()
        self._interrupted = True

    def _solve(
        self, guess: np.ndarray, last: np.ndarray | None, progress: Progress, rough: float
    ) -> tuple[HorizonResult, Outcome]:
        if self._stage is None:
            self._choose()
        if self.on_guess is not None:
            with isolated():
                warm = self.on_guess(guess)
        elif warm := last is not None and not anywhere(len(last) != len(guess), self._comm):
            guess[:] = last
        self.solution = last = None
        first = None if warm or not self._coarser else guess.copy()
        warm = warm or bool(self._coarser) and self._sequence(guess, progress)
        while True:
            assert self._stage is not None
            stage, plan = self._stage, self.plan
            stage.rough = rough
            outcome = stage.solve_checked(guess, progress, not warm)
            reason = outcome.reason
            if outcome.converged:
                self.solution = outcome.z
                return self._result(outcome, diagnosis.success(reason, stage), progress, stage), outcome
            why = outcome.failure or diagnosis.failure(reason, stage)
            if not plan.then or reason in (Reason.DIVERGED_TR_DELTA, Reason.DIVERGED_LOCAL_MIN):
                self._stage = None
                return self._result(outcome, why, progress, stage), outcome
            progress.say(f"{plan.method} failed: {why}\nTrying {plan.then[0]}.")
            if first is not None and reason != Reason.DIVERGED_LINEAR_SOLVE:  # the coarser levels may have misled it
                guess, warm = first, False
            self._unchecked = set()
            self._build(plan.then, (f"{plan.method} failed: {why}",), retry=True)

    def _tell_iterate(self, row: dict[str, Any]) -> None:
        stage = self._stage
        assert stage is not None and self.on_iterate is not None
        if row["level"] == stage.number and row["iteration"] and math.isfinite(row["residual"]):
            with isolated():
                self.on_iterate(stage.iterate)

    def _result(self, outcome: Outcome, reason: str, progress: Progress, stage: HorizonStage) -> HorizonResult:
        moments, objective = self._moments(outcome)
        return HorizonResult.of(
            self.problem.grid,
            moments,
            static=tuple(u not in self.problem.start for u in self.problem.problem.controls),
            converged=outcome.converged,
            objective=objective,
            method=stage.plan.method,
            krylov_iterations=list(stage.krylov),
            history=progress.history,
            unknowns=self.system.layout.global_size,
            reason=reason,
            minimum=stage.minimum,
            note=stage.note if outcome.converged else "",
            optimality=outcome.optimality,
        )

    def _moments(self, outcome: Outcome) -> tuple[list[Moment], float]:
        """From the start on; and the objective."""
        system, model, problem, layout = self.system, self._model, self.problem.problem, self.system.layout
        path, grid, count = system.path(outcome.z), system.schedule.grid, len(problem.controls)
        converged = outcome.converged
        gradient = outcome.gradient if converged and system.traits.bounded else None

        def copy(f: Function) -> Function:
            return model.export(f, named_like(f))

        for field in (*model.states, *system.step.controls):
            field.set(path.values(field, -1))
        moments, terms = [Moment(grid.start, copy(problem.state), tuple(map(copy, problem.controls)))], []
        for n, time in enumerate(grid.times):
            system.schedule.load_fields(n)
            path.load(n)
            others: dict[str, Any] = {}
            if gradient is not None:
                g = np.zeros(layout.step.size)
                g[layout.now] = layout.blocks(gradient)[n] / grid.weights[n]
                g[layout.static] = layout.constants(gradient) / grid.weights.sum()
                others = multipliers.from_gradient(system.step, model, g)
                others |= {name: others[name][:count] for name in ("bound_multipliers", "sparsity_multipliers")}
            if converged:
                system.step.gauge.settle()
                model.update_interpolants()
            factors = path.factors(n)
            values = {cost: system.step.objectives[cost]() for cost in factors}
            values[RUNNING] += model.sparsity_cost()
            terms += [factors[cost] * value for cost, value in values.items()]
            pairs = zip(problem.controls, moments[0].controls, strict=True)
            controls = tuple(copy(u) if u in self.problem.start else static for u, static in pairs)
            mu = [total(field.values, self._comm) for field in model.multipliers]
            moments.append(Moment(time, copy(problem.state), controls, model.adjoint(), values[RUNNING], mu, **others))
        return moments, float(np.sum(terms))

    def _warn_of_unused_options(self) -> None:
        assert self._stage is not None
        unused = {key for key in self._unchecked - self._stage.options.used - {*OURS} if not OF_A_LEVEL.fullmatch(key)}
        self._unchecked = set()
        warn_of_unused(unused, self.plan.method)
