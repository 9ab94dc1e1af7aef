"""The Jacobian of a horizon, K = Σ Gₙᵀ Kₙ Gₙ, where Gₙ picks a step's own, past and static unknowns. It is a shell."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.bases import Owner
from fem_control.kkt.horizon import parts, whole
from fem_control.kkt.horizon.layout import Start
from fem_control.kkt.horizon.parts import Part
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.step import RUNNING
from fem_control.kkt.protocols import Below, Role, Traits
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import anywhere, first_index, from_rows
from fem_control.linalg.room import Budget

FILL = 200  # bytes for each entry of a mass matrix, with its share of a Cholesky factor


class Shell:
    def __init__(self, forth: Callable[[np.ndarray], np.ndarray], back: Callable[[np.ndarray], np.ndarray]) -> None:
        self.forth, self.back = forth, back

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.forth(x.array_r)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.back(x.array_r)

    def matrix(self, rows: int, columns: int, comm: Any) -> PETSc.Mat:
        matrix = PETSc.Mat().createPython(((rows, None), (columns, None)), self, comm)
        matrix.setUp()
        return matrix


class SpaceTimeJacobian(Owner):
    """The protocol ``Linearisation``. Nothing is assembled before it is needed."""

    entries = None
    below: Below | None = None

    def __init__(self, path: Path, traits: Traits, budget: Budget) -> None:
        self.path, self.layout, self.traits, self.budget = path, path.layout, traits, budget
        self.held: np.ndarray | None = None
        self.shift: np.ndarray | None = None
        self.parts: list[Part] = []
        self._regularisation: list[Part] | None = None
        self._origin: SpaceTimeJacobian | None = None
        self._by_start: Start | None = None  # the Lagrangian's derivative by the initial state
        self._versions = [0, 0]  # of the primal unknowns and of the multipliers
        self._x, self._y, self._sum = (self.layout.step.vector() for _ in range(3))
        self._own()
        self.move(path, new_data=True)

    def _own(self) -> None:
        """What a copy does not share."""
        me, size = weakref.proxy(self), self.layout.size
        shell = Shell(lambda z: me.apply(z)[me.layout.row], lambda z: me.apply(z[me.layout.row]))
        self.matrix = shell.matrix(size, size, self.layout.comm)
        self.matrix.setAttr("linearisation", weakref.ref(self))
        self._shared: dict[Any, Any] = {}

    def move(self, path: Path, new_data: bool = False) -> None:
        differs, primal = path.z != self.path.z, self.layout.role <= Role.CONTROL
        moved = [new_data or anywhere((differs & which).any(), self.layout.comm) for which in (primal, ~primal)]
        self._versions = [version + step for version, step in zip(self._versions, moved, strict=True)]
        self.path, self._by_start = path, None
        if new_data:
            self.parts = self._sorted(path.step.blocks, self.parts)
            self._regularisation = self._regularisation and self._sorted(path.step.regularisation, self._regularisation)
        for part in (*self.parts, *(self._regularisation or ())):
            part.move(path.schedule, *self._versions)
        if any(moved):
            self.matrix.stateIncrease()

    def _sorted(self, blocks: Sequence[tuple[Any, int]], old: list[Part]) -> list[Part]:
        step, kinds = self.path.step, parts.sort(self.path.step, self.path.schedule, blocks)
        kept = {part.kind: part for part in old if kinds.get(part.kind) == part.blocks}
        for part in set(old) - set(kept.values()):
            part.keep_only(set())
        return [kept.get(kind) or Part(step, kind, each, self.budget) for kind, each in kinds.items()]

    @property
    def origin(self) -> SpaceTimeJacobian:
        return self._origin or self

    def modified(self, held: np.ndarray | None = None, shift: np.ndarray | None = None) -> SpaceTimeJacobian:
        twin = self.share(SpaceTimeJacobian, self._twin)
        twin.path, twin.parts, twin._by_start = self.path, self.parts, self._by_start
        twin.held, twin.shift = (
            None if x is None or not anywhere(x.any(), self.layout.comm) else x for x in (held, shift)
        )
        twin.matrix.stateIncrease()
        return twin

    def _twin(self) -> SpaceTimeJacobian:
        twin = copy.copy(self)
        twin._origin = self
        twin._own()
        return twin

    def matrices(self, n: int, some: Sequence[Part], live: bool = False) -> Iterator[tuple[Part, float, PETSc.Mat]]:
        """Those of some parts at a step, with their factors. If ``live``, at the fields' values and not the path's."""
        factors, load = self.path.factors(n), None if live else cache(partial(self.path.load, n))
        for part in some:
            if part.kind.cost in factors:
                yield part, factors[part.kind.cost], part.matrix(n, load)

    def step_product(self, n: int, some: Sequence[Part], x: np.ndarray) -> np.ndarray:
        """From a step vector to a step vector."""
        self._x.array[:] = x
        self._sum.zeroEntries()
        for _, factor, matrix in self.matrices(n, some):
            matrix.mult(self._x, self._y)
            self._sum.axpy(factor, self._y)
        return self._sum.array_r.take(self.layout.step.row)

    def product(self, z: np.ndarray, some: Sequence[Part]) -> np.ndarray:
        layout, path, result = self.layout, self.path, np.zeros(len(z))
        start, by_start = path.push_forward(z), path.zero_start()
        for n in range(layout.steps):
            x = np.zeros(layout.step.size)
            layout.present(z, n, x)
            layout.past(z, start, n, x)
            g = self.step_product(n, some, x)
            layout.add_present(g, n, result)
            layout.add_past(g, by_start, n, result)
        path.pull_back(by_start, result)
        return result

    def apply(self, z: np.ndarray) -> np.ndarray:
        free, path = z if self.held is None else z * ~self.held, self.path
        result = self.product(free, self.parts)
        if not path.initial.linear and anywhere(self.layout.constants(free).any(), self.layout.comm):
            gradient = self._gradient_by_start()
            path.load_start()
            path.pull_back(gradient, result, path.initial.curvatures(path.on_controls(free)))
        if self.shift is not None:
            result += self.shift * free
        return result if self.held is None else np.where(self.held, z, result)

    def _gradient_by_start(self) -> Start:
        if self._by_start is None:
            self._by_start, rest = self.path.zero_start(), np.zeros(self.layout.size)
            for n in range(min(2, self.layout.steps)):
                self.path.load(n)
                self.layout.add_past(self.path.step_gradient(n), self._by_start, n, rest)
        return self._by_start

    def block(self, rows: np.ndarray, columns: np.ndarray, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """The state equation's derivative by the controls is a shell. Any other block is assembled."""
        layout, me = self.layout, weakref.proxy(self)
        other = (layout.role[rows] != Role.ADJOINT).any() or (layout.role[columns] != Role.CONTROL).any()
        if anywhere(other, layout.comm):
            return self.assembled().createSubMatrix(layout.rows(rows), layout.columns(columns))

        def between(here: np.ndarray, there: np.ndarray, values: np.ndarray) -> np.ndarray:
            z = np.zeros(layout.size)
            z[here] = values
            return me.product(z, me._driven())[there]

        shell = Shell(partial(between, columns, rows), partial(between, rows, columns))
        return reuse or shell.matrix(len(rows), len(columns), layout.comm)

    def _driven(self) -> list[Part]:
        """The parts that may hold a derivative of the equations by an entry that counts as a control."""
        one, step = self.layout.step, self.path.step
        fields = {link.state for link in step.model.links} | {*step.controls}
        fields |= {*one.having(Role.STATE)} if step.gauge.borders else set()
        fields |= {lag.past for lag in step.lags if lag.field in fields or lag.field in step.roles.initial}
        return [part for part in self.parts if part.kind.equation and part.fields & fields]

    def assembled(self) -> PETSc.Mat:
        """The whole matrix, but for the curvature of the initial state."""
        layout = self.layout
        matrix = whole.assemble(self.path, partial(self.matrices, some=self.parts), np.arange(layout.size), True)
        return _modify(matrix, layout.partner, self.held, self.shift)

    def regularising_parts(self) -> list[Part]:
        origin = self.origin
        if origin._regularisation is None:
            origin._regularisation = origin._sorted(self.path.step.regularisation, [])
            origin.move(origin.path)
        return origin._regularisation

    def regularisation(self, entries: np.ndarray) -> PETSc.Mat:
        """Only its diagonal, if the budget has no room for more."""
        path, matrices = self.path, partial(self.matrices, some=self.regularising_parts())
        each = sum(matrix.getInfo()["nz_used"] for _, _, matrix in matrices(self.layout.steps - 1))
        each -= len(list(matrices(self.layout.steps - 1))) * self.layout.step.global_size  # the pattern's own diagonal
        steps = self.layout.steps if any(f not in path.step.roles.static for f in path.step.controls) else 1
        return whole.assemble(path, matrices, entries, False, diagonal=FILL * each * steps > self.budget.size)

    def step_key(self, n: int, some: Sequence[Part]) -> Hashable:
        """Equal for steps whose diagonal blocks are equal, but for their weights."""
        factors = self.path.factors(n)
        active = [(part, factors[part.kind.cost] / factors[RUNNING]) for part in some if part.kind.cost in factors]
        return tuple((part.kind, part.keys[n], factor) for part, factor in active)

    def hessians(self) -> Iterator[PETSc.Mat | None]:
        """One for each step that differs from the others."""
        if not self.path.initial.linear:
            yield None
        hessian = [part for part in self.parts if not part.kind.equation]
        primal = self.layout.step.where(Role.STATE, Role.CONTROL)
        steps = {self.step_key(n, hessian): n for n in range(self.layout.steps)}
        for key, n in steps.items():
            if key:  # else no part is active at this step
                yield self._sum_of_parts(n, primal, primal, hessian)

    def _sum_of_parts(
        self,
        n: int,
        rows: np.ndarray,
        columns: np.ndarray,
        some: Sequence[Part],
        foresight: float = 1.0,
        live: bool = False,
    ) -> PETSc.Mat:
        """The derivatives by two lists of a step vector's entries, without the step's weight."""
        one = self.layout.step
        index_sets = one.rows(rows), one.columns(columns)
        block = None
        for part, factor, matrix in self.matrices(n, some, live):
            piece = matrix.createSubMatrix(*index_sets)
            piece.scale(factor / self.layout.quadrature[n])
            if foresight != 1 and part.kind.cost == RUNNING and not part.kind.equation:
                right, left = piece.createVecs()
                for vector, which in ((left, rows), (right, columns)):
                    vector.array[:] = np.where(one.role[which] == Role.STATE, np.sqrt(foresight), 1)
                piece.diagonalScale(left, right)
            if block is None:
                block = piece
            else:
                block.axpy(1.0, piece, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                piece.destroy()
        return block

    def step_block(
        self, n: int, entries: np.ndarray, some: Sequence[Part], foresight: float = 1.0, live: bool = False
    ) -> PETSc.Mat:
        """The diagonal block of some ``entries`` of a step vector, without its weight, and with its rows paired.

        The Hessian of the running cost by the state is multiplied by ``foresight``.
        """
        layout, one, weight = self.layout, self.layout.step, self.layout.quadrature[n]
        block = self._sum_of_parts(n, one.partner[entries], entries, some, foresight, live)
        if self.held is None and self.shift is None:
            return block
        held, shift = (
            None if x is None else layout.blocks(x)[n, layout.place[entries]] for x in (self.held, self.shift)
        )
        partner = np.searchsorted(entries, one.partner[entries])
        return _modify(block, partner, held, None if shift is None else shift / weight)


def _modify(matrix: PETSc.Mat, partner: np.ndarray, held: np.ndarray | None, shift: np.ndarray | None) -> PETSc.Mat:
    """In place, for paired rows."""
    comm, n = matrix.comm.tompi4py(), len(partner)
    start = first_index(n, comm)
    if shift is not None:
        rows = sp.csr_array((shift[partner], start + partner, np.arange(n + 1)), shape=(n, matrix.size[1]))
        matrix.axpy(1.0, term := from_rows(rows, n, comm), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        term.destroy()
    if held is not None:
        matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        matrix.zeroRowsColumns((start + np.flatnonzero(held)).astype(Int), 1.0)
    return matrix
