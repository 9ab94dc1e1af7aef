"""Checks of what the state, the controls and their bounds may be."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace

from fem_control.errors import ProblemError
from fem_control.problem import forms, interpolants, nodes
from fem_control.problem.functions import view_path
from fem_control.problem.integrals import found_in

# A bound on the coefficients of these is one on values, whatever their degree. Bernstein's bound the whole function.
BY_VALUE = ("Real", "Quadrature", "Boundary Quadrature", "Bernstein")


def holds_any(expression: Any, unknowns: Sequence[Function]) -> bool:
    """Whether an expression holds one of the unknowns, a part of one, or a function or an integral that holds one."""
    expression = ufl.as_ufl(expression)
    inside = (f for q in found_in([expression]) for f in q.form.coefficients())
    present = (f for f in {*forms.terminals(expression), *inside} if isinstance(f, Function))
    return any(
        view_path(f, u) is not None or view_path(u, f) for f in sorted(present, key=Function.count) for u in unknowns
    )


def check_coordinates(unknowns: Sequence[Function], mesh: Any) -> None:
    if holds_any(mesh.coordinates, unknowns):
        raise ProblemError(
            "The mesh's coordinates cannot be the state or a control, as the measures are not differentiated. "
            "Make a displacement the control, and write the forms on the fixed mesh."
        )


def check_bounds(controls: Sequence[Function], bounds: Sequence[tuple[Any, Any]], state: Function) -> None:
    for control, pair in zip(controls, bounds, strict=True):
        given = [bound for bound in pair if not (bound is None or (isinstance(bound, Real) and np.isinf(float(bound))))]
        if any(holds_any(bound, (state, *controls)) for bound in given if not isinstance(bound, Real)):
            raise ProblemError(
                f"A bound on {control.name()} depends on the state or on a control, and bounds must be known. "
                "For the values before the solve, give a copy."
            )
        for V in control.function_space() if given else ():
            if not _has_values(V.mesh(), nodes.scalar_element(V)):
                raise ProblemError(
                    f"The control {control.name()} has bounds, but the degrees of freedom of {V.ufl_element()} are "
                    'not values. Put it in a "CG" or "DG" space of the default variant.'
                )


def _has_values(mesh: Any, element: Any) -> bool:
    if element.mapping() != "identity":
        return False
    if element.family() in BY_VALUE or not mesh.topological_dimension or not np.any(element.degree()):
        return True
    if element.family() == "Crouzeix-Raviart" and element.degree() == 1:  # a facet's mean is its midpoint's value
        return True
    V = FunctionSpace(mesh, element)
    return nodes.reference_points(V) is not None or _evaluates(V)


def _evaluates(space: Any) -> bool:
    """Whether each degree of freedom is the value at one point."""
    try:
        duals = space.finat_element.fiat_equivalent.dual_basis()
    except NotImplementedError:
        return False
    weights = ([weight for terms in dual.pt_dict.values() for weight, _ in terms] for dual in duals if dual)
    return all(duals) and not any(dual.deriv_dict for dual in duals) and all(w == [1] for w in weights)


def doubts(control: Function, names: set[Function], others: set[Function], objective: ufl.Form) -> list[str]:
    """For a control that is in no equation. ``names`` stand for it in the objective, and ``others`` for the rest."""
    if interpolants.operators(objective):
        return []
    ordered = sorted(names, key=Function.count)
    slopes = [forms.derivative(objective, f, Function(f.function_space())) for f in ordered]
    if all(slope.empty() for slope in slopes) or any(others & forms.data_of(slope) for slope in slopes):
        return []
    return [
        f"The control {control.name()} is in J alone, so it does not act on the state. project() and assemble() "
        "return a new Function that has forgotten it: write the control itself, or interpolate(...), in F."
    ]
