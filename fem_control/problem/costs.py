"""The costs of a horizon at single times: the keywords ``final`` and ``at``."""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import SupportsFloat

import ufl
from firedrake import Constant, Function

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.integrals import Integral, as_form, found_in
from fem_control.problem.loads import Load, as_integrals
from fem_control.problem.orders import data_in, rates_in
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


@dataclass
class Readings:
    """The same for a step with stages: the user's ``form``, at the fraction ``theta`` of some steps or at their end.

    :ivar stand_ins: for each datum of the form that differs between the readings, or may change within a step.
    :ivar data: as in a ``Cost``, by the end of each step.
    :ivar fractions: the value of ``theta`` in each of those steps.
    """

    form: ufl.Form
    theta: Constant | None
    stand_ins: dict[Datum, Datum]
    data: dict[float, dict[Datum, Datum]]
    fractions: dict[float, float]


def by_time(grid: TimeGrid, final: ufl.Form | Expr | None, at: object) -> dict[float, ufl.Form]:
    """The sum of the costs at each time that has any. A time that means the end of a step becomes that."""
    if not isinstance(at, Mapping | None):
        raise ProblemError("at must be a dictionary, {time: form}.")
    pairs = list((at or {}).items())
    if final is not None:
        pairs.append((grid.times[-1], final))
    costs: dict[float, ufl.Form] = {}
    for given_time, given in pairs:
        time = _within(grid, given_time)
        form = as_integrals(as_form(given))
        if not isinstance(form, ufl.Form) or form.arguments():
            raise ProblemError("final, and each cost in at, must be a 0-form, such as (y - target)**2*dx.")
        costs[time] = costs[time] + form if time in costs else form
    return costs


def _within(grid: TimeGrid, given: SupportsFloat) -> float:
    time = number("A time in at", given)
    if grid.locate(time) is None:
        raise ProblemError(f"at has a cost at t = {in_full(time)}, but the Horizon runs {grid.span()}.")
    n = grid.find(time)
    if n is None:
        return time
    return grid.start if n < 0 else grid.times[n]


def merged(costs: Mapping[float, ufl.Form], unknowns: Sequence[Function]) -> list[Cost]:
    """Costs that differ only in known ``Function``s and ``Constant``s become one, which is compiled once."""
    return [_with_stand_ins(costs, group) for group in _alike(costs, unknowns, lambda form: ())]


def _alike(
    costs: Mapping[float, ufl.Form], unknowns: Sequence[Function], kept: Callable[[ufl.Form], Collection[Datum]]
) -> list[dict[float, list[Datum]]]:
    """Groups of times, each with its form's data in one order. The ``kept`` data of a form can have no stand-in."""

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
        own = kept(form)
        key = (form.signature(), form.ufl_domains(), *(id(datum) if datum in own else kind(datum) for datum in data))
        alike.setdefault(key, {})[time] = data
    return list(alike.values())


def _with_stand_ins(costs: Mapping[float, ufl.Form], group: dict[float, list[Datum]]) -> Cost:
    """``group`` has the data of the form at each of some times, in one order."""
    time, first = next(iter(group.items()))
    stand_ins = {}
    for i, datum in enumerate(first):
        if any(data[i] is not datum for data in group.values()):
            stand_ins[i] = copy_of(datum)
    form = ufl.replace(costs[time], {first[i]: copy for i, copy in stand_ins.items()})
    return Cost(form, {at: {copy: data[i] for i, copy in stand_ins.items()} for at, data in group.items()})


def readings(
    costs: Mapping[float, ufl.Form], unknowns: Sequence[Function], grid: TimeGrid, varies: Callable[[Datum], bool]
) -> list[Readings]:
    """``merged``, for costs at any times. A step with several of one kind needs as many copies of one form.

    :arg varies: says whether a datum may change within a step.
    """

    def nested(form: ufl.Form) -> set[Datum]:
        return set().union(*map(data_in, [*rates_in(form).values(), *(q.form for q in found_in([form]))]))

    found = []
    for group in _alike(costs, unknowns, nested):
        form = costs[next(iter(group))]
        first, *others = group.values()
        places = {time: grid.locate(time) or (0, 0.0) for time in sorted(group)}
        between = any(theta != 1 for _, theta in places.values())
        replaced = {datum for i, datum in enumerate(first) if any(data[i] is not datum for data in others)}
        replaced |= set(filter(varies, data_in(form) if between else ()))

        copies: list[Readings] = []
        taken: dict[int, int] = {}  # how many readings each step has so far
        for time, (n, theta) in places.items():
            taken[n] = taken.get(n, 0) + 1
            if taken[n] > len(copies):
                stand_ins = {datum: copy_of(datum) for datum in in_order(replaced)}
                copies.append(Readings(form, Constant(1.0) if between else None, stand_ins, {}, {}))
            copy = copies[taken[n] - 1]
            own = dict(zip(first, group[time], strict=True))
            data = {stand_in: own.get(datum, datum) for datum, stand_in in copy.stand_ins.items()}
            if copy.theta is not None:
                data[copy.theta] = Constant(theta)
            copy.data[grid.times[n]] = data
            copy.fractions[grid.times[n]] = theta
        found += copies
    return found
