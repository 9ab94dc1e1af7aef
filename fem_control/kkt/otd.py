"""Optimise, then discretise: the adjoint equation is derived without the stabilisation, and then stabilised itself.

The adjoint equation gets each marked term with the same δ, the multiplier for the state, the wind reversed, and its own
strong residual. A term that brings a form for the adjoint equation gives it that instead. In a step with stages,
SUPG's does too.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import TypeAlias

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fem_control.kkt import derivation, terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.model import Model
from fem_control.linalg.parallel import total
from fem_control.problem import forms, marks, subdomains
from fem_control.problem.aliases import Expr

ASYMMETRY = 1e-10  # relative to the terms of a·Hb: rounding errors explain no more

Pasts: TypeAlias = Mapping[tuple[Field, int], Field]  # in a step of a horizon: what holds a state some steps ago
Term: TypeAlias = tuple[terms.Variable, ufl.Integral]  # of the adjoint equation, with its row


def gradients(
    model: Model, variables: list[terms.Variable], affine: bool, pasts: Pasts | None = None
) -> list[terms.Gradient]:
    """The terms of the optimality system: the Galerkin Lagrangian's gradient, and each equation's stabilisation."""
    equations, stabilisation = marks.separate(model.equations)
    galerkin = forms.add([model.objective, equations])
    found = derivation.gradients(galerkin, variables, affine)
    adjoints = [v for v in variables if v.field.role == Role.ADJOINT]
    found += derivation.gradients(stabilisation, adjoints, affine, exact=False)

    mirrors = list(_brought(model, marks.adjoint_terms(model.equations), galerkin, pasts or {}))
    for integral in stabilisation.integrals():
        if marks.is_supg(integral):
            mirrors += _mirrored(integral, galerkin, adjoints)
        elif not marks.marked(integral.integrand(), marks.Own):
            mirrors += _transposed(integral, [v for v in variables if v not in adjoints])
    return found + _by_rows(mirrors, affine)


def of_a_cost(model: Model, cost: ufl.Form, pasts: Pasts) -> list[terms.Gradient]:
    """A cost at a single time is a part of the strong residual too."""
    integrals = [each for each in marks.adjoint_terms(model.equations) if marks.slots_in(each.integrand(), "residual")]
    return _by_rows(_brought(model, integrals, cost, pasts), model.affine)


def _by_rows(mirrors: Iterable[Term], affine: bool) -> list[terms.Gradient]:
    rows: dict[terms.Variable, list[ufl.Integral]] = {}
    for row, integral in mirrors:
        rows.setdefault(row, []).append(integral)
    parts = ((row, part) for row, integrals in rows.items() for part in subdomains.apart(ufl.Form(integrals)))
    return [terms.Gradient(row, Assembly(part, affine), exact=False) for row, part in parts]


def _strong_residual(galerkin: ufl.Form, state: terms.Variable) -> Expr:
    """Of the adjoint equation that faces a state."""
    test = state.direction(0)
    return marks.strong_form(forms.derivative(galerkin, state.function, test), test)


def _brought(model: Model, integrals: list[ufl.Integral], galerkin: ufl.Form, pasts: Pasts) -> Iterator[Term]:
    """The terms' own forms for the adjoint equation, with their slots filled."""
    states = model.having(Role.STATE)

    def variable(label: marks.Slot) -> terms.Variable:
        state = states[label.field]
        field = state if label.ago is None else pasts[state, label.ago]
        return terms.Variable(field, field.function)

    @cache
    def residual(state: terms.Variable) -> Expr:
        return _strong_residual(galerkin, state)

    def filled(slot: ufl.classes.Variable, row: terms.Variable) -> Expr:
        label = slot.ufl_operands[1]
        state = variable(label)
        if label.role == "test" and state != row:
            return ufl.zero(*slot.ufl_shape)
        if label.role == "multiplier":
            multipliers = [field for field in model.having(Role.ADJOINT) if field.state is state.field]
            value = multipliers[-1].function  # that of F
        elif label.role == "test":
            value = state.direction(0)
        else:
            value = residual(state)
        if not forms.is_field(value) and label.order:
            return ufl.zero(*slot.ufl_shape)
        for _ in range(label.order):
            value = ufl.grad(value)
        return value

    for integral in integrals:
        slots = marks.marked(integral.integrand(), marks.Slot)
        tested = {variable(slot.ufl_operands[1]) for slot in marks.slots_in(integral.integrand(), "test")}
        for row in sorted(tested, key=lambda row: model.fields.index(row.field)):
            values = {slot: filled(slot, row) for slot in slots}
            integrand = expand_derivatives(ufl.replace(integral.integrand(), values))
            if not isinstance(integrand, ufl.classes.Zero):
                yield row, integral.reconstruct(integrand)


def _mirrored(integral: ufl.Integral, galerkin: ufl.Form, adjoints: list[terms.Variable]) -> Iterator[Term]:
    """SUPG's term, for the state whose multiplier it holds."""
    present = forms.terminals(integral.integrand())
    for adjoint in adjoints:
        state = adjoint.field.state
        if state is not None and adjoint.function in present:
            row = terms.Variable(state, state.function)
            tests = {adjoint.function: row.direction(0)}
            yield (
                row,
                integral.reconstruct(marks.mirrored(integral.integrand(), _strong_residual(galerkin, row), tests)),
            )


def _transposed(integral: ufl.Integral, rows: list[terms.Variable]) -> Iterator[Term]:
    """A local projection is symmetric. So the adjoint equation gets its derivative, with δ and the wind held."""
    integrand = integral.integrand()
    present = forms.terminals(integrand)
    rows = [row for row in rows if row.function in present]
    held = {row.function: ufl.Coefficient(row.function.function_space()) for row in rows}
    marked = marks.marked(integrand, marks.Parameter) + marks.marked(integrand, marks.Wind)
    frozen = ufl.replace(integrand, {mark: ufl.replace(mark.ufl_operands[0], held) for mark in marked})
    for row in rows:
        slope = forms.derivative(ufl.Form([integral.reconstruct(frozen)]), row.function, row.direction(0))
        for term in slope.integrals():
            yield row, term.reconstruct(ufl.replace(term.integrand(), {copy: f for f, copy in held.items()}))


def is_symmetric(model: Model, blocks: list[terms.Block]) -> bool:
    """Whether the Jacobian H at the fields' values has a·Hb = b·Ha, for random a and b that meet the conditions."""
    random = np.random.default_rng(model.comm.rank)
    a = {field: random.standard_normal(field.size) * ~field.fixed for field in model.fields}
    b = {field: random.standard_normal(field.size) * ~field.fixed for field in model.fields}
    defect = 0.0
    scale = 0.0
    for block in blocks:
        if not block.mirrored:
            row = block.row.field
            column = block.column.field
            Ha, Hb = block.times(a[column], b[column])
            products = np.array([a[row] * Hb, -b[row] * Ha])
            defect += total(products, model.comm)
            scale += total(products**2, model.comm)
    return bool(abs(defect) <= ASYMMETRY * np.sqrt(scale))
