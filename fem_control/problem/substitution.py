"""The user's forms at a place in a step, written in the functions of that step."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from numbers import Real

import numpy as np
import ufl
from firedrake import Function
from ufl.algorithms import extract_arguments

from fem_control.problem import forms, integrals, interpolants
from fem_control.problem.aliases import Datum, Expr, Value
from fem_control.problem.integrators import END, Place, Track, combination
from fem_control.problem.orders import Item, data_in, expanded, fields_of, rates_in, whole
from fem_control.problem.stages import Stages

Fields = dict[Function, list[Expr]]  # for each unknown of the user's, an expression for each of its fields
StandIns = Mapping[Datum, Datum]


class Substitution:
    """
    :arg pasts: the fields of the step's state, one and two steps ago.
    :arg differenced: what stands for the present ones under a ``Dt``.
    """

    def __init__(self, stages: Stages, pasts: Sequence[Sequence[Expr]], differenced: Sequence[Expr]) -> None:
        self.stages = stages
        self.integrator = stages.integrator
        self.views = stages.views
        self.tracks = self._tracks(fields_of(stages.state, stages.state), pasts)
        self._under_dt = self._tracks(differenced, pasts)
        self._agos = [Place(1.0, ago=k + 1) for k in range(self.integrator.depth)]

    def _tracks(self, now: Sequence[Expr], pasts: Sequence[Sequence[Expr]]) -> dict[Function, list[Track]]:
        stages = self.stages
        state = stages.problem.state
        tracks: dict[Function, list[Track]] = {state: []}
        for i, order in enumerate(stages.orders[state]):
            rates = [fields[stages.rate_numbers[i]] for fields in (now, *pasts)] if order == 2 else []
            values = [now[numbers[i]] for numbers in stages.numbers]
            tracks[state].append(Track(order, values, [fields[i] for fields in pasts], rates))
        for u in stages.controls:
            values = [fields_of(value, u) for value in stages.now[u]]
            earlier = [fields_of(lagged[u], u) for lagged in stages.lagged[1:]]
            tracks[u] = [
                Track(order, [each[i] for each in values], [each[i] for each in earlier])
                for i, order in enumerate(stages.orders[u])
            ]
        return tracks

    # The unknowns.

    def _is_lasting(self, unknown: Function, i: int) -> bool:
        return unknown is self.stages.problem.state and i in self.stages.lasting

    def _values(self, place: Place, tracks: Mapping[Function, Sequence[Track]]) -> Fields:
        stages = self.stages
        found: Fields = {}
        for unknown, own in tracks.items():
            found[unknown] = [
                track.now[-1] if self._is_lasting(unknown, i) else self.integrator.value(track, place, stages.lengths)
                for i, track in enumerate(own)
            ]
        if stages.velocity is not None:
            found[stages.velocity] = [
                self.integrator.rate(track, place, stages.lengths) if track.order == 2 else 0 * track.now[-1]
                for track in tracks[stages.problem.state]
            ]
        return found

    def _rates(self, place: Place) -> Fields:
        stages = self.stages
        found: Fields = {}
        for unknown, own in self._under_dt.items():
            found[unknown] = []
            for i, track in enumerate(own):
                if track.order == 2:  # its rate is a field, and no difference
                    track = self.tracks[unknown][i]
                rate = self.integrator.rate(track, place, stages.lengths)
                found[unknown].append(0 * rate if self._is_lasting(unknown, i) else rate)
        if stages.velocity is not None:
            found[stages.velocity] = [
                self.integrator.acceleration(track, place, stages.lengths) if track.order == 2 else 0 * track.now[-1]
                for track in self._under_dt[stages.problem.state]
            ]
        return found

    def last_rates(self) -> dict[int, Expr]:
        """By the number of each rate among the step's fields, the formula for it."""
        stages = self.stages
        tracks = self._under_dt[stages.problem.state]
        pairs = stages.rate_numbers.items()
        return {number: self.integrator.last_rate(tracks[i], stages.lengths) for i, number in pairs}

    # Forms and expressions.

    def at(self, item: Item, place: Place, stand_ins: StandIns | None = None) -> Item:
        """
        :arg stand_ins: what holds some data at the place. Between the stages it must have all those that change.
        """
        item = expanded(item)
        return integrals.replace(item, self.mapping(item, place, stand_ins))

    def mapping(self, item: Item, place: Place, stand_ins: StandIns | None = None) -> dict[Expr, Expr]:
        """For ``integrals.replace``."""
        data = self._data(item, place) if stand_ins is None else stand_ins
        found = self.views.mapping(item, self._values(place, self.tracks)) | dict(data)
        for node, g in self.stages.derivatives.operands(item).items():
            found[node] = self._derivative(g, place, data)
        if not isinstance(place.theta, Real):
            for operator in interpolants.operators(item):
                found[interpolants.Key(operator)] = self._interpolant(operator, place.theta, data)
        return found

    def in_the_unknowns(self, item: Item, j: int) -> Item:
        """At a node, but a field without a derivative has its value at the stage of that number."""
        values = {unknown: [track.now[j] for track in tracks] for unknown, tracks in self.tracks.items()}
        data = self._data(item, self.integrator.nodes[j])
        return integrals.replace(item, self.views.mapping(item, values) | dict(data))

    def _data(self, item: Item, place: Place) -> StandIns:
        stages = self.stages
        known = [datum for datum in data_in(item) if stages.varies(datum) or (place.ago and stages.is_known(datum))]
        return {datum: stages.datum_at(datum, place) for datum in known}

    def _derivative(self, g: Expr, place: Place, data: StandIns) -> Expr:
        """At a stage g is differenced as a whole, which conserves it. Elsewhere the rates serve, where they can."""
        unknowns = self.stages.derivatives.unknowns
        has_data = any(map(self.stages.is_known, data_in(g)))
        degrees = self.views.degrees(g, unknowns)
        if 2 in degrees or 1 not in degrees or (has_data and place.stage is not None):
            return self._slope(g, place, None)
        values = self._values(place, self.tracks)
        rate = self.views.along(integrals.replace(g, data), values, self._rates(place))
        return rate + self._slope(g, place, values) if has_data else rate

    def _slope(self, g: Expr, place: Place, frozen: Fields | None) -> Expr:
        """From g at the nodes, and at the ends of the steps before. The unknowns in it may be ``frozen``."""

        def at(other: Place) -> Expr:
            values = frozen or self._values(other, self._under_dt)
            return integrals.replace(g, self.views.mapping(g, values) | dict(self._data(g, other)))

        now = list(map(at, self.integrator.nodes))
        return self.integrator.slope(now, list(map(at, self._agos)), place, self.stages.lengths)

    def _interpolant(self, operator: Expr, theta: Expr, data: StandIns) -> Expr:
        """An interpolant is affine, and so a polynomial in θ. With θ outside it, one matrix serves all the steps."""
        integrator = self.integrator
        if self.views.degrees(operator, self.stages.derivatives.unknowns) <= {0}:
            return integrals.replace(operator, data)
        points = [0.0, *(node.theta for node in integrator.nodes)]
        degree = max(len(integrator.nodes), integrator.depth)
        if len(set(points)) <= degree:
            points = np.linspace(0, 1, degree + 1).tolist()
        weights: list[Value] = []
        for point in points:
            weight: Value = 1
            for other in points:
                if other != point:
                    weight = weight * (theta - other) / (point - other)
            weights.append(weight)
        places = [END if point == 1 else Place(point) for point in points]
        return combination(weights, [self.at(operator, place, data) for place in places])

    def over_the_step(self, form: ufl.Form) -> ufl.Form:
        """The mean of a 0-form, by the scheme's weights."""
        if not any(self.stages.varies(datum) or self.views.unknowns_of(datum) for datum in data_in(form)):
            return self.at(form, END)
        pairs = zip(self.integrator.weights, self.integrator.stages, strict=True)
        return forms.add(scaled(weight, self.at(form, stage)) for weight, stage in pairs if weight)

    def places(self, item: Item) -> Sequence[Place]:
        """Where an equation or a constraint holds.

        One in the fields with derivatives alone holds at the nodes. At the stages it would leave the ends of the steps
        to swing about it. One in nothing that changes holds once.
        """
        present = self._present(expanded(item))
        if rates_in(item) or 0 in present:
            return self.integrator.stages
        return self.integrator.nodes if present else self.integrator.nodes[-1:]

    def _present(self, item: Item) -> set[int]:
        """The orders of the changing fields that an item holds."""
        marks = self.stages.derivatives.marks
        present = set(data_in(integrals.replace(item, self.views.mapping(item, marks))))
        found = set()
        for unknown, orders in self.stages.orders.items():
            pairs = enumerate(zip(orders, marks[unknown], strict=True))
            found |= {order for i, (order, mark) in pairs if mark in present and not self._is_lasting(unknown, i)}
        return found


