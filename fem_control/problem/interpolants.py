"""``interpolate(...)`` inside an expression."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import ufl
from ufl.corealg.traversal import unique_post_traversal

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Expr, Space

Keywords = dict[str, object]  # of ``interpolate``


class Key:
    """An interpolant, as a key of a mapping for ``ufl.replace``.

    That would take the shape of w for the shape of interpolate(w[0], P), if w is a test function, and so refuse it.
    """

    def __init__(self, operator: ufl.Interpolate) -> None:
        self.operator = operator
        self.ufl_shape = operator.ufl_shape

    def __hash__(self) -> int:
        return hash(self.operator)

    def __eq__(self, other: object) -> bool:
        if isinstance(other, Key):
            other = other.operator
        return bool(self.operator == other)


def operators(item: ufl.Form | Expr) -> list[ufl.classes.BaseFormOperator]:
    """Those of a form or an expression, each after those that it holds."""
    found = (node for integrand in forms.integrands(item) for node in unique_post_traversal(integrand))
    return list(dict.fromkeys(node for node in found if isinstance(node, ufl.classes.BaseFormOperator)))


def options(operator: ufl.Interpolate) -> Keywords:
    """The keywords that were given to ``interpolate``."""
    return {key: value for key, value in vars(operator.options).items() if value is not None and value is not False}


def stand_ins(
    item: ufl.Form | Expr, mapping: Mapping[Expr, Expr], make: Callable[[Expr, Space, Keywords], Expr]
) -> dict[Key, Expr]:
    """For each interpolant, ``make(operand, space, options)``, where ``mapping`` has been applied to the operand."""
    found: dict[Key, Expr] = {}
    for operator in operators(item):
        if not isinstance(operator, ufl.Interpolate):
            raise ProblemError(
                f"A form holds a {type(operator).__name__}, which cannot be differentiated twice. "
                "Write that term in plain UFL."
            )
        operand = ufl.replace(operator.ufl_operands[0], {**mapping, **found})
        found[Key(operator)] = make(operand, operator.target_space, options(operator))
    return found


def check_distinct(name: str, form: ufl.Form) -> None:
    """UFL compares interpolants without their keywords, and so would take one for the other."""
    keywords: dict[tuple[Expr, Space], Keywords] = {}
    seen = set()
    stack = forms.integrands(form)
    while stack:
        node = stack.pop()
        if id(node) in seen:
            continue
        seen.add(id(node))
        stack += node.ufl_operands
        if not isinstance(node, ufl.Interpolate):
            continue
        own = options(node)
        if "subset" in own:
            own["subset"] = id(own["subset"])
        if keywords.setdefault((node.ufl_operands[0], node.target_space), own) != own:
            raise ProblemError(
                f"{name} interpolates one expression to one space twice, with different keywords, which UFL "
                "cannot tell apart. Use an indicator function in place of a subset."
            )
