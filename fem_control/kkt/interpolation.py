"""``interpolate(...)`` of the unknowns, as a sum of terms: each is linear in one field, or known."""

from __future__ import annotations

import ufl
from firedrake import MAX, MIN, Constant, Function, TrialFunction
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Interpolant, KnownInterpolant
from fem_control.problem import forms
from fem_control.problem.aliases import Expr, Space
from fem_control.problem.functions import is_real
from fem_control.problem.interpolants import Keywords


class NotLinear(ProblemError):
    def __init__(self) -> None:
        super().__init__(
            "interpolate(...) inside a form must be a sum of terms, each linear in one field, as interpolate(y, P) "
            "is. Interpolate each field by itself, and combine the results in the form."
        )


class Interpolation:
    """To one space.

    :arg fields: the unknowns.
    :arg interpolants: those so far, to which it adds its own.
    :arg options: the keywords of ``interpolate``.
    :arg only: the new interpolants vanish where this field is fixed.
    """

    def __init__(
        self,
        fields: list[Field],
        interpolants: list[Interpolant],
        space: Space,
        options: Keywords,
        only: Field | None = None,
    ) -> None:
        self.fields = fields
        self.interpolants = interpolants
        self.space = space
        self.options = options
        self.only = only

    def __call__(self, operand: Expr) -> Expr:
        operand = expand_derivatives(operand)
        scalars = {field.function for field in self.fields if field.real}
        operand, factors = _name_the_factors(operand, scalars)
        return self._with_factors(operand, factors)

    def _with_factors(self, operand: Expr, factors: dict[Function, Expr]) -> Expr:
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

    def _affine(self, operand: Expr) -> Expr:
        """One interpolant for the known part of the operand, and one for each unknown in it."""
        sources = self._sources(operand)
        for f in sources:
            self._check_linearity()
            slope = expand_derivatives(ufl.derivative(operand, f, TrialFunction(f.function_space())))
            if sources.keys() & forms.terminals(slope):
                raise NotLinear

        new: list[Interpolant] = []
        zeros = {f: ufl.zero(*f.ufl_shape) for f in sources}
        known = expand_derivatives(ufl.replace(operand, zeros))
        if not isinstance(known, classes.Zero):
            image = Function(self.space)
            new.append(KnownInterpolant(image, self.fields[0], known, only=self.only, options=self.options))
        alone = len(sources) == 1 and not new
        for f, (field, inner) in sources.items():
            part = operand if alone else expand_derivatives(ufl.derivative(operand, f, f))
            if not isinstance(part, classes.Zero):
                image = Function(self.space)
                new.append(Interpolant(image, field, part, inner=inner, only=self.only, options=self.options))
        self.interpolants += new
        return sum((interpolant.function for interpolant in new), ufl.zero(*operand.ufl_shape))

    def _sources(self, operand: Expr) -> dict[Function, tuple[Field, Interpolant | None]]:
        """The unknown functions in the operand, each with its field, and its interpolant if it is one."""
        present = forms.terminals(operand)
        sources: dict[Function, tuple[Field, Interpolant | None]] = {}
        for field in self.fields:
            if field.function in present:
                sources[field.function] = field, None
        for interpolant in self.interpolants:
            if interpolant.function in present and interpolant.varies:
                sources[interpolant.function] = interpolant.source, interpolant
        return sources

    def _check_linearity(self) -> None:
        elsewhere = self.space[0].mesh() is not self.fields[0].space.mesh() and self.space.mesh().topological_dimension
        if self.options.get("access") in (MIN, MAX) or (elsewhere and self.options.get("default_missing_val")):
            raise ProblemError(
                "interpolate(...) of an unknown with access=MIN or MAX, or with a default_missing_val, is not linear. "
                "Leave that keyword out."
            )
        if len(self.space) > 1 or self.space.ufl_element().family() == "Real":
            raise ProblemError("An unknown cannot be interpolated to a mixed or a Real space. Give a plain one.")


def _name_the_factors(expression: Expr, scalars: set[Function]) -> tuple[Expr, dict[Function, Expr]]:
    """Put a new Real function for each largest part that holds unknown scalars and is the same at every point.

    Return the new expression, and the part that each of those functions stands for.
    """
    if not scalars & forms.terminals(expression):
        return expression, {}
    space = next(iter(scalars)).function_space()
    if space.value_shape:
        space = space.sub(0).collapse()

    uniform: set[Expr] = set()
    unknown = set(scalars)
    for node in unique_post_traversal(expression):
        if uniform.issuperset(node.ufl_operands) and not _varies_in_space(node):
            uniform.add(node)
        if unknown.intersection(node.ufl_operands):
            unknown.add(node)

    factors = {}
    mapping = {}
    stack = [expression]
    while stack:
        node = stack.pop()
        if node not in unknown or node in mapping:
            continue
        if node in uniform and not isinstance(node, classes.Condition) and not node.ufl_free_indices:
            names = {Function(space): piece for piece in forms.components(node)}
            factors.update(names)
            mapping[node] = forms.shaped(list(names), node.ufl_shape)
        else:
            stack += node.ufl_operands
    return ufl.replace(expression, mapping), factors


def _varies_in_space(node: Expr) -> bool:
    """Whether a node does so by itself, whatever its operands."""
    if isinstance(node, Constant) or (isinstance(node, Function) and is_real(node)):
        return False
    return isinstance(node, classes.FormArgument | classes.GeometricQuantity)
