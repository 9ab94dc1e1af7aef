"""``integral``: the value of a 0-form, as a scalar in other forms."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cache
from typing import Any

import ufl
from firedrake import Function, FunctionSpace, assemble
from pyadjoint import stop_annotating
from ufl.algorithms import extract_coefficients
from ufl.domain import extract_domains

from fem_control.errors import ProblemError
from fem_control.problem.functions import is_real, write


class Integral(Function):
    """A Real function that holds the value of ``form``, as of the last solve."""

    form: ufl.Form

    def update(self) -> None:
        with stop_annotating():
            write(self, 0.0 if self.form.empty() else float(assemble(self.form)))


def integral(form: ufl.Form) -> Integral:
    """A scalar q = ∫ f that may stand in any form. A function of such scalars is an objective or a constraint too."""
    if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
        raise ProblemError("fem_control.integral takes a 0-form, such as y**2*dx, with no test or trial function.")
    _let_forms_add_scalars()
    meshes = [*form.ufl_domains(), *(f.function_space()[0].mesh() for f in extract_coefficients(form))]
    q = Integral(FunctionSpace(max(meshes, key=lambda mesh: mesh.topological_dimension), "R", 0), name="integral")
    q.form = form
    return q


def found_in(items: Iterable[Any]) -> list[Integral]:
    """Those in some forms and expressions, each after the ones that it holds."""
    found: set[Integral] = set()
    for item in items:
        if isinstance(item, ufl.core.expr.Expr | ufl.BaseForm):
            own = [f for f in extract_coefficients(item) if isinstance(f, Integral)]
            found.update(own, found_in(q.form for q in own))
    return sorted(found, key=Function.count)


def is_global(expression: Any) -> bool:
    """Whether it is a scalar of integrals, Real functions and constants, and so the same at every point."""
    if not isinstance(expression, ufl.core.expr.Expr) or isinstance(expression, ufl.classes.Condition):
        return False
    functions = extract_coefficients(expression)
    return (
        bool(functions)
        and not expression.ufl_shape
        and all(isinstance(f, Function) and is_real(f) for f in functions)
        and not ufl.algorithms.analysis.extract_type(expression, (ufl.classes.GeometricQuantity, ufl.Argument))
    )


def as_form(item: Any) -> Any:
    """A global scalar g as the 0-form ∫ g/|Ω|. Anything else is left as it is."""
    if not is_global(item):
        return item
    dx = ufl.dx(domain=extract_domains(item)[0], degree=0)
    return item / integral(1 * dx) * dx


def replace(item: Any, mapping: dict[Any, Any]) -> Any:
    """``ufl.replace``, inside the integrals too."""
    mapping = dict(mapping)
    for q in found_in([item]):
        if not (form := ufl.replace(q.form, mapping)).equals(q.form):
            mapping[q] = integral(form)
    return ufl.replace(item, mapping)


@cache
def _let_forms_add_scalars() -> None:
    """UFL refuses ``form + scalar``. From the first integral on it takes a function of integrals, and no other."""
    add = ufl.Form.__add__

    def extended(form: ufl.Form, other: Any) -> Any:
        scalar = is_global(other) and found_in([other]) and not form.arguments()
        return add(form, as_form(other) if scalar else other)

    ufl.Form.__add__ = extended
