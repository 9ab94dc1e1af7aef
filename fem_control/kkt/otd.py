"""Optimise, then discretise: the adjoint equation is derived without the stabilisation, and then stabilised itself.

A stabilisation term marks its wind, and its strong residual if it has one. The adjoint equation gets the same term
with the multiplier for the state, the wind reversed, and its own strong residual.
"""
from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.kkt import forms, terms
from fem_control.kkt.fields import Role
from fem_control.kkt.model import Model


class _Wind(classes.Label):
    __slots__ = ()


class _Residual(classes.Label):
    __slots__ = ()


def mark_wind(wind: Any) -> Any:
    """``wind``, marked: every integral that holds it is a stabilisation term."""
    return classes.Variable(ufl.as_ufl(wind), _Wind())


def mark_residual(residual: Any) -> Any:
    """The strong residual of the state equation in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(residual), _Residual())


def strong_form(integrand: Any, test: Any) -> Any:
    """f - div g, for the integrand f v + g·∇v with a scalar test function v."""
    integrand = expand_derivatives(integrand)
    dimension = ufl.grad(test).ufl_shape[0]
    if ufl.grad(ufl.grad(test)) in set(unique_pre_traversal(integrand)):
        raise ProblemError("A strong residual cannot be derived from a form with second derivatives of the test function.")

    def at(value: float, gradient: np.ndarray) -> Any:
        return ufl.replace(integrand, {ufl.grad(test): ufl.as_vector(gradient.tolist()), test: ufl.as_ufl(value)})

    fluxes = [at(0.0, unit) for unit in np.eye(dimension)]
    return at(1.0, np.zeros(dimension)) - sum(flux.dx(i) for i, flux in enumerate(fluxes) if forms.is_field(flux))


def _marks(expression: Any, kind: type) -> set[Any]:
    return {node for node in unique_pre_traversal(expression)
            if isinstance(node, classes.Variable) and isinstance(node.ufl_operands[1], kind)}


def gradients(model: Model, variables: list[terms.Variable], affine: bool) -> list[terms.Gradient]:
    stabilisation = ufl.Form([i for i in model.equations.integrals() if _marks(i.integrand(), _Wind)])
    galerkin = ufl.Form([i for form in (model.objective, model.equations) for i in form.integrals()
                         if not _marks(i.integrand(), _Wind)])
    found = terms.gradients(galerkin, variables, affine)
    adjoints = [v for v in variables if v.field.role == Role.ADJOINT]
    for term in terms.gradients(stabilisation, adjoints, affine, exact=False):
        found.append(term)
        row = next(v for v in variables if v.field is term.row.field.state)
        mirror = ufl.Form([_mirror(i, galerkin, row, term.row) for i in stabilisation.integrals()
                           if term.row.function in forms.terminals(i.integrand())])
        found.append(terms.Gradient(row, mirror, affine, exact=False))
    return found


def _mirror(integral: ufl.Integral, galerkin: ufl.Form, state: terms.Variable, adjoint: terms.Variable) -> ufl.Integral:
    """The adjoint equation's counterpart of a stabilisation term."""
    test, integrand = state.direction(0), integral.integrand()
    mapping = {state.function: adjoint.function, adjoint.function: test}
    mapping |= {wind: -wind.ufl_operands[0] for wind in _marks(integrand, _Wind)}
    for residual in _marks(integrand, _Residual):
        cells = forms.derivative(galerkin, state.function, test).integrals_by_type("cell")
        mapping[residual] = sum(forms.indicator(i) * strong_form(i.integrand(), test) for i in cells)
    return integral.reconstruct(expand_derivatives(ufl.replace(integrand, mapping)))
