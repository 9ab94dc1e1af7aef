"""The marks by which a stabilisation term shows its parameter δ, its wind, and its strong residual if it has one."""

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


def separate(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The Galerkin terms of a form, and its stabilisation."""
    flags = [bool(marked(i.integrand(), Parameter)) for i in form.integrals()]
    return (
        ufl.Form([i for i, mark in zip(form.integrals(), flags, strict=True) if not mark]),
        ufl.Form([i for i, mark in zip(form.integrals(), flags, strict=True) if mark]),
    )


def strong_form(form: ufl.Form, test: Any) -> Any:
    """f - div g, for the cell integrals of f v + g·∇v with a scalar test function v."""
    units = np.eye(ufl.grad(test).ufl_shape[0])

    def at(integrand: Any, value: float, gradient: np.ndarray) -> Any:
        return ufl.replace(integrand, {ufl.grad(test): ufl.as_vector(gradient.tolist()), test: ufl.as_ufl(value)})

    residual = ufl.zero()
    for integral in form.integrals_by_type("cell"):
        integrand = expand_derivatives(integral.integrand())
        if ufl.grad(ufl.grad(test)) in set(unique_pre_traversal(integrand)):
            raise ProblemError(
                "A strong residual cannot be derived from a form with second derivatives of the test "
                "function. Stabilise it by local projection."
            )
        fluxes = [at(integrand, 0.0, unit) for unit in units]
        divergence = sum(flux.dx(i) for i, flux in enumerate(fluxes) if forms.is_field(flux))
        residual += forms.indicator(integral) * (at(integrand, 1.0, 0 * units[0]) - divergence)
    return residual
