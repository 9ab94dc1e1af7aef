"""Directional derivatives of expressions and forms by their ``Constant``s and ``Function``s."""

from __future__ import annotations

from collections.abc import Mapping

import ufl
from finat.ufl import FiniteElement, TensorElement
from firedrake import Constant
from ufl.algorithms import expand_derivatives

from fem_control.problem import forms
from fem_control.problem.aliases import Datum, Expr, Mesh, Value


class Tangent:
    """d/dε of whatever it is given, as each key of ``directions`` moves by ε times its value."""

    def __init__(self, mesh: Mesh, directions: Mapping[Datum, Datum]) -> None:
        self.mesh = mesh
        self.directions = dict(directions)

    def __or__(self, more: Mapping[Datum, Datum]) -> Tangent:
        return Tangent(self.mesh, self.directions | dict(more))

    def of(self, value: Value) -> Expr:
        expression = ufl.as_ufl(value)
        present = forms.terminals(expression)
        slope = ufl.zero(*expression.ufl_shape)
        for datum, direction in self.directions.items():
            if datum in present:
                slope += self._by(expand_derivatives(expression), datum, direction)
        return slope

    def of_form(self, form: ufl.Form) -> ufl.Form:
        integrals = []
        for integral in form.integrals():
            slope = self.of(integral.integrand())
            if not is_zero(slope):
                integrals.append(integral.reconstruct(slope))
        return ufl.Form(integrals)

    def _by(self, expression: Expr, datum: Datum, direction: Datum) -> Expr:
        if not isinstance(datum, Constant):
            return expand_derivatives(ufl.derivative(expression, datum, direction))
        # UFL differentiates only by coefficients.
        element = FiniteElement("Real", self.mesh.ufl_cell(), 0)
        if datum.ufl_shape:
            element = TensorElement(element, shape=datum.ufl_shape)
        stand_in = ufl.Coefficient(ufl.FunctionSpace(self.mesh, element))
        slope = self._by(ufl.replace(expression, {datum: stand_in}), stand_in, direction)
        return ufl.replace(slope, {stand_in: datum})


def is_zero(expression: Expr) -> bool:
    return isinstance(expression, ufl.classes.Zero)
