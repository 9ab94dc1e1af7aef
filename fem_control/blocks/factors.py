"""Factorisations of the diagonal blocks of a horizon's Jacobian, as few as will do and as the budget allows."""

from __future__ import annotations

import gc
import math
import weakref
import zlib
from collections.abc import Hashable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.blocks.shear import Shear, sheared
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.parts import FEW, Part
from fem_control.kkt.horizon.step import RUNNING
from fem_control.kkt.protocols import Role
from fem_control.linalg.factorisation import Solver
from fem_control.linalg.parallel import collect_garbage, largest, product, total
from fem_control.linalg.scaling import balance, name_fields

# For a scalar state in the plane, its solves are three to five times as fast as MUMPS's, and it factors half as fast.
PLAIN: dict[str, object] = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
ACCURATE = 1e-7  # the relative error of a solve, above which an LU needs pivots
GAP = 4  # steps from one test of borrowed factors to the next, while only the state moves: it moves little
OVERHEAD = 2**20  # bytes that a solver takes on each rank, however small its matrix
MOST = 300  # factorisations by MUMPS in a process: each takes five of the 2,048 communicators that MPICH has


class Factor:
    """The LU of one block. It keeps its ordering for the next block of the same pattern.

    If it may be ``plain``, it tries PETSc's own LU first. That does not pivot, so a solve checks it.
    """

    def __init__(self, prefix: str, options: dict[str, object], plain: bool) -> None:
        self.solver, self.regular = Solver(prefix, PLAIN if plain else options), False
        self.key: Hashable = None
        self.probe: np.ndarray | None = None  # a smooth vector, for those who would borrow these factors
        self.shear: Shear | None = None  # from the variables of the matrix to those of the block
        self._pivoting = Solver(prefix, options) if plain else None
        self._matrix: PETSc.Mat = None
        self._pattern: Hashable = None
        _alive.add(self)

    @property
    def is_plain(self) -> bool:
        return self._pivoting is not None

    def update(self, matrix: PETSc.Mat, pattern: Hashable, key: Hashable = None) -> Factor:
        if self._matrix is not None and pattern == self._pattern:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        else:
            self._matrix, self._pattern = _row_by_row(matrix) if self._pivoting else matrix, pattern
        self.key, self.probe, finite = key, None, bool(np.isfinite(self._matrix.norm()))
        self.regular = finite and self.solver.update(self._matrix)
        if finite and self._pivoting and not (self.regular and self._is_accurate()):
            self.solver, self._pivoting = self._pivoting, None
            self.regular = self.solver.update(self._matrix)
        return self

    def _is_accurate(self) -> bool:
        """In the given units, or else in those that balance the matrix."""
        return self._recovers(np.ones(self._matrix.size[0])) or self._recovers(balance(self._matrix).columns)

    def _recovers(self, units: np.ndarray) -> bool:
        x = units * np.random.default_rng(0).uniform(1, 2, len(units))
        error = self.solver(product(self._matrix, x)) - x
        return bool(np.abs(error / units).max(initial=0) <= ACCURATE)

    @property
    def bytes(self) -> float:
        entries, pc = self._matrix.getInfo()["nz_used"], self.solver.ksp and self.solver.ksp.pc
        factored = self.regular and pc.getType() in ("lu", "cholesky", "ilu")
        fill = pc.getFactorMatrix().getInfo()["nz_used"] if factored else 0
        return float(16 * fill + 44 * entries + OVERHEAD * self._matrix.comm.size)

    def __call__(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if not self.regular:
            return np.full_like(rhs, np.nan)
        return self.shear.after(self.solver(self.shear.before(rhs))) if self.shear else self.solver(rhs, transpose)


_alive: weakref.WeakSet[Factor] = weakref.WeakSet()


def _by_mumps(comm: MPI.Comm) -> int:
    """How many factorisations hold communicators, whichever solvers they belong to."""
    return int(largest(sum(not factor.is_plain for factor in _alive), comm))


def _row_by_row(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy without inodes, on which PETSc's orderings and its own LU may fail, or crash."""
    copy = PETSc.Mat().create(matrix.comm)
    copy.setSizes(matrix.sizes)
    copy.setType("aij")
    copy.setOption(PETSc.Mat.Option.USE_INODES, False)
    copy.setPreallocationCSR(matrix.getValuesCSR())
    return name_fields(copy, *matrix.getAttr("fields"))


class Factors:
    """For the state operator of each step, or for its ``whole`` KKT matrix.

    A step makes do with another's factors, or with its own old ones, if they leave a relative error below
    ``tolerance``. A step for which the budget has no room is factored whenever it is needed.
    """

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str, whole: bool) -> None:
        layout = jacobian.layout
        self.jacobian, self.prefix, self.whole, self.options = jacobian, prefix, whole, jacobian.traits.lu(whole)
        if whole and (kind := PETSc.Options(prefix).getString("pc_type", "lu")) in ("cholesky", "icc"):
            raise ProblemError(
                f"The option {prefix}pc_type is {kind}, but a step's matrix is not symmetric. Use lu or ilu."
            )
        self.entries = layout.now if whole else layout.now[layout.step.role[layout.now] == Role.STATE]
        self.rows = layout.step.partner[self.entries]
        self.foresight, self.tolerance = 1.0, 0.0
        self.kept: list[Factor | None] = [None] * layout.steps
        self._spare, self._bytes, self._spent = Factor(prefix, self.options, False), 0.0, 0.0
        self._keys: list[Hashable] = []
        self._tolerated, self._shears = 0.0, whole
        self._needs_pivots = False  # whether PETSc's own LU has failed on a step
        if _by_mumps(layout.comm) > MOST / 2:  # some may hang in the reference cycles of a dropped solver
            gc.collect()
            collect_garbage(layout.comm)

    @property
    def parts(self) -> list[Part]:
        return [part for part in self.jacobian.parts if not part.kind.lagged and (self.whole or part.kind.equation)]

    def _key(self, n: int) -> Hashable:
        jacobian, changes = self.jacobian, []
        for x, scale in ((jacobian.held, 1), (jacobian.shift, jacobian.layout.quadrature[n])):
            if x is not None:
                changes += jacobian.layout.comm.allgather(zlib.crc32((jacobian.layout.blocks(x)[n] / scale).data))
        return jacobian.step_key(n, self.parts), self.foresight, *changes

    def factor(self, n: int, into: Factor | None = None, live: bool = False) -> Factor:
        """Anew, and if ``live`` at the fields' values."""
        jacobian, active = self.jacobian, self.jacobian.path.factors(n)
        into, matrix = into or self._spare, jacobian.step_block(n, self.entries, self.parts, self.foresight, live)
        into.shear = None
        if self._shears and jacobian.held is None and jacobian.shift is None:
            found = sheared(matrix, jacobian.layout.step, self.entries)
            (matrix, into.shear), self._shears = found or (matrix, None), found is not None
        pattern = jacobian.shift is None, into.shear is None, *(part for part in self.parts if part.kind.cost in active)
        group = jacobian.layout.step.group
        name_fields(matrix, group[self.entries], group[self.rows])
        return into.update(matrix, pattern, None if live else self._key(n))

    def update(self) -> bool:
        """Follow the Jacobian. Return whether the blocks are regular."""
        jacobian, keys = self.jacobian, [self._key(n) for n in range(len(self.kept))]
        if keys != self._keys or self.tolerance < self._tolerated:
            self._keys, self._tolerated, budget = keys, self.tolerance, jacobian.budget
            budget.spent -= self._spent
            old, self.kept = self.kept, []
            by_key = {factor.key: factor for factor in old if factor}
            used = {id(by_key[key]) for key in keys if key in by_key}
            by_mumps = _by_mumps(jacobian.layout.comm)
            for n, key in enumerate(keys):
                factor = by_key.get(key) or self._stand_in(n, old)
                if factor is None and self._has_room(len(used) + 1):
                    own = old[n] if id(old[n]) not in used else None
                    if into := own or self._new(by_mumps < MOST or len(used) < FEW):
                        was_plain = into.is_plain
                        factor = self.factor(n, into)
                        self._bytes = max(self._bytes, factor.bytes)
                        self._needs_pivots |= was_plain and not factor.is_plain
                        by_mumps += not (own or factor.is_plain)
                if factor is not None:
                    by_key[key] = factor
                    used.add(id(factor))
                self.kept.append(factor)
            self._spent = len(used) * self._bytes
            budget.spent += self._spent
        return all(factor.regular for factor in self.kept if factor)

    def _new(self, may_use_mumps: bool) -> Factor | None:
        """In space PETSc's own LU is the slower, but it is better to keep that than nothing."""
        plain = self._may_be_plain() and (self.jacobian.traits.dimension <= 2 or not may_use_mumps)
        if may_use_mumps or (plain and not self._needs_pivots):
            return Factor(self.prefix, self.options, plain)
        return None

    def _may_be_plain(self) -> bool:
        jacobian, states = self.jacobian, self.jacobian.layout.step.having(Role.STATE)
        scalar = len(states) == 1 and states[0].width == 1
        shared = jacobian.held is None and jacobian.shift is None
        chosen = PETSc.Options(self.prefix).hasName("pc_type")
        return (
            scalar
            and jacobian.layout.comm.size == 1
            and not chosen
            and not (self.whole and (jacobian.traits.dense_rows or not shared))
        )

    def _has_room(self, count: int) -> bool:
        return count <= FEW or self.jacobian.budget.allows(count * self._bytes)

    def _stand_in(self, n: int, old: list[Factor | None]) -> Factor | None:
        """The factors of the step before, or this step's ``old`` ones."""
        if not self.tolerance or self.jacobian.held is not None or self.jacobian.shift is not None:
            return None
        if n % GAP and n > 1 and self._is_like_the_last(n):
            last, likely = self.kept[-1], None
            if last is self.kept[-2]:
                likely = last
            elif last and last is old[n - 1] and last.key != self._keys[n - 1]:
                likely = old[n]
            if likely and (not self._has_new_data(n) or self._serves(likely, n, powers=1)):
                return likely
        distinct = dict.fromkeys(factor for factor in (old[n], *self.kept[-1:]) if factor and factor.regular)
        return next((factor for factor in distinct if self._serves(factor, n)), None)

    def _has_new_data(self, n: int) -> bool:
        """Whether a datum of the block differs from the step before. Unlike the state, that may jump."""
        pairs: list[Any] = [part.keys[n - 1 : n + 1] for part in self.parts]  # each key starts with its data's versions
        return any(now[0] != before[0] for before, now in pairs)

    def _is_like_the_last(self, n: int) -> bool:
        """Whether a step has the same costs and the same differences as the one before."""
        path = self.jacobian.path
        differences = path.schedule.grid.reversal if path.step.problem.factors else path.schedule.grid.differences
        plain = path.factors(n).keys() == path.factors(n - 1).keys() == {RUNNING}
        return plain and math.isclose(differences[n, 0], differences[n - 1, 0])

    def _serves(self, factor: Factor, n: int, powers: int = 2) -> bool:
        """By some steps of the power method on I - LU⁻¹D, from a smooth vector, as the state sees it."""
        layout, entries = self.jacobian.layout, self.entries
        one, state = layout.step, layout.step.role[entries] == Role.STATE
        if not isinstance(factor.key, tuple) or factor.key[1:] != (self.foresight,):
            return False
        if factor.probe is None:
            noise = np.random.default_rng(one.comm.rank).standard_normal(len(entries)) + 0.1
            factor.probe = factor(noise * state * one.weights[entries])
        error, sizes = factor.probe, []
        for _ in range(powers):
            sizes.append(total(error[state] ** 2, one.comm))
            error = error - factor(self._product(n, error))
            if not total(error[state] ** 2, one.comm) <= self.tolerance**2 * sizes[-1] + 1e-20 * sizes[0]:
                return False
        return True

    def _product(self, n: int, values: np.ndarray) -> np.ndarray:
        jacobian, one = self.jacobian, self.jacobian.layout.step
        scaled = [part for part in self.parts if not part.kind.equation and part.kind.cost == RUNNING]
        x, scale = np.zeros(one.size), np.where(one.role == Role.STATE, np.sqrt(self.foresight), 1)
        x[self.entries] = values
        g = jacobian.step_product(n, [part for part in self.parts if part not in scaled], x)
        g += scale * jacobian.step_product(n, scaled, scale * x)
        return g[self.rows] / jacobian.layout.quadrature[n]

    def solve(self, n: int, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With the block of a step, its weight included."""
        factor = self.kept[n] or (self._spare if self._spare.key == self._keys[n] else self.factor(n))
        return factor(rhs / self.jacobian.layout.quadrature[n], transpose)
