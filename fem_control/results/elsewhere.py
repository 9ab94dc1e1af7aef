"""Solutions that another member of an ensemble holds."""

from __future__ import annotations

from dataclasses import fields, replace
from typing import TypeVar, cast

from firedrake import Function
from mpi4py import MPI

from fem_control.errors import ProblemError
from fem_control.problem.functions import named_like
from fem_control.results.solution import Solution

T = TypeVar("T")

NUMBERS = ("objective", "time")


class Elsewhere(Solution):
    """It has the ``objective`` and the ``time``, and says where the functions are.

    :arg remedy: the call that fetches them.
    """

    def __init__(self, objective: float | None, time: float | None, member: int, remedy: str) -> None:
        self.objective = objective
        self.time = time
        self.member = member
        self.remedy = remedy

    def __getattribute__(self, name: str) -> object:
        if name in NUMBERS or name not in {field.name for field in fields(Solution)}:
            return super().__getattribute__(name)
        raise ProblemError(
            f"Member {self.member} of the ensemble holds this solution, so here it has no {name}. "
            f"For a copy, call {self.remedy} on every rank."
        )


def received(value: T, members: MPI.Comm, root: int) -> T:
    """The ``root`` member's solution, or a part of one. Each of the others gives one of the same make."""
    if members.size == 1:
        return value
    if isinstance(value, Function):
        copy = named_like(value)
        for own, theirs in zip(value.dat, copy.dat, strict=True):
            theirs.data[...] = members.bcast(own.data_ro, root)
        return copy
    if isinstance(value, Solution):
        return replace(value, **{name: received(each, members, root) for name, each in vars(value).items()})
    if isinstance(value, list | tuple) and _holds_functions(value):
        return cast(T, type(value)(received(each, members, root) for each in value))
    return members.bcast(value, root)  # whole, since each member's history has a length of its own


def _holds_functions(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_functions, value))
    return isinstance(value, Function | Solution)
