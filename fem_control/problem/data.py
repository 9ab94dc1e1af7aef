"""The ``Function``s and ``Constant``s that a problem holds."""

from __future__ import annotations

from collections.abc import Iterable

import ufl

from fem_control.problem import forms
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.integrals import found_in


def data_in(problem: ControlProblem) -> set[Datum]:
    """Those in all that the user wrote, the unknowns among them."""
    written = [problem.J, *problem.equations(), *problem.constraints, *problem.inequalities]
    written += [*problem.sparsity, *problem.others()]
    written += [bound for pair in problem.bounds + problem.state_bounds for bound in pair]
    return data_among(written)


def data_among(items: Iterable[object]) -> set[Datum]:
    """Those in the items that are forms or expressions, and in their integrals."""
    written = [each for each in items if isinstance(each, ufl.Form | Expr)]
    written += [q.form for q in found_in(written)]
    return set().union(*map(forms.data_of, written))
