"""Suboptimal control of a time-dependent problem: one optimal control problem a step (Yang and Cai, section 2)."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from numbers import Integral
from pathlib import Path
from typing import Any

import ufl
from firedrake import Function, assemble
from pyadjoint import stop_annotating

from fem_control.drivers.lookahead import Lookahead
from fem_control.drivers.run_file import RunFile
from fem_control.drivers.trajectory import ProgressBar, Trajectory
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.io.disk import make_directory
from fem_control.io.output import ContinuedSeries, TimeSeries
from fem_control.problem import edits
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, named_like
from fem_control.problem.time_derivative import BackwardDifferences, check_stepping, number, step_length
from fem_control.problem.time_grid import Clock, in_full, last_length, steps_between
from fem_control.results.result import Result
from fem_control.solver.solver import ControlSolver, StateSolver


class TimeStepper:
    """Steps a problem that holds ``Dt``. The state's value is the initial condition.

    :arg t: the ``Constant`` that stands for the time in the forms and the conditions. The stepper advances it.
    :arg dt: the length of a step, a number or a ``Constant``. The attribute ``dt`` may change between steps.
    :arg scheme: ``"bdf2"``, whose first step is backward Euler, or ``"euler"``.
    :arg lookahead: each step is the first of the optimum over so many. They do not pass the end of a ``run``.
    :arg simulate: whether to solve the state equation alone.
    :arg update: called with a step's new time before it is solved, to set data that are not expressions of ``t``.
    :arg quantities: 0-forms, by name, to record after each step.
    :arg output: a directory for a time series for ParaView.
    :arg checkpoint: a file to write every ``checkpoint_every`` steps. If it exists, the stepper starts from it.
    :arg verbose: whether ``run`` shows a progress bar.

    ``method`` and the other keywords are those of ``ControlSolver``.
    """

    def __init__(
        self,
        problem: ControlProblem,
        t: Any,
        dt: Any,
        method: str = "auto",
        *,
        scheme: str = "bdf2",
        lookahead: int = 1,
        simulate: bool = False,
        update: Callable[[float], Any] | None = None,
        quantities: Mapping[str, ufl.Form] | None = None,
        output: str | os.PathLike[str] | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        checkpoint_every: int = 1,
        verbose: bool = True,
        **keywords: Any,
    ) -> None:
        self._quantities = dict(quantities or {})
        check_stepping(problem, t, scheme, update)
        _check(self._quantities, checkpoint_every, lookahead)
        self.problem, self.t, self.dt, self.scheme, self.verbose = problem, t, dt, scheme, verbose
        self._comm, self._update, self._every = problem.mesh.comm, update, checkpoint_every
        self._steps: list[dict[str, Any]] = []
        self._last: Result | None = None
        self._saved, self._summary = 0, dict[str, Any]()
        self._clock = Clock(self.time, self._length())
        self._set_time(self.time)
        with stop_annotating():
            self._differences = BackwardDifferences(problem)
        # These may be set by hand between steps, and then give the next step's initial condition.
        self._present = [datum for datum in (t, *problem.aliases(problem.state)) if datum in self._differences.old]
        self._differences.weigh(self._length(), None)
        self._lookahead, self._end = None, math.inf
        if lookahead > 1 and not simulate:
            self._lookahead = Lookahead(problem, t, self._length(), lookahead, scheme, update, method, **keywords)
        self.solver: Any = (
            self._lookahead.solver
            if self._lookahead
            else (StateSolver if simulate else ControlSolver)(
                self._differences.problem, method, verbose=False, **keywords
            )
        )
        self._checkpoint = None if checkpoint is None else self._resume(checkpoint, simulate)
        self._series: TimeSeries | None = None
        self._output: Path | None = None
        if output is not None:
            self._series = ContinuedSeries(output, self.time) if self._steps else TimeSeries(output)
            make_directory(self._series.directory, self._comm)
            self._output = self._series.directory.resolve()

    @property
    def time(self) -> float:
        """The end of the last step."""
        return float(self.t)

    def _length(self) -> float:
        return step_length(self.dt, self.time)

    def _set_time(self, time: float) -> None:
        self.t.assign(time)
        if self._update is not None:
            self._update(time)

    def _resume(self, path: str | os.PathLike[str], simulate: bool) -> RunFile:
        settings = {"the scheme": self.scheme, "the lookahead": self._lookahead and self._lookahead.count}
        checkpoint = RunFile(
            path, self.problem, self._differences, self.t, self.dt, self._update, self._quantities, settings, simulate
        )
        if progress := checkpoint.read():
            self._steps, self._summary = progress["steps"], progress["last"]
            self._saved = len(self._steps)
            self.dt = progress.get("dt") or self.dt
            edits.note(self.problem.state, self.time)
            for step in self._steps:
                self._count(step)
            if self.verbose and self._comm.rank == 0:
                print(f"Resuming from '{checkpoint.file.name}' at t = {in_full(self.time)}.", flush=True)
        return checkpoint

    @contextmanager
    def _stepping(self) -> Iterator[None]:
        if self._checkpoint is None:
            yield
            return
        self._checkpoint.check_start()
        with self._checkpoint.file.held():
            yield

    def step(self) -> Result:
        """Take one step. After a failure the time, the state and the control are as they were."""
        with self._stepping():
            return self._advance(self._length(), self._now().tick().time, None)

    def run(self, end_time: float, callback: Callable[[float, Result], Any] | None = None) -> Trajectory:
        """Step to ``end_time``, with a shorter last step if need be. ``callback(time, result)`` follows each step."""
        end = number("end_time", end_time)
        if not (callback is None or callable(callback)):
            raise ProblemError("callback must be a function of the time and the step's result.")
        with self._stepping():
            self._run(end, callback)
        return self.trajectory()

    def _run(self, end: float, callback: Callable[[float, Result], Any] | None) -> None:
        if steps_between(self.time, end, self._length()) < (0 if self._steps else 1):
            source = f" in the checkpoint '{self._checkpoint.file.name}'" if self._checkpoint and self._saved else ""
            raise ProblemError(
                f"The time{source} is already {in_full(self.time)}. Give a later end time than {in_full(end)}."
            )
        bar = ProgressBar(self.time, end, self.verbose and self._comm.rank == 0)
        try:
            self._end = end
            while (left := steps_between(self.time, end, dt := self._length())) > 0:
                if left > 1:
                    self._advance(dt, self._now().tick().time, callback)
                else:
                    self._advance(last_length(self.time, 0, end, dt), end, callback)
                bar.show(self._steps[-1])
        finally:
            self._end = math.inf
            bar.close()
        self._save()

    def _now(self) -> Clock:
        return self._clock.set(self.time, self._length())

    def _count(self, step: dict[str, Any]) -> None:
        self._clock = self._clock.set(self._clock.time, step["dt"]).tick().set(step["time"], step["dt"])

    def _advance(self, dt: float, end: float, callback: Callable[[float, Result], Any] | None) -> Result:
        start, differences = self.time, self._differences
        self._clock = self._now()
        if self._checkpoint is not None:
            self._checkpoint.before_step()
        for datum in self._present:
            copy_values(datum, differences.old[datum])
        before = self._steps[-1]["dt"] if self._steps and self.scheme == "bdf2" else None
        differences.weigh(dt, before)
        try:
            if self._lookahead:
                result = self._lookahead.step(end, self._length(), before, self._end, differences)
            else:
                self._set_time(end)
                result = self.solver.solve()
        except BaseException as error:
            self._set_time(start)
            if not isinstance(error, ConvergenceError) or error.result is None:
                raise
            reason = f"The step from t = {in_full(start)} to {in_full(end)} failed, and a smaller dt may help. {error}"
            raise ConvergenceError(reason, self._trajectory(error.result, reason)) from None
        differences.shift()
        edits.note(self.problem.state, end)
        with stop_annotating():
            quantities = {name: float(assemble(form)) for name, form in self._quantities.items()}
        self._steps.append(
            {
                "time": end,
                "dt": dt,
                "objective": result.objective,
                "method": result.method,
                "newton_iterations": result.newton_iterations,
                "krylov_iterations": list(result.krylov_iterations),
                "quantities": quantities,
            }
        )
        self._count(self._steps[-1])
        self._last = result
        self._summary = {"unknowns": result.unknowns, "multipliers": result.multipliers, "history": result.history}
        if self._checkpoint is not None:
            self._checkpoint.after_step(len(self._steps) - 1)
        # The checkpoint comes last, so that a crash may repeat a step's output, but never skips it.
        if self._series is not None:
            self._series.write(result, end)
        if callback is not None:
            callback(end, result)
        if len(self._steps) % self._every == 0:
            self._save()
        return result

    def _save(self) -> None:
        if self._checkpoint is not None and self._saved < len(self._steps):
            self._checkpoint.write(self._steps, self._summary, self.dt)
            self._saved = len(self._steps)

    def trajectory(self) -> Trajectory:
        """The steps so far, those before a resumption too."""
        if not self._steps:
            raise ProblemError("No step has been taken. Call step() or run() first.")
        last, reason = self._last, f"every step to t = {self.time:g} converged"
        if last is None:  # the checkpoint has them all
            state, *controls = (named_like(f, Function(f)) for f in (self.problem.state, *self.problem.controls))
            last = Result(
                converged=True,
                objective=math.nan,
                method=self._steps[-1]["method"],
                krylov_iterations=[],
                state=state,
                controls=tuple(controls),
                adjoint=None,
                reason=reason,
                **self._summary,
            )
        return self._trajectory(last, reason)

    def _trajectory(self, last: Result, reason: str) -> Trajectory:
        steps = list(self._steps)
        krylov = [count for step in steps for count in step["krylov_iterations"]]
        return replace(
            Trajectory(**{f.name: getattr(last, f.name) for f in fields(Result)}),
            reason=reason,
            steps=steps,
            output=self._output,
            objective=math.fsum(step["dt"] * step["objective"] for step in steps),
            krylov_iterations=krylov if last.converged else krylov + last.krylov_iterations,
        )


def _check(quantities: dict[str, Any], every: Any, lookahead: Any) -> None:
    for name, form in quantities.items():
        if not isinstance(name, str) or not isinstance(form, ufl.Form) or form.arguments():
            raise ProblemError(f"The quantity {name!r} must be a 0-form, such as y**2*dx, with a string for its name.")
    if not isinstance(every, int) or every < 1:
        raise ProblemError(f"checkpoint_every is {every!r}. Give a whole number of steps, 1 or more.")
    if not isinstance(lookahead, Integral) or lookahead < 1:
        raise ProblemError(f"lookahead is {lookahead!r}. Give a whole number of steps, 1 or more.")
