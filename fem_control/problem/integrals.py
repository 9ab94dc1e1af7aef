"""``integral``: the value of a 0-form, as a scalar in other forms."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import cache

import ufl
from firedrake import Function, FunctionSpace
from pyadjoint import stop_annotating
from ufl import classes
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.algorithms.analysis import extract_type
from ufl.domain import extract_domains

from fem_control._accelerate import assembler
from fem_control._accelerate.required import convert_summands
from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Expr
from fem_control.problem.functions import is_real, write


class Integral(Function):
    """A Real function that holds the value of ``form``, as of the last solve."""

    form: ufl.Form

    def update(self) -> None:
        with stop_annotating():
            value = 0.0 if self.form.empty() else float(assembler(forms.compilable(self.form)).assemble())
            write(self, value)


class Volume(Integral):
    """|Ω| in ∫ g/|Ω|, which only makes a form of a scalar g. Such a form stays what it is when a mesh moves."""


def volume_of(dx: ufl.Measure) -> Volume:
    _let_forms_add_scalars()
    volume = Volume(FunctionSpace(dx.ufl_domain(), "R", 0), name="integral")
    volume.form = 1 * dx
    return volume


def integral(form: ufl.Form) -> Integral:
    """A scalar q = ∫ f that may stand in any form. A function of such scalars is an objective or a constraint too."""
    if not isinstance(form, ufl.Form) or form.arguments() or form.empty():
        raise ProblemError("fem_control.integral takes a 0-form, such as y**2*dx, with no test or trial function.")
    _let_forms_add_scalars()
    meshes = list(form.ufl_domains())
    meshes += [f.function_space()[0].mesh() for f in extract_coefficients(form)]
    mesh = max(meshes, key=lambda mesh: mesh.topological_dimension)
    q = Integral(FunctionSpace(mesh, "R", 0), name="integral")
    q.form = form
    return q


def found_in(items: Iterable[object]) -> list[Integral]:
    """The integrals in some forms and expressions, each after the ones that it holds."""
    found: set[Integral] = set()
    for item in items:
        if isinstance(item, Expr | ufl.BaseForm):
            own = [f for f in extract_coefficients(item) if isinstance(f, Integral)]
            found.update(own)
            found.update(found_in(q.form for q in own))
    return sorted(found, key=Function.count)


def is_global(expression: Expr) -> bool:
    """Whether it is a scalar of integrals, Real functions and constants, and so the same at every point."""
    if not isinstance(expression, classes.Expr) or isinstance(expression, classes.Condition):
        return False
    functions = extract_coefficients(expression)
    if not functions or expression.ufl_shape:
        return False
    if not all(isinstance(f, Function) and is_real(f) for f in functions):
        return False
    return not extract_type(expression, (classes.GeometricQuantity, ufl.Argument))


def as_form(item: ufl.Form | Expr) -> ufl.Form | Expr:
    """A global scalar g as the 0-form ∫ g/|Ω|. Anything else is left as it is."""
    if not is_global(item):
        return item
    dx = ufl.dx(domain=extract_domains(item)[0], degree=0)
    return item / volume_of(dx) * dx


def linear_parts(form: ufl.Form) -> tuple[list[tuple[Expr, Integral]], ufl.Form]:
    """The factors of the integrals q in the form's scalars a q + b, where a holds only Constants; and the rest."""
    factors: list[tuple[Expr, Integral]] = []
    rest = []
    for term in form.integrals():
        integrand = term.integrand()
        held = [f for f in extract_coefficients(integrand) if isinstance(f, Integral)]
        volumes = {q: ufl.as_ufl(1.0) for q in held if isinstance(q, Volume)}
        held = [q for q in held if q not in volumes] if len(volumes) == 1 else []
        scalar = ufl.replace(integrand, volumes)
        slopes = [expand_derivatives(ufl.derivative(scalar, q, ufl.as_ufl(1.0))) for q in held]
        if held and not any(map(extract_coefficients, slopes)):
            factors += zip(slopes, held, strict=True)
            term = term.reconstruct(ufl.replace(integrand, dict.fromkeys(held, ufl.zero())))
        rest.append(term)
    return factors, ufl.Form([term for term in rest if not isinstance(term.integrand(), classes.Zero)])


def replace(item: ufl.Form | Expr, mapping: Mapping[Expr, Expr]) -> ufl.Form | Expr:
    """``ufl.replace``, inside the integrals too."""
    mapping = dict(mapping)
    for q in found_in([item]):
        form = ufl.replace(q.form, mapping)
        if not form.equals(q.form):
            mapping[q] = integral(form)
    return ufl.replace(item, mapping)


@cache
def _let_forms_add_scalars() -> None:
    """UFL refuses ``form + scalar``. From the first integral on it takes a function of integrals, and no other."""
    convert_summands(_as_summand)


def _as_summand(form: ufl.Form, other: object) -> object:
    if is_global(other) and found_in([other]) and not form.arguments():
        return as_form(other)
    return other
