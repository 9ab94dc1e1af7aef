"""How all that is known in one copy of the block changes with a parameter p, while the unknowns are at rest."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from dataclasses import field as default

import numpy as np
from firedrake import Constant, DirichletBC, Function, assemble

from fem_control.kkt import values
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Interpolant
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.tangent import Tangent, is_zero
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values
from fem_control.linalg.parallel import anywhere, product
from fem_control.problem.aliases import Datum, Expr, Value
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import copy_values, parts, read, write
from fem_control.problem.integrals import Integral
from fem_control.problem.time_derivative import copy_of


@dataclass
class Rates:
    """Derivatives by p. What is left out does not change.

    :ivar data: of p itself, and of the data that follow from it.
    :ivar operators: for an interpolant w = T f, the terms of ∂T/∂p.
    :ivar fields: of the degrees of freedom that are no unknowns.
    :ivar bounds: of the lower ones, and of the upper.
    :ivar sparsity: of its weights.
    :ivar gradient: of ∇L, where that comes from no form.
    """

    data: dict[Datum, Datum] = default(default_factory=dict)
    operators: dict[Interpolant, list[Interpolant]] = default(default_factory=dict)
    fields: Values = default(default_factory=dict)
    bounds: tuple[Values, Values] = ({}, {})
    sparsity: Values = default(default_factory=dict)
    gradient: Values = default(default_factory=dict)


def with_integrals(tangent: Tangent, integrals: Iterable[Integral]) -> Tangent:
    """One in which these move too. Each must come after those that it holds."""
    for q in integrals:
        slope = tangent.of_form(q.form)
        if not slope.empty():
            tangent |= {q: Constant(assemble(slope))}
    return tangent


def rates_of(block: SteadySystem, model: UserModel, directions: dict[Datum, Datum]) -> Rates:
    """At the data's present values, as some of them move in these directions."""
    unknown = model.conditions.translation.integrals
    known = [q for q in model.auxiliary.integrals if q not in unknown]
    tangent = with_integrals(Tangent(model.mesh, directions), known)
    operators: dict[Interpolant, list[Interpolant]] = {}
    for interpolant in model.interpolants:
        slope = tangent.of(interpolant.operand)
        if interpolant.varies:
            operators[interpolant] = _operator_terms(interpolant, slope, operators)
        elif not is_zero(slope):
            moved = Function(interpolant.function.function_space())
            replace(interpolant, operand=slope, function=moved).build()
            tangent |= {interpolant.function: moved}

    def slope_of(value: Value) -> Value:
        slope = tangent.of(value)
        return 0.0 if is_zero(slope) else slope

    return Rates(
        data=tangent.directions,
        operators={interpolant: terms for interpolant, terms in operators.items() if terms},
        fields=_boundary_rates(block, model, tangent),
        bounds=(values.bounds(model, 0, slope_of), values.bounds(model, 1, slope_of)),
        sparsity=values.sparsity(model, slope_of),
    )


def _operator_terms(
    interpolant: Interpolant, slope: Expr, earlier: dict[Interpolant, list[Interpolant]]
) -> list[Interpolant]:
    """By the product rule: the operand changes, and so may the interpolant inside it."""
    terms = [] if is_zero(slope) else [replace(interpolant, operand=slope)]
    if interpolant.inner:
        terms += [replace(interpolant, inner=inner) for inner in earlier[interpolant.inner]]
    for term in terms:
        term.build()
    return terms


def _boundary_rates(block: SteadySystem, model: UserModel, tangent: Tangent) -> Values:
    imposed = model.conditions.imposed
    slopes = [tangent.of(boundary_value(bc)) for bc, *_ in imposed]
    if all(map(is_zero, slopes)):
        return {}
    with values.holding(model, {}):
        for (bc, field, fixed, _), slope in zip(imposed, slopes, strict=True):
            field.set(0.0 if is_zero(slope) else _imposed(bc, slope)[fixed], fixed)
        block.layout.tie()
        found = values.present(model)
    return {field: rate for field, rate in found.items() if anywhere(rate.any(), model.comm)}


def _imposed(bc: DirichletBC, value: Expr) -> np.ndarray:
    """The degrees of freedom of a condition's field, if it had another value."""
    V = bc.function_space()
    other = DirichletBC(V, value, "on_boundary")
    other.nodes = bc.nodes
    scratch = Function(bc.parent_function_space)
    other.apply(scratch)
    field_space = V if V.component is None else V.parent
    return read(parts(scratch)[field_space.index or 0])


class Motion:
    """One ``tangent`` for all the copies, so that its forms are compiled once. ``set`` gives it the rates of one.

    :arg rates: those of every copy.
    :arg moving: the fields that change in any.
    """

    def __init__(self, model: UserModel, rates: Collection[Rates], moving: Collection[Field]) -> None:
        examples = {datum: rate for each in rates for datum, rate in each.data.items()}
        self._data = {datum: copy_of(rate) for datum, rate in examples.items()}
        self._fields = {field: Function(field.space) for field in model.fields if field in moving}
        self._interpolants = {
            interpolant: Function(interpolant.function.function_space())
            for interpolant in model.interpolants
            if (interpolant.varies and interpolant.source in moving)
            or any(interpolant in each.operators for each in rates)
        }
        directions = self._data | {field.function: rate for field, rate in self._fields.items()}
        directions |= {interpolant.function: rate for interpolant, rate in self._interpolants.items()}
        self.tangent = Tangent(model.mesh, directions)

    def set(self, rates: Rates, fields: Values) -> None:
        """For the copy that is loaded, whose fields change at the rates ``fields``."""
        for datum, direction in self._data.items():
            if datum in rates.data:
                copy_values(rates.data[datum], direction)
            else:
                direction.dat.data[...] = 0
        for field, direction in self._fields.items():
            write(direction, fields.get(field, 0.0))
        for interpolant, direction in self._interpolants.items():
            source = interpolant.source
            rate = product(interpolant.matrix, fields.get(source, np.zeros(source.size)))
            for term in rates.operators.get(interpolant, ()):
                rate += product(term.matrix, source.values)
            write(direction, rate)
