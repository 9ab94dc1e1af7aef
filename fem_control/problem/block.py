"""The steady problem of which a horizon or a study has copies."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import ufl
from firedrake import Constant, Function

from fem_control.problem import integrals
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.costs import Cost
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon_constraints import HorizonConstraint
from fem_control.problem.time_derivative import Past, Prescribed
from fem_control.problem.time_grid import TimeGrid


class PastValue(NamedTuple):
    """``past`` holds the value of an ``unknown``, some ``steps`` ago."""

    steps: int
    unknown: Function
    past: Function


class Block(ControlProblem):
    """What links a copy to the others. The defaults are those of a copy that has no past.

    :ivar static: the controls that have one value for all the steps.
    :ivar shared: those that have one value for all the scenarios.
    :ivar starts: for each control with a free start, a static control that is its value there.
    :ivar initial: for each field of the state, its value at the start as an expression of static controls, or ``None``.
    :ivar costs: the terms of the objective that only some copies have.
    :ivar once: the constraints that do not hold at each step.
    :ivar is_last: one in the last step, and zero before.
    :ivar lasting: the numbers of the state's fields that belong to static priors, and so never change.
    :ivar weights: those of the differences in time.
    :ivar factors: those that give the adjoint equation differences of its own.
    :ivar lagged: for each number of steps ago, what holds the value then of each datum under a ``Dt``.
    :ivar differences: what stands for each ``Dt``.
    :ivar reported: the first of its controls, which stand for the user's.
    :ivar stand_ins: for each control of the user's that is not among those, its last stage.
    :ivar originals: for each copy of a datum at a time within the step, that datum.
    """

    static: Sequence[Function] = ()
    shared: Sequence[Function] = ()
    starts: Mapping[Function, Function] = {}
    initial: Sequence[Expr | None]
    costs: Sequence[Cost] = ()
    once: Sequence[HorizonConstraint] = ()
    pasts: Sequence[PastValue] = ()
    is_last: Constant
    lasting: Sequence[int] = ()
    weights: Sequence[Constant] = ()
    factors: Sequence[Constant] = ()
    lagged: Sequence[Past] = ()
    differences: Mapping[Expr, Expr] = {}
    reported: Sequence[Function]
    stand_ins: Mapping[Function, Function] = {}
    originals: Mapping[Datum, Datum] = {}

    def others(self) -> list[ufl.Form | Expr]:
        found = [cost.form for cost in self.costs]
        found += [constraint.g for constraint in self.once]
        found += [piece for piece in self.initial if piece is not None]
        return [*found, *self.starts.values()]

    def at_the_end(self, g: Expr) -> Expr:
        """g ≤ 0 as an inequality of every step. Before the last, g need not even be defined."""
        return ufl.le(ufl.conditional(ufl.gt(self.is_last, 0), g, 0), 0)

    def in_the_block(self, form: ufl.Form, running: bool = False) -> ufl.Form:
        """A form of the user's at the end of the step; or if it is ``running``, as J counts there."""
        return integrals.replace(form, self.differences)

    def reset(self) -> None:
        """Give what it carries from step to step, beside the user's functions, its value at the start."""

    def begin(self, history: Sequence[Past]) -> None:
        """At the start. ``history`` has the values of one and of two steps ago, if there were steps before."""

    def visit(self, grid: TimeGrid, n: int, reach: Callable[[float], None], prescribed: Prescribed) -> None:
        """``reach`` each time of a step that it needs, the end last. Some controls are first set as ``prescribed``."""
        for control, values in prescribed.items():
            copy_values(values[-1], control)
        reach(grid.times[n])

    def weigh(self, grid: TimeGrid, n: int) -> None:
        """Set all that depends on the place of a step in its grid."""

    def enter(self, grid: TimeGrid, n: int) -> None:
        """``weigh``, and set the data of the step's costs."""

    def shift(self) -> None:
        """The present becomes the past."""
