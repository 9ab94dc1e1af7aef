"""``Dt``, which marks a time derivative in a form."""

from __future__ import annotations

from collections.abc import Iterable
from numbers import Integral
from typing import Any

import ufl
from firedrake import Constant
from ufl.classes import Label, Variable
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError


class Rate(Constant):
    """The operator d/dt as a factor. It has no value, so a form that still holds it cannot be assembled."""

    @property
    def dat(self) -> Any:
        raise ProblemError(
            "A form holds a time derivative, Dt. Give the problem to a TimeStepper or a Horizon, "
            "or leave that term out for a steady solve."
        )

    @dat.setter
    def dat(self, value: Any) -> None:
        pass

    def __repr__(self) -> str:
        return "d/dt"

    __str__ = __repr__


# A new type of UFL node, such as Irksome's, can only be defined before the first form is compiled.
_RATE, _LABEL = Rate(0.0), Label()


def Dt(expression: Any, order: int = 1) -> Any:
    """The first or the second time derivative of an expression, in a problem for a ``TimeStepper`` or a ``Horizon``."""
    if not isinstance(order, Integral) or order not in (1, 2):
        raise ProblemError(f"The order of Dt is {order!r}. Give 1 or 2.")
    rate = Variable(_RATE * ufl.as_ufl(expression), _LABEL)
    return rate if order == 1 else Dt(rate)


def is_derivative(node: Any) -> bool:
    return node.label() == _LABEL if isinstance(node, Variable) else type(node).__name__ == "TimeDerivative"


def derivatives(items: Iterable[Any]) -> dict[Any, Any]:
    """Each Dt(g) in some forms and expressions, with its g."""
    return {
        node: ufl.replace(node.ufl_operands[0], {_RATE: 1})
        for item in items
        for integrand in ([i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item])
        for node in unique_pre_traversal(integrand)
        if is_derivative(node)
    }
