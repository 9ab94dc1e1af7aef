"""The marks by which a stabilisation term shows its parameter δ, its wind, and its strong residual if it has one.

A term may instead bring the form that stabilises the adjoint equation. That form travels in F, so that whatever
rewrites F rewrites it too. Zeros stand in for its multiplier and its test function, so it adds nothing to F.
"""

from __future__ import annotations

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Expr, Value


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
    """Of a zero that stands for the gradient of some ``order`` of a ``field`` of one of the ``SLOTS``."""

    __slots__ = ("field", "order", "role")

    def __init__(self, role: str, field: int, order: int) -> None:
        super().__init__()
        self.role = role
        self.field = field
        self.order = order


SLOTS = ("multiplier", "test", "residual")


def mark_parameter(delta: Value) -> Expr:
    """The stabilisation parameter, marked: every integral that holds it is a stabilisation term."""
    return classes.Variable(ufl.as_ufl(delta), Parameter())


def mark_wind(wind: Expr) -> Expr:
    """The wind in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(wind), Wind())


def mark_residual(residual: Expr) -> Expr:
    """The strong residual of the state equation in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(residual), Residual())


def marked(expression: Expr, kind: type[classes.Label]) -> set[classes.Variable]:
    """The parts of an expression that have one kind of label."""
    return {
        node
        for node in unique_pre_traversal(expression)
        if isinstance(node, classes.Variable) and isinstance(node.ufl_operands[1], kind)
    }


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
