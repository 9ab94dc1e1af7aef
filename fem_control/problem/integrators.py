"""The schemes in time, as formulas for a field's value and its derivatives anywhere in a step.

The formulas are linear, and serve the expressions of a form as well as the arrays of a result.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from numbers import Real
from types import SimpleNamespace
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import polynomial

from fem_control.errors import ProblemError
from fem_control.problem.aliases import Expr, Value
from fem_control.problem.tableau import Tableau, is_tableau, snapped

Values: TypeAlias = Expr | np.ndarray  # of a field, at one time

NAMES = ("bdf2", "euler", "midpoint")


class Track(NamedTuple):
    """What a step knows of a field.

    :ivar order: that of its highest derivative in time. An algebraic field, or a plain control, has 0.
    :ivar now: its values at the nodes; or for the order 0, at the stages.
    :ivar past: its values at the ends of the steps before, the last of them first.
    :ivar rates: for the order 2, its first derivative at the end of this step, and of those.
    """

    order: int
    now: Sequence[Values]
    past: Sequence[Values]
    rates: Sequence[Values] = ()


class Place(NamedTuple):
    """The fraction ``theta`` of a step. It may be a ``stage``, a ``node``, or the end of a step some steps ``ago``."""

    theta: Value
    stage: int | None = None
    node: int | None = None
    ago: int = 0


END = Place(1.0)  # it differs from the last node in that it takes a rate as it is, and not by its formula


class Lengths(NamedTuple):
    """A step's length h; h over the length before, or 0 if the scheme does not use that; and the sign of this ratio."""

    h: Value
    ratio: Value
    follows: Value


class Integrator(ABC):
    """The equations hold at the ``stages``, which have the ``weights`` in an integral over the step.

    :ivar order: that of its convergence, if it is known.
    :ivar depth: how many steps it reaches back.
    """

    name: str
    order: int | None
    depth: int
    stages: Sequence[Place]
    nodes: Sequence[Place]
    weights: Sequence[float]

    @property
    def identity(self) -> object:
        """What a checkpoint knows it by."""
        return self.name

    def check_weights(self) -> None:
        """Refuse to optimise a control that has a value at each stage, if it would cost nothing at one."""
        if min(self.weights) <= 0:
            raise ProblemError(
                f"The scheme {self.name} has a weight that is not positive, so a control that changes with time has no "
                "optimum at that stage. Choose one such as RadauIIA(2), or make the controls static."
            )

    def places(self, order: int) -> Sequence[Place]:
        """Those of the unknowns of a field."""
        return self.nodes if order else self.stages

    def value(self, track: Track, place: Place, lengths: Lengths) -> Values:
        if place.ago:
            return track.past[place.ago - 1]
        return self._value(track, place, lengths)

    def rate(self, track: Track, place: Place, lengths: Lengths) -> Values:
        """The first derivative."""
        if track.order == 2 and (place.ago or place is END):
            return track.rates[place.ago]
        if track.order == 2:
            return self._rate(track, place, lengths)
        now = [self._value(track, node, lengths) for node in self.nodes]
        return self.slope(now, track.past, place, lengths)

    @abstractmethod
    def slope(self, now: Sequence[Values], past: Sequence[Values], place: Place, lengths: Lengths) -> Values:
        """The derivative of whatever has these values at the nodes, and at the ends of the steps before."""

    @abstractmethod
    def acceleration(self, track: Track, place: Place, lengths: Lengths) -> Values:
        """The second derivative."""

    @abstractmethod
    def last_rate(self, track: Track, lengths: Lengths) -> Values:
        """The formula that the rate at the end of the step must equal."""

    @abstractmethod
    def _value(self, track: Track, place: Place, lengths: Lengths) -> Values: ...

    @abstractmethod
    def _rate(self, track: Track, place: Place, lengths: Lengths) -> Values: ...


class BDF(Integrator):
    """Backward differences. Their interpolant is the polynomial that they differentiate.

    A field without a derivative is constant in a step of Euler's, and linear in one of BDF2.
    """

    stages = (Place(1.0, stage=0),)
    nodes = (Place(1.0, node=0),)
    weights = (1.0,)

    def __init__(self, order: int) -> None:
        self.name = "bdf2" if order == 2 else "euler"
        self.order = order
        self.depth = order

    def _value(self, track: Track, place: Place, lengths: Lengths) -> Values:
        theta = place.theta
        if _is(theta, 1) or not (track.order or self.depth == 2):
            return track.now[0]
        values = [*track.now, *track.past]
        if not track.order:
            earlier = (1 - theta) * lengths.follows
            return combination([1 - earlier, earlier], values)
        return combination(self._with_bend([theta, 1 - theta], theta * (theta - 1), lengths), values)

    def _with_bend(self, line: list[Value], factor: Value, lengths: Lengths) -> list[Value]:
        """Some coefficients, plus a multiple of those of h² times the second divided difference."""
        if self.depth == 1:
            return line
        r = lengths.ratio
        return [line[0] + factor * r / (1 + r), line[1] - factor * r, factor * r * r / (1 + r)]

    def slope(self, now: Sequence[Values], past: Sequence[Values], place: Place, lengths: Lengths) -> Values:
        coefficients = self._with_bend([1, -1], 2 * place.theta - 1, lengths)
        return combination(coefficients, [*now, *past]) / lengths.h

    def _rate(self, track: Track, place: Place, lengths: Lengths) -> Values:
        return self._value(Track(1, track.rates[:1], track.rates[1:]), place, lengths)

    def acceleration(self, track: Track, place: Place, lengths: Lengths) -> Values:
        return self.slope(track.rates[:1], track.rates[1:], place, lengths)

    def last_rate(self, track: Track, lengths: Lengths) -> Values:
        return self.slope(track.now, track.past, END, lengths)


