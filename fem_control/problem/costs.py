"""The costs of a horizon at single times: the keywords ``final`` and ``at``."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import ufl
from firedrake import Constant, Function

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.integrals import Integral, as_form
from fem_control.problem.loads import Load, as_integrals
from fem_control.problem.time_derivative import copy_of, in_order, number
from fem_control.problem.time_grid import TimeGrid, in_full
from fem_control.problem.unknowns import holds_any


@dataclass
class Cost:
    """One ``form`` for the costs at several times.

    ``data[time]`` has each stand-in of the form, with the user's datum whose value it takes at that time.
    A cost that counts ``once`` is no part of any one scenario.
    """

    form: ufl.Form
    data: dict[float, dict[Datum, Datum]]
    once: bool = False


def by_time(grid: TimeGrid, final: ufl.Form | Expr | None, at: object) -> dict[float, ufl.Form]:
    """The sum of the costs at the end of each step that has any."""
    if not isinstance(at, Mapping | None):
        raise ProblemError("at must be a dictionary, {time: form}.")
    pairs = list((at or {}).items())
    if final is not None:
        pairs.append((grid.times[-1], final))
    costs: dict[float, ufl.Form] = {}
    for time, given in pairs:
        end = _end_of_a_step(grid, time)
        form = as_integrals(as_form(given))
        if not isinstance(form, ufl.Form) or form.arguments():
            raise ProblemError("final, and each cost in at, must be a 0-form, such as (y - target)**2*dx.")
        costs[end] = costs[end] + form if end in costs else form
    return costs


def _end_of_a_step(grid: TimeGrid, given: SupportsFloat) -> float:
    time = number("A time in at", given)
    n = grid.find(time)
    finding = f"at has a cost at t = {in_full(time)}, which is not the end of a step."
    if n is None:
        raise ProblemError(f"{finding} {grid.miss(time)} Choose a dt that meets that time.")
    if n < 0:
        raise ProblemError(f"{finding} Put a cost on the initial state in final=, in terms of its controls.")
    return grid.times[n]


def merged(costs: Mapping[float, ufl.Form], unknowns: Sequence[Function]) -> list[Cost]:
    """Costs that differ only in known ``Function``s and ``Constant``s become one, which is compiled once."""

    def kind(datum: Datum) -> Hashable:
        """Equal for data that can share a stand-in."""
        if isinstance(datum, Constant):
            return datum.ufl_shape
        if isinstance(datum, Integral | Load) or holds_any(datum, unknowns):
            return id(datum)
        return datum.function_space()

    alike: dict[Hashable, dict[float, list[Datum]]] = {}
    for time, form in costs.items():
        data = in_order(forms.data_of(form))
        key = (form.signature(), form.ufl_domains(), *map(kind, data))
        alike.setdefault(key, {})[time] = data
    return [_with_stand_ins(costs, group) for group in alike.values()]


def _with_stand_ins(costs: Mapping[float, ufl.Form], group: dict[float, list[Datum]]) -> Cost:
    """``group`` has the data of the form at each of some times, in one order."""
    time, first = next(iter(group.items()))
    stand_ins = {}
    for i, datum in enumerate(first):
        if any(data[i] is not datum for data in group.values()):
            stand_ins[i] = copy_of(datum)
    form = ufl.replace(costs[time], {first[i]: copy for i, copy in stand_ins.items()})
    return Cost(form, {at: {copy: data[i] for i, copy in stand_ins.items()} for at, data in group.items()})
