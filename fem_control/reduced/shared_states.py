"""State equations that all the copies share, as a filter's or a prior's is. The operator is then block triangular."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks.diagonal import Block
from fem_control.blocks.factors import Factor
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.layout import SHARED
from fem_control.kkt.horizon.parts import Part
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.protocols import Causal, Role
from fem_control.linalg.newton import Limits, Map, Newton
from fem_control.linalg.parallel import anywhere, total
from fem_control.linalg.scaling import name_fields

FACTORISATIONS = 50  # in Newton's method for the shared states
CHORD = 0.2  # old factors serve while each correction is at most this much of the last
SHORTEST = 1e-4  # step length
STALLED = 1e-8  # a relative correction that may be rounding errors, if new factors do not shrink it


class Forward(Protocol):
    """Solves for the copies' own states."""

    @property
    def is_exact(self) -> bool: ...

    def set_up(self, exact: bool) -> bool: ...

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray: ...


def has_shared_states(jacobian: SpaceTimeJacobian) -> bool:
    return any(field.role == Role.STATE for field in jacobian.layout.scopes)


class SharedFirst:
    """It stands in for a ``ForwardSolver``: the shared states first, and then the copies' ``own``.

    The first member of an ensemble has the shared states, and factors their operator. ``-shared_...``: its options.
    """

    def __init__(self, jacobian: SpaceTimeJacobian, own: Forward, prefix: str) -> None:
        layout = jacobian.layout
        self.jacobian = jacobian
        self.layout = layout
        self.own = own
        entries = layout.sections[SHARED].entries
        self._entries = entries[layout.step.role[entries] == Role.STATE]  # in a step vector
        self._rows = layout.step.partner[self._entries]
        states = layout.where(Role.STATE)
        self._shared = states[states < layout.border]
        self._own_equations = layout.partner[states[len(self._shared) :]]
        self._is_owner = layout.chains.members.rank == 0
        self._weight = total(layout.quadrature, layout.chains.members)
        prefix += "shared_"
        plain = jacobian.traits.dimension <= 2 and layout.step.comm.size == 1 and not PETSc.Options(prefix).getAll()
        self._lu = Factor(prefix, jacobian.traits.lu(), plain)
        self._key: Hashable = None  # of the matrix that is factored
        self._regular = True
        self._coupling: list[Part] = []

    @property
    def is_exact(self) -> bool:
        return self.own.is_exact

    def _parts(self, diagonal: bool) -> list[Part]:
        """Those with derivatives of the equations by the shared states: of the shared equations, or of the others."""
        scopes = self.layout.scopes
        roles = {Role.STATE, Role.ADJOINT}
        found = []
        for part in self.jacobian.parts:
            pairs = [(block.row.field, block.column.field) for block in part.blocks]
            pairs = [pair for pair in pairs if {field.role for field in pair} == roles]
            if any(sum(field in scopes for field in pair) == 1 + diagonal for pair in pairs):
                found.append(part)
        return found

    def set_up(self, exact: bool) -> bool:
        self._coupling = self._parts(diagonal=False)
        if self._is_owner:
            key = self.jacobian.step_key(0, self._parts(diagonal=True))
            if key != self._key:
                self._factor(live=False)
                self._key = key
        return self.own.set_up(exact) and not anywhere(not self._regular, self.layout.comm)

    def _factor(self, live: bool) -> None:
        parts = self._parts(diagonal=True)
        matrix = self.jacobian.step_block(0, self._rows, self._entries, parts, live=live)
        group = self.layout.step.group
        name_fields(matrix, group[self._entries], group[self._rows])
        self._lu.update(Block(matrix, tuple(parts), None, self.layout.step.node[self._entries]))
        self._regular = self._lu.regular

    def _solve_shared(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        if not self._is_owner:
            return rhs
        return self._lu.solve(rhs / self._weight, transpose)

    def _coupled(self, values: np.ndarray, transpose: bool) -> np.ndarray:
        """From the shared states to the copies' own equations, or back."""
        entries = {Role.STATE: self._shared, Role.ADJOINT: self._own_equations}
        source, target = (Role.ADJOINT, Role.STATE) if transpose else (Role.STATE, Role.ADJOINT)
        z = np.zeros(self.layout.size)
        z[entries[source]] = values
        return self.jacobian.product(z, self._coupling, (target,), (source,))[entries[target]]

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        shared, own = np.split(rhs, [len(self._shared)])
        if transpose:
            own = self.own.solve(own, transpose)
            shared = self._solve_shared(shared - self._coupled(own, transpose), transpose)
        else:
            shared = self._solve_shared(shared, transpose)
            own = self.own.solve(own - self._coupled(shared, transpose))
        return np.append(shared, own)

    def eliminate(self, gradient: np.ndarray) -> None:
        """Add to a derivative by the shared controls what the shared states pass on. It is for the first member alone.

        :arg gradient: by the unknowns that all the chains share.
        """
        layout = self.layout
        x = np.zeros(layout.step.size)
        x[self._rows] = self._solve_shared(gradient[self._shared], transpose=True)
        equations = [part for part in self.jacobian.parts if part.kind.equation]
        passed = self.jacobian.step_product(0, equations, x) * self._weight / layout.quadrature[0]
        section = layout.sections[SHARED]
        section.of(gradient, 0)[:] -= passed[section.entries]

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        """A⁻¹ times each column."""
        return np.column_stack([self.solve(column) for column in columns.T])


class SharedFirstInTime(SharedFirst):
    """The protocol ``Causal`` too."""

    def march(self, z: np.ndarray, rtol: float) -> np.ndarray | None:
        assert isinstance(self.own, Causal)
        old = self.jacobian.path
        path = Path(old.step, old.schedule, self.layout, old.initial, z.copy())
        solved = not self._is_owner or self._solve_shared_equations(path, rtol)
        return None if anywhere(not solved, self.layout.comm) else self.own.march(path.z, rtol)

    def _solve_shared_equations(self, path: Path, rtol: float) -> bool:
        """Write the solution into the path. Any copy has these equations, so the first serves."""
        numbering = self.layout.step
        group = numbering.group[self._entries]
        weights = numbering.weights[self._entries]

        def residual(y: np.ndarray) -> np.ndarray:
            path.z[self._shared] = y
            path.load(0)
            return path.step_gradient(0, (Role.ADJOINT,))[self._rows] / self.layout.quadrature[0]

        def factor(y: np.ndarray) -> Map | None:
            residual(y)
            self._factor(live=True)
            self._key = None
            return self._lu.solve if self._regular else None

        def sizes(y: np.ndarray) -> np.ndarray:
            return np.sqrt(numbering.comm.allreduce(np.bincount(group, weights * y * y, len(numbering.fields))))

        limits = Limits(FACTORISATIONS, rtol, CHORD, SHORTEST, STALLED)
        newton = Newton(residual, factor, sizes, lambda found: np.where(found > 0, found, np.inf), limits)
        guess = path.z[self._shared]
        root = newton.solve(guess, residual(guess), self._lu.solve if self._lu.regular else None)
        if root is not None:
            path.z[self._shared] = root.y
        return root is not None
