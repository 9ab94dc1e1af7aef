"""Horizon: an unsteady problem over a whole interval of time, checked."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.linalg.room import refuse_beyond_memory
from fem_control.problem import edits, forms, noise
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, is_mixed, parts
from fem_control.problem.integrals import as_form, found_in
from fem_control.problem.loads import as_integrals
from fem_control.problem.one_step import OneStep
from fem_control.problem.time_derivative import check_stepping, copy_of, number, step_length
from fem_control.problem.time_grid import TimeGrid, in_full, steps_between
from fem_control.problem.unknowns import holds_any

PER_STEP = 1000  # numbers: what Python's objects for one step take, however small the mesh


class Horizon:
    """Minimise ∫ J dt, plus costs at single times, subject to F = 0 at every step from the present time on.

    The present values of ``t`` and of the state are the start. A state that is set later is a new initial state.

    :arg problem: one that holds ``Dt``. Its bounds, constraints and inequalities hold at each step.
    :arg t: the ``Constant`` that stands for the time in the forms and the conditions.
    :arg dt: the length of a step. The last is shorter if need be. It cannot change afterwards.
    :arg scheme: ``"bdf2"``, whose first step is backward Euler, or ``"euler"``.
    :arg final: a 0-form that is added once, at the end.
    :arg at: ``{time: form}``, the same at the ends of other steps.
    :arg static: the controls that have one value for the whole horizon. The others have one a step.
    :arg initial: the initial state, as an expression of static controls; for a mixed state also a list of them, with
        ``None`` for a field that keeps its value.
    :arg update: called with each time, the start included, to set data that are not expressions of ``t``.
    """

    def __init__(
        self,
        problem: ControlProblem,
        t: Any,
        dt: Any,
        end_time: Any,
        *,
        scheme: str = "bdf2",
        final: Any = None,
        at: Mapping[float, Any] | None = None,
        static: Function | Sequence[Function] | None = (),
        initial: Any = None,
        update: Callable[[float], Any] | None = None,
    ) -> None:
        check_stepping(problem, t, scheme, update)
        self.problem, self.t, self.scheme, self.update, self.mesh = problem, t, scheme, update, problem.mesh
        start, end = float(t), number("end_time", end_time)
        length = step_length(dt, max(abs(start), abs(end)))
        if steps_between(start, end, length) < 1:
            raise ProblemError(f"The time is already {in_full(start)}. Give a later end time than {in_full(end)}.")
        each = problem.state.function_space().dim() + PER_STEP
        refuse_beyond_memory(8 * each * (end - start) / length, "One trajectory of the state", self.mesh.comm)
        self.grid = TimeGrid.up_to(start, end, length, scheme == "bdf2")
        self.static = _static(problem, static)
        self.initial = _initial(problem, initial, self.static)
        self.costs = _costs(self.grid, final, at)
        self._given: dict[str, Any] = {"scheme": scheme, "at": dict(self.costs), "update": update}
        self._add_priors()
        with stop_annotating():
            changing = [u for u in problem.controls if not any(u is s for s in self.static)]
            self.start = {f: copy_of(f) for f in (problem.state, *changing)}
            self.history: Sequence[Mapping[Any, Any]] = ()  # of what is under Dt, if there were steps before
            self.step = self.one_step()
        #: For each control that changes with time, its value at each step, from a solve until the user sets it.
        self.optimum: dict[Function, list[Function]] = {}
        self._fixed = {"dt": (dt, length), "end_time": (end_time, end)}
        edits.note(problem.state, start)  # it is this horizon's start, and no news to an older one
        self._edits = self._count_edits()

    def _add_priors(self) -> None:
        """That of a static field is a cost at the end, and no part of the running cost."""
        densities, _ = noise.split_densities(self.problem.J, self.static)
        if densities.empty():
            return
        if any(set(noise.noises(cost.coefficients())) & set(densities.coefficients()) for cost in self.costs.values()):
            raise ProblemError("The problem has this MaternPrior already. Leave prior.form out of final and at.")
        end = self.grid.times[-1]
        self.costs[end] = self.costs[end] + densities if end in self.costs else densities

    def with_field(self, problem: ControlProblem) -> Horizon:
        """This horizon for a problem in which a control has become the state's last field. It goes to its start."""
        self.follow_edits()
        self.t.assign(self.grid.start)
        copy_values(self.start[self.problem.state], self.problem.state)
        dt, end_time = (given for given, _ in self._fixed.values())
        initial = [*self.initial, None]
        horizon = Horizon(problem, self.t, dt, end_time, static=self.static, initial=initial, **self._given)
        for control in horizon.start.keys() & self.start.keys():
            copy_values(self.start[control], horizon.start[control])
        return horizon

    @property
    def times(self) -> list[float]:
        """The ends of the steps."""
        return list(self.grid.times)

    def one_step(self, reversible: bool = False) -> OneStep:
        return OneStep(self.problem, self.scheme == "bdf2", self.costs, self.static, self.initial, reversible)

    def set_time(self, time: float) -> None:
        self.t.assign(time)
        if self.update is not None:
            self.update(time)

    def reach(self, time: float) -> None:
        """``set_time``, in a pass over the steps."""
        self.set_time(time)
        for name, (given, first) in self._fixed.items():
            if float(given) != first:
                raise ProblemError(
                    f"{name} has changed from {in_full(first)} to {in_full(float(given))} by t = {in_full(time)}, but "
                    "the steps of a Horizon are fixed when it is made. Make a new Horizon, or use a TimeStepper."
                )

    def follow_edits(self) -> None:
        """Take up what the user has set since the last pass: a new initial state, and controls."""
        state = self.problem.state
        time = float(self.t)
        for part, start in zip(parts(state), parts(self.start[state]), strict=True):
            if not edits.is_edited(part):
                continue
            if time != edits.last_time(part) and self.grid.find(time) != -1:
                raise ProblemError(
                    f"The state has been set, and t is {in_full(time)}, but this Horizon starts at "
                    f"t = {in_full(self.grid.start)}. Set t back to make that state the initial one, or make a new "
                    "Horizon to start at another time."
                )
            copy_values(part, start)
        edits.note(state, time)
        before = self._edits
        self._edits = self._count_edits()
        self.optimum = {u: steps for u, steps in self.optimum.items() if self._edits[u] == before[u]}

    def note_values(self) -> None:
        """The present values are the library's own, and so no edit of the user's."""
        for function in self.start:
            edits.note(function, float(self.t))

    def _count_edits(self) -> dict[Function, list[int]]:
        changing = [u for u in self.start if u is not self.problem.state]
        for u in changing:
            edits.note(u, float(self.t), counting=True)
        return {u: edits.counts(u) for u in changing}


