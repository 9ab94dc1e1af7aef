"""Boundary conditions: which degrees of freedom are fixed, which are a control's, and which equation holds where.

On one degree of freedom a fixed value wins over a control, a control over an expression of controls, and that over
an ``EquationBC``. Two controls become equal. Of two expressions, that of the later control wins, and then that of the
higher marker. Between two fixed values or two equations the later wins.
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
from fem_control.kkt.interpolation import NotLinear
from fem_control.kkt.translation import Translation
from fem_control.linalg.parallel import anywhere, largest
from fem_control.problem import forms, nodes, quadrature
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import is_real, parts, read

ROUNDING = 1e-12  # relative: by this much an interpolated value may pass a bound


class Conditions:
    """Marks the model's fixed degrees of freedom, and gives it an adjoint field for each equation.

    ``tested`` has each form of the user's with its adjoints, and ``controlled`` each condition that holds unknowns.
    """

    def __init__(self, translation: Translation) -> None:
        self.translation = translation
        self.links: list[Link] = []
        self.equations: list[ufl.Form] = []
        self.imposed: list[tuple[DirichletBC, Field, np.ndarray, Function]] = []
        self.tested: list[tuple[ufl.Form, dict[int, Field]]] = []
        self.controlled: list[tuple[DirichletBC, Field, np.ndarray]] = []
        self._as_given = self._survey()
        expressions, equations = [], []
        for bc in translation.problem.conditions():
            if isinstance(bc, DirichletBC):
                expressions += self._dirichlet(bc)
            else:
                equations.append(bc)
        self._hold_restricted()

        self._taken = {state: state.fixed.copy() for state in translation.states}
        for link in self.links:
            self._taken[link.state][link.state_component :: link.state.width] |= link.nodes
        for bc, state, component, value in reversed(sorted(expressions, key=self._precedence)):
            self.equations.append(self._equality(bc, state, component, value))
        for bc in reversed(equations):
            i, component = _place(bc)
            chosen = range(len(translation.states)) if i is None else [i]
            adjoints = {
                k: self._adjoint(translation.states[k], _dofs(bc, translation.states[k], component)) for k in chosen
            }
            self.equations.append(translation.translate(bc.f, adjoints))
            self.tested.append((bc.f, adjoints))
        adjoints = {
            i: self._adjoint(state, np.ones(state.size, dtype=bool)) for i, state in enumerate(translation.states)
        }
        self.equations.append(translation.translate(translation.problem.F, adjoints))
        self.tested.append((translation.problem.F, adjoints))

    def _survey(self) -> list[tuple[Any, np.ndarray]]:
        """For each condition, its value if that holds unknowns, and its nodes."""
        found = []
        for bc in self.translation.problem.conditions():
            value = boundary_value(bc) if isinstance(bc, DirichletBC) else None
            unknown = value is not None and self.translation.problem.holds_unknowns(value)
            found.append((value if unknown else None, np.array(bc.nodes)))
        return found

    def are_outdated(self) -> bool:
        """Whether a condition now has other nodes, or another dependence on the unknowns."""
        pairs = zip(self._as_given, self._survey(), strict=True)
        differs = any(a is not b or not np.array_equal(i, j) for (a, i), (b, j) in pairs)
        return anywhere(differs, self.translation.problem.mesh.comm)

    def _hold_restricted(self) -> None:
        """On the ``boundary_set`` of its space a function keeps its values, unless a condition says otherwise."""
        problem = self.translation.problem
        for function, fields in self.translation.groups.items():
            for i, field in enumerate(fields):
                if field.space.boundary_set:
                    markers = sorted(field.space.boundary_set, key=str)
                    held = _dofs(DirichletBC(field.space, 0, markers), field, None)
                    for bc in problem.conditions():
                        if problem.subject(bc) is function and _place(bc)[0] in (None, i):
                            held &= ~_dofs(bc, field, _place(bc)[1])
                    field.fixed |= held

    def _precedence(self, expression: tuple[DirichletBC, Field, int | None, Any]) -> tuple[Any, ...]:
        bc, present = expression[0], forms.terminals(expression[3])
        present |= {
            interpolant.source.function
            for interpolant in self.translation.interpolants
            if interpolant.function in present
        }
        last = max((i for i, field in enumerate(self.translation.fields) if field.function in present), default=0)
        return last, [(len(str(marker)), str(marker)) for marker in bc.sub_domain]

    def _equality(self, bc: DirichletBC, state: Field, component: int | None, value: Any) -> ufl.Form:
        """The equations that give some degrees of freedom of the state the values of an expression."""
        adjoint = self._adjoint(state, _dofs(bc, state, component))
        points = nodes.reference_points(state.space)
        if points is not None and component is not None and forms.is_continuous(value):
            defect = forms.components(state.function)[component] - value
            return defect * forms.components(adjoint.function)[component] * _nodal_measure(bc, state, points)
        if component is not None:
            pieces = [value if k == component else 0 * value for k in range(state.width)]
            value = forms.shaped([c for piece in pieces for c in forms.components(piece)], state.function.ufl_shape)
        try:
            own, given = (self.translation.interpolate(e, state.space, {}, adjoint) for e in (state.function, value))
        except NotLinear:
            raise ProblemError(
                "A Dirichlet value that is not linear in a field needs a Lagrange element, on a mesh that is not "
                "extruded, and must be continuous. Make the value itself the control, or impose it weakly in F."
            ) from None
        return forms.pin_quadrature(quadrature.mass(own - given, adjoint.function, state.space))

    def _adjoint(self, state: Field, wanted: np.ndarray) -> Field:
        adjoint = Field(state.space, Role.ADJOINT, state)
        adjoint.fixed = ~wanted | self._taken[state]
        self._taken[state] |= wanted
        self.translation.fields.append(adjoint)
        return adjoint

    def _dirichlet(self, bc: DirichletBC) -> list[tuple[DirichletBC, Field, int | None, Any]]:
        """Sort the components into fixed ones, links and expressions of the unknowns. Return the last."""
        translation = self.translation
        i, only = _place(bc)
        field = translation.groups[translation.problem.subject(bc)][i or 0]
        value = boundary_value(bc)
        value = translation.own(value) if translation.problem.holds_unknowns(value) else ufl.zero()
        unknowns = {f.function for f in translation.fields} | {w.function for w in translation.interpolants if w.varies}
        fixed, expressions = _dofs(bc, field, only), []
        if unknowns & forms.terminals(value):
            self.controlled.append((bc, field, fixed.copy()))
            if field.role != Role.STATE:
                raise ProblemError(
                    "A DirichletBC on a control has a value that depends on the unknowns. Give it a "
                    "known value, or build the condition on the state's own space object."
                )
            pieces: list[tuple[int | None, Any]] = list(enumerate(forms.components(value), start=only or 0))
            if len(pieces) != (field.width if only is None else 1):  # a Piola-mapped element, or a symmetric tensor
                pieces = [(only, value)]
            for component, piece in pieces:
                if unknowns & forms.terminals(piece):
                    here = _dofs(bc, field, component)
                    fixed &= ~here
                    if links := self._as_links(field, component, piece, here[component or 0 :: field.width]):
                        self.links += links
                    else:
                        expressions.append((bc, field, component, piece))
        if anywhere(fixed.any(), translation.problem.mesh.comm):
            field.fixed |= fixed
            self.imposed.append((bc, field, fixed, Function(bc.parent_function_space)))
        return expressions

    def _as_links(self, state: Field, component: int | None, value: Any, where: np.ndarray) -> list[Link]:
        for control in (field for field in self.translation.fields if field.role == Role.CONTROL):
            if nodes.kind(control.space) != nodes.kind(state.space):
                continue
            if component is None and value is control.function and control.width == state.width:
                return [Link(state, k, control, k, where) for k in range(state.width)]
            if component is not None and control.space.value_size == control.width:
                for k, candidate in enumerate(forms.components(control.function)):
                    if candidate == value:
                        return [Link(state, component, control, k, where)]
        return []

    def apply(self) -> None:
        """Give the fixed degrees of freedom their present values."""
        for bc, field, fixed, scratch in self.imposed:
            bc.apply(scratch)
            field.set(scratch.dat[_place(bc)[0] or 0].data_ro.reshape(-1)[fixed], fixed)


def check_within_bounds(name: str, control: Field, links: list[Link]) -> None:
    """Refuse a control that a condition fixes outside its bounds, and warn if the state's value takes it there."""
    assert control.bounds is not None
    (lower, upper), values, comm = control.bounds, control.values, control.space.comm
    slack = ROUNDING * largest(np.abs(values), comm)
    outside, tied = (values < lower - slack) | (values > upper + slack), np.zeros(control.size, dtype=bool)
    if anywhere((outside & control.fixed).any(), comm):
        raise ProblemError(f"A condition fixes the control {name} outside its bounds. Widen them there.")
    for link in (link for link in links if link.control is control):
        fixed = link.state.fixed[link.state_component :: link.state.width]
        tied[link.control_component :: control.width] |= link.nodes & fixed
    if anywhere((outside & tied).any(), comm):
        warnings.warn(
            f"Where the control {name} meets a fixed value of the state it takes that value, outside its bounds.",
            stacklevel=2,
        )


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
    own = np.asarray(bc.nodes, dtype=int)
    marked[own[own < len(marked)], slice(None) if component is None else component] = True
    return marked.ravel()