def scaled(factor: Value, form: ufl.Form) -> ufl.Form:
    if isinstance(factor, Real) and factor == 1:
        return form
    return ufl.Form([term.reconstruct(factor * term.integrand()) for term in form.integrals()])


def rows_of(form: ufl.Form, state: Function, tests: Mapping[int, Expr]) -> ufl.Form:
    """The equations of some fields of the state, with other test functions."""
    (test,) = form.arguments()
    fields = [tests.get(i, ufl.zero(*field.ufl_shape)) for i, field in enumerate(fields_of(test, state))]
    same = len(fields) == len(tests) and all(
        new == old for new, old in zip(fields, fields_of(test, state), strict=True)
    )
    if same:
        return form
    replaced = ufl.replace(form, {test: whole(fields, state)})
    return ufl.Form([term for term in replaced.integrals() if extract_arguments(term.integrand())])


def held(functions: Collection[Function], items: Sequence[Item]) -> list[Function]:
    """Those that appear in some forms and expressions."""
    present = set().union(*map(data_in, items))
    return [f for f in functions if f in present]


def at_the_end_of_a_step(stages: Stages, quantities: Mapping[str, ufl.Form]) -> dict[str, ufl.Form]:
    """Some forms that are no part of the step's problem."""
    pasts = [fields_of(past, stages.state) for past in stages.pasts]
    substitution = Substitution(stages, pasts, fields_of(stages.state, stages.state))
    with stages.taking_data():
        return {name: substitution.at(form, END) for name, form in quantities.items()}
