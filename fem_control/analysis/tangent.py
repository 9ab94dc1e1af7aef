"""Directional derivatives of expressions and forms by their ``Constant``s and ``Function``s."""

from __future__ import annotations

from typing import Any

import ufl
from finat.ufl import FiniteElement, TensorElement
from firedrake import Constant
from ufl.algorithms import expand_derivatives

from fem_control.problem import forms


class Tangent:
    """d/dt of whatever it is given, as each key of ``directions`` moves by t times its value."""

    def __init__(self, mesh: Any, directions: dict[Any, Any]) -> None:
        self.mesh, self.directions = mesh, directions

    def __or__(self, more: dict[Any, Any]) -> Tangent:
        return Tangent(self.mesh, self.directions | more)

    def of(self, expression: Any) -> Any:
        expression = ufl.as_ufl(expression)
        present, slope = forms.terminals(expression), ufl.zero(*expression.ufl_shape)
        for datum, direction in self.directions.items():
            if datum in present:
                slope += self._by(expand_derivatives(expression), datum, direction)
        return slope

    def of_form(self, form: ufl.Form) -> ufl.Form:
        slopes = ((integral, self.of(integral.integrand())) for integral in form.integrals())
        return ufl.Form([integral.reconstruct(slope) for integral, slope in slopes if not is_zero(slope)])

    def _by(self, expression: Any, datum: Any, direction: Any) -> Any:
        if not isinstance(datum, Constant):
            return expand_derivatives(ufl.derivative(expression, datum, direction))
        # UFL differentiates only by coefficients.
        element = FiniteElement("Real", self.mesh.ufl_cell(), 0)
        element = TensorElement(element, shape=datum.ufl_shape) if datum.ufl_shape else element
        stand_in = ufl.Coefficient(ufl.FunctionSpace(self.mesh, element))
        return ufl.replace(self._by(ufl.replace(expression, {datum: stand_in}), stand_in, direction), {stand_in: datum})


def is_zero(expression: Any) -> bool:
    return isinstance(expression, ufl.classes.Zero)