def _nodal_measure(bc: DirichletBC, state: Field, points: np.ndarray) -> ufl.Measure:
    """One with a quadrature point on each node: an equation tested with it holds node by node."""
    mesh = state.space.mesh()
    cell, dimension, measure = as_fiat_cell(mesh.ufl_cell()), mesh.topological_dimension, ufl.dx(domain=mesh)
    if _is_on_exterior_facets(bc):
        measure = ufl.ds("everywhere" if "on_boundary" in bc.sub_domain else tuple(bc.sub_domain), domain=mesh)
        if dimension == 1:
            return measure
        # The facet on which the first coordinate vanishes has the reference facet's own coordinates.
        points, cell = points[np.abs(points[:, 0]) < 1e-12, 1:], cell.construct_subelement(dimension - 1)
    rule = finat.quadrature.QuadratureRule(
        finat.point_set.PointSet(points), np.full(len(points), 1 / len(points)), ref_el=cell
    )
    # UFL doubts that a rule's text identifies it. FInAT's does.
    warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value of type QuadratureRule")
    return measure(scheme=rule)


def _is_on_exterior_facets(bc: DirichletBC) -> bool:
    """Whether ``ds`` with the condition's markers reaches all its nodes."""
    V, mesh = bc.function_space(), bc.function_space().mesh()
    if any(isinstance(marker, tuple | list) for marker in bc.sub_domain):
        return False
    plex, facets = mesh.topology_dm, mesh.interior_facets.facets
    here = [marker for marker in bc.sub_domain if marker != "on_boundary" and plex.getStratumSize("Face Sets", marker)]
    inside = [np.isin(plex.getStratumIS("Face Sets", marker).indices, facets).any() for marker in here]
    usual = np.concatenate([np.zeros(0, dtype=int), *(V.boundary_nodes(marker) for marker in bc.sub_domain)])
    return not anywhere(any(inside) or not np.isin(bc.nodes, usual).all(), mesh.comm)
