"""From the user's functions and forms to fields of our own, one for each part of a mixed function."""

from __future__ import annotations

from typing import Any

import ufl
from firedrake import Function, TrialFunction
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Image, KnownImage
from fem_control.kkt.protocols import Role
from fem_control.problem import ControlProblem, forms
from fem_control.problem.functions import is_mixed, parts


class Translation:
    """``groups`` holds the fields of the state and of each control, and ``views`` the user's part for each field.

    Each ``interpolate`` in a form that is translated adds one of the ``images``.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem = problem
        self.images: list[Image] = []
        self.groups: dict[Function, list[Field]] = {}
        self.views: dict[Field, Function] = {}
        self._own: dict[Any, Any] = {}
        for function in (problem.state, *problem.controls):
            role = Role.STATE if function is problem.state else Role.CONTROL
            views = {Field(view.function_space(), role): view for view in parts(function)}
            self.groups[function] = list(views)
            self.views |= views
            self._own |= {f: _pick(function, list(views), path) for f, path in problem.aliases(function).items()}
        self.fields = list(self.views)
        self.states = self.groups[problem.state]

    def own(self, expression: Any) -> Any:
        """An expression of the user's, in this model's fields."""
        return ufl.replace(expression, self._own)

    def translate(self, form: ufl.Form, adjoints: dict[int, Field] | None = None) -> ufl.Form:
        """A form of the user's in this model's fields, with the adjoints in place of the test function."""
        mapping = dict(self._own)
        for test in form.arguments():
            assert adjoints is not None
            pieces = [
                adjoints[i].function if i in adjoints else ufl.zero(*state.function.ufl_shape)
                for i, state in enumerate(self.states)
            ]
            V = test.function_space()
            if V == self.problem.state.function_space():
                mapping[test] = _join(self.problem.state, pieces)
            else:  # an EquationBC that is tested in one field, or in one component of it
                (adjoint,) = adjoints.values()
                mapping[test] = (
                    adjoint.function if V.component is None else forms.components(adjoint.function)[V.component]
                )
        if ufl.algorithms.analysis.has_exact_type(form, ufl.classes.CoefficientDerivative):
            form = expand_derivatives(form)
        for operator in extract_base_form_operators(form):
            mapping[operator] = self._image(operator, mapping)
        return forms.pin_quadrature(ufl.replace(form, mapping))

    def _image(self, operator: Any, mapping: dict[Any, Any]) -> Any:
        if not isinstance(operator, ufl.Interpolate):
            raise ProblemError(
                f"A form holds a {type(operator).__name__}, which cannot be differentiated twice. "
                "Write that term in plain UFL."
            )
        operand = expand_derivatives(ufl.replace(operator.ufl_operands[0], mapping))
        sources = [field for field in self.fields if field.function in forms.terminals(operand)]
        W = operator.target_space
        if not sources:
            self.images.append(KnownImage(Function(W), self.states[0], operand))
            return self.images[-1].function
        if len(sources) > 1 or sources[0].real or not _is_linear(operand, sources[0]):
            raise ProblemError(
                "interpolate(...) inside a form must be linear in one field, as interpolate(y, P) is. "
                "Interpolate each field by itself, and combine the results in the form."
            )
        self.images.append(Image(Function(W), sources[0], operand))
        return self.images[-1].function


def _join(function: Function, pieces: list[Any]) -> Any:
    if not is_mixed(function):
        return pieces[0]
    return ufl.as_vector([component for piece in pieces for component in forms.components(piece)])


def _pick(function: Function, fields: list[Field], path: tuple[int, ...]) -> Any:
    """``function.sub(i).sub(j)`` for the path ``(i, j)``, in the fields."""
    if not path:
        return _join(function, [field.function for field in fields])
    field, path = (fields[path[0]], path[1:]) if is_mixed(function) else (fields[0], path)
    return forms.components(field.function)[path[0]] if path else field.function


def _is_linear(operand: Any, field: Field) -> bool:
    slope = expand_derivatives(ufl.derivative(operand, field.function, TrialFunction(field.space)))
    at_zero = expand_derivatives(ufl.replace(operand, {field.function: ufl.zero(*field.function.ufl_shape)}))
    return (
        field.function not in forms.terminals(slope)
        and not forms.data_of(at_zero)
        and not any(
            isinstance(t, ufl.classes.ScalarValue | ufl.classes.GeometricQuantity) for t in forms.terminals(at_zero)
        )
    )
