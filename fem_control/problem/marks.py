"""The marks by which a stabilisation term shows its parameter δ, its wind, and its strong residual if it has one.

A term may instead bring the form that stabilises the adjoint equation. That form travels in F, so that whatever
rewrites F rewrites it too. Zeros stand in for its multiplier and its test function, so it adds nothing to F.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.problem import forms


class Parameter(classes.Label):
    __slots__ = ()


class Wind(classes.Label):
    __slots__ = ()


class Residual(classes.Label):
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
        self.role, self.field, self.order = role, field, order


SLOTS = ("multiplier", "test", "residual")


def mark_parameter(delta: Any) -> Any:
    """The stabilisation parameter, marked: every integral that holds it is a stabilisation term."""
    return classes.Variable(ufl.as_ufl(delta), Parameter())


def mark_wind(wind: Any) -> Any:
    """The wind in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(wind), Wind())


def mark_residual(residual: Any) -> Any:
    """The strong residual of the state equation in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(residual), Residual())


def marked(expression: Any, kind: type) -> set[Any]:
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
    integrals = state_terms(form).integrals()
    flags = [bool(marked(i.integrand(), Parameter)) for i in integrals]
    return (
        ufl.Form([i for i, mark in zip(integrals, flags, strict=True) if not mark]),
        ufl.Form([i for i, mark in zip(integrals, flags, strict=True) if mark]),
    )


def strong_form(form: ufl.Form, test: Any) -> Any:
    """f - div g, for the cell integrals of f·v + g:∇v with a test function v of one field."""
    shape = ufl.grad(test).ufl_shape
    values, gradients = np.eye(int(np.prod(shape[:-1]))), np.eye(int(np.prod(shape))).reshape(-1, shape[-1], *shape)

    def at(integrand: Any, value: np.ndarray, gradient: np.ndarray) -> Any:
        mapping = {
            ufl.grad(test): forms.shaped(list(map(ufl.as_ufl, gradient.ravel().tolist())), shape),
            test: forms.shaped(list(map(ufl.as_ufl, value.tolist())), shape[:-1]),
        }
        return ufl.replace(integrand, mapping)

    residuals = [ufl.zero()] * len(values)
    for integral in form.integrals_by_type("cell"):
        integrand, where = expand_derivatives(integral.integrand()), forms.indicator(integral)
        if ufl.grad(ufl.grad(test)) in set(unique_pre_traversal(integrand)):
            raise ProblemError(
                "A strong residual cannot be derived from a form with second derivatives of the test "
                "function. Stabilise it by local projection."
            )
        for k, (value, units) in enumerate(zip(values, gradients, strict=True)):
            fluxes = [at(integrand, 0 * value, unit) for unit in units]
            divergence = sum(flux.dx(i) for i, flux in enumerate(fluxes) if forms.is_field(flux))
            residuals[k] += where * (at(integrand, value, 0 * units[0]) - divergence)
    return forms.shaped(residuals, shape[:-1])