class RungeKutta(Integrator):
    """An equation of the second order is treated as a system of the first, from which the rates are eliminated.

    A field without a derivative is the polynomial through its values at the stages.
    """

    depth = 1

    def __init__(self, tableau: Tableau, name: str | None = None) -> None:
        self.tableau = tableau
        self.name = name or tableau.name
        self.order = tableau.order
        self.stages = [Place(c, stage=i) for i, c in enumerate(tableau.c.tolist())]
        self.nodes = [Place(node, node=j) for j, node in enumerate(tableau.nodes)]
        self.weights = tableau.b.tolist()

    @property
    def identity(self) -> object:
        return self.name if self.name in NAMES else [*self.tableau.A.ravel().tolist(), *self.weights]

    def _integral(self, place: Place) -> np.ndarray:
        """The weights of the slopes in the value at a place, with a row for each power of θ."""
        if place.stage is not None:
            return self.tableau.A[[place.stage]]
        if place.node is not None:
            return self.tableau.B[[place.node]]
        return self.tableau.dense

    def _point(self, place: Place) -> np.ndarray:
        """The same for the weights of the stages, in a polynomial through them."""
        coinciding = [i for i, stage in enumerate(self.stages) if _is(place.theta, stage.theta)]
        if place.stage is not None:
            coinciding = [place.stage]
        if coinciding:
            return np.eye(len(self.stages))[coinciding[-1:]]
        return polynomial.polyder(self.tableau.dense)

    def _combined(self, table: np.ndarray, track: Track, place: Place, lengths: Lengths) -> Values:
        """From the coefficients of (W₁, ..., Wₛ, y₀, h v₀)."""
        values = [*track.now, track.past[0]]
        if track.order == 2:
            values.append(lengths.h * track.rates[1])
        return combination(_at(place.theta, table), values)

    def _value(self, track: Track, place: Place, lengths: Lengths) -> Values:
        if not track.order:
            return combination(_at(place.theta, self._point(place)), track.now)
        table = self._integral(place) @ self.tableau.slopes[track.order]
        table[0, -2] += 1
        return self._combined(table, track, place, lengths)

    def slope(self, now: Sequence[Values], past: Sequence[Values], place: Place, lengths: Lengths) -> Values:
        table = self._point(place) @ self.tableau.slopes[1]
        return self._combined(table, Track(1, now, past), place, lengths) / lengths.h

    def _rate(self, track: Track, place: Place, lengths: Lengths) -> Values:
        table = self._integral(place) @ self.tableau.accelerations
        table[0, -1] += 1
        return self._combined(table, track, place, lengths) / lengths.h

    def acceleration(self, track: Track, place: Place, lengths: Lengths) -> Values:
        table = self._point(place) @ self.tableau.accelerations
        return self._combined(table, track, place, lengths) / lengths.h**2

    def last_rate(self, track: Track, lengths: Lengths) -> Values:
        return self._rate(track, self.nodes[-1], lengths)

    def through_stages(self, stages: Sequence[Values], start: Values, node: int) -> Values:
        """The value at a node of a field with these values at the stages and at the start. A must be regular."""
        weights = np.linalg.solve(self.tableau.A.T, self.tableau.B[node])
        return combination(snapped(np.append(weights, 1 - weights.sum())).tolist(), [*stages, start])

    def with_the_end(self, node: int) -> float:
        """How far a node moves, as the stages move the end by one with the least change in their quadrature's norm."""
        tableau = self.tableau
        end, own = np.linalg.solve(tableau.A.T, tableau.B[[-1, node]].T).T
        change = end / abs(tableau.b)
        return float(own @ change / (end @ change))


def combination(coefficients: Iterable[Value], values: Sequence[Values]) -> Values:
    """Σ cᵢ xᵢ, without the terms whose coefficient is the number zero."""
    pairs = [(c, x) for c, x in zip(coefficients, values, strict=False) if not _is(c, 0)]
    terms = [x if _is(c, 1) else c * x for c, x in pairs]
    return sum(terms[1:], terms[0])


def _at(theta: Value, table: np.ndarray) -> list[Value]:
    """The polynomials whose coefficients are the columns of a table. θ may be an expression."""
    if isinstance(theta, Real):
        return snapped(polynomial.polyval(float(theta), table)).tolist()
    found = []
    for column in snapped(table).T.tolist():
        found.append(sum(c * theta**p if p else c for p, c in enumerate(column) if c))
    return found


def _is(value: Value, number: float) -> bool:
    return isinstance(value, Real) and value == number


def integrator_for(scheme: object) -> Integrator:
    """From the keyword ``scheme``."""
    if isinstance(scheme, str) and scheme in NAMES:
        if scheme == "midpoint":
            return RungeKutta(Tableau(SimpleNamespace(A=[[0.5]], b=[1], c=[0.5], order=2)), scheme)
        return BDF(2 if scheme == "bdf2" else 1)
    if isinstance(scheme, type):
        raise ProblemError(f"The scheme {scheme.__name__} is a class. Give an instance of it, as in RadauIIA(2).")
    if not is_tableau(scheme):
        raise ProblemError(
            f"Unknown scheme {str(scheme)!r}. Choose one of: {', '.join(NAMES)}; "
            "or an implicit Butcher tableau, such as irksome.RadauIIA(2)."
        )
    return RungeKutta(Tableau(scheme))