def _static(problem: ControlProblem, static: Any) -> tuple[Function, ...]:
    given = () if static is None else tuple(static) if isinstance(static, list | tuple) else (static,)
    drivers = {id(noise.FIELDS[w]): w for w in noise.noises(problem.controls)}
    given = tuple(drivers.get(id(f), f) for f in given)  # the field of a prior stands for its noise
    if not all(any(f is u for u in problem.controls) for f in given):
        raise ProblemError("static must hold some of the problem's controls. Pass each as control= too.")
    return tuple(u for u in problem.controls if any(f is u for f in given))


def _initial(problem: ControlProblem, initial: Any, static: tuple[Function, ...]) -> list[Any]:
    """An expression, or ``None``, for each field of the state."""
    state = problem.state
    shapes = [part.ufl_shape for part in parts(state)]
    if initial is None:
        return [None] * len(shapes)
    listed = is_mixed(state) and isinstance(initial, list | tuple)
    try:
        pieces = [None if piece is None else ufl.as_ufl(piece) for piece in (initial if listed else [initial])]
    except ValueError:
        pieces = []
    wanted = shapes if listed else [state.ufl_shape]
    if len(pieces) != len(wanted) or any(
        piece is not None and getattr(piece, "ufl_shape", None) != shape
        for piece, shape in zip(pieces, wanted, strict=True)
    ):
        raise ProblemError(
            f"initial must be an expression of the state's shape, {state.ufl_shape}"
            + (", or a list with one for each field." if is_mixed(state) else ".")
        )
    lasting = noise.places(state, static)
    others = [part for i, part in enumerate(parts(state)) if i not in lasting] if lasting else [state]
    others += [u for u in problem.controls if not any(u is s for s in static)]
    for piece in (piece for piece in pieces if piece is not None):
        if holds_any(piece, others):
            raise ProblemError(
                "initial holds the state, or a control that changes with time. List its controls in static=."
            )
        if found_in([piece]) or ufl.algorithms.analysis.extract_base_form_operators(piece):
            raise ProblemError("initial is interpolated as it is. Write it without interpolate() and integral().")
    if listed or not is_mixed(state):
        return pieces
    components, ends = forms.components(pieces[0]), np.cumsum([0] + [int(np.prod(shape)) for shape in shapes])
    return [forms.shaped(components[a:b], shape) for a, b, shape in zip(ends, ends[1:], shapes, strict=False)]


def _costs(grid: TimeGrid, final: Any, at: Any) -> dict[float, ufl.Form]:
    """By the end of their step."""
    if not isinstance(at, Mapping | None):
        raise ProblemError("at must be a dictionary, {time: form}.")
    costs: dict[float, ufl.Form] = {}
    for time, given in [*(at or {}).items(), *([] if final is None else [(grid.times[-1], final)])]:
        n, form = grid.find(number("A time in at", time)), as_integrals(as_form(given))
        if n is None or n < 0:
            raise ProblemError(
                f"at has a cost at t = {in_full(float(time))}, which is not the end of a step. "
                + (
                    f"{grid.miss(float(time))} Choose a dt that meets that time."
                    if n is None
                    else "Put a cost on the initial state in final=, in terms of its controls."
                )
            )
        if not isinstance(form, ufl.Form) or form.arguments():
            raise ProblemError("final, and each cost in at, must be a 0-form, such as (y - target)**2*dx.")
        costs[grid.times[n]] = costs[grid.times[n]] + form if grid.times[n] in costs else form
    return costs
