"""``ControlSolver``, ``solve`` and ``simulate``."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from firedrake import Function
from firedrake.petsc import PETSc

from fem_control.errors import ConvergenceError, ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.kkt.protocols import Role
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.user_model import UserModel
from fem_control.levels.coarse_lagrangian import coarsen
from fem_control.linalg import failures
from fem_control.linalg.factorisation import watching_memory
from fem_control.linalg.options import is_set, isolated
from fem_control.linalg.parallel import anywhere, collect_garbage, total
from fem_control.problem import forms
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import fingerprint, named_like
from fem_control.problem.horizon import Horizon
from fem_control.solver import diagnosis, firedrake_pc, heuristics, interrupts, memory, multipliers
from fem_control.solver.afterwards import AfterTheOptimum
from fem_control.solver.arguments import check_approach, check_rough, warn_of_unused
from fem_control.solver.context import at_work
from fem_control.solver.finest import CheckedLevel
from fem_control.solver.horizon.simulation import HorizonSimulation
from fem_control.solver.horizon.solver import HorizonSolver
from fem_control.solver.level import Level
from fem_control.solver.methods import METHODS
from fem_control.solver.plan import ONLY_PETSCS, Plan, Request
from fem_control.solver.progress import Progress
from fem_control.solver.result import Result
from fem_control.solver.rounds import Outcome
from fem_control.solver.second_opinion import SecondOpinion

Reason = PETSc.SNES.ConvergedReason


class ControlSolver(AfterTheOptimum):
    """Finds the optimum of a problem, again and again as its ``Constant``s and ``Function``s change.

    :arg problem: a ``ControlProblem``, or a ``Horizon``.
    :arg method: ``"auto"``, or a key of ``METHODS``. A horizon has ``"direct"``, ``"sweep"``, ``"schur"``,
        ``"reduced"`` and ``"feasible"``.
    :arg approach: ``"dto"`` differentiates the stabilised equations; ``"otd"`` stabilises the adjoint equation.
    :arg solver_parameters: PETSc options, merged over the method's.
    :arg options_prefix: the prefix under which the command line reaches this solver. By default there is none.
    :arg verbose: whether rank 0 prints a table of the progress.
    """

    _fine: CheckedLevel
    _optimising = True
    _interrupted = False  # whether the last solve ended in an exception
    #: Called at each new iterate of the finest mesh with ``export(function, target)``, which copies out a field.
    on_iterate: Callable[[Callable[[Function, Function], Function]], None] | None = None

    def __new__(cls, problem: Any = None, *arguments: Any, **keywords: Any) -> Any:
        """A ``Horizon`` has solvers of its own, with the same arguments."""
        if not isinstance(problem, Horizon):
            return super().__new__(cls)
        if cls._optimising:
            return HorizonSolver(problem, *arguments, **keywords)
        return HorizonSimulation(problem, cls(problem.step, *arguments, **keywords))

    def __init__(
        self,
        problem: ControlProblem,
        method: str = "auto",
        *,
        approach: str = "dto",
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        verbose: bool = True,
    ) -> None:
        if not isinstance(problem, ControlProblem):
            raise ProblemError(
                f"The first argument must be a ControlProblem or a Horizon, not a {type(problem).__name__}."
            )
        if not isinstance(method, str) or method not in ("auto", *METHODS):
            raise ProblemError(f"Unknown method {method!r}. Choose one of: auto, {', '.join(METHODS)}.")
        check_approach(approach)
        self.problem, self.verbose, self._approach = problem, verbose, approach if self._optimising else None
        for doubt in problem.doubts if self._optimising else ():
            warnings.warn(doubt, stacklevel=2)
        with at_work():
            self._request = Request.read(method, solver_parameters, options_prefix, self._optimising)
            self._unchecked = set(self._request.written)
            self._derive()

    @property
    def plan(self) -> Plan:
        """The method, the reasons for it, and each level's options. ``print`` shows it."""
        return self._fine.plan

    @property
    def snes(self) -> PETSc.SNES:
        """The SNES of the finest mesh."""
        with at_work():
            if self._fine.snes is None:
                self._fine.refresh()
            return self._fine.ready()

    def _derive(self) -> None:
        self._solutions: dict[Level, Any] = {}
        self._written: dict[Field, Any] | None = None
        self._model = UserModel(self.problem)
        memory.make_room(self._model)
        self._position = fingerprint(self._model.mesh.coordinates)
        self._system = SteadySystem(Lagrangian(self._model, self._approach))
        self._second_opinion = SecondOpinion(self._model, self._system)
        self._system.refresh()
        methods, reason = self._request.methods(self._system)
        self._gradient: np.ndarray | None = None  # at the last result
        self._retrying = self._hopeless = False
        self._build(methods, (reason,))

    def _build(self, methods: tuple[str, ...], reasons: tuple[str, ...], depth: int | None = None) -> None:
        """Set up the first of some methods that accepts the problem."""
        try:
            plan, systems = self._request.plan(self._system, methods, reasons, depth, self._retrying), [self._system]
            for level in plan.levels[-2::-1]:
                systems.insert(0, SteadySystem(coarsen(systems[0].lagrangian, level.mesh)))
        except ProblemError as error:
            if len(methods) == 1:
                raise
            return self._build(methods[1:], (f"{methods[0]} does not suit: {error}",))
        self._fine = CheckedLevel(systems[0], plan, 0, None)
        for number, system in enumerate(systems[1:], 1):
            self._fine = CheckedLevel(system, plan, number, self._fine)

    def _follow_the_mesh(self) -> None:
        """The coarser levels, and the kernels for affine cells, hold only for the mesh as it was."""
        model = self._model
        before, self._position = self._position, fingerprint(model.mesh.coordinates)
        moved = anywhere(before != self._position, model.comm)
        if moved and (self._fine.coarser or forms.has_affine_cells(model.mesh) != model.affine):
            self._derive()
        elif model.conditions.are_outdated():
            self._derive()

    def _recover(self) -> None:
        """An exception may leave any object half updated, and PETSc's preconditioners remember a failure."""
        interrupted, self._interrupted = self._interrupted, True
        if anywhere(interrupted, self._model.comm):
            self._derive()
        levels = [*self._fine.below(), self._fine]
        if any(level.snes and level.snes.getConvergedReason() == Reason.DIVERGED_LINEAR_SOLVE for level in levels):
            for level in levels:
                level.forget()

    def _learn(self) -> None:
        """Where ``"auto"`` could not know how the iterations would go, the last solve has shown it."""
        plan, counts = self.plan, self._fine.krylov
        chosen = plan.method == "schur" and plan.then == ("direct",) and self._optimising
        if chosen and heuristics.schur_lost(self._system, dict(self._request.given), counts):
            self._retrying = True
            self._build(plan.then, (f"schur took {sum(counts)} iterations, which cost more than factorisations",))

    def _watched_attempt(self, progress: Progress, rough: float) -> tuple[Result, int]:
        with watching_memory() as lacks, firedrake_pc.serving(self._model, self._system):
            result, spare = self._attempt(progress, rough)
        if not result.converged and (codes := self._model.comm.allreduce(lacks)):
            result.reason, spare = failures.LACK.format(f" for a factorisation (MUMPS error {codes[0]})"), 0
        return result, spare

    def solve(self, *, rough: float = 0.0) -> Result:
        """Solve from the present values of the state and the control, which then hold the optimum.

        After a failure they are as they were, and the error's ``result`` holds the last iterate.

        :arg rough: a relative error that will do this time, if above ``snes_rtol``. PETSc's own SNES ignore it.
        """
        check_rough(rough)
        progress = Progress(self._model.comm, self.verbose)
        progress.on_row = self._tell_iterate if self.on_iterate else None
        with interrupts.deferred(self._model.comm) as progress.pause, at_work():
            self._recover()
            self._follow_the_mesh()
            self._learn()
            result, spare = self._watched_attempt(progress, rough)
            while not result.converged and self._fall_back(result, spare, progress):
                result, spare = self._watched_attempt(progress, rough)
            self._interrupted = False
            progress.pause()
            collect_garbage(self._model.comm)
            if not result.converged:
                raise ConvergenceError(result.reason, result)
            if is_set(self._fine.options.get("second_opinion", True)):
                self._second_opinion.check(result.objective, self._fine.jacobian, self._fine.guess)
                assert self._fine.solution is not None and self._gradient is not None
                self._second_opinion.check_slope(self._fine.solution, self._gradient)
            changed = (self.problem.state, *(self.problem.controls if self._optimising else ()))
            for function in changed:
                self._model.export(function, function)
            self._solutions = {level: level.solution for level in (self._fine, *self._fine.below())}
            self._written = {field: field.values.copy() for field in self._model.states}
            self._model.update_integrals()
        for function in changed:
            function.create_block_variable()  # to a tape, the optimum is new input
        self._warn_of_unused_options()
        return result

    def _fall_back(self, failure: Result, spare: int, progress: Progress) -> bool:
        """Do without some ``spare`` levels, or else take the next method, if there is such a choice."""
        plan = self.plan
        if self._hopeless:
            return False
        if spare:
            progress.say("The coarsest mesh does not resolve the problem. Starting from a finer one.")
            reasons = *plan.reasons, "a coarser mesh did not resolve the problem"
            self._build((plan.method, *plan.then), reasons, self._fine.number - spare)
        elif plan.then:
            progress.say(f"{plan.method} failed: {failure.reason}\nTrying {plan.then[0]}.")
            self._retrying, self._unchecked = True, set()
            self._build(plan.then, (f"{plan.method} failed: {failure.reason}",))
        return bool(spare or plan.then)

    def _can_spare(self, count: int) -> bool:
        """Whether so many of the coarsest levels can go, and leave a coarse one."""
        return count < self._fine.number and "pc_mg_levels" not in self.plan.parameters

    def _tell_iterate(self, row: dict[str, Any]) -> None:
        if (
            self.on_iterate
            and row["level"] == self._fine.number
            and row["iteration"]
            and math.isfinite(row["residual"])
        ):
            with isolated():
                self.on_iterate(self._model.export)

    def _attempt(self, progress: Progress, rough: float) -> tuple[Result, int]:
        """The result by the present plan, and after a failure the number of coarse levels that may be to blame."""
        fine, model, self._hopeless = self._fine, self._model, False  # if so, no other method would do better
        levels = [*fine.below(), fine]
        # The last solution's multipliers, and its coarser levels, serve for as long as the user keeps its state.
        warm = self._written is not None and model.holds(self._written)
        for level in levels:
            level.solution, level.rough = self._solutions.get(level) if warm else None, rough
        for field in model.having(Role.ADJOINT, Role.CONSTRAINT):
            field.set(0.0 if fine.solution is None else fine.solution[field])
        fine.refresh()
        try:
            if self.plan.sequencing and (spare := self._sequence(levels, progress)):
                return self._result(False, "a coarse level failed", progress), spare
            outcome = fine.solve_checked(progress)
        except PETSc.Error as error:
            first = failures.origin(error)
            if self.plan.then and isinstance(first, PETSc.Error) and first.ierr != failures.OUT_OF_MEMORY:
                return self._result(False, f"PETSc raised an error ({failures.words(first)})", progress), 0
            raise
        reason, self._gradient = outcome.reason, outcome.gradient
        if (
            reason == Reason.DIVERGED_LINEAR_SOLVE
            and self.plan.parameters.get("pc_type") == "mg"
            and self._can_spare(1)
        ):
            return self._result(False, "multigrid failed", progress), 1
        if reason < 0:
            self._hopeless = reason == Reason.DIVERGED_TR_DELTA
            return self._result(False, diagnosis.failure(reason, fine), progress), 0
        return self._result(outcome.converged, outcome.failure or diagnosis.success(reason, fine), progress, outcome), 0

    def _sequence(self, levels: list[Level], progress: Progress) -> int:
        """Solve each coarser level, and start the next from its solution. Return how many had better go."""
        for level, finer in zip(levels, levels[1:], strict=False):
            before = level.solution
            if before is not None and level.coarser is None:
                level.guess = level.system.layout.gather(before)
            if level.solve(progress) > 0:
                finer.take_guess(before)
            elif self._can_spare(max(level.number, 1)):
                return max(level.number, 1)
            else:
                progress.say("That level is too coarse to give a first guess.")
                level.solution = None
        return 0

    def _result(self, converged: bool, reason: str, progress: Progress, outcome: Outcome | None = None) -> Result:
        model, problem = self._model, self.problem
        self._system.load(self._fine.guess)
        others: dict[str, Any] = {"optimality": outcome and outcome.optimality}
        if converged and outcome and outcome.gradient is not None and self._system.traits.bounded:
            others |= multipliers.from_gradient(self._system, model, outcome.gradient)
        if converged:
            self._system.gauge.settle()
        model.update_interpolants()
        state, *controls = (model.export(f, named_like(f)) for f in (problem.state, *problem.controls))
        return Result(
            converged,
            self._system.lagrangian.objective() + model.sparsity_cost(),
            self.plan.method,
            list(self._fine.krylov),
            progress.history,
            state,
            tuple(controls),
            model.adjoint() if self._optimising else None,
            self._system.layout.global_size,
            reason,
            [total(mu.values, model.comm) for mu in model.multipliers] if self._optimising else [],
            next((level.minimum for level in (self._fine, *self._fine.below()) if level.minimum is not None), None),
            self._fine.note if converged else "",
            **others,
        )

    def _warn_of_unused_options(self) -> None:
        used = set(self._fine.options.used)
        for level in self._fine.below():
            used |= level.options.used | {f"level{level.number}_{key}" for key in level.options.used}
        if self.plan.parameters["snes_type"] == "python":
            used = {key for key in used if not ONLY_PETSCS.fullmatch(key)}
        unused = self._unchecked.difference(heuristics.OPTIONS, used)
        self._unchecked = set()
        warn_of_unused(unused, self.plan.method)


class StateSolver(ControlSolver):
    """Solves the state equation alone, for the control's present value."""

    _optimising = False


def solve(
    problem: Any,
    method: str = "auto",
    *,
    approach: str = "dto",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    verbose: bool = True,
) -> Result:
    """Find the optimum, and leave it in the problem's state and control. ``ControlSolver`` explains the arguments."""
    return ControlSolver(
        problem,
        method,
        approach=approach,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        verbose=verbose,
    ).solve()


def simulate(
    problem: Any,
    method: str = "auto",
    *,
    approach: str = "dto",
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    verbose: bool = True,
) -> Result:
    """Solve the state equation for the control's present value, with the same machinery as ``solve``."""
    return StateSolver(
        problem,
        method,
        approach=approach,
        solver_parameters=solver_parameters,
        options_prefix=options_prefix,
        verbose=verbose,
    ).solve()
