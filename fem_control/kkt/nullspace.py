"""A singular state operator, A N = 0.

As in Firedrake, the state is the solution with Nᵀy = 0. Each null vector singles out one degree of freedom.

- If nothing depends on the state along N, that degree of freedom is held, and N is projected out at the end.
  Otherwise Nᵀy = 0 joins the constraints, and the degree of freedom counts as a control.
- If NᵀC = 0 follows from the other equations whatever the control, the equation there is dropped.
  Otherwise it is a condition on the control, and counts as a constraint.

Many copies would so have many constraints. For them, Nᵀy = 0 takes the place of the dropped equation instead, and the
degree of freedom stays a state.

Either way, the operator of the remaining state equations is square and regular. ``Solvability`` checks that A has
these null vectors, and that the equations which were dropped hold.
"""

from __future__ import annotations

from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import FunctionSpace
from ufl.algorithms import expand_derivatives

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.lagrangian import HUGE, Lagrangian
from fem_control.kkt.numbering import Numbering, OtherRole
from fem_control.kkt.solvability import Solvability, Vector
from fem_control.kkt.terms import NullVector, variables
from fem_control.linalg.parallel import anywhere, first_index, largest, total
from fem_control.linalg.replicated import replicated
from fem_control.problem import forms, nodes, support
from fem_control.problem.aliases import Datum

PIVOT = 0.7  # of a null vector's largest entry: no smaller one is singled out
PROBE = 1e20  # a multiplier of this size drowns the objective's slope, and its square is still finite
INVARIANT = 1e-10  # relative to its terms: a smaller slope along a null vector is a zero
NEGLIGIBLE = 1e-16  # of the squared slope for a random multiplier: a smaller one for a null vector is a zero


class _Pin(NamedTuple):
    """A null vector that is one at a degree of freedom of a field. On the other ranks ``dof`` is empty."""

    vector: Vector
    state: Field
    dof: np.ndarray


