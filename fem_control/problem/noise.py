"""The white noise of each ``MaternPrior``, by which a problem knows that it holds one."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from weakref import WeakKeyDictionary

import ufl
from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.functions import view_path

#: The field that each noise drives.
FIELDS: WeakKeyDictionary[Function, Function] = WeakKeyDictionary()


def noises(functions: Iterable[Function]) -> list[Function]:
    """Those among some functions."""
    return [f for f in functions if f in FIELDS]


def check_equations(in_costs: Collection[Function], in_equations: Collection[Function]) -> None:
    """Refuse a noise that is among the functions of the costs, but not among those of the equations."""
    for noise in sorted(noises(in_costs), key=Function.count):
        if noise not in in_equations:
            raise ProblemError(
                f"The objective holds the form of the MaternPrior of {FIELDS[noise].name()}, but F lacks the equation "
                "that ties it to that field. Leave prior.form out, and solve prior.added_to(problem)."
            )


def places(state: Function, controls: Iterable[Function]) -> list[int]:
    """The fields of the state that are driven by a noise among some controls."""
    paths = (view_path(FIELDS[noise], state) for noise in noises(controls))
    return [path[0] for path in paths if path]


def split_densities(objective: ufl.Form, controls: Iterable[Function]) -> tuple[ufl.Form, ufl.Form]:
    """The terms that hold a noise among some controls and no other ``Function``; and the rest."""
    wanted = set(noises(controls))
    densities: list[ufl.Integral] = []
    rest: list[ufl.Integral] = []
    for integral in objective.integrals():
        functions = {f for f in forms.data_of(integral.integrand()) if isinstance(f, Function)}
        if functions and functions <= wanted:
            densities.append(integral)
        else:
            rest.append(integral)
    if not densities:
        return ufl.Form([]), objective
    return ufl.Form(densities), ufl.Form(rest)
