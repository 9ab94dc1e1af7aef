"""``ControlSolver``, ``solve`` and ``simulate``."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from firedrake import Function
from firedrake.petsc import PETSc
from petsctools import OptionsManager, flatten_parameters
from pyadjoint import stop_annotating

from fem_control._accelerate.shortcuts import shortcuts
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.model import UserModel
from fem_control.kkt.system import System
from fem_control.linalg.options import is_set
from fem_control.linalg.parallel import collect_garbage, total
from fem_control.optimise.point import Metric
from fem_control.problem.control_problem import ControlProblem
from fem_control.reduced.curvature import Curvature, lowest_curvature
from fem_control.reduced.space import ReducedSpace
from fem_control.solver import diagnosis, memory, planning
from fem_control.solver.level import Level
from fem_control.solver.methods import METHODS, Parameters, merge
from fem_control.solver.progress import Progress
from fem_control.solver.result import Result

Reason = PETSc.SNES.ConvergedReason
COARSE_RTOL = 1e-4  # a first guess need not be much better than its discretisation error
REPORTS = ("monitor", "view", "converged_reason", "error_if_not_converged")


class ControlSolver:
    """Finds the optimum of a problem, again and again as its ``Constant``s and ``Function``s change.

    :arg method: ``"auto"``, or one of the option sets that ``docs/methods.md`` lists.
    :arg approach: ``"dto"`` differentiates the stabilised equations; ``"otd"`` stabilises the adjoint equation.
    :arg solver_parameters: PETSc options, merged over the method's.
    :arg options_prefix: the prefix under which the command line reaches this solver. By default there is none.
    :arg verbose: whether rank 0 prints a table of the progress.
    """

    _optimising = True
    #: Called at each new iterate of the finest mesh with ``export(function, target)``, which copies out a field.
    on_iterate: Callable[[Callable[[Function, Function], Function]], None] | None = None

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
            raise ProblemError(f"The first argument must be a ControlProblem, not a {type(problem).__name__}.")
        if not isinstance(method, str) or method not in ("auto", *METHODS):
            raise ProblemError(f"Unknown method {method!r}. Choose one of: auto, {', '.join(METHODS)}.")
        if approach not in ("dto", "otd"):
            raise ProblemError(f'Unknown approach {approach!r}. Choose "dto" or "otd".')
        self.problem, self.verbose = problem, verbose
        self._unchecked = set(flatten_parameters(dict(solver_parameters or {})))
        self._given = dict(solver_parameters or {})
        self._prefix = options_prefix or ""
        self._solutions: dict[Level, Any] = {}
        self._written: dict[Field, Any] | None = None
        with stop_annotating(), shortcuts():
            self._model = UserModel(problem)
            memory.make_room(self._model)
            self._system = System(self._model, approach if self._optimising else None)
            self._system.refresh()
            given = self._user_options()
            self._methods = planning.candidates(self._system, given) if method == "auto" else [method]
            self._fell_back = False
            self._depth: int | None = None
            self._too_coarse: int | None = None
            self._build()

    @property
    def snes(self) -> PETSc.SNES:
        """The SNES of the finest mesh."""
        with stop_annotating(), shortcuts():
            if self._fine.snes is None:
                self._refresh()
            return self._fine.ready()

    def _user_options(self) -> Parameters:
        manager = OptionsManager({}, self._prefix)
        return dict(flatten_parameters(self._given)) | manager.parameters

    def _build(self) -> None:
        """Set up the first of the remaining methods that accepts the problem."""
        while True:
            try:
                return self._build_levels(self._methods[0])
            except ProblemError:
                if len(self._methods) == 1:
                    raise
                self._methods.pop(0)

    def _build_levels(self, method: str) -> None:
        system = self._system
        given = self._user_options()
        if self._fell_back:  # the Krylov options were meant for the method that failed
            given = {
                key: value
                for key, value in given.items()
                if not key.startswith(("ksp_", "multilevel_")) or any(word in key for word in REPORTS)
            }
        if method == "schur" and len(self._methods) > 1:
            given = planning.fastest_schur(system) | given
        parameters = merge(method, given, system)
        planning.check(system, parameters)
        meshes, system.coarser = planning.levels(system, parameters)[: self._depth], None
        self._fine = finer = Level(system, OptionsManager(parameters, self._prefix), len(meshes))
        inherited = {
            key: value
            for key, value in parameters.items()
            if key != "pc_mg_levels" and not any(word in key for word in REPORTS)
        }
        for mesh in meshes:
            coarse = finer.system.coarsen(mesh)
            own = inherited if mesh is not meshes[-1] else planning.coarsest(inherited, system)
            if own["snes_type"] == "python":
                own = own | {"snes_rtol": COARSE_RTOL, "snes_max_it": 50}
            options = OptionsManager(own, f"{self._fine.options.options_prefix}level{finer.number - 1}_")
            finer.coarser = Level(coarse, options, finer.number - 1)
            finer = finer.coarser

    def solve(self, *, rough: float = 0.0) -> Result:
        """Solve from the present values of the state and the control, which then hold the optimum.

        After a failure they are as they were, and the error's ``result`` holds the last iterate.

        :arg rough: a relative error that will do this time, if above ``snes_rtol``. PETSc's own SNES ignore it.
        """
        if not 0 <= rough < 1:
            raise ProblemError(f"A relative error of {rough} cannot be asked for. Give one from 0 to below 1.")
        progress = Progress(self._model.comm, self.verbose)
        progress.on_row = self._tell_iterate if self.on_iterate else None
        with stop_annotating(), shortcuts():
            result = self._attempt(progress, rough)
            while not result.converged and self._fall_back(result, progress):
                self._build()
                result = self._attempt(progress, rough)
            collect_garbage(self._model.comm)
            if not result.converged:
                raise ConvergenceError(result.reason, result)
            changed = (self.problem.state, *(self.problem.controls if self._optimising else ()))
            for function in changed:
                self._model.export(function, function)
            self._solutions = {level: level.solution for level in (self._fine, *self._fine.below())}
            self._written = {field: field.values.copy() for field in self._model.having(Role.STATE)}
        for function in changed:
            function.create_block_variable()  # to a tape, the optimum is new input
        self._warn_of_unused_options()
        return result

    def _fall_back(self, failure: Result, progress: Progress) -> bool:
        """Choose fewer levels, or else the next method, if there is such a choice."""
        if self._too_coarse is not None:
            self._depth = self._fine.number - self._too_coarse - 1
            progress.say("The coarsest mesh does not resolve the problem. Starting from a finer one.")
        elif len(self._methods) > 1:
            progress.say(f"{self._methods[0]} failed: {failure.reason}\nTrying {self._methods[1]}.")
            self._methods.pop(0)
            self._fell_back, self._unchecked, self._depth = True, set(), None
        else:
            return False
        return True

    def _can_spare(self, number: int) -> bool:
        """Note it, if the levels up to this one can go, and leave a coarse one."""
        if number < self._fine.number - 1 and self._fine.get("pc_mg_levels") is None:
            self._too_coarse = number
        return self._too_coarse is not None

    def _tell_iterate(self, row: dict[str, Any]) -> None:
        if (
            self.on_iterate
            and row["level"] == self._fine.number
            and row["iteration"]
            and math.isfinite(row["residual"])
        ):
            self.on_iterate(self._model.export)

    def _refresh(self) -> None:
        for level in (self._fine, *reversed(self._fine.below())):
            level.system.refresh()
            level.prepare()

    def _attempt(self, progress: Progress, rough: float) -> Result:
        fine, model = self._fine, self._model
        levels = [*fine.below(), fine]
        # The last solution's multipliers, and its coarser levels, serve for as long as the user keeps its state.
        warm = self._written is not None and model.holds(self._written)
        for level in levels:
            level.solution, level.rough = self._solutions.get(level) if warm else None, rough
        for field in model.having(Role.ADJOINT, Role.CONSTRAINT):
            field.set(0.0 if fine.solution is None else fine.solution[field])
        self._refresh()
        try:
            self._too_coarse = None
            if is_set(fine.get("multilevel_sequencing", False)) and not self._sequence(levels, progress):
                return self._result(False, "a coarse level failed", progress)
            reason = fine.solve(progress)
        except PETSc.Error as error:
            cause: BaseException = error
            while isinstance(cause, PETSc.Error) and cause.__cause__ is not None:  # raised in Python, through PETSc
                cause = cause.__cause__
            if not isinstance(cause, PETSc.Error):
                raise cause from None
            if len(self._methods) > 1:
                return self._result(False, "PETSc raised an error", progress)
            raise
        if reason == Reason.DIVERGED_LINEAR_SOLVE and fine.get("pc_type") == "mg" and self._can_spare(0):
            return self._result(False, "multigrid failed", progress)
        if reason < 0:
            return self._result(False, diagnosis.failure(reason, fine), progress)
        self._system.gauge.project()
        return self._result(True, diagnosis.success(reason, fine), progress)

    def _sequence(self, levels: list[Level], progress: Progress) -> bool:
        """Solve each coarser level, and start the next from its solution. Return whether to go on with these levels."""
        for level, finer in zip(levels, levels[1:], strict=False):
            before = level.solution
            if before is not None and level.coarser is None:
                level.system.load(level.system.numbering.gather(before))
            if level.solve(progress) > 0:
                finer.take_guess(before)
            elif self._can_spare(max(level.number - 1, 0)):
                return False
            else:
                progress.say("That level is too coarse to give a first guess.")
                level.solution = None
        return True

    def _result(self, converged: bool, reason: str, progress: Progress) -> Result:
        model, problem = self._model, self.problem
        state, *controls = (
            model.export(f, Function(f.function_space(), name=f.name())) for f in (problem.state, *problem.controls)
        )
        self._system.load(self._system.numbering.gather())
        return Result(
            converged,
            self._system.objective(),
            self._methods[0],
            list(self._fine.krylov),
            progress.history,
            state,
            tuple(controls),
            model.adjoint() if self._optimising else None,
            self._system.numbering.global_size,
            reason,
            [total(mu.values, model.comm) for mu in model.multipliers] if self._optimising else [],
            next((level.minimum for level in (self._fine, *self._fine.below()) if level.minimum is not None), None),
        )

    def _warn_of_unused_options(self) -> None:
        levels = (self._fine, *self._fine.below())
        unused = self._unchecked.difference(planning.OPTIONS, *(level.used for level in levels))
        self._unchecked = set()
        if unused:
            warnings.warn(
                f"No solver used these options: {', '.join(sorted(unused))}. Check their spelling, and that "
                f'they belong to the method "{self._methods[0]}".',
                stacklevel=3,
            )

    def check_minimum(self, max_iterations: int = 50) -> Curvature:
        """Whether the point that the last ``solve`` found is a minimum, by Lanczos on the reduced Hessian."""
        fine, system = self._fine, self._system
        if self._solutions.get(fine) is None or not system.exact:
            raise ProblemError('check_minimum needs a converged solve with approach="dto". Call solve() first.')
        with stop_annotating(), shortcuts(), fine.inserted():
            z = system.numbering.gather(self._solutions[fine])
            system.load(z)
            system.linearise()
            space = ReducedSpace.of(system, fine.options.options_prefix)
            space.update()
            if system.bounded:
                space.hold(Metric(system).binding(z, system.gradient())[space.u])
            return lowest_curvature(space, max_iterations)


class StateSolver(ControlSolver):
    """Solves the state equation alone, for the control's present value."""

    _optimising = False


def solve(
    problem: ControlProblem,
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
    problem: ControlProblem,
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
