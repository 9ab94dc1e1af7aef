"""Forms on vectors that treat each component alike and couple none: a(u, v) = Σᵢ m(uᵢ, vᵢ), as a mass matrix does.

Only m is assembled, and the zeros between the components are never stored.
"""

from __future__ import annotations

from typing import NamedTuple

import ufl
from firedrake import Argument, FunctionSpace
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.remove_component_tensors import remove_component_tensors

from fem_control.problem import nodes
from fem_control.problem.aliases import Expr


class _Coupled(Exception):
    """The form is not componentwise, or it is written in a way that does not show it."""


class _Held(NamedTuple):
    """How many arguments an expression holds, and the free index of their component, or ``None`` once it is summed."""

    arguments: int
    component: int | None


def one_component(form: ufl.Form) -> ufl.Form | None:
    """m, on the scalar spaces, if the form is sure to be such a sum."""
    arguments = form.arguments()
    spaces = [argument.function_space() for argument in arguments]
    if len(spaces) != 2 or any(V.block_size == 1 or V.value_shape != (spaces[0].block_size,) for V in spaces):
        return None
    try:
        for integral in remove_component_tensors(apply_algebra_lowering(form)).integrals():
            _held(integral.integrand(), {})
    except _Coupled:
        return None
    zeros = [0] * (spaces[0].block_size - 1)
    first_only = {}
    for argument, V in zip(arguments, spaces, strict=True):
        scalar = Argument(FunctionSpace(V.mesh(), nodes.scalar_element(V)), argument.number())
        first_only[argument] = ufl.as_vector([scalar, *zeros])
    return expand_derivatives(ufl.replace(form, first_only))


def _held(expression: Expr, seen: dict[int, _Held | None]) -> _Held | None:
    """``None`` for an expression with no argument."""
    if id(expression) not in seen:
        seen[id(expression)] = _visit(expression, seen)
    return seen[id(expression)]


def _visit(expression: Expr, seen: dict[int, _Held | None]) -> _Held | None:
    if isinstance(expression, classes.Argument):
        raise _Coupled
    if isinstance(expression, classes.Indexed):
        tensor, indices = expression.ufl_operands
        first, *others = indices
        while isinstance(tensor, classes.Grad):
            (tensor,) = tensor.ufl_operands
        if isinstance(tensor, classes.Argument):
            if not isinstance(first, classes.Index) or first in others:
                raise _Coupled
            return _Held(1, first.count())

    operands = expression.ufl_operands
    parts = [_held(operand, seen) for operand in operands]
    found = [part for part in parts if part is not None]
    if not found:
        return None
    held = found[0]
    if any(part.component != held.component for part in found):
        raise _Coupled

    if isinstance(expression, classes.IndexSum):
        if expression.index().count() != held.component:
            return held
        if held.arguments == 2:
            return _Held(2, None)
    elif isinstance(expression, classes.Sum | classes.Conj) and len(found) == len(operands):
        return held
    elif isinstance(expression, classes.Product | classes.Division):
        # A known factor must be the same for each component.
        factors = (operand for operand, part in zip(operands, parts, strict=True) if part is None)
        if not any(held.component in factor.ufl_free_indices for factor in factors):
            return _Held(sum(part.arguments for part in found), held.component)
    raise _Coupled
