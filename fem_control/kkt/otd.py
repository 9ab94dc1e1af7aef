"""Optimise, then discretise: the adjoint equation is derived without the stabilisation, and then stabilised itself.

The adjoint equation gets each marked term with the same δ, the multiplier for the state, the wind reversed, and its own
strong residual. A term that brings a form for the adjoint equation gives it that instead.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cache

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from fem_control.errors import ProblemError
from fem_control.kkt import terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Role
from fem_control.kkt.model import Model
from fem_control.linalg.parallel import total
from fem_control.problem import forms, marks, subdomains
from fem_control.problem.aliases import Expr

ASYMMETRY = 1e-10  # relative to the terms of a·Hb: rounding errors explain no more


def gradients(model: Model, variables: list[terms.Variable], affine: bool) -> list[terms.Gradient]:
    """The terms of the optimality system: the Galerkin Lagrangian's gradient, and each equation's stabilisation."""
    equations, stabilisation = marks.separate(model.equations)
    galerkin = forms.add([model.objective, equations])
    found = terms.gradients(galerkin, variables, affine)
    adjoints = [v for v in variables if v.field.role == Role.ADJOINT]
    found += terms.gradients(stabilisation, adjoints, affine, exact=False)

    mirrors: dict[terms.Variable, list[ufl.Integral]] = {}  # the adjoint equation's stabilisation, by its rows
    for state, integral in _brought(model, galerkin):
        mirrors.setdefault(state, []).append(integral)
    for integral in stabilisation.integrals():
        if marks.marked(integral.integrand(), marks.Own):
            continue
        present = forms.terminals(integral.integrand())
        states = {v: _counterpart(v, present, variables) for v in adjoints if v.function in present}
        for adjoint, state in states.items():
            mirrors.setdefault(state, []).append(_mirror(integral, galerkin, states, adjoint))
    for state, integrals in mirrors.items():
        for part in subdomains.apart(ufl.Form(integrals)):
            found.append(terms.Gradient(state, Assembly(part, affine), exact=False))
    return found


def _strong_residual(galerkin: ufl.Form, state: terms.Variable) -> Expr:
    """Of the adjoint equation that faces a state."""
    test = state.direction(0)
    return marks.strong_form(forms.derivative(galerkin, state.function, test), test)


def _brought(model: Model, galerkin: ufl.Form) -> Iterator[tuple[terms.Variable, ufl.Integral]]:
    """The terms' own forms for the adjoint equation, by the field of their test function."""
    states = [terms.Variable(y, y.function) for y in model.having(Role.STATE)]

    @cache
    def residual(state: terms.Variable) -> Expr:
        return _strong_residual(galerkin, state)

    def filled(slot: ufl.classes.Variable, row: terms.Variable) -> Expr:
        label = slot.ufl_operands[1]
        state = states[label.field]
        if label.role == "test" and state != row:
            return ufl.zero(*slot.ufl_shape)
        if label.role == "multiplier":
            multipliers = [field for field in model.having(Role.ADJOINT) if field.state is state.field]
            value = multipliers[-1].function  # that of F
        elif label.role == "test":
            value = state.direction(0)
        else:
            value = residual(state)
        for _ in range(label.order):
            value = ufl.grad(value)
        return value

    for integral in marks.adjoint_terms(model.equations):
        slots = marks.marked(integral.integrand(), marks.Slot)
        labels = [slot.ufl_operands[1] for slot in slots]
        for i in sorted({label.field for label in labels if label.role == "test"}):
            values = {slot: filled(slot, states[i]) for slot in slots}
            integrand = expand_derivatives(ufl.replace(integral.integrand(), values))
            if not isinstance(integrand, ufl.classes.Zero):
                yield states[i], integral.reconstruct(integrand)


def _counterpart(adjoint: terms.Variable, present: set[Expr], variables: list[terms.Variable]) -> terms.Variable:
    """The state of a multiplier; or, for the projection of a multiplier, that of its state in the same term."""
    candidates = [v for v in variables if v.field is adjoint.field.state]
    if adjoint.interpolant is None:
        states = [v for v in candidates if v.interpolant is None]
    else:
        states = [v for v in candidates if v.interpolant is not None and v.function in present]
    if len(states) != 1:
        raise ProblemError(
            'With approach="otd", a stabilisation term that projects the test function must hold one '
            'projection of the state. Split the term, or use approach="dto".'
        )
    return states[0]


def _mirror(
    integral: ufl.Integral, galerkin: ufl.Form, states: dict[terms.Variable, terms.Variable], row: terms.Variable
) -> ufl.Integral:
    """The adjoint equation's counterpart of a stabilisation term: the part whose test function replaces ``row``."""
    test = states[row].direction(0)
    integrand = integral.integrand()
    mapping = {}
    for adjoint, state in states.items():
        sign = -1 if adjoint.interpolant else 1  # what is projected is a derivative along the wind
        mapping[state.function] = sign * adjoint.function
        mapping[adjoint.function] = sign * test if adjoint is row else ufl.zero(*adjoint.function.ufl_shape)
    # What is marked is replaced as a whole, so a δ or a wind that depends on the state still does.
    for delta in marks.marked(integrand, marks.Parameter):
        mapping[delta] = delta.ufl_operands[0]
    for wind in marks.marked(integrand, marks.Wind):
        mapping[wind] = -wind.ufl_operands[0]
    for residual in marks.marked(integrand, marks.Residual):
        mapping[residual] = _strong_residual(galerkin, states[row])
    return integral.reconstruct(expand_derivatives(ufl.replace(integrand, mapping)))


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
