"""Which solver serves which diagonal block: as few as will do, and as the budget allows."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property, partial
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks import factors
from fem_control.blocks.diagonal import Block, DiagonalBlocks, Key
from fem_control.blocks.elimination import Elimination, Ties
from fem_control.blocks.factors import Factor
from fem_control.blocks.multigrid import Coarsening, Multigrid
from fem_control.blocks.shear import sheared
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.parts import FEW
from fem_control.levels.families import obstacle
from fem_control.linalg.options import choice
from fem_control.linalg.parallel import total

KINDS = ("exact", "lagged", "approximate", "adaptive")  # the values of the option ``solves``
# State unknowns of a step in space, from which multigrid takes over from the factors.
LARGE_KKT = 4_000  # a cycle is quicker than a solve with the factors
LARGE_OPERATOR = 20_000  # an exact solve is slower, but the state operator's factors cost some twenty of them
HUGE = 50_000  # they take half a gigabyte or more
GAP = 4  # steps from one test of a borrowed solver to the next, while only the state moves: it moves little
ITERATION_SHARE = 0.5  # of the tolerance: the error that an iteration may leave. The rest is for borrowing.
ROUNDED = 1e-10  # of the first error of the power method: a smaller one is rounding errors


class BlockSolver(Protocol):
    """For one block at a time. ``key`` says which, and ``probe`` is a smooth vector for those who would borrow it."""

    regular: bool
    key: Hashable
    probe: np.ndarray | None

    @property
    def bytes(self) -> float:
        """The memory that it takes, on all the ranks."""

    @property
    def by_mumps(self) -> int:
        """How many of MUMPS's factorisations it holds."""

    def update(self, block: Block) -> None:
        """Take up a block, and the ownership of its matrix."""

    def solve(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        """It may leave this relative ``error``. The result is NaN unless it is ``regular``."""

    def solve_many(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        """The same for each row."""


def _is_large(blocks: DiagonalBlocks) -> bool:
    """In the plane the factors are never beaten, since each serves many solves."""
    if blocks.traits.dimension < 3:
        return False
    states = total(blocks.is_state, blocks.numbering.comm)
    if not blocks.traits.one_element:  # as in a flow, on which cycles are slow
        return states > HUGE
    if blocks.whole:
        return states > LARGE_KKT
    return states > (HUGE if blocks.traits.linear else LARGE_OPERATOR)  # a linear equation keeps its factors


def _kind(blocks: DiagonalBlocks, prefix: str) -> str:
    """One of ``KINDS``, from the options or else from the size. A ``pc_type`` of the user's own counts as exact."""
    options = PETSc.Options(prefix)
    pc_type = options.getString("pc_type", "")
    if blocks.whole and pc_type in ("cholesky", "icc"):
        raise ProblemError(
            f"The option {prefix}pc_type is {pc_type}, but a step's matrix is not symmetric. Use lu or ilu."
        )
    if pc_type not in ("", "mg"):
        return "exact"
    why_not = obstacle(blocks.jacobian.path.step.model, blocks.whole)
    kind = choice(options, "solves", KINDS, "adaptive" if _is_large(blocks) else "exact")
    if pc_type == "mg":
        kind = "approximate"
    if why_not and kind == "approximate":
        raise ProblemError(f"A step cannot be solved by multigrid, as {why_not}. Use {prefix}solves exact.")
    return "exact" if why_not else kind


class BlockSolvers:
    """``kept`` has each step's solver. A step for which the budget has no room is set up whenever it is needed.

    A step makes do with another's solver, or with its own old one, if that leaves a relative error below ``tolerance``.

    ``-solves exact``: LU factors. This is the default in the plane, and for small steps.
    ``-solves adaptive``: multigrid, and factors for a block on which it fails.
    ``-solves approximate``, or ``-pc_type mg``: multigrid alone.
    ``-pc_type ...``: any other PETSc solver.
    """

    def __init__(self, blocks: DiagonalBlocks, prefix: str) -> None:
        self.blocks = blocks
        self.prefix = prefix
        self.comm = blocks.numbering.comm
        self.kind = _kind(blocks, prefix)
        self.tolerance = 0.0
        self.changes = 0  # how often the steps have got new solvers
        self.kept: list[BlockSolver | None] = [None] * blocks.steps
        self._coarsening = Coarsening(blocks, prefix) if self.kind in ("approximate", "adaptive") else None
        self._budget = blocks.jacobian.budget
        self._bytes = 0.0  # of the largest solver so far
        self._spent = 0.0
        self._keys: list[Key] = []  # at the last update
        self._tolerated = 0.0  # at the last update
        self._shears = blocks.whole  # until that has failed
        self._needs_pivots = False  # whether factors with no pivots have failed on a step
        self._spare = self._create(plain=False)
        factors.free_communicators(self.comm)

    def _create(self, plain: bool) -> BlockSolver:
        if self._coarsening is not None:
            return Multigrid(self._coarsening, allowed=self.kind == "adaptive")
        return self._factor(plain)

    def _factor(self, plain: bool) -> Factor:
        return Factor(self.prefix, self.blocks.jacobian.traits.lu(self.blocks.whole), plain, self.blocks.whole)

    def temporary(self, n: int, live: bool = False) -> BlockSolver:
        """One for a step, until the next call. If ``live``, it is for the block at the fields' values."""
        self._set_up(self._spare, n, live)
        return self._spare

    def _set_up(self, solver: BlockSolver, n: int, live: bool = False) -> None:
        block = self.blocks.assemble(n, live)
        solver.key = None if live else self.blocks.key(n)
        solver.probe = None
        if isinstance(solver, Factor):
            block = self._shear(block, solver)
        solver.update(block)

    def _shear(self, block: Block, factor: Factor) -> Block:
        """The block in the variables that give the smaller factors."""
        factor.shear = None
        if not self._shears or self.blocks.are_modified:
            return block
        found = sheared(block.matrix, self.blocks.numbering, self.blocks.entries)
        if found is None:
            self._shears = False
            return block
        matrix, factor.shear = found
        return Block(matrix, (block.pattern, "sheared"), None, block.nodes)

    def update(self) -> bool:
        """Follow the Jacobian. Return whether the blocks are regular."""
        keys = [self.blocks.key(n) for n in range(self.blocks.steps)]
        if keys != self._keys or self.tolerance < self._tolerated:
            self.changes += 1
            self._keys = keys
            self._tolerated = self.tolerance
            self._budget.spent -= self._spent
            self._spent = self._assign() * self._bytes
            self._budget.spent += self._spent
        return all(solver.regular for solver in self.kept if solver)

    def _assign(self) -> int:
        """Give each step a solver, if there is room. Return how many different ones they have."""
        old = self.kept
        self.kept = []
        by_key = {solver.key: solver for solver in old if solver}
        used = {by_key[key] for key in self._keys if key in by_key}
        by_mumps = factors.by_mumps(self.comm)
        for n, key in enumerate(self._keys):
            solver = by_key.get(key) or self._stand_in(n, old)
            if solver is None and self._has_room(len(used) + 1):
                own = None if old[n] in used else old[n]
                solver = own or self._new(may_use_mumps=by_mumps < factors.MOST or len(used) < FEW)
                if solver is not None:
                    was_plain = not solver.by_mumps
                    self._set_up(solver, n)
                    self._bytes = max(self._bytes, solver.bytes)
                    self._needs_pivots |= was_plain and bool(solver.by_mumps)
                    by_mumps += 0 if own else solver.by_mumps
            if solver is not None:
                by_key[key] = solver
                used.add(solver)
            self.kept.append(solver)
        return len(used)

    def _has_room(self, count: int) -> bool:
        return count <= FEW or self._budget.allows(count * self._bytes)

    def _new(self, may_use_mumps: bool) -> BlockSolver | None:
        if self._coarsening is not None:
            if not may_use_mumps:
                return None
            # The spare one may have its levels already, which take much memory.
            solver = self._spare
            self._spare = self._create(plain=False)
            return solver
        # In space MUMPS is the quicker, but it is better to keep other factors than none.
        plain = self._may_be_plain() and (self.blocks.traits.dimension <= 2 or not may_use_mumps)
        if not (may_use_mumps or (plain and not self._needs_pivots)):
            return None
        if plain and not self.blocks.whole and self._ties.candidates:
            return Elimination(self._ties, partial(self._factor, plain))
        return self._create(plain)

    @cached_property
    def _ties(self) -> Ties:
        return Ties(self.blocks)

    def _may_be_plain(self) -> bool:
        """Whether factors with no pivots are worth a trial: on one rank, and not of a KKT matrix of mixed elements."""
        blocks = self.blocks
        if self.comm.size > 1 or PETSc.Options(self.prefix).hasName("pc_type"):
            return False
        return not blocks.whole or (blocks.traits.one_element and not blocks.traits.dense_rows)

    def _stand_in(self, n: int, old: list[BlockSolver | None]) -> BlockSolver | None:
        """The solver of the step before, or this step's ``old`` one, if that serves."""
        if not self.tolerance or self.blocks.are_modified:
            return None
        likely = self._likely(n, old)
        if likely and (not self.blocks.has_new_data(n) or self._serves(likely, n, powers=1)):
            return likely
        for solver in dict.fromkeys([old[n], *self.kept[-1:]]):
            if solver and solver.regular and self._serves(solver, n):
                return solver
        return None

    def _likely(self, n: int, old: list[BlockSolver | None]) -> BlockSolver | None:
        """Between two tests, a step does as the one before has done: it borrows the same, or keeps its old one."""
        if n < 2 or n % GAP == 0 or not self.blocks.is_like_the_last(n):
            return None
        last = self.kept[-1]
        if last is self.kept[-2]:
            return last
        if last and last is old[n - 1] and last.key != self._keys[n - 1]:
            return old[n]
        return None

    def _serves(self, solver: BlockSolver, n: int, powers: int = 2) -> bool:
        """By some steps of the power method on I - S⁻¹D, from a smooth vector, as the state sees it.

        D is the block of step ``n``, and S⁻¹ the solver.
        """
        blocks = self.blocks
        if not isinstance(solver.key, Key) or solver.key.foresight != blocks.foresight or solver.key.changes:
            return False
        if solver.probe is None:
            # The mean gives it smooth modes.
            noise = np.random.default_rng(self.comm.rank).standard_normal(len(blocks.entries)) + 0.1
            load = noise * blocks.is_state * blocks.numbering.weights[blocks.entries]
            solver.probe = solver.solve(load, error=self._error)
        error = solver.probe
        first = size = self._state_norm(error)
        for _ in range(powers):
            error = error - solver.solve(blocks.product(n, error), error=self._error)
            allowed = self.tolerance * size + ROUNDED * first
            size = self._state_norm(error)
            if not size <= allowed:
                return False
        return True

    def _state_norm(self, values: np.ndarray) -> float:
        return total(values[self.blocks.is_state] ** 2, self.comm) ** 0.5

    @property
    def _error(self) -> float:
        return ITERATION_SHARE * self.tolerance

    def solve(self, n: int, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With the block of a step, its weight included."""
        return self._of(n).solve(rhs / self.blocks.weight(n), transpose, self._error)

    def solve_many(self, copies: Sequence[int], rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """The same with a row for each of some copies. Those that have one solver are solved together."""
        if len(copies) == 1:
            return self.solve(copies[0], rhs[0], transpose)[None]
        groups: dict[BlockSolver | Key, list[int]] = {}
        for row, n in enumerate(copies):
            groups.setdefault(self.kept[n] or self._keys[n], []).append(row)
        scaled = rhs / self.blocks.jacobian.layout.quadrature[list(copies), None]
        for rows in groups.values():
            scaled[rows] = self._of(copies[rows[0]]).solve_many(scaled[rows], transpose, self._error)
        return scaled

    def _of(self, n: int) -> BlockSolver:
        return self.kept[n] or (self._spare if self._spare.key == self._keys[n] else self.temporary(n))

    @property
    def by_multigrid(self) -> bool:
        return self._coarsening is not None

    def another(self) -> BlockSolver:
        """A new one of the kind that the steps have, for a matrix like theirs."""
        return self._create(plain=self._may_be_plain() and self.blocks.traits.dimension <= 2)

    def describe(self) -> str:
        """How many solvers of each kind the steps have."""
        solvers = set(self.kept) - {None}
        cycles = sum(isinstance(solver, Multigrid) and solver.factor is None for solver in solvers)
        factored = f"{len(solvers) - cycles} factorisations"
        if self._coarsening is None:
            return factored
        return f"{cycles} {'geometric' if self._coarsening.geometric else 'algebraic'} multigrids and {factored}"
