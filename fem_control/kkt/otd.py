"""Optimise, then discretise: the adjoint equation is derived without the stabilisation, and then stabilised itself.

A stabilisation term marks its parameter δ, its wind, and its strong residual if it has one. The adjoint equation gets
the same term with the same δ, the multiplier for the state, the wind reversed, and its own strong residual.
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
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Role
from fem_control.kkt.model import Model
from fem_control.parallel import total


class _Parameter(classes.Label):
    __slots__ = ()


class _Wind(classes.Label):
    __slots__ = ()


class _Residual(classes.Label):
    __slots__ = ()


def mark_parameter(delta: Any) -> Any:
    """The stabilisation parameter, marked: every integral that holds it is a stabilisation term."""
    return classes.Variable(ufl.as_ufl(delta), _Parameter())


def mark_wind(wind: Any) -> Any:
    """The wind in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(wind), _Wind())


def mark_residual(residual: Any) -> Any:
    """The strong residual of the state equation in a stabilisation term, marked."""
    return classes.Variable(ufl.as_ufl(residual), _Residual())


def _marks(expression: Any, kind: type) -> set[Any]:
    return {
        node
        for node in unique_pre_traversal(expression)
        if isinstance(node, classes.Variable) and isinstance(node.ufl_operands[1], kind)
    }


def separate(form: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """The Galerkin terms of a form, and its stabilisation."""
    marked = [bool(_marks(i.integrand(), _Parameter)) for i in form.integrals()]
    return (
        ufl.Form([i for i, mark in zip(form.integrals(), marked, strict=True) if not mark]),
        ufl.Form([i for i, mark in zip(form.integrals(), marked, strict=True) if mark]),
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


def gradients(model: Model, variables: list[terms.Variable], affine: bool) -> list[terms.Gradient]:
    equations, stabilisation = separate(model.equations)
    galerkin = forms.add([model.objective, equations])
    found = terms.gradients(galerkin, variables, affine)
    adjoints = [v for v in variables if v.field.role == Role.ADJOINT]
    found += terms.gradients(stabilisation, adjoints, affine, exact=False)
    mirrors: dict[terms.Variable, list[ufl.Integral]] = {}
    for integral in stabilisation.integrals():
        present = forms.terminals(integral.integrand())
        states = {v: _counterpart(v, present, variables) for v in adjoints if v.function in present}
        for adjoint, state in states.items():
            mirrors.setdefault(state, []).append(_mirror(integral, galerkin, states, adjoint))
    assemblies = {state: Assembly(ufl.Form(mirror), affine) for state, mirror in mirrors.items()}
    return found + [terms.Gradient(state, assembly, exact=False) for state, assembly in assemblies.items()]


def _counterpart(adjoint: terms.Variable, present: set[Any], variables: list[terms.Variable]) -> terms.Variable:
    """The state of a multiplier; or, for the projection of a multiplier, that of its state in the same term."""
    states = [
        v
        for v in variables
        if v.field is adjoint.field.state
        and (v.image is None if adjoint.image is None else v.image is not None and v.function in present)
    ]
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
    test, integrand, mapping = states[row].direction(0), integral.integrand(), {}
    for adjoint, state in states.items():
        sign = -1 if adjoint.image else 1  # what is projected is a derivative along the wind
        mapping[state.function] = sign * adjoint.function
        mapping[adjoint.function] = sign * test if adjoint is row else ufl.zero(*adjoint.function.ufl_shape)
    # What is marked is replaced as a whole, so a δ or a wind that depends on the state still does.
    mapping |= {delta: delta.ufl_operands[0] for delta in _marks(integrand, _Parameter)}
    mapping |= {wind: -wind.ufl_operands[0] for wind in _marks(integrand, _Wind)}
    mapping |= {
        residual: strong_form(forms.derivative(galerkin, states[row].function, test), test)
        for residual in _marks(integrand, _Residual)
    }
    return integral.reconstruct(expand_derivatives(ufl.replace(integrand, mapping)))


def is_symmetric(model: Model, blocks: list[terms.Block]) -> bool:
    """Whether the Jacobian H at the fields' values has a·Hb = b·Ha, for random a and b that meet the conditions."""
    random = np.random.default_rng(model.comm.rank)
    a, b = ({field: random.standard_normal(field.size) * ~field.fixed for field in model.fields} for _ in range(2))
    defect = scale = 0.0
    for block in blocks:
        if not block.mirrored:
            row, column = block.row.field, block.column.field
            Ha, Hb = block.times(a[column], b[column])
            products = np.array([a[row] * Hb, -b[row] * Ha])
            defect, scale = defect + total(products, model.comm), scale + total(products**2, model.comm)
    return bool(abs(defect) <= 1e-10 * np.sqrt(scale))
