"""From the user's functions and forms to fields of our own, one for each part of a mixed function."""

from __future__ import annotations

from typing import Any

import ufl
from firedrake import Function, FunctionSpace
from firedrake.formmanipulation import ExtractSubBlock
from ufl.algorithms import expand_derivatives

from fem_control.kkt.fields import Field
from fem_control.kkt.interpolation import Interpolation
from fem_control.kkt.model import Interpolant
from fem_control.kkt.protocols import Role
from fem_control.problem import ControlProblem, forms, interpolants, quadrature, subdomains
from fem_control.problem.functions import is_mixed, parts, view_path


class Translation:
    """``groups`` holds the fields of the state and of each control, and ``views`` the user's part for each field.

    Each ``interpolate`` in a form that is translated adds one of the ``interpolants``.
    """

    def __init__(self, problem: ControlProblem, affine: bool) -> None:
        self.problem, self._affine = problem, affine
        self.interpolants: list[Interpolant] = []
        self.groups: dict[Function, list[Field]] = {}
        self.views: dict[Field, Function] = {}
        self._own: dict[Any, Any] = {}
        for function in (problem.state, *problem.controls):
            role = Role.STATE if function is problem.state else Role.CONTROL
            views = {Field(view.function_space(), role): view for view in parts(function)}
            self.groups[function] = list(views)
            self.views |= views
            self._own |= {f: _pick(function, list(views), path) for f, path in problem.aliases(function).items()}
        for whole in problem.containers():
            self._own[whole] = self._within(whole)
        self.fields = list(self.views)
        self.states = self.groups[problem.state]
        self.integrals: dict[Any, Field] = {}  # those that depend on the unknowns. The others are data.
        for q in problem.integrals():
            if self._own.keys() & set(ufl.algorithms.extract_coefficients(q.form)):
                field = self.integrals[q] = Field(FunctionSpace(problem.mesh, "R", 0), Role.STATE)
                self._own[q] = field.function
                self.fields.append(field)

    def _within(self, whole: Function) -> Any:
        """A function of which some parts are unknowns, and the rest data."""
        pieces = forms.components(whole)
        for function, fields in self.groups.items():
            if path := view_path(function, whole):
                before = whole.function_space().subspaces[: path[0]] if is_mixed(whole) else ()
                start = sum(V.value_size for V in before) + sum(path[is_mixed(whole) :])
                own = forms.components(fields[0].function)
                pieces[start : start + len(own)] = own
        return forms.shaped(pieces, whole.ufl_shape)

    def stand_for(self) -> dict[Field, Function]:
        """The user's function for each field that has one."""
        theirs = {own: function for function, own in self._own.items() if isinstance(own, Function)}
        return {field: theirs[field.function] for field in self.fields if field.function in theirs} | self.views

    def own(self, expression: Any) -> Any:
        """An expression of the user's, in this model's fields."""
        return ufl.replace(expression, self._own | interpolants.stand_ins(expression, self._own, self.interpolate))

    def interpolate(self, operand: Any, space: Any, options: dict[str, Any], only: Field | None = None) -> Any:
        """An interpolant of this model's fields, in terms of new interpolants."""
        return Interpolation(self.fields, self.interpolants, space, options, only)(operand)

    def translate(self, form: ufl.Form, adjoints: dict[int, Field] | None = None) -> ufl.Form:
        """A form of the user's in this model's fields, with the adjoints in place of the test function."""
        mapping = {}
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
        stand_ins = interpolants.stand_ins(form, self._own | mapping, self.interpolate)
        tested = any(mapping.keys() & forms.terminals(key.operator) for key in stand_ins)
        blocks = len(adjoints or ()) > 1 and not tested
        # The degrees are estimated on the user's functions: the part of a mixed one counts with the whole's degree.
        if blocks and adjoints:
            form = self._pin_by_field(ufl.replace(form, stand_ins) if stand_ins else form, adjoints)
            return ufl.replace(form, self._own | mapping)
        return ufl.replace(forms.pin_quadrature(ufl.replace(form, mapping | stand_ins), self._affine), self._own)

    def _pin_by_field(self, form: ufl.Form, adjoints: dict[int, Field]) -> ufl.Form:
        """Firedrake compiles the equation of each field by itself, and so gives each a degree of its own."""
        free = [i for i in form.integrals() if quadrature.is_open(i)]
        imposed = any("Quadrature" in repr(f.ufl_element()) for f in (*form.arguments(), *form.coefficients()))
        if not free or (self._affine and not imposed and all(map(forms.is_exact, free))):
            return forms.pin_quadrature(form, self._affine)
        whole, found = quadrature.Rules(form), [ufl.Form([i for i in form.integrals() if not quadrature.is_open(i)])]
        alike = True
        for i, adjoint in adjoints.items():
            block = ExtractSubBlock().split(ufl.Form(free), (i,))
            if isinstance(block, ufl.Form) and not block.empty():
                own = quadrature.Rules(block)
                places = [(k, m) for k in block.integrals() for j in free for m in (None, *subdomains.markers(j))]
                alike = alike and all(own.metadata(*place) == whole.metadata(*place) for place in places)
                block = forms.pin_quadrature(block, self._affine)
                found.append(ufl.replace(block, dict.fromkeys(block.arguments(), adjoint.function)))
        return forms.pin_quadrature(form, self._affine) if alike else forms.add(found)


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
