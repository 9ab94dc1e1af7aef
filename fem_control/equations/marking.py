"""A user's own stabilisation, with its form for the adjoint equation."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.classes import Variable

from fem_control.errors import ProblemError
from fem_control.problem import forms, marks, quadrature, rate
from fem_control.problem.aliases import Expr, Space

ORDERS = 3  # a value, a gradient and a Hessian
Fields: TypeAlias = Expr | tuple[Expr, ...]


def stabilisation_term(term: ufl.Form, adjoint: Callable[[Fields, Fields, Fields], ufl.Form] | None = None) -> ufl.Form:
    """``term``, marked so that ``approach="otd"`` derives the adjoint and the control equation without it.

    :arg term: a form in the state's test function, to add to F.
    :arg adjoint: from ``(multiplier, test, residual)`` to the form that stabilises the adjoint equation, if any does.
        ``residual`` is that equation's strong one, with J's derivative. For a mixed state each has one entry a field.
    """
    if not isinstance(term, ufl.Form) or len(term.arguments()) != 1:
        raise ProblemError("A stabilisation term must be a form whose one argument is the state's test function.")
    if adjoint is not None:
        rates = rate.derivatives([term])
        if rates:  # a Horizon must see that the residual holds time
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
    slots = _slots(stand_ins, spaces)
    carriers = [_carrier(integral, slots, v) for integral in expand_derivatives(form).integrals()]
    return own + ufl.Form(carriers)


def _slots(stand_ins: dict[str, tuple[Expr, ...]], spaces: list[Space]) -> dict[Expr, Variable]:
    """A marked zero for each stand-in, and for each of its derivatives."""
    slots = {}
    for role, fields in stand_ins.items():
        for i, derivative in enumerate(fields):
            orders = ORDERS if spaces[i].ufl_element().embedded_superdegree else 1
            for order in range(orders):
                if order > 0:
                    derivative = ufl.grad(derivative)
                slots[derivative] = Variable(ufl.zero(*derivative.ufl_shape), marks.Slot(role, i, order))
    return slots


def _carrier(integral: ufl.Integral, slots: dict[Expr, Variable], test: ufl.Argument) -> ufl.Integral:
    """A term for F, of value zero, that holds an integral of the adjoint equation."""
    integrand = integral.integrand()
    metadata = integral.metadata()
    if quadrature.is_open(integral):  # the zeros would lower the degree
        metadata = {**metadata, "quadrature_degree": estimate_total_polynomial_degree(integrand)}
    if integral.integral_type().startswith("interior_facet"):
        test = test("+")
    marked = Variable(ufl.replace(integrand, slots), marks.Adjoint())
    return integral.reconstruct(marked * forms.components(test)[0], metadata=metadata)


def _check(form: object, tests: tuple[Expr, ...]) -> None:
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
