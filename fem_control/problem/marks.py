"""The marks by which a stabilisation term shows its parameter δ, its wind, and its strong residual if it has one.

A term may instead bring the form that stabilises the adjoint equation. That form travels in F, so that whatever
rewrites F rewrites it too. Zeros stand in for its multiplier and its test function, so it adds nothing to F.
"""

from __future__ import annotations

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.problem import forms, quadrature
from fem_control.problem.aliases import Expr, Space, Value


class Parameter(classes.Label):
    """The label of δ."""

    __slots__ = ()


class Wind(classes.Label):
    """Of the wind."""

    __slots__ = ()


class Residual(classes.Label):
    """Of the strong residual."""

    __slots__ = ()


class Own(Parameter):
    """Of a term that brings its own form for the adjoint equation."""

    __slots__ = ()


class Adjoint(classes.Label):
    """Of the integrand of such a form."""

    __slots__ = ()


class Slot(classes.Label):
    """Of a zero that stands for the gradient of some ``order`` of a ``field`` of one of the ``SLOTS``.

    In a step of a horizon, a test or a residual may belong to the field's value some steps ``ago``.
    """

    __slots__ = ("ago", "field", "order", "role")

    def __init__(self, role: str, field: int, order: int, ago: int | None = None) -> None:
        super().__init__()
        self.role = role
        self.field = field
        self.order = order
        self.ago = ago


SLOTS = ("multiplier", "test", "residual")
ORDERS = 3  # of the slots: a value, a gradient and a Hessian


def mark_parameter(delta: Value) -> Expr:
    """The stabilisation parameter, marked: every integral that holds it is a stabilisation term."""
    return classes.Variable(ufl.as_ufl(delta), Parameter())


def mark_wind(wind: Expr) -> Expr:
    """The wind in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(wind), Wind())


def mark_residual(residual: Expr) -> Expr:
    """The strong residual of the state equation in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(residual), Residual())


def marked(expression: Expr, kind: type[classes.Label]) -> list[classes.Variable]:
    """The parts of an expression that have one kind of label. Their order is the same on every rank, as no set's is."""
    return [
        node
        for node in unique_pre_traversal(expression)
        if isinstance(node, classes.Variable) and isinstance(node.ufl_operands[1], kind)
    ]


def as_own(term: ufl.Integral) -> ufl.Integral:
    """A stabilisation term, marked as one that brings its own form for the adjoint equation."""
    return term.reconstruct(classes.Variable(ufl.as_ufl(1.0), Own()) * term.integrand())


def stand_ins(space: Space) -> dict[str, tuple[Expr, ...]]:
    """For each of the ``SLOTS`` a coefficient for each field, in which to write such a form."""
    return {role: tuple(ufl.Coefficient(V.collapse()) for V in space) for role in SLOTS}


def with_slots(form: ufl.Form, coefficients: dict[str, tuple[Expr, ...]]) -> list[ufl.Integral]:
    """Its integrals, with a marked zero for each of the ``stand_ins``, and for each of their derivatives."""
    slots = {}
    for role, fields in coefficients.items():
        for i, derivative in enumerate(fields):
            orders = ORDERS if derivative.ufl_element().embedded_superdegree else 1
            for order in range(orders):
                if order > 0:
                    derivative = ufl.grad(derivative)
                slots[derivative] = classes.Variable(ufl.zero(*derivative.ufl_shape), Slot(role, i, order))
    found = []
    for integral in expand_derivatives(form).integrals():
        metadata = integral.metadata()
        if quadrature.is_open(integral):  # the zeros would lower the degree
            metadata = {**metadata, "quadrature_degree": estimate_total_polynomial_degree(integral.integrand())}
        found.append(integral.reconstruct(ufl.replace(integral.integrand(), slots), metadata=metadata))
    return found


def slots_in(expression: Expr, *roles: str) -> list[classes.Variable]:
    return [slot for slot in marked(expression, Slot) if slot.ufl_operands[1].role in roles]


