"""Boundary conditions: which degrees of freedom are fixed, which are a control's, and which equation holds where.

On one degree of freedom a fixed value wins over a control, a control over an expression of controls, and that over
an ``EquationBC``. Between two of a kind the later wins, except that two controls become equal.
"""

from __future__ import annotations

import warnings
from numbers import Real
from typing import Any

import finat
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from firedrake import Constant, DirichletBC, Function

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field, Link, Role
from fem_control.kkt.translation import Translation
from fem_control.linalg.parallel import anywhere
from fem_control.problem import forms, nodes
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import is_real, parts, read


class Conditions:
    """Marks the model's fixed degrees of freedom, and gives it an adjoint field for each equation."""

    def __init__(self, translation: Translation) -> None:
        self.translation = translation
        self.links: list[Link] = []
        self.equations: list[ufl.Form] = []
        self._values: list[tuple[DirichletBC, Field, np.ndarray, Function]] = []
        expressions, equations = [], []
        for bc in translation.problem.conditions():
            if isinstance(bc, DirichletBC):
                expressions += self._dirichlet(bc)
            else:
                equations.append(bc)

        self._taken = {state: state.fixed.copy() for state in translation.states}
        for link in self.links:
            self._taken[link.state][link.state_component :: link.state.width] |= link.nodes
        for bc, state, component, value in reversed(expressions):
            adjoint = self._adjoint(state, _dofs(bc, state, component))
            defect = forms.components(state.function)[component] - value
            self.equations.append(defect * forms.components(adjoint.function)[component] * _nodal_measure(bc, state))
        for bc in reversed(equations):
            i, component = _place(bc)
            chosen = range(len(translation.states)) if i is None else [i]
            adjoints = {
                k: self._adjoint(translation.states[k], _dofs(bc, translation.states[k], component)) for k in chosen
            }
            self.equations.append(translation.translate(bc.f, adjoints))
        adjoints = {
            i: self._adjoint(state, np.ones(state.size, dtype=bool)) for i, state in enumerate(translation.states)
        }
        self.equations.append(translation.translate(translation.problem.F, adjoints))

    def _adjoint(self, state: Field, wanted: np.ndarray) -> Field:
        adjoint = Field(state.space, Role.ADJOINT, state)
        adjoint.fixed = ~wanted | self._taken[state]
        self._taken[state] |= wanted
        self.translation.fields.append(adjoint)
        return adjoint

    def _dirichlet(self, bc: DirichletBC) -> list[tuple[DirichletBC, Field, int, Any]]:
        """Sort the components into fixed ones, links and expressions of the unknowns. Return the last."""
        translation = self.translation
        i, only = _place(bc)
        field = translation.groups[translation.problem.subject(bc)][i or 0]
        value = boundary_value(bc)
        value = translation.own(
            ufl.as_tensor(value) if isinstance(value, list | tuple | np.ndarray) else ufl.as_ufl(value)
        )
        unknowns = {f.function for f in translation.fields}
        fixed, expressions = _dofs(bc, field, only), []
        if unknowns & forms.terminals(value):
            if field.role != Role.STATE:
                raise ProblemError(
                    "A DirichletBC on a control has a value that depends on the unknowns. Give it a "
                    "known value, or build the condition on the state's own space object."
                )
            if len(forms.components(value)) != field.width and only is None:  # a Piola-mapped element
                pieces = [(0, value)]
            else:
                pieces = list(enumerate(forms.components(value), start=only or 0))
            for component, piece in pieces:
                if unknowns & forms.terminals(piece):
                    here = _dofs(bc, field, component)
                    fixed &= ~here
                    if link := self._as_link(field, component, piece, here[component :: field.width]):
                        self.links.append(link)
                    else:
                        expressions.append((bc, field, component, piece))
        if anywhere(fixed.any(), translation.problem.mesh.comm):
            field.fixed |= fixed
            self._values.append((bc, field, fixed, Function(bc.parent_function_space)))
        return expressions

    def _as_link(self, state: Field, component: int, value: Any, where: np.ndarray) -> Link | None:
        for control in (field for field in self.translation.fields if field.role == Role.CONTROL):
            if nodes.scalar_element(control.space) == nodes.scalar_element(state.space):
                for k, candidate in enumerate(forms.components(control.function)):
                    if candidate == value:
                        return Link(state, component, control, k, where)
        return None

    def apply(self) -> None:
        """Give the fixed degrees of freedom their present values."""
        for bc, field, fixed, scratch in self._values:
            bc.apply(scratch)
            field.set(scratch.dat[_place(bc)[0] or 0].data_ro.reshape(-1)[fixed], fixed)


def evaluate(value: Any, function: Function) -> list[np.ndarray]:
    """A number or an expression at the degrees of freedom of each field of ``function``."""
    if isinstance(value, Real) or (isinstance(value, Constant) and not value.ufl_shape):
        return [np.full(len(read(part)), float(value)) for part in parts(function)]
    V = function.function_space()
    if not (isinstance(value, Function) and value.function_space() == V):
        if is_real(function):
            raise ProblemError(f"A bound on the scalar control {function.name()} must be a number or a Real function.")
        if value.ufl_shape != function.ufl_shape:
            value = ufl.as_tensor(np.full(function.ufl_shape, [value], dtype=object).tolist())
        value = Function(V).interpolate(value)
    return [read(part).copy() for part in parts(value)]


def _place(bc: Any) -> tuple[int | None, int | None]:
    """The field and the component that a condition acts on; ``None`` for all."""
    V = bc.function_space()
    return (V if V.component is None else V.parent).index, V.component


def _dofs(bc: Any, field: Field, component: int | None) -> np.ndarray:
    marked = np.zeros((field.size // field.width, field.width), dtype=bool)
    marked[bc.nodes[bc.nodes < len(marked)], slice(None) if component is None else component] = True
    return marked.ravel()


def _nodal_measure(bc: DirichletBC, state: Field) -> ufl.Measure:
    """``ds`` with a quadrature point on each node of a facet: an equation tested with it holds node by node."""
    mesh = state.space.mesh()
    points = nodes.reference_points(state.space)
    if points is None:
        raise ProblemError(
            "A Dirichlet value that is an expression of the control needs a Lagrange element. "
            "Make the value a control in the state's own space, or impose it weakly in F."
        )
    markers = "everywhere" if "on_boundary" in bc.sub_domain else tuple(bc.sub_domain)
    dimension = mesh.topological_dimension
    if dimension == 1:
        return ufl.ds(markers, domain=mesh)
    # The facet on which the first coordinate vanishes has the reference facet's own coordinates.
    points = points[np.abs(points[:, 0]) < 1e-12, 1:]
    facet = as_fiat_cell(mesh.ufl_cell()).construct_subelement(dimension - 1)
    rule = finat.quadrature.QuadratureRule(
        finat.point_set.PointSet(points), np.full(len(points), 1 / len(points)), ref_el=facet
    )
    # UFL doubts that a rule's text identifies it. FInAT's does.
    warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value of type QuadratureRule")
    return ufl.ds(markers, domain=mesh, scheme=rule)
