"""Forms that show where another form can be other than zero, and how large its rounding errors are.

Both take a form whose derivatives are expanded.
"""

from __future__ import annotations

from collections.abc import Callable, Collection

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
from fem_control.problem.aliases import Expr

LOW_POWER = 4  # a higher one of a value below one might pass for zero
VANISH_AT_ZERO = (Abs, Sqrt, Sin, Tan, Sinh, Tanh, Asin, Atan, Erf)
LINEAR = (Sum, Product, IndexSum, Indexed, ComponentTensor, ListTensor, classes.Restricted, classes.Conj, classes.Real)


def _mapped(form: ufl.Form, rule: Callable[[Expr, list[Expr]], Expr]) -> ufl.Form:
    """Each node becomes ``rule(node, its new operands)``."""
    new: dict[Expr, Expr] = {}
    for integrand in forms.integrands(form):
        for node in unique_post_traversal(integrand):
            if node not in new:
                new[node] = rule(node, [new[operand] for operand in node.ufl_operands])
    return ufl.Form([i.reconstruct(new[i.integrand()]) for i in form.integrals()])


def generic(form: ufl.Form, unknowns: Collection[Expr]) -> ufl.Form | None:
    """A polynomial in the unknowns that vanishes where the form does for all their values; ``None`` if it is one.

    At a random point a polynomial is zero only if it is always zero. exp(-1000/y) and max(y - 9, 0) are not like that.
    """
    varying = set(unknowns)
    random = np.random.default_rng(0)
    changed = []

    def rule(node: Expr, operands: list[Expr]) -> Expr:
        if varying.isdisjoint(node.ufl_operands):
            return node
        varying.add(node)
        if isinstance(node, classes.Grad | classes.Condition):
            return node
        if _is_polynomial(node, varying):
            return type(node)(*operands)
        changed.append(node)
        a, b = random.uniform(0.5, 1, 2).tolist()
        return _stand_in(node, operands, a, b)

    result = _mapped(form, rule)
    return result if changed else None


def _is_polynomial(node: Expr, varying: set[Expr]) -> bool:
    """In its ``varying`` operands."""
    first = node.ufl_operands[0]
    last = node.ufl_operands[-1]
    if isinstance(node, classes.Power):
        return isinstance(last, classes.IntValue) and 0 <= int(last) <= LOW_POWER
    if isinstance(node, classes.Division):
        return last not in varying
    if isinstance(node, classes.Conditional):
        return first not in varying
    return not isinstance(node, forms.NOT_POLYNOMIAL)


def _stand_in(node: Expr, operands: list[Expr], a: float, b: float) -> Expr:
    """Affine, with random coefficients a and b. It has the zeros that the node has for any operands, and no others."""
    if isinstance(node, classes.Conditional | classes.MinValue | classes.MaxValue):
        return a * operands[-2] + b * operands[-1]
    if isinstance(node, classes.Power):
        positive = isinstance(operands[1], classes.ScalarValue) and float(operands[1]) > 0
        return a * operands[0] if positive else ufl.as_ufl(a)
    if isinstance(node, (classes.Division, *VANISH_AT_ZERO)):
        return a * operands[0]
    if isinstance(node, classes.Exp | classes.Cos | classes.Cosh):
        return 1 + a * operands[0]
    if isinstance(node, classes.Ln):
        return a * (operands[0] - 1)
    return a + b * operands[-1]


def magnitude(form: ufl.Form) -> ufl.Form:
    """A 0-form with every term of its sums made positive, so that nothing cancels."""

    def rule(node: Expr, operands: list[Expr]) -> Expr:
        if isinstance(node, classes.MultiIndex | classes.Label | classes.Condition):
            return node
        if isinstance(node, (*LINEAR, classes.Conditional)):
            return type(node)(*operands)
        if isinstance(node, classes.Variable):
            return operands[0]
        if isinstance(node, classes.Division):
            return operands[0] / abs(node.ufl_operands[1])
        if isinstance(node, classes.Power):
            base, power = node.ufl_operands
            if isinstance(power, classes.ScalarValue):
                return operands[0] ** power if float(power) > 0 else abs(base) ** power
        return abs(node)

    return _mapped(form, rule)