class Gauge:
    """Picks one of the states that differ by a null vector. ``borders`` are the blocks of Nᵀy = 0.

    :ivar may_pair: whether those may be state equations.
    :ivar paired: if they are, each one's row, and the null vector that is one at the degree of freedom which it faces.
    :ivar paired_entries: the entries of those degrees of freedom. Rank 0 has them, as it has the multipliers.
    """

    def __init__(self, lagrangian: Lagrangian) -> None:
        self.lagrangian = lagrangian
        self.model = lagrangian.model
        self.comm = lagrangian.model.comm
        self.borders: list[NullVector] = []
        self.may_pair = False
        self.paired: list[tuple[Vector, Vector]] = []
        self.paired_entries = np.zeros(0, dtype=int)
        self._idle_adjoints: list[Vector] = []
        self._dropped: list[_Pin] = []
        self._decided: tuple[bool, list[bool]] = False, []
        self._pinned: list[_Pin] = []
        self._solvability = Solvability(lagrangian)

    def dot(self, a: Vector, b: Vector) -> float:
        return total([a[field] @ b[field] for field in a], self.comm)

    def number(self, fixed: Vector, paired: bool) -> Numbering:
        """The numbering in which the state operator is regular, and has no entries for the ``fixed`` values."""
        lagrangian = self.lagrangian
        self.borders = []
        self.paired = []
        self.paired_entries = np.zeros(0, dtype=int)
        self._idle_adjoints = []
        self._dropped = []
        self._plain = lagrangian.number(fixed, [], paired)  # in which the null vectors are probed
        if not self.model.nullspace:
            return self._plain

        fixed = {field: mask.copy() for field, mask in fixed.items()}
        roles: list[OtherRole] = []
        self._pinned = self._pins(fixed)
        self._decided = self._decide()
        free, conditions = self._decided
        on_rank_0 = not anywhere(self.comm.rank and any(len(pin.dof) for pin in self._pinned), self.comm)
        pairing = self.may_pair and free and on_rank_0 and not any(conditions)
        for pin, needed in zip(self._pinned, conditions, strict=True):
            _, state, dof = pin
            if not free:
                fixed[state][dof] = True
            elif not pairing:
                roles.append((state, dof, Role.CONTROL))
            adjoints = [field for field in self.model.fields if field.state is state]
            if needed:
                roles += [(adjoint, dof[~adjoint.fixed[dof]], Role.CONSTRAINT) for adjoint in adjoints]
            else:
                self._dropped.append(pin)
                for adjoint in adjoints:
                    fixed[adjoint][dof] = True
        rows = {}
        for vector in self.model.nullspace if free else ():
            multiplier = Field(FunctionSpace(self.model.mesh, "R", 0), Role.ADJOINT if pairing else Role.CONSTRAINT)
            rows[multiplier] = self._add_border(vector, multiplier)
            fixed[multiplier] = multiplier.fixed
        numbering = lagrangian.number(fixed, roles, paired)
        if pairing:
            self._pair(numbering, rows)
        return numbering

    def _add_border(self, vector: Vector, multiplier: Field) -> Vector:
        """Add the equation that the state is orthogonal to a vector, and return its row."""
        scale = 1 / self.dot(vector, vector)
        row = {state: scale * vector[state] for state in self._moved(vector)}
        self.borders += [NullVector(state, multiplier, values) for state, values in row.items()]
        return row

    def _pair(self, numbering: Numbering, rows: dict[Field, Vector]) -> None:
        """Let each of those equations face one of the degrees of freedom that have lost their own."""
        states = np.concatenate([numbering.index[pin.state][pin.dof] for pin in self._pinned])
        multipliers = np.concatenate([numbering.index[multiplier] for multiplier in rows])
        numbering.partner[states] = multipliers
        numbering.partner[multipliers] = states
        self.paired = [(row, pin.vector) for row, pin in zip(rows.values(), self._pinned, strict=True)]
        self.paired_entries = states

    def _moved(self, vector: Vector) -> list[Field]:
        """The fields in which a vector is not zero."""
        return [field for field, values in vector.items() if largest(np.abs(values), self.comm)]

    def _decide(self) -> tuple[bool, list[bool]]:
        """Whether anything depends on the state along N; and for each vector, whether it constrains the control."""
        self._idle_adjoints = []
        vectors = [pin.vector for pin in self._pinned]
        if not self.lagrangian.optimising:
            return False, [False] * len(vectors)
        free = not all(map(self._is_invariant, vectors))
        return free, [self._constrains_control(vector) for vector in vectors]

    def is_outdated(self, changed: Collection[Datum]) -> bool:
        """Whether new values of some data call for another numbering, as a weight that was zero may."""
        if not (self._pinned and self.lagrangian.optimising):
            return False
        fields = {field for pin in self._pinned for field in self._moved(pin.vector)}
        fields.update(self.model.having(Role.CONTROL))
        terms = [term for term in self.lagrangian.gradients if term.row.field in fields]
        return any(term.assembly.data.intersection(changed) for term in terms) and self._decide() != self._decided

    def _pins(self, fixed: Vector) -> list[_Pin]:
        """A basis with, for each vector, a degree of freedom where it is one and the others vanish."""
        basis = [dict(vector) for vector in self.model.nullspace]
        pins = []
        for vector in basis:
            sizes = {state: largest(np.abs(values), self.comm) for state, values in vector.items()}
            state = max(sizes, key=lambda field: sizes[field])
            small = np.abs(vector[state]) < PIVOT * sizes[state]
            dof = self._first(state, ~(fixed[state] | small))
            pivot = total(vector[state][dof], self.comm)
            vector.update({field: values / pivot for field, values in vector.items()})
            for other in basis:
                if other is not vector:
                    factor = total(other[state][dof], self.comm)
                    other.update({field: values - factor * vector[field] for field, values in other.items()})
            pins.append(_Pin(vector, state, dof))
        return pins

    def _first(self, field: Field, allowed: np.ndarray) -> np.ndarray:
        """One of the ``allowed`` degrees of freedom, on the rank that owns it.

        A choice by position is the same on every level, and on any number of ranks unless rank 0 must have it.
        """
        if self.may_pair and self.comm.bcast(allowed.any()):
            allowed = allowed & (self.comm.rank == 0)
        x = nodes.coordinates(field.space)
        if x is None:
            key = first_index(field.size, self.comm) + np.arange(field.size)
        else:
            direction = np.pi ** -np.arange(x.shape[1])  # irrational, so that no two nodes tie
            key = np.repeat(x @ direction, field.width)
        key = np.where(allowed, key, np.inf)
        best, owner = min(self.comm.allgather((key.min(initial=np.inf), self.comm.rank)))
        return np.flatnonzero((key == best) & (self.comm.rank == owner))[:1]

    def _slope(self, multipliers: Vector) -> np.ndarray:
        """The gradient of Σ ⟨λ, C⟩ by the primal unknowns, for these multipliers."""
        lagrangian = self.lagrangian
        controls = self.model.having(Role.CONTROL)
        with lagrangian.probing():
            base = lagrangian.gradient(self._plain, controls)
            for field, values in multipliers.items():
                field.set(PROBE * values * ~field.fixed)
            change = lagrangian.gradient(self._plain, controls) - base
        return change[self._plain.where(Role.STATE, Role.CONTROL)] / PROBE

    def _slope_in_controls(self, multipliers: Vector) -> np.ndarray:
        """The same, with the state eliminated where a condition, or an integral, makes it an expression of the rest."""
        slope = self._slope(multipliers)
        integrals = [field for field in reversed(self._auxiliary()) if field.real]
        for wall in (*integrals, *self.model.walls()):
            # Its multiplier takes the value that cancels the slope in its state.
            assert wall.state is not None
            own = self._on_field(slope, wall.state)
            weight = self._on_field(self._slope({wall: np.ones(wall.size)}), wall.state)
            multipliers[wall] = np.divide(-own, weight, out=np.zeros(wall.size), where=weight != 0)
            slope = self._slope(multipliers)
        return slope

    def _on_field(self, slope: np.ndarray, field: Field) -> np.ndarray:
        """A slope at a field's degrees of freedom. It is zero at those without an entry."""
        numbering = self._plain
        padded = np.zeros(numbering.size + 1)
        padded[numbering.where(Role.STATE, Role.CONTROL)] = slope
        return padded[numbering.index[field]]

    def _is_invariant(self, vector: Vector) -> bool:
        """Whether J, the restrictions and the integrals are all the same along a null vector."""
        lagrangian = self.lagrangian
        model = self.model
        multipliers = [*model.having(Role.CONSTRAINT), *self._auxiliary()]
        functions = {field.function for field in multipliers}
        constraints = ufl.Form([i for i in model.equations.integrals() if functions & forms.terminals(i.integrand())])
        form = expand_derivatives(forms.add([model.objective, constraints]))
        moved = self._moved(vector)
        if any(field.bounds is not None for field in moved):
            return False

        is_polynomial = support.generic(form, [variable.function for variable in variables(model)]) is None
        for multiplier in (None, *multipliers):  # one at a time, as each has its own units
            with lagrangian.probing() as random:
                if multiplier is not None:
                    multiplier.set(HUGE * random.uniform(0.5, 1, multiplier.size))
                gradient = lagrangian.gradient(self._plain, () if is_polynomial else moved)
            products = gradient * self._plain.gather(vector)
            if not abs(total(products, self.comm)) <= INVARIANT * total(np.abs(products), self.comm):
                return False
        return True

    def _auxiliary(self) -> list[Field]:
        """The multipliers of the states that the user did not declare."""
        return [field for field in self.model.having(Role.ADJOINT) if field.state not in self.model.nullspace[0]]

    def _constrains_control(self, vector: Vector) -> bool:
        """Whether NᵀC = 0 is a condition on the control that no constraint imposes already."""
        walls = self.model.walls()
        adjoint = {f: vector[f.state] for f in self.model.fields if f.state in vector and f not in walls}
        random = np.random.default_rng(self.comm.rank)
        slope = self._slope_in_controls(adjoint)
        adjoint = {field: values for field, values in adjoint.items() if field.state in vector}
        usual = self._slope({field: values * random.uniform(-1, 1, field.size) for field, values in adjoint.items()})
        tolerance = NEGLIGIBLE * total(usual**2, self.comm)
        if total(slope**2, self.comm) <= tolerance:
            self._idle_adjoints.append(adjoint)
            return False
        others = [self._slope_in_controls({mu: np.ones(mu.size)}) for mu in self.model.having(Role.CONSTRAINT)]
        if others:
            G = np.array(others)
            gram = self.comm.allreduce(G @ G.T)
            moments = self.comm.allreduce(G @ slope)
            weights = replicated(self.comm, np.linalg.lstsq, gram, moments)[0]
            slope = slope - weights @ G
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
                moments = [self.dot(a, values) for a in basis]
                weights = replicated(self.comm, np.linalg.solve, gram, moments)
                for field in values:
                    shift = sum(w * vector[field] for w, vector in zip(weights, basis, strict=True))
                    field.set(values[field] - shift * ~field.fixed)
