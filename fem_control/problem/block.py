"""The steady problem of which a horizon or a study has copies."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import ufl
from firedrake import Constant, Function

from fem_control.problem.aliases import Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.costs import Cost
from fem_control.problem.horizon_constraints import HorizonConstraint
from fem_control.problem.time_derivative import Past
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

    def others(self) -> list[ufl.Form | Expr]:
        found = [cost.form for cost in self.costs]
        found += [constraint.g for constraint in self.once]
        found += [piece for piece in self.initial if piece is not None]
        return [*found, *self.starts.values()]

    def begin(self, history: Sequence[Past]) -> None:
        """At the start. ``history`` has the values of one and of two steps ago, if there were steps before."""

    def weigh(self, grid: TimeGrid, n: int) -> None:
        """Set all that depends on the place of a step in its grid."""

    def enter(self, grid: TimeGrid, n: int) -> None:
        """``weigh``, and set the data of the step's costs."""

    def shift(self) -> None:
        """The present becomes the past."""
