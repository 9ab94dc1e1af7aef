"""Which derivatives in time a problem takes of its unknowns."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import TypeAlias

import ufl
from firedrake import Function
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_exact_type
from ufl.corealg.traversal import unique_post_traversal

from fem_control.errors import ProblemError
from fem_control.problem import forms, integrals
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import is_mixed, parts, view_path
from fem_control.problem.integrals import Integral, found_in
from fem_control.problem.rate import Rate, derivatives
from fem_control.problem.time_derivative import in_order

Item: TypeAlias = ufl.Form | Expr

LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ListTensor,
    classes.ComponentTensor,
    classes.Restricted,
    classes.CompoundDerivative,
    classes.Transposed,
    classes.Sym,
    classes.Skew,
    classes.Trace,
    classes.Deviatoric,
    classes.Perp,
    classes.Conj,
    classes.Real,
    ufl.Interpolate,
)
PRODUCTS = (classes.Product, classes.Inner, classes.Dot, classes.Outer, classes.Cross)


def fields_of(expression: Expr, like: Function) -> list[Expr]:
    """An expression of the shape of a function, field by field."""
    if not is_mixed(like):
        return [expression]
    rest = forms.components(expression)
    fields = []
    for V in like.function_space():
        fields.append(forms.shaped(rest[: V.value_size], V.value_shape))
        rest = rest[V.value_size :]
    return fields


def whole(fields: Sequence[Expr], like: Function) -> Expr:
    """The inverse of ``fields_of``."""
    if not is_mixed(like):
        return fields[0]
    return ufl.as_vector([component for field in fields for component in forms.components(field)])


def data_in(item: Item) -> list[Datum]:
    """The ``Function``s and ``Constant``s of a form or an expression. An integral counts as those of its own form."""
    found = forms.data_of(item).union(*(forms.data_of(q.form) for q in found_in([item])))
    return in_order(datum for datum in found if not isinstance(datum, Integral | Rate))


def expanded(item: Item) -> Item:
    """``ufl.replace`` expands a ``derivative``, which would change the parts that it is to find."""
    return expand_derivatives(item) if has_exact_type(item, classes.CoefficientDerivative) else item


def rates_in(item: Item) -> dict[Expr, Expr]:
    """Each Dt(g) with its g, those inside integrals too."""
    return derivatives([item, *(q.form for q in found_in([item]))])


class Views:
    """Knows a function that is one of some ``unknowns``, a part of one, or made of such parts, by its memory."""

    def __init__(self, unknowns: Iterable[Function]) -> None:
        self._fields = [(unknown, i, part) for unknown in unknowns for i, part in enumerate(parts(unknown))]
        self._known: dict[Function, list[tuple[Function, int, tuple[int, ...]] | None]] = {}

    def _sources(self, f: Datum) -> list[tuple[Function, int, tuple[int, ...]] | None]:
        """For each field of f: the unknown and the number of the field that it is, and the component if it is one."""
        if not isinstance(f, Function):
            return []
        if f not in self._known:
            self._known[f] = [self._source(piece) for piece in (parts(f) if is_mixed(f) else [f])]
        return self._known[f]

    def _source(self, piece: Function) -> tuple[Function, int, tuple[int, ...]] | None:
        for unknown, i, field in self._fields:
            path = view_path(piece, field if is_mixed(unknown) else unknown)
            if path is not None:
                return unknown, i, path
        return None

    def unknowns_of(self, f: Datum) -> list[Function]:
        return [source[0] for source in self._sources(f) if source]

    def mapping(self, item: Item, values: Mapping[Function, Sequence[Expr]]) -> dict[Expr, Expr]:
        """What replaces the functions of an item, if the fields of some unknowns have other ``values``."""
        found = {}
        for f in data_in(item):
            if values.keys().isdisjoint(self.unknowns_of(f)):
                continue
            fields = fields_of(f, f)
            for k, source in enumerate(self._sources(f)):
                if source and source[0] in values:
                    unknown, i, path = source
                    fields[k] = forms.components(values[unknown][i])[path[0]] if path else values[unknown][i]
            found[f] = whole(fields, f)
        return found

    def degrees(self, expression: Expr, unknowns: Collection[Function]) -> set[int]:
        """Those of its terms in some unknowns. 2 stands for anything that is not affine."""
        found: dict[Expr, set[int]] = {}
        for node in unique_post_traversal(expression):
            operands = [found[operand] for operand in node.ufl_operands]
            if isinstance(node, classes.Zero | classes.MultiIndex):
                own = set()
            elif isinstance(node, Integral):
                own = set().union(*(self.degrees(each, unknowns) for each in forms.integrands(node.form)))
            elif isinstance(node, Function):
                own = {int(bool(source) and source[0] in unknowns) for source in self._sources(node)}  # type: ignore[index]
            elif isinstance(node, LINEAR):
                own = set().union(*operands)
            elif isinstance(node, PRODUCTS):
                own = {min(a + b, 2) for a in operands[0] for b in operands[1]}
            elif isinstance(node, classes.Division | classes.Variable) and operands[1] == {0}:
                own = operands[0]
            else:
                own = {2} if any(each - {0} for each in operands) else {0}
            found[node] = own
        return found[expression]

    def along(
        self, g: Expr, values: Mapping[Function, Sequence[Expr]], rates: Mapping[Function, Sequence[Expr]]
    ) -> Expr:
        """The derivative of an affine g, as some unknowns with these ``values`` change at these ``rates``."""
        if self.degrees(g, rates) == {1}:
            return integrals.replace(g, self.mapping(g, rates))
        moved = {u: [a + b for a, b in zip(values[u], rates[u], strict=True)] for u in rates}
        return integrals.replace(g, self.mapping(g, moved)) - integrals.replace(g, self.mapping(g, values))


def has_second_derivative(items: Iterable[Item]) -> bool:
    return any(rates_in(g) for item in items if isinstance(item, Item) for g in rates_in(item).values())


def default_scheme(problem: ControlProblem) -> str:
    """BDF2 would damp a wave."""
    return "midpoint" if has_second_derivative(problem.equations()) else "bdf2"


class Derivatives:
    """Writes Dt(Dt(y)) as Dt(v), for a ``velocity`` v in the state's space.

    :arg changing: the state, and then the controls that change with time.
    :ivar steady: the data inside an inner ``Dt``, which are taken for constant.
    :ivar marks: a function for each field of the unknowns. Put in its place, it shows whether a form holds that field.
    """

    def __init__(self, changing: Sequence[Function], velocity: Function | None, t: Datum) -> None:
        self.state = changing[0]
        self.velocity = velocity
        self.t = t
        self.unknowns = [*changing, *([] if velocity is None else [velocity])]
        self.views = Views(self.unknowns)
        self.steady: list[Datum] = []
        self.marks = {u: [Function(part.function_space()) for part in parts(u)] for u in self.unknowns}
        self._lowered: dict[Expr, Expr] = {}

    def operands(self, item: Item) -> dict[Expr, Expr]:
        """Each Dt(g) of an item with its g, in which there is no further ``Dt``."""
        found = rates_in(item)
        for node, g in found.items():
            if node not in self._lowered:
                inner = {each: self._in_the_velocity(operand) for each, operand in rates_in(g).items()}
                self._lowered[node] = integrals.replace(g, inner) if inner else g
        return {node: self._lowered[node] for node in found}

    def _in_the_velocity(self, g: Expr) -> Expr:
        if rates_in(g):
            raise ProblemError("The problem has a third time derivative. Make the first a further field of the state.")
        if self.velocity is None:
            raise ProblemError("Dt(y, 2) needs a state equation of the second order in time. Use first derivatives.")
        state = self.state
        controls = set(self.unknowns) - {state}
        if self.views.degrees(g, controls) - {0} or 2 in self.views.degrees(g, [state]):
            raise ProblemError(
                "A second time derivative must be of an expression that is linear in the state, and holds no control "
                "that changes with time. Make the first derivative a further field of the state."
            )
        data = [datum for datum in data_in(g) if not self.views.unknowns_of(datum)]
        self.steady += [datum for datum in data if datum is not self.t and datum not in self.steady]
        values = {state: fields_of(state, state)}
        rate = self.views.along(g, values, {state: fields_of(self.velocity, state)})
        if any(datum is self.t for datum in data):
            time = ufl.variable(self.t)
            rate += expand_derivatives(ufl.diff(ufl.replace(g, {self.t: time}), time))
        return rate

    def orders(self, items: Iterable[Item]) -> dict[Function, list[int]]:
        """That of the highest derivative of each field. The fields of a control all count as the highest of them."""
        marks = self.marks
        present: set[Datum] = set()
        for item in map(expanded, items):
            # As a whole, since Dt(z)[0] takes no derivative of the other fields of z.
            operands = self.operands(item)
            marked = {node: integrals.replace(g, self.views.mapping(g, marks)) for node, g in operands.items()}
            present.update(data_in(integrals.replace(item, marked)) if marked else ())
        found = {u: [int(mark in present) for mark in fields] for u, fields in marks.items()}
        if self.velocity is not None:
            pairs = zip(found[self.state], found.pop(self.velocity), strict=True)
            found[self.state] = [2 if second else first for first, second in pairs]
        return {u: orders if u is self.state else [max(orders)] * len(orders) for u, orders in found.items()}
