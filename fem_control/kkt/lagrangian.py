"""The first and second derivatives of a model's Lagrangian, as terms that read the model's fields."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from functools import cached_property

import numpy as np
from firedrake import Function
from ufl.algorithms import expand_derivatives

from fem_control.errors import ProblemError
from fem_control.kkt import derivation, otd, terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.dependence import Dependence
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Model
from fem_control.kkt.numbering import Numbering, OtherRole
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere
from fem_control.problem import forms, marks

HUGE = 1e30  # a multiplier of this size drowns the objective


class Lagrangian:
    """
    :arg approach: ``"dto"``, ``"otd"``, or ``None`` for the state equation alone.
    """

    def __init__(self, model: Model, approach: str | None) -> None:
        self.model = model
        self.approach = approach
        self.optimising = approach is not None
        self.objective = Assembly(model.objective, model.affine)
        self.dependence = Dependence(model)

    def _variables(self, role: Role) -> list[terms.Variable]:
        """All of them; in a simulation, those of one role."""
        return [v for v in terms.variables(self.model) if self.optimising or v.field.role == role]

    @cached_property
    def gradients(self) -> list[terms.Gradient]:
        model = self.model
        rows = self._variables(Role.ADJOINT)
        equations = marks.state_terms(model.equations)
        if not self.optimising:
            return derivation.gradients(equations, rows, model.affine, exact=False)
        if self.approach == "otd":
            return otd.gradients(model, rows, model.affine)
        lagrangian = expand_derivatives(forms.add([model.objective, equations]))
        return derivation.gradients(lagrangian, rows, model.affine)

    @cached_property
    def blocks(self) -> list[terms.Block]:
        return derivation.blocks(self.gradients, self._variables(Role.STATE), self.model.affine)

    @cached_property
    def varying(self) -> list[terms.Block]:
        """The blocks that depend on the unknowns."""
        unknown = {variable.function for variable in self._variables(Role.STATE)}
        return [block for block in self.blocks if block.data & unknown]

    def controls_the_operator(self) -> bool:
        """Whether the state equation's derivative by the state depends on a control, but for its stabilisation.

        A state whose own equation holds only it and controls, as a filter's does, counts as a control for the others.
        """
        if not any(block.row.field.role == Role.ADJOINT for block in self.varying):
            return False
        galerkin, _ = marks.separate(self.model.equations)
        variables = terms.variables(self.model)
        filtered = self._filtered_states()
        controls = {v.function for v in variables if v.field.role == Role.CONTROL or v.field in filtered}
        for state in variables:
            if state.field.role == Role.STATE and state.field not in filtered:
                direction = Function(state.function.function_space())
                if forms.data_of(forms.derivative(galerkin, state.function, direction)) & controls:
                    return True
        return False

    def _filtered_states(self) -> set[Field]:
        """The states whose equations hold a control and no other state, unless all are like that."""
        inputs: dict[Field | None, set[Field]] = {}
        driven = set()
        for block in self.blocks:
            row = block.row.field
            column = block.column.field
            if row.role == Role.ADJOINT and column.role == Role.STATE:
                inputs.setdefault(row.state, set()).add(column)
            if column.role == Role.CONTROL:
                driven.add(row.state)
        states = set(self.model.having(Role.STATE))
        filtered = {state for state in states if state in driven and inputs.get(state) == {state}}
        return set() if filtered == states else filtered

    def regularisation(self) -> list[terms.Block]:
        """The objective's second derivatives by the controls. A shape has a metric of its own."""
        model = self.model
        controls = [v for v in terms.variables(model) if v.field.role == Role.CONTROL and not model.is_shape(v.field)]
        slopes = derivation.gradients(model.objective, controls, model.affine)
        return derivation.blocks(slopes, controls, model.affine)

    def number(self, fixed: dict[Field, np.ndarray], roles: list[OtherRole], paired: bool) -> Numbering:
        fields = [field for field in fixed if self.optimising or field.primal]
        return Numbering(self.model, fields, fixed, roles, paired)

    def gradient(self, numbering: Numbering, generic: Collection[Field] = ()) -> np.ndarray:
        """At the fields' values. The rows of the ``generic`` fields vanish only where they would at any point."""
        self.model.update_interpolants()
        g = np.zeros(numbering.size)
        for term in self.gradients:
            field = term.row.field
            values = self.dependence.generic(term)() if field in generic else term()
            numbering.add(g, field, values)
        return g

    @contextmanager
    def probing(self) -> Iterator[np.random.Generator]:
        """Put the primal fields at a point with no special properties, and the multipliers at zero, for a while."""
        saved = {field: field.values.copy() for field in self.model.fields}
        random = np.random.default_rng(self.model.comm.rank)
        try:
            for field in self.model.fields:
                if not self.model.is_shape(field):
                    field.set(random.uniform(0.25, 0.75, field.size) if field.primal else 0.0)
            self.model.update_interpolants()
            yield random
        finally:
            for field, values in saved.items():
                field.set(values)

    def _draw_multipliers(self, random: np.random.Generator, size: float) -> None:
        """While ``probing``, give the multipliers random values of about this size."""
        for field in self.model.having(Role.ADJOINT, Role.CONSTRAINT):
            field.set(size * random.uniform(0.5, 1, field.size) * ~field.fixed)
        self.model.update_interpolants()

    def undetermined(self) -> dict[Field, np.ndarray]:
        """The state's degrees of freedom that have no equation, as off the subdomain of one; and their multipliers'."""
        found: dict[Field, np.ndarray] = {}
        adjoints = {f.state: f for f in self.model.having(Role.ADJOINT) if f.state and not f.real}
        adjoints = {state: adjoint for state, adjoint in adjoints.items() if not self.model.is_shape(state)}
        with self.probing():
            for state, adjoint in adjoints.items():
                own = [term for term in self.gradients if term.row.field is adjoint]
                empty = sum((term() for term in own), np.zeros(adjoint.size)) == 0  # a small row is an equation too
                idle = self.dependence.idle(adjoint, own, empty & ~adjoint.fixed)
                if anywhere(idle.any(), self.model.comm):
                    found[state] = found[adjoint] = idle
        return found

    def check_unused(self, undetermined: dict[Field, np.ndarray]) -> None:
        """Values that have no equation are kept. Refuse a whole field of them, if anything depends on it."""
        model = self.model
        for number, state in enumerate(model.having(Role.STATE)):
            if state not in undetermined or anywhere((~undetermined[state] & ~state.fixed).any(), model.comm):
                continue
            rows = [v for v in terms.variables(model) if v.field is state]
            for form in (model.objective, marks.state_terms(model.equations)):
                with self.probing() as random:
                    self._draw_multipliers(random, 1)
                    slopes = derivation.gradients(expand_derivatives(form), rows, model.affine)
                    used = undetermined[state] & ~self.dependence.idle(state, slopes, undetermined[state])
                if anywhere(used.any(), model.comm):
                    raise ProblemError(
                        f"F has no equation for the state's field {number}, but J or an equation depends on it. "
                        "Add a term with that field's test function."
                    )

    def untouched(self) -> dict[Field, np.ndarray]:
        """The degrees of freedom of the controls on which nothing depends. A simulation touches none."""
        untouched = {field: np.ones(field.size, dtype=bool) for field in self.model.having(Role.CONTROL)}
        if not self.optimising:
            return untouched
        for link in self.model.links:
            untouched[link.control][link.control_dofs] = False
        for field in filter(self.model.is_shape, untouched):
            untouched[field][:] = False
        with self.probing() as random:
            self._drop_touched(untouched)  # by the objective
            self._draw_multipliers(random, HUGE)
            self._drop_touched(untouched)  # by the equations
        return untouched

    def _drop_touched(self, untouched: dict[Field, np.ndarray]) -> None:
        for control, candidates in untouched.items():
            own = [term for term in self.gradients if term.row.field is control]
            untouched[control] = self.dependence.idle(control, own, candidates)