def carrier(integral: ufl.Integral, test: ufl.Argument) -> ufl.Integral:
    """A term for F, of value zero, that holds an integral of the adjoint equation."""
    if integral.integral_type().startswith("interior_facet"):
        test = test("+")
    return integral.reconstruct(classes.Variable(integral.integrand(), Adjoint()) * forms.components(test)[0])


def mirrored(integrand: Expr, residual: Expr, tests: dict[Expr, Expr]) -> Expr:
    """A term of SUPG's for the adjoint equation: with its ``residual``, other ``tests``, and the wind reversed."""
    # What is marked is replaced as a whole, so a δ or a wind that depends on the state still does.
    mapping = {delta: delta.ufl_operands[0] for delta in marked(integrand, Parameter)}
    mapping |= {wind: -wind.ufl_operands[0] for wind in marked(integrand, Wind)}
    mapping |= dict.fromkeys(marked(integrand, Residual), residual)
    return expand_derivatives(ufl.replace(integrand, mapping | tests))


def is_supg(term: ufl.Integral) -> bool:
    return bool(marked(term.integrand(), Residual)) and not marked(term.integrand(), Own)


def adjoint_terms(form: ufl.Form) -> list[ufl.Integral]:
    """The integrals that stabilisation terms have brought for the adjoint equation."""
    return [i.reconstruct(mark.ufl_operands[0]) for i in form.integrals() for mark in marked(i.integrand(), Adjoint)]


def state_terms(form: ufl.Form) -> ufl.Form:
    """A form without them."""
    own = [i for i in form.integrals() if not marked(i.integrand(), Adjoint)]
    return form if len(own) == len(form.integrals()) else ufl.Form(own)


def separate(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The Galerkin terms of a form, and its stabilisation."""
    galerkin = []
    stabilisation = []
    for integral in state_terms(form).integrals():
        if marked(integral.integrand(), Parameter):
            stabilisation.append(integral)
        else:
            galerkin.append(integral)
    return ufl.Form(galerkin), ufl.Form(stabilisation)


def strong_form(form: ufl.Form, test: ufl.Argument) -> Expr:
    """f - div g, for the cell integrals of f·v + g:∇v with a test function v of one field.

    Each component of f or g is the integrand where one component of v or ∇v is one, and all the others are zero.
    """
    shape = ufl.grad(test).ufl_shape
    count = int(np.prod(test.ufl_shape))
    dimension = shape[-1]
    unit_values = np.eye(count)
    unit_gradients = np.eye(count * dimension).reshape(count, dimension, -1)

    def at(integrand: Expr, value: np.ndarray, gradient: np.ndarray) -> Expr:
        mapping = {ufl.grad(test): _constant(gradient, shape), test: _constant(value, test.ufl_shape)}
        return ufl.replace(integrand, mapping)

    residuals = [ufl.zero()] * count
    for integral in form.integrals_by_type("cell"):
        integrand = expand_derivatives(integral.integrand())
        where = forms.indicator(integral)
        if ufl.grad(ufl.grad(test)) in set(unique_pre_traversal(integrand)):
            raise ProblemError(
                "A strong residual cannot be derived from a form with second derivatives of the test "
                "function. Stabilise it by local projection."
            )
        for k in range(count):
            fluxes = [at(integrand, np.zeros(count), unit) for unit in unit_gradients[k]]
            divergence = sum(flux.dx(i) for i, flux in enumerate(fluxes) if forms.is_field(flux))
            source = at(integrand, unit_values[k], np.zeros(count * dimension))
            residuals[k] += where * (source - divergence)
    return forms.shaped(residuals, test.ufl_shape)


def _constant(values: np.ndarray, shape: tuple[int, ...]) -> Expr:
    return forms.shaped([ufl.as_ufl(value) for value in values.tolist()], shape)
