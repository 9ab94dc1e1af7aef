"""States that the user did not declare: the value q of an integral, and the value s of an inequality at each node.

Each has an equation of its own, q = ∫ f or s = g, so that no second derivative is dense and s ≤ 0 is a state bound.
"""

from __future__ import annotations

import warnings
from typing import Any

import finat
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from firedrake import FunctionSpace
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.translation import Translation
from fem_control.problem import forms, nodes
from fem_control.problem.integrals import Integral, integral


class Auxiliary:
    """``inequalities`` holds the field for each one: the multiplier of a 0-form, or the values at the nodes."""

    def __init__(self, translation: Translation) -> None:
        self.translation, self.mesh = translation, translation.problem.mesh
        self.integrals: list[Integral] = translation.problem.integrals()
        self.equations: list[ufl.Form] = []
        if translation.integrals:
            dx = ufl.dx(domain=self.mesh, degree=0)
            self.integrals.append(volume := integral(1 * dx))
            for q, state in translation.integrals.items():
                adjoint = self._add(Field(state.space, Role.ADJOINT, state)).function
                self.equations += [adjoint * state.function / volume * dx, -adjoint * translation.translate(q.form)]
        self.inequalities = [
            self._scalar(g) if isinstance(g, ufl.Form) else self._nodal(g) for g in translation.problem.inequalities
        ]

    def _add(self, field: Field) -> Field:
        self.translation.fields.append(field)
        return field

    def _scalar(self, form: ufl.Form) -> Field:
        multiplier = self._add(Field(FunctionSpace(self.mesh, "R", 0), Role.CONSTRAINT))
        multiplier.bounds = np.zeros(multiplier.size), np.full(multiplier.size, np.inf)
        self.equations.append(multiplier.function * self.translation.translate(form))
        return multiplier

    def _nodal(self, g: Any) -> Field:
        slack = Field(self._space(expand_derivatives(self.translation.own(g))), Role.STATE)
        slack.bounds = np.full(slack.size, -np.inf), np.zeros(slack.size)
        adjoint = Field(slack.space, Role.ADJOINT, slack)
        self.equations.append(
            self.translation.translate((slack.function - g) * adjoint.function * _at_nodes(slack.space))
        )
        self._add(slack), self._add(adjoint)
        return slack

    def _space(self, g: Any) -> Any:
        """With the nodes of the control in g, or else of the state. Where g jumps, each cell has its own."""
        present = [field for field in self.translation.fields if field.function in forms.terminals(g)]
        if not present:
            raise ProblemError("An inequality holds neither the state nor a control. Remove it.")
        spread = [field for field in present if not field.real] or self.translation.states
        chosen = [field for field in spread if field.role == Role.CONTROL] or spread
        degree = max(int(np.max(field.space.ufl_element().embedded_superdegree)) for field in chosen)
        derivatives = [node for node in unique_pre_traversal(g) if isinstance(node, ufl.classes.Grad)]
        functions = [f for f in ufl.algorithms.extract_coefficients(g) if f.ufl_element().family() != "Real"]
        if degree and not derivatives and all(f.ufl_element() in ufl.H1 for f in functions):
            return FunctionSpace(self.mesh, "CG", degree)
        values = forms.terminals(ufl.replace(g, {d: ufl.Constant(self.mesh, d.ufl_shape) for d in derivatives}))
        if self.mesh.ufl_cell().is_simplex and not any(field.function in values for field in chosen):
            degree = max(degree - 1, 0)  # only the gradient appears
        return FunctionSpace(self.mesh, "DG", degree, variant="equispaced")


def _at_nodes(space: Any) -> ufl.Measure:
    """``dx`` with a quadrature point on each node: an equation that is tested with it holds node by node."""
    points, mesh = nodes.reference_points(space), space.mesh()
    if points is None or mesh.extruded:
        raise ProblemError("An inequality at the nodes is not available on this mesh. Use bounds or state_bounds.")
    cell = as_fiat_cell(mesh.ufl_cell())
    weights = np.full(len(points), cell.volume() / len(points))
    rule = finat.quadrature.QuadratureRule(finat.point_set.PointSet(points), weights, ref_el=cell)
    # UFL doubts that a rule's text identifies it. FInAT's does.
    warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value of type QuadratureRule")
    return ufl.dx(domain=mesh, scheme=rule)
