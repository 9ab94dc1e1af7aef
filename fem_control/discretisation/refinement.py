"""The same problem, discretised more finely. This is all that the error estimate knows of the kind of a problem."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np
import ufl
from firedrake import Function

from fem_control.discretisation.copies import Copies
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values
from fem_control.problem.aliases import Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.horizon import Horizon


class Restatement(Protocol):
    """The user's ``ControlProblem`` in new ``unknowns``, which may be in other spaces."""

    problem: ControlProblem
    unknowns: dict[Function, Function]

    def __call__(self, item: ufl.Form | Expr) -> ufl.Form | Expr:
        """A further form or expression in the new unknowns."""

    def assign(self, unknown: Function, value: Function) -> None:
        """Give the new function for an unknown a value from the old one's space."""

    def follow_conditions(self) -> None:
        """Take up the Dirichlet values that the user has replaced."""


class Halving(Protocol):
    """The same with steps of half the length."""

    def posed(self, restatement: Restatement) -> AbstractContextManager[Horizon]:
        """Solve it in this context."""

    def guess(self, model: UserModel) -> list[Values]:
        """The optimum, for each copy of that problem's model."""

    def errors(self, finer: Copies) -> np.ndarray:
        """From that problem's optimum, each step's share of the error in time."""


class Refinement:
    """That of an ``optimum``. A steady one has no ``halving``.

    :ivar problem: the ``ControlProblem`` that the user wrote.
    :ivar others: the user's forms that are not in that.
    """

    others: Sequence[ufl.Form] = ()
    halving: Halving | None = None

    def __init__(self, problem: ControlProblem, optimum: Copies) -> None:
        self.problem = problem
        self.optimum = optimum

    def posed(self, restatement: Restatement) -> AbstractContextManager[ControlProblem | Horizon]:
        """The whole of what was solved, around another ``ControlProblem``. Solve it in this context."""
        return nullcontext(restatement.problem)
