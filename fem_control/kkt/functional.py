"""The derivatives of a 0-form that is no part of the problem, by the fields of one copy of the block."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
import ufl
from firedrake import Constant, Function
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from fem_control.errors import ProblemError
from fem_control.kkt import derivation, terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.matrix import MergedMatrix
from fem_control.kkt.model import Model
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.protocols import Role
from fem_control.kkt.tangent import Tangent
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values
from fem_control.linalg.parallel import total
from fem_control.problem import forms
from fem_control.problem.aliases import Expr
from fem_control.problem.functions import is_mixed, parts, view_path, write
from fem_control.problem.integrals import Integral, found_in, integral

INVARIANT = 1e-9  # of the sum of the sizes of some terms: a smaller sum of them is rounding errors


@contextmanager
def translated(model: UserModel, form: ufl.Form) -> Iterator[tuple[ufl.Form, dict[Integral, ufl.Form]]]:
    """A form of the user's in the model's fields, and the same of each ``integral`` in it, the innermost first.

    Those are new ones, which hold their values at the fields' present values. The model has the interpolants of
    these forms only for a while.
    """
    integrals: dict[Integral, ufl.Form] = {}
    new: dict[Function, Expr] = {}

    def translate(form: ufl.Form) -> ufl.Form:
        others = {f: _in_the_fields(f, model) for f in form.coefficients() if f not in new}
        return model.conditions.translation.translate(ufl.replace(form, new | others))

    count = len(model.interpolants)
    try:
        for q in found_in([form]):
            new[q] = integral(q.form)
            integrals[new[q]] = translate(q.form)
        own = translate(form)
        for interpolant in model.interpolants[count:]:
            interpolant.build()
        model.update_interpolants()
        for q, inner in integrals.items():
            write(q, Assembly(inner, model.affine)())
        yield own, integrals
    finally:
        del model.interpolants[count:]


def _in_the_fields(f: Function, model: UserModel) -> Expr:
    """It may be a view of an unknown, or be made of such views, that the problem itself does not hold."""
    pieces = parts(f) if is_mixed(f) else [f]
    found = [_view_in_the_fields(piece, model) for piece in pieces]
    if not all(new is piece for new, piece in zip(found, pieces, strict=True)):
        components = [component for new in found for component in forms.components(new)]
        return found[0] if len(found) == 1 else ufl.as_vector(components)
    if model.problem.holds_unknowns(f) and f not in model.problem.containers():
        raise ProblemError(f"Only a part of {f.name()} is an unknown. Write the form in that part itself.")
    return f


def _view_in_the_fields(view: Function, model: UserModel) -> Expr:
    for unknown, fields in model.groups.items():
        path = view_path(view, unknown)
        if path is not None:
            number, *component = path if is_mixed(unknown) else (0, *path)
            own = fields[number].function
            return forms.components(own)[component[0]] if component else own
    return view


def gradient(model: UserModel, form: ufl.Form) -> Values:
    """Of a 0-form of the user's, at the fields' values. The fields that it does not hold are left out."""
    found: Values = {}
    with translated(model, form) as (own, integrals):
        for q, inner in reversed(integrals.items()):  # the chain rule
            by_q = Tangent(model.mesh, {q: Constant(1.0)}).of_form(own)
            factor = Constant(Assembly(by_q, model.affine)())
            own = forms.add([own, factor * inner])
        for term in derivation.gradients(expand_derivatives(own), terms.variables(model), model.affine):
            field = term.row.field
            found[field] = found.get(field, np.zeros(field.size)) + term()
    return {field: found[field] for field in model.fields if field in found}


def check_invariance(model: Model, derivatives: Values) -> None:
    """Refuse a form with these derivatives if it changes along a null vector of the state operator."""
    for vector in model.nullspace:
        products = [vector[field] * derivatives[field] for field in vector if field in derivatives]
        along = total([each.sum() for each in products], model.comm)
        size = total([np.abs(each).sum() for each in products], model.comm)
        if abs(along) > INVARIANT * size:
            raise ProblemError(
                "That form changes along the nullspace, so only the state's normalisation would set its variance. "
                "Take a difference, as of the pressures at two places."
            )


def control_blocks(model: Model, form: ufl.Form) -> list[terms.Block]:
    """The second derivatives by the controls, of a 0-form in the model's fields."""
    controls = [v for v in terms.variables(model) if v.field.role == Role.CONTROL]
    return derivation.blocks(derivation.gradients(form, controls, model.affine), controls, model.affine)


class BlockSum:
    """Called, it gives the sum of some blocks at the fields' values. The next call overwrites that matrix."""

    def __init__(self, layout: Numbering, blocks: Sequence[terms.Block]) -> None:
        self._layout = layout
        self._blocks = blocks
        self._merged: MergedMatrix | None = None

    def __call__(self) -> PETSc.Mat:
        if self._merged is None:
            self._merged = MergedMatrix(self._layout, self._blocks, self._blocks)
        else:
            self._merged.update(())
        return self._merged.entries.mat
