"""``interpolate(...)`` of the unknowns, as a sum of terms: each is linear in one field, or known."""

from __future__ import annotations

from typing import Any

import ufl
from firedrake import MAX, MIN, Constant, Function, TrialFunction
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Interpolant, KnownInterpolant
from fem_control.problem import forms
from fem_control.problem.functions import is_real


class NotLinear(ProblemError):
    def __init__(self) -> None:
        super().__init__(
            "interpolate(...) inside a form must be a sum of terms, each linear in one field, as interpolate(y, P) "
            "is. Interpolate each field by itself, and combine the results in the form."
        )


class Interpolation:
    """To one space. It adds to ``interpolants``, which vanish where the field ``only`` is fixed."""

    def __init__(
        self,
        fields: list[Field],
        interpolants: list[Interpolant],
        space: Any,
        options: dict[str, Any],
        only: Field | None = None,
    ) -> None:
        self.fields, self.interpolants, self.space, self.options, self.only = fields, interpolants, space, options, only

    def __call__(self, operand: Any) -> Any:
        operand = expand_derivatives(operand)
        scalars = {field.function for field in self.fields if field.real}
        operand, factors = _name_the_factors(operand, scalars)
        return self._with_factors(operand, factors)

    def _with_factors(self, operand: Any, factors: dict[Any, Any]) -> Any:
        """What is the same at every point moves in front of the interpolant."""
        result = ufl.zero(*operand.ufl_shape)
        for name in sorted(factors.keys() & forms.terminals(operand), key=ufl.Coefficient.count):
            slope = expand_derivatives(ufl.derivative(operand, name, ufl.as_ufl(1.0)))
            if name in forms.terminals(slope):
                raise NotLinear
            self._check_linearity()
            result += factors[name] * self._with_factors(slope, factors)
            operand = ufl.replace(operand, {name: ufl.zero()})
        return result + self._affine(operand)

    def _affine(self, operand: Any) -> Any:
        present = forms.terminals(operand)
        sources: dict[Any, tuple[Field, Interpolant | None]] = {f.function: (f, None) for f in self.fields}
        sources |= {
            interpolant.function: (interpolant.source, interpolant)
            for interpolant in self.interpolants
            if interpolant.varies
        }
        sources = {f: source for f, source in sources.items() if f in present}
        zeros = {f: ufl.zero(*f.ufl_shape) for f in sources}
        for f in sources:
            self._check_linearity()
            slope = expand_derivatives(ufl.derivative(operand, f, TrialFunction(f.function_space())))
            if sources.keys() & forms.terminals(slope):
                raise NotLinear
        known = expand_derivatives(ufl.replace(operand, zeros))
        new: list[Interpolant] = []
        if not isinstance(known, classes.Zero):
            new.append(
                KnownInterpolant(Function(self.space), self.fields[0], known, only=self.only, options=self.options)
            )
        alone = len(sources) == 1 and not new
        for f, (field, inner) in sources.items():
            part = operand if alone else expand_derivatives(ufl.derivative(operand, f, f))
            if not isinstance(part, classes.Zero):
                new.append(
                    Interpolant(Function(self.space), field, part, inner=inner, only=self.only, options=self.options)
                )
        self.interpolants += new
        return sum((interpolant.function for interpolant in new), ufl.zero(*operand.ufl_shape))

    def _check_linearity(self) -> None:
        elsewhere = self.space[0].mesh() is not self.fields[0].space.mesh() and self.space.mesh().topological_dimension
        if self.options.get("access") in (MIN, MAX) or (elsewhere and self.options.get("default_missing_val")):
            raise ProblemError(
                "interpolate(...) of an unknown with access=MIN or MAX, or with a default_missing_val, is not linear. "
                "Leave that keyword out."
            )
        if len(self.space) > 1 or self.space.ufl_element().family() == "Real":
            raise ProblemError("An unknown cannot be interpolated to a mixed or a Real space. Give a plain one.")


def _name_the_factors(expression: Any, scalars: set[Any]) -> tuple[Any, dict[Any, Any]]:
    """Put a name for each largest part that holds unknown scalars and is the same at every point."""
    if not scalars & forms.terminals(expression):
        return expression, {}
    space = next(iter(scalars)).function_space()
    space = space.sub(0).collapse() if space.value_shape else space
    uniform, unknown = set(), set(scalars)
    for node in unique_post_traversal(expression):
        if isinstance(node, classes.Terminal):
            varies = isinstance(node, classes.FormArgument | classes.GeometricQuantity)
            uniform |= {node} if not varies or isinstance(node, Constant) or _is_scalar(node) else set()
        else:
            uniform |= {node} if uniform.issuperset(node.ufl_operands) else set()
            unknown |= {node} if unknown.intersection(node.ufl_operands) else set()
    factors, mapping, stack = dict[Any, Any](), dict[Any, Any](), [expression]
    while stack:
        node = stack.pop()
        if node in unknown and node not in mapping:
            if node in uniform and not isinstance(node, classes.Condition) and not node.ufl_free_indices:
                names = {Function(space): piece for piece in forms.components(node)}
                factors |= names
                mapping[node] = forms.shaped(list(names), node.ufl_shape)
            else:
                stack += node.ufl_operands
    return ufl.replace(expression, mapping), factors


def _is_scalar(node: Any) -> bool:
    return isinstance(node, Function) and is_real(node)
