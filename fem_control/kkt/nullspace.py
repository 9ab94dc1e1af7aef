"""A singular state operator, A N = 0.

As in Firedrake, the state is the solution with Nᵀy = 0. Each null vector singles out one degree of freedom.

- If nothing depends on the state along N, that degree of freedom is held, and N is projected out at the end.
  Otherwise Nᵀy = 0 joins the constraints, and the degree of freedom counts as a control.
- If NᵀC = 0 follows from the other equations whatever the control, the equation there is dropped.
  Otherwise it is a condition on the control, and counts as a constraint.

Either way, the operator of the remaining state equations is square and regular. ``Solvability`` checks that A has
these null vectors, and that the equations which were dropped hold.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace
from ufl.algorithms import expand_derivatives

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.lagrangian import HUGE, Lagrangian
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.solvability import Solvability, Vector
from fem_control.kkt.terms import NullVector, variables
from fem_control.linalg.parallel import first_index, largest, total
from fem_control.linalg.replicated import replicated
from fem_control.problem import forms, nodes, support


class Gauge:
    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian, self.model, self.comm = lagrangian, lagrangian.model, lagrangian.model.comm
        self.borders: list[NullVector] = []
        self._idle_adjoints: list[Vector] = []
        self._dropped: list[tuple[Vector, Field, np.ndarray]] = []
        self._decided: tuple[bool, list[bool]] = False, []
        self._pinned: list[tuple[Vector, Field, np.ndarray]] = []
        self._solvability = Solvability(lagrangian)

    def dot(self, a: Vector, b: Vector) -> float:
        return total([a[field] @ b[field] for field in a], self.comm)

    def number(self, fixed: Vector, paired: bool) -> Numbering:
        lagrangian, self.borders, self._idle_adjoints = self.lagrangian, [], []
        self._dropped = []
        self._plain = lagrangian.number(fixed, [], paired)  # in which the null vectors are probed
        if not self.model.nullspace:
            return self._plain
        fixed = {field: mask.copy() for field, mask in fixed.items()}
        roles = []
        self._pinned = self._pins(fixed)
        free, conditions = self._decided = self._decide()
        for (vector, state, dof), needed in zip(self._pinned, conditions, strict=True):
            if free:
                roles.append((state, dof, Role.CONTROL))
            else:
                fixed[state][dof] = True
            if not needed:
                self._dropped.append((vector, state, dof))
            for adjoint in self.model.fields:
                if adjoint.state is state and needed:
                    roles.append((adjoint, dof[~adjoint.fixed[dof]], Role.CONSTRAINT))
                elif adjoint.state is state:
                    fixed[adjoint][dof] = True
        for vector in self.model.nullspace if free else ():
            multiplier = Field(FunctionSpace(self.model.mesh, "R", 0), Role.CONSTRAINT)
            fixed[multiplier] = multiplier.fixed
            scale = 1 / self.dot(vector, vector)
            self.borders += [
                NullVector(state, multiplier, scale * values)
                for state, values in vector.items()
                if largest(np.abs(values), self.comm)
            ]
        return lagrangian.number(fixed, roles, paired)

    def _decide(self) -> tuple[bool, list[bool]]:
        """Whether anything depends on the state along N; and for each vector, whether it constrains the control."""
        optimising, self._idle_adjoints = self.lagrangian.optimising, []
        vectors = [vector for vector, _, _ in self._pinned]
        free = optimising and not all(map(self._is_invariant, vectors))
        return free, [optimising and self._constrains_control(vector) for vector in vectors]

    def is_outdated(self, changed: Collection[Any]) -> bool:
        """Whether new values of some data call for another numbering, as a weight that was zero may."""
        if not (self._pinned and self.lagrangian.optimising):
            return False
        fields = {field for vector, _, _ in self._pinned for field in vector if largest(abs(vector[field]), self.comm)}
        fields.update(self.model.having(Role.CONTROL))
        terms = [term for term in self.lagrangian.gradients if term.row.field in fields]
        return any(term.assembly.data.intersection(changed) for term in terms) and self._decide() != self._decided

    def _pins(self, fixed: Vector) -> list[tuple[Vector, Field, np.ndarray]]:
        """A basis with, for each vector, a degree of freedom where it is one and the others vanish."""
        basis = [dict(vector) for vector in self.model.nullspace]
        pins = []
        for vector in basis:
            sizes = {state: largest(np.abs(values), self.comm) for state, values in vector.items()}
            state = max(sizes, key=lambda field: sizes[field])
            # A choice by position is the same on every level and on any number of ranks.
            x = nodes.coordinates(state.space)
            key = (
                first_index(state.size, self.comm) + np.arange(state.size)
                if x is None
                else np.repeat(x @ np.pi ** -np.arange(x.shape[1]), state.width)
            ).astype(float)
            key[fixed[state] | (np.abs(vector[state]) < 0.7 * sizes[state])] = np.inf
            best, owner = min(self.comm.allgather((key.min(initial=np.inf), self.comm.rank)))
            dof = np.flatnonzero((key == best) & (self.comm.rank == owner))[:1]
            pivot = total(vector[state][dof], self.comm)
            vector.update({field: values / pivot for field, values in vector.items()})
            for other in basis:
                if other is not vector:
                    factor = total(other[state][dof], self.comm)
                    other.update({field: values - factor * vector[field] for field, values in other.items()})
            pins.append((vector, state, dof))
        return pins

    def _slope(self, multipliers: Vector) -> np.ndarray:
        """The gradient of Σ ⟨λ, C⟩ by the primal unknowns, for these multipliers."""
        lagrangian, controls = self.lagrangian, self.model.having(Role.CONTROL)
        with lagrangian.probing():
            base = lagrangian.gradient(self._plain, controls)
            for field, values in multipliers.items():
                field.set(1e20 * values * ~field.fixed)
            return (lagrangian.gradient(self._plain, controls) - base)[
                self._plain.where(Role.STATE, Role.CONTROL)
            ] / 1e20

    def _slope_in_controls(self, multipliers: Vector) -> np.ndarray:
        """The same, with the state eliminated where a condition, or an integral, makes it an expression of the rest."""
        numbering, slope = self._plain, self._slope(multipliers)
        primal = numbering.where(Role.STATE, Role.CONTROL)
        for wall in [*(f for f in self._auxiliary()[::-1] if f.real), *self.model.walls()]:
            assert wall.state is not None
            index, own, weight = numbering.index[wall.state], np.zeros(numbering.size + 1), np.zeros(numbering.size + 1)
            own[primal], weight[primal] = slope, self._slope({wall: np.ones(wall.size)})
            multipliers[wall] = np.divide(-own[index], weight[index], out=np.zeros(wall.size), where=weight[index] != 0)
            slope = self._slope(multipliers)
        return slope

    def _is_invariant(self, vector: Vector) -> bool:
        """Whether J, the restrictions and the integrals are all the same along a null vector."""
        lagrangian, model = self.lagrangian, self.model
        multipliers = [*model.having(Role.CONSTRAINT), *self._auxiliary()]
        functions = {field.function for field in multipliers}
        constraints = ufl.Form([i for i in model.equations.integrals() if functions & forms.terminals(i.integrand())])
        form = expand_derivatives(forms.add([model.objective, constraints]))
        moved = [field for field, values in vector.items() if largest(np.abs(values), self.comm)]
        if any(field.bounds is not None for field in moved):
            return False
        plain = support.generic(form, [variable.function for variable in variables(model)]) is None
        for multiplier in (None, *multipliers):  # one at a time, as each has its own units
            with lagrangian.probing() as random:
                if multiplier is not None:
                    multiplier.set(HUGE * random.uniform(0.5, 1, multiplier.size))
                products = lagrangian.gradient(self._plain, () if plain else moved) * self._plain.gather(vector)
            if not abs(total(products, self.comm)) <= 1e-10 * total(np.abs(products), self.comm):
                return False
        return True

    def _auxiliary(self) -> list[Field]:
        """The multipliers of the states that the user did not declare."""
        return [field for field in self.model.having(Role.ADJOINT) if field.state not in self.model.nullspace[0]]

    def _constrains_control(self, vector: Vector) -> bool:
        adjoint: dict[Field, Any] = {
            f: vector[f.state] for f in self.model.fields if f.state in vector and f not in self.model.walls()
        }
        random = np.random.default_rng(self.comm.rank)
        slope = self._slope_in_controls(adjoint)
        adjoint = {field: values for field, values in adjoint.items() if field.state in vector}
        usual = self._slope({field: values * random.uniform(-1, 1, field.size) for field, values in adjoint.items()})
        tolerance = 1e-16 * total(usual**2, self.comm)
        if total(slope**2, self.comm) <= tolerance:
            self._idle_adjoints.append(adjoint)
            return False
        others = [self._slope_in_controls({mu: np.ones(mu.size)}) for mu in self.model.having(Role.CONSTRAINT)]
        if others:
            G = np.array(others)
            gram, moments = self.comm.allreduce(G @ G.T), self.comm.allreduce(G @ slope)
            slope = slope - replicated(self.comm, np.linalg.lstsq, gram, moments)[0] @ G
        return total(slope**2, self.comm) > tolerance

    def check_operator(self) -> None:
        """Refuse null vectors that the operator lacks at the fields' values."""
        if self.model.nullspace:
            self.model.update_interpolants()
            self._solvability.check_operator()

    def settle(self) -> None:
        """The fields hold a solution. ``project`` it, and refuse it unless it solves the dropped equations too."""
        if not self.model.nullspace:
            return
        self.project()
        self.model.update_interpolants()
        if not self.lagrangian.optimising:  # else no integral has changed
            self._solvability.update_integrals()
        self._solvability.check_operator()
        for vector, state, dof in self._dropped:
            self._solvability.check_data(vector, state, dof)

    def project(self) -> None:
        """Remove the null vectors from the state's fields, and from the adjoint's where it is not unique."""
        for basis in (self.model.nullspace, self._idle_adjoints):
            if basis:
                values = {field: field.values for field in basis[0]}
                gram = [[self.dot(a, b) for b in basis] for a in basis]
                weights = replicated(self.comm, np.linalg.solve, gram, [self.dot(a, values) for a in basis])
                for field in values:
                    shift = sum(w * vector[field] for w, vector in zip(weights, basis, strict=True))
                    field.set(values[field] - shift * ~field.fixed)
