"""A user's own stabilisation, with its form for the adjoint equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.classes import Variable

from fem_control.errors import ProblemError
from fem_control.problem import forms, marks, quadrature, rate

ORDERS = 3  # a value, a gradient and a Hessian


def stabilisation_term(term: ufl.Form, adjoint: Callable[[Any, Any, Any], ufl.Form] | None = None) -> ufl.Form:
    """``term``, marked so that ``approach="otd"`` derives the adjoint and the control equation without it.

    :arg term: a form in the state's test function, to add to F.
    :arg adjoint: from ``(multiplier, test, residual)`` to the form that stabilises the adjoint equation, if any does.
        ``residual`` is that equation's strong one, with J's derivative. For a mixed state each has one entry a field.
    """
    if not isinstance(term, ufl.Form) or len(term.arguments()) != 1:
        raise ProblemError("A stabilisation term must be a form whose one argument is the state's test function.")
    if adjoint is not None and (rates := rate.derivatives([term])):  # a Horizon must see that the residual holds time
        term = ufl.replace(term, {each: marks.mark_residual(each) for each in rates})
    own = ufl.Form([i.reconstruct(Variable(ufl.as_ufl(1.0), marks.Own()) * i.integrand()) for i in term.integrals()])
    if adjoint is None:
        return own
    if not callable(adjoint) or isinstance(adjoint, ufl.Form):
        raise ProblemError("adjoint must be a function of (multiplier, test, residual) that returns a form.")
    (v,) = term.arguments()
    spaces = [V.collapse() for V in v.function_space()]
    stand_ins = {role: tuple(ufl.Coefficient(V) for V in spaces) for role in marks.SLOTS}
    form = adjoint(*(fields if len(spaces) > 1 else fields[0] for fields in stand_ins.values()))
    _check(form, stand_ins["test"])
    slots = {}
    for role, fields in stand_ins.items():
        for i, jet in enumerate(fields):
            for order in range(ORDERS if spaces[i].ufl_element().embedded_superdegree else 1):
                jet = ufl.grad(jet) if order else jet
                slots[jet] = Variable(ufl.zero(*jet.ufl_shape), marks.Slot(role, i, order))
    carriers = []
    for integral in expand_derivatives(form).integrals():
        integrand, metadata = integral.integrand(), integral.metadata()
        if quadrature.is_open(integral):
            metadata = {**metadata, "quadrature_degree": estimate_total_polynomial_degree(integrand)}
        test = forms.components(v("+") if integral.integral_type().startswith("interior_facet") else v)[0]
        carrier = Variable(ufl.replace(integrand, slots), marks.Adjoint()) * test
        carriers.append(integral.reconstruct(carrier, metadata=metadata))
    return own + ufl.Form(carriers)


def _check(form: Any, tests: tuple[Any, ...]) -> None:
    advice = "adjoint must return a form that is linear in the test that it is given, with no other test function."
    if not isinstance(form, ufl.Form) or form.arguments() or not set(tests) & set(form.coefficients()):
        raise ProblemError(advice)
    for test in set(tests) & set(form.coefficients()):
        argument = ufl.Argument(test.ufl_function_space(), 0)
        others = {other: ufl.zero(*other.ufl_shape) for other in tests}
        try:
            check_form_arity(ufl.replace(expand_derivatives(form), others | {test: argument}), (argument,))
        except ArityMismatch:
            raise ProblemError(advice) from None
