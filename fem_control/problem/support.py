"""Forms that show where another form can be other than zero, and how large its rounding errors are.

Both take a form whose derivatives are expanded.
"""

from __future__ import annotations

from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.classes import (
    Abs,
    Asin,
    Atan,
    ComponentTensor,
    Erf,
    Indexed,
    IndexSum,
    ListTensor,
    Product,
    Sin,
    Sinh,
    Sqrt,
    Sum,
    Tan,
    Tanh,
)
from ufl.corealg.traversal import unique_post_traversal

from fem_control.problem import forms

LOW_POWER = 4  # a higher one of a value below one might pass for zero
VANISH_AT_ZERO = (Abs, Sqrt, Sin, Tan, Sinh, Tanh, Asin, Atan, Erf)
LINEAR = (Sum, Product, IndexSum, Indexed, ComponentTensor, ListTensor, classes.Restricted, classes.Conj, classes.Real)


def _mapped(form: ufl.Form, rule: Callable[[Any, list[Any]], Any]) -> ufl.Form:
    """Each node becomes ``rule(node, its new operands)``."""
    new: dict[Any, Any] = {}
    for integrand in forms.integrands(form):
        for node in unique_post_traversal(integrand):
            if node not in new:
                new[node] = rule(node, [new[operand] for operand in node.ufl_operands])
    return ufl.Form([i.reconstruct(new[i.integrand()]) for i in form.integrals()])


def generic(form: ufl.Form, unknowns: Collection[Any]) -> ufl.Form | None:
    """A polynomial in the unknowns that vanishes where the form does for all their values; ``None`` if it is one.

    At a random point a polynomial is zero only if it is always zero. exp(-1000/y) and max(y - 9, 0) are not like that.
    """
    varying, random, changed = set(unknowns), np.random.default_rng(0), []

    def rule(node: Any, operands: list[Any]) -> Any:
        if not varying.intersection(node.ufl_operands) or isinstance(node, classes.Grad):
            varying.update([node] * bool(varying.intersection(node.ufl_operands)))
            return node
        varying.add(node)
        if isinstance(node, classes.Condition):
            return node
        if _is_polynomial(node, varying):
            return type(node)(*operands)
        changed.append(node)
        return _stand_in(node, operands, *map(float, random.uniform(0.5, 1, 2)))

    result = _mapped(form, rule)
    return result if changed else None


def _is_polynomial(node: Any, varying: set[Any]) -> bool:
    first, last = node.ufl_operands[0], node.ufl_operands[-1]
    if isinstance(node, classes.Power):
        return isinstance(last, classes.IntValue) and 0 <= int(last) <= LOW_POWER
    if isinstance(node, classes.Division | classes.Conditional):
        return (last if isinstance(node, classes.Division) else first) not in varying
    return not isinstance(node, forms.NOT_POLYNOMIAL)


def _stand_in(node: Any, operands: list[Any], a: float, b: float) -> Any:
    """It has the zeros that the node has for any operands, and no others."""
    if isinstance(node, classes.Conditional | classes.MinValue | classes.MaxValue):
        return a * operands[-2] + b * operands[-1]
    if isinstance(node, classes.Power):
        positive = isinstance(operands[1], classes.ScalarValue) and float(operands[1]) > 0
        return a * operands[0] if positive else ufl.as_ufl(a)
    if isinstance(node, (classes.Division, *VANISH_AT_ZERO)):
        return a * operands[0]
    if isinstance(node, classes.Exp | classes.Cos | classes.Cosh):
        return 1 + a * operands[0]
    return a * (operands[0] - 1) if isinstance(node, classes.Ln) else a + b * operands[-1]


def magnitude(form: ufl.Form) -> ufl.Form:
    """A 0-form with every term of its sums made positive, so that nothing cancels."""

    def rule(node: Any, operands: list[Any]) -> Any:
        if isinstance(node, classes.MultiIndex | classes.Label | classes.Condition):
            return node
        if isinstance(node, (*LINEAR, classes.Conditional)):
            return type(node)(*operands)
        if isinstance(node, classes.Variable):
            return operands[0]
        if isinstance(node, classes.Division):
            return operands[0] / abs(node.ufl_operands[1])
        if isinstance(node, classes.Power) and isinstance(power := node.ufl_operands[1], classes.ScalarValue):
            return (operands[0] if float(power) > 0 else abs(node.ufl_operands[0])) ** power
        return abs(node)

    return _mapped(form, rule)
