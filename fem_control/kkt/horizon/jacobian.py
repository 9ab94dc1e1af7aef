"""The Jacobian of a horizon, K = Σ Gₙᵀ Kₙ Gₙ, where Gₙ picks a step's own, past and static unknowns. It is a shell."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import cache, lru_cache, partial

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.kkt.bases import Owner
from fem_control.kkt.horizon import parts, whole
from fem_control.kkt.horizon.batches import FEWEST
from fem_control.kkt.horizon.layout import SHARED, Starts
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.parts import Part, Term
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.products import BatchedProduct
from fem_control.kkt.protocols import Below, Role, Traits
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import anywhere, first_index, from_rows
from fem_control.linalg.room import Budget
from fem_control.linalg.scaling import name_fields

FILL = 200  # bytes for each entry of a mass matrix, with its share of a Cholesky factor
DIFFERENT = PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN

Operator = Callable[[np.ndarray], np.ndarray]
Roles = tuple[Role, ...]

ALL = tuple(Role)
PRIMAL = (Role.STATE, Role.CONTROL)


class Shell:
    """The context of a PETSc matrix, from the products with it and with its transpose."""

    def __init__(self, times: Operator, transpose_times: Operator) -> None:
        self.times = times
        self.transpose_times = transpose_times

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.times(x.array_r)

    def multTranspose(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = self.transpose_times(x.array_r)

    def matrix(self, rows: int, columns: int, comm: MPI.Comm) -> PETSc.Mat:
        """With so many rows and columns on this rank."""
        matrix = PETSc.Mat().createPython(((rows, None), (columns, None)), self, comm)
        matrix.setUp()
        return matrix


class SpaceTimeJacobian(Owner):
    """The protocol ``Linearisation``. Nothing is assembled before it is needed.

    Kₙ is the sum of the ``parts``. Methods that take ``some`` of them leave the others out.
    """

    entries = None
    below: Below | None = None

    def __init__(self, path: Path, traits: Traits, budget: Budget) -> None:
        self.path = path
        self.layout = path.layout
        self.traits = traits
        self.budget = budget
        self.held: np.ndarray | None = None
        self.shift: np.ndarray | None = None
        self.parts: list[Part] = []
        self._regularisation: list[Part] | None = None
        self._origin: SpaceTimeJacobian | None = None
        self._by_start: Starts | None = None  # the Lagrangian's derivative by the initial state
        self._shared_version = 0
        self._primal_version = 0
        self._dual_version = 0
        self._products: dict[Hashable, BatchedProduct] = {}
        self._x, self._y, self._sum = (self.layout.step.vector() for _ in range(3))
        self._make_own_matrix()
        self.move(path, new_data=True)

    def _make_own_matrix(self) -> None:
        """That, and what is derived from it, is all that a modified copy does not share."""
        me = weakref.proxy(self)
        row = self.layout.row
        shell = Shell(lambda z: me.apply(z)[row], lambda z: me.apply(z[row]))
        self.matrix = shell.matrix(self.layout.size, self.layout.size, self.layout.comm)
        self.matrix.setAttr("linearisation", weakref.ref(self))
        self._shared = {}

    def move(self, path: Path, new_data: bool = False) -> None:
        """To another point. The parts keep the values that this leaves as they are."""
        differs = path.z != self.path.z
        primal = self.layout.role <= Role.CONTROL
        primal_moved = new_data or anywhere((differs & primal).any(), self.layout.comm)
        dual_moved = new_data or anywhere((differs & ~primal).any(), self.layout.comm)
        self._shared_version += new_data or anywhere(self.layout.constants(differs & primal).any(), self.layout.comm)
        self._primal_version += primal_moved
        self._dual_version += dual_moved
        self.path = path
        self._by_start = None
        if new_data:
            old = self.parts
            self.parts = self._sorted(path.step.blocks, old)
            if self.parts != old:
                self._products.clear()
            if self._regularisation:
                self._regularisation = self._sorted(path.step.regularisation, self._regularisation)
        for part in (*self.parts, *(self._regularisation or ())):
            part.move(path.schedule, self._shared_version, self._primal_version, self._dual_version)
        if primal_moved or dual_moved:
            self.matrix.stateIncrease()

    def _sorted(self, blocks: Sequence[tuple[Term, int]], old: list[Part]) -> list[Part]:
        """The parts of some blocks. Those ``old`` ones stay that have the same blocks."""
        step = self.path.step
        kinds = parts.sort(step, self.path.schedule, self.layout.scopes, blocks)
        kept = {part.kind: part for part in old if kinds.get(part.kind) == part.blocks}
        for part in set(old) - set(kept.values()):
            part.keep_only(set())
        return [kept.get(kind) or Part(step, kind, each, self.budget) for kind, each in kinds.items()]

    @property
    def origin(self) -> SpaceTimeJacobian:
        return self._origin or self

    @property
    def version(self) -> tuple[int, int]:
        """It changes whenever the parts' values may have."""
        return self.origin._primal_version, self.origin._dual_version

    def modified(self, held: np.ndarray | None = None, shift: np.ndarray | None = None) -> SpaceTimeJacobian:
        twin = self.share(SpaceTimeJacobian, self._twin)
        twin.path = self.path
        twin.parts = self.parts
        twin._by_start = self._by_start
        twin.held = self._unless_zero(held)
        twin.shift = self._unless_zero(shift)
        twin.matrix.stateIncrease()
        return twin

    def _unless_zero(self, values: np.ndarray | None) -> np.ndarray | None:
        return values if values is not None and anywhere(values.any(), self.layout.comm) else None

    def _twin(self) -> SpaceTimeJacobian:
        twin = copy.copy(self)
        twin._origin = self
        twin._make_own_matrix()
        return twin

    def matrices(self, n: int, some: Sequence[Part], live: bool = False) -> Iterator[tuple[Part, float, PETSc.Mat]]:
        """Those of some parts at a step, with their factors. If ``live``, at the fields' values and not the path's."""
        factors = self.path.factors(n)
        load_once = None if live else cache(partial(self.path.load, n))
        for part in some:
            if part.kind.cost in factors:
                yield part, factors[part.kind.cost], part.matrix(n, load_once)

    def step_product(self, n: int, some: Sequence[Part], x: np.ndarray) -> np.ndarray:
        """Kₙ x, from a step vector to a step vector."""
        self._x.array[:] = x
        self._sum.zeroEntries()
        for _, factor, matrix in self.matrices(n, some):
            matrix.mult(self._x, self._y)
            self._sum.axpy(factor, self._y)
        return self._sum.array_r.take(self.layout.step.row)

    def product(self, z: np.ndarray, some: Sequence[Part], rows: Roles = ALL, columns: Roles = ALL) -> np.ndarray:
        """Σ Gₙᵀ Kₙ Gₙ z, for a z that is zero but in the roles of the ``columns``. Only its ``rows`` are right."""
        layout = self.layout
        shared = [part for part in some if part.kind.shared and layout.steps >= FEWEST and not part.kind.own]
        key = (tuple(some), rows, columns)
        if key not in self._products:
            self._products[key] = BatchedProduct(layout, [part for part in some if part not in shared], rows, columns)
        batched = self._products[key]
        batched.update(self.path, self.version)
        z = layout.with_halo(z)
        result = layout.zeros()
        batched.add(z, result)
        if shared:
            self._add_shared_product(shared, z, result)

        starts = self.path.push_forward(z)
        by_start = self.path.zero_starts()
        for n, rest in enumerate(batched.rest):
            if rest:
                self._add_product(n, rest, z, starts, result, by_start)
        self.path.pull_back(by_start, result)
        return layout.sum_halo(result)

    def _summed(self, shared: Sequence[Part]) -> Iterator[tuple[float, PETSc.Mat]]:
        """Each set of values of some shared parts once, with the sum of its factors in this member's copies."""
        factors = [self.path.factors(n) for n in range(self.layout.steps)]
        for part in shared:
            copies: dict[Hashable, list[int]] = {}
            for n, key in enumerate(part.keys):
                if part.kind.cost in factors[n]:
                    copies.setdefault(key, []).append(n)
            for each in copies.values():
                weight = sum(factors[n][part.kind.cost] for n in each)
                yield weight, part.matrix(each[0], partial(self.path.load, each[0]))

    def _add_shared_product(self, shared: Sequence[Part], z: np.ndarray, result: np.ndarray) -> None:
        section = self.layout.sections[SHARED]
        self._x.zeroEntries()
        self._x.array[section.entries] = section.of(z, 0)
        rows = self.layout.step.row[section.entries]
        for weight, matrix in self._summed(shared):
            matrix.mult(self._x, self._y)
            section.of(result, 0)[:] += weight * self._y.array_r[rows]

    def products_by_chain(self, z: np.ndarray, some: Sequence[Part]) -> Iterator[np.ndarray]:
        """The terms of each of this member's chains in the ``product``, with the halo. No start may hold an unknown."""
        chains = self.layout.chains
        z = self.layout.with_halo(z)
        for chain in range(len(chains.own_chains)):
            result = self.layout.zeros()  # the pages of the other chains are never touched
            for n in chains.copies(chain):
                self._add_product(n, some, z, (), result, ())
            yield result

    def _add_product(
        self, n: int, some: Sequence[Part], z: np.ndarray, starts: Starts, result: np.ndarray, by_start: Starts
    ) -> None:
        """Gₙᵀ Kₙ Gₙ z."""
        layout = self.layout
        lagged = any(part.kind.lagged for part in some)
        x = np.zeros(layout.step.size)
        layout.present(z, n, x)
        if lagged:
            layout.past(z, starts, n, x)
        g = self.step_product(n, some, x)
        layout.add_present(g, n, result)
        if lagged:
            layout.add_past(g, by_start, n, result)

    def apply(self, z: np.ndarray) -> np.ndarray:
        return self._apply(z, self.parts, ALL)

    def hessian_times(self, z: np.ndarray) -> np.ndarray:
        return self._apply(z, [part for part in self.parts if not part.kind.equation], PRIMAL)

    def _apply(self, z: np.ndarray, some: Sequence[Part], roles: Roles) -> np.ndarray:
        free = z if self.held is None else z * ~self.held
        result = self.product(free, some, roles, roles)
        if not self.path.initial.linear and anywhere(self.layout.constants(free).any(), self.layout.comm):
            result += self._curvature_of_the_start(free)
        if self.shift is not None:
            result += self.shift * free
        return result if self.held is None else np.where(self.held, z, result)

    def _curvature_of_the_start(self, z: np.ndarray) -> np.ndarray:
        """Φ''(z, ·)ᵀ ∂L/∂y₀."""
        path = self.path
        if self._by_start is None:
            self._by_start = path.gradient_by_start()
        z = self.layout.with_halo(z)
        curvatures = []
        for chain in range(len(self._by_start)):
            path.load_start(chain)
            curvatures.append(path.initial.curvatures(path.on_controls(z, chain)))
        result = self.layout.zeros()
        path.pull_back(self._by_start, result, curvatures)
        return self.layout.sum_halo(result)

    def block(self, rows: np.ndarray, columns: np.ndarray, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """The state equation's derivative by the controls is a shell. Any other block is assembled."""
        layout = self.layout
        other = (layout.role[rows] != Role.ADJOINT).any() or (layout.role[columns] != Role.CONTROL).any()
        if anywhere(other, layout.comm):
            return self.assembled().createSubMatrix(layout.rows(rows), layout.columns(columns))
        me = weakref.proxy(self)

        entries = {Role.ADJOINT: rows, Role.CONTROL: columns}
        driven = lru_cache(1)(lambda parts: me._driven())

        def between(source: Role, target: Role, values: np.ndarray) -> np.ndarray:
            z = np.zeros(layout.size)
            z[entries[source]] = values
            return me.product(z, driven(tuple(me.parts)), (target,), (source,))[entries[target]]

        shell = Shell(partial(between, Role.CONTROL, Role.ADJOINT), partial(between, Role.ADJOINT, Role.CONTROL))
        return reuse or shell.matrix(len(rows), len(columns), layout.comm)

    def _driven(self) -> list[Part]:
        """The parts that may hold a derivative of the equations by an entry that counts as a control."""
        step = self.path.step
        fields = {link.state for link in step.model.links} | {*step.controls}
        if step.gauge.borders and not step.gauge.paired:
            fields.update(self.layout.step.having(Role.STATE))
        fields |= {lag.past for lag in step.lags if lag.field in fields or lag.field in step.roles.initial}
        return [part for part in self.parts if part.kind.equation and part.fields & fields]

    def assembled(self) -> PETSc.Mat:
        """The whole matrix, but for the curvature of the initial state."""
        matrices = partial(self.matrices, some=self.parts)
        matrix = whole.assemble(self.path, matrices, np.arange(self.layout.size), paired=True)
        if self.shift is not None:
            add_to_hessian(matrix, self.layout.partner, self.shift)
        if self.held is not None:
            hold(matrix, self.held)
        return matrix

    def regularising_parts(self) -> list[Part]:
        """Those of the objective's Hessian by the controls."""
        origin = self.origin
        if origin._regularisation is None:
            origin._regularisation = origin._sorted(self.path.step.regularisation, [])
            origin.move(origin.path)
        return origin._regularisation

    def regularisation(self, entries: np.ndarray) -> PETSc.Mat:
        """Only its diagonal, if the budget has no room for more."""
        layout = self.layout
        step = self.path.step
        matrices = partial(self.matrices, some=self.regularising_parts())
        # Each part's pattern has a whole diagonal, which does not count.
        last = [matrix for _, _, matrix in matrices(layout.steps - 1)]
        nonzeros = sum(matrix.getInfo()["nz_used"] - layout.step.global_size for matrix in last)
        is_shared = all(layout.scopes.get(field) == SHARED for field in step.controls)
        if not is_shared:
            nonzeros *= layout.steps
        if anywhere(FILL * nonzeros > self.budget.size, layout.comm):
            return whole.diagonal(self.path, matrices, entries)
        if not is_shared:
            return whole.assemble(self.path, matrices, entries, paired=False)
        # It is small beside the sum that gives it, and so is kept.
        key = entries.tobytes(), *(self.step_key(n, self.regularising_parts()) for n in range(layout.steps))
        kept: dict[Hashable, PETSc.Mat] = self.origin.share("regularisation", dict)
        if anywhere(key not in kept, layout.comm):
            kept.clear()
            kept[key] = self._shared_block(entries) or whole.assemble(self.path, matrices, entries, paired=False)
        return name_fields(kept[key].copy(), *kept[key].getAttr("fields"))

    def _shared_block(self, controls: np.ndarray) -> PETSc.Mat | None:
        """The regularisation of some shared controls, if that is a plain sum over one member's copies."""
        layout = self.layout
        some = self.regularising_parts()
        if layout.chains.members.size > 1 or not all(part.kind.shared for part in some):
            return None
        entries = layout.sections[SHARED].entries[controls]
        block = None
        for weight, matrix in self._summed(some):
            piece = matrix.createSubMatrix(layout.step.rows(entries), layout.step.columns(entries))
            piece.scale(weight)
            block = piece if block is None else _added(block, piece)
        return block and name_fields(block, layout.group[controls], layout.group[controls])

    def hessians(self) -> Iterator[PETSc.Mat | None]:
        """One for each step that differs from the others."""
        if not self.path.initial.linear:
            yield None
        hessian = [part for part in self.parts if not part.kind.equation]
        primal = self.layout.step.where(Role.STATE, Role.CONTROL)
        steps = {self.step_key(n, hessian): n for n in range(self.layout.steps)}
        for key, n in steps.items():
            if key:  # else no part is active at this step
                yield self.step_block(n, primal, primal, hessian)

    def step_key(self, n: int, some: Sequence[Part]) -> Hashable:
        """Equal for steps whose Kₙ are equal, but for their weights."""
        factors = self.path.factors(n)
        active = [part for part in some if part.kind.cost in factors]
        return tuple((part.kind, part.keys[n], factors[part.kind.cost] / factors[RUNNING]) for part in active)

    def step_block(
        self,
        n: int,
        rows: np.ndarray,
        columns: np.ndarray,
        some: Sequence[Part],
        foresight: float = 1.0,
        live: bool = False,
    ) -> PETSc.Mat:
        """The derivatives by two lists of a step vector's entries, without the step's weight, and unmodified.

        The Hessian of the running cost by the state is multiplied by ``foresight``.
        """
        numbering = self.layout.step
        index_sets = (numbering.rows(rows), numbering.columns(columns))
        block = None
        for part, factor, matrix in self.matrices(n, some, live):
            piece = matrix.createSubMatrix(*index_sets)
            piece.scale(factor / self.layout.quadrature[n])
            if foresight != 1 and part.kind.is_running_hessian:
                scale = np.where(numbering.role == Role.STATE, np.sqrt(foresight), 1)
                right, left = piece.createVecs()
                left.array[:] = scale[rows]
                right.array[:] = scale[columns]
                piece.diagonalScale(left, right)
            block = piece if block is None else _added(block, piece)
        return block


def _added(matrix: PETSc.Mat, term: PETSc.Mat) -> PETSc.Mat:
    """The first, with the second added to it and destroyed."""
    matrix.axpy(1.0, term, DIFFERENT)
    term.destroy()
    return matrix


def add_to_hessian(matrix: PETSc.Mat, partner: np.ndarray, shift: np.ndarray) -> None:
    """Add to the Hessian's diagonal, in a matrix with paired rows. The pattern grows if need be."""
    comm = matrix.comm.tompi4py()
    size = len(partner)
    columns = first_index(size, comm) + partner
    rows = sp.csr_array((shift[partner], columns, np.arange(size + 1)), shape=(size, matrix.size[1]))
    term = from_rows(rows, size, comm)
    fields = matrix.getAttr("fields")
    matrix.axpy(1.0, term, DIFFERENT)
    matrix.setAttr("fields", fields)  # with a new pattern, PETSc drops the attributes
    term.destroy()


def hold(matrix: PETSc.Mat, held: np.ndarray) -> None:
    """Give the ``held`` controls the identity's rows and columns."""
    start = matrix.getOwnershipRange()[0]
    matrix.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
    matrix.zeroRowsColumns((start + np.flatnonzero(held)).astype(Int), 1.0)
