"""The LU factorisation of a diagonal block."""

from __future__ import annotations

import gc
import weakref
from collections.abc import Hashable

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.blocks.diagonal import Block
from fem_control.blocks.shear import Shear
from fem_control.kkt.horizon.jacobian import hold
from fem_control.linalg.factorisation import Solver
from fem_control.linalg.parallel import collect_garbage, dense, largest, product
from fem_control.linalg.scaling import balance, name_fields

# For a scalar state in the plane, its solves are three to five times as fast as MUMPS's, and it factors half as fast.
PLAIN: dict[str, object] = {"pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}
ACCURATE = 1e-7  # the relative error of a solve, above which an LU needs pivots
SKEW = 1e-14  # of the diagonal: an asymmetry that is rounding errors
OVERHEAD = 2**20  # bytes that a solver takes on each rank, however small its matrix
FILL_BYTES = 16  # for each entry of the factors
ENTRY_BYTES = 44  # for each entry of the matrix, with the solver's copies of it
PANEL = 64  # right-hand sides at a time: MUMPS gathers them on one rank
MOST = 300  # factorisations by MUMPS in a process: each takes five of the 2,048 communicators that MPICH has

# The block solvers of the whole process. Each says how many of MUMPS's factorisations it holds.
alive: weakref.WeakSet = weakref.WeakSet()


def by_mumps(comm: MPI.Comm) -> int:
    """How many factorisations hold communicators."""
    return int(largest(sum(solver.by_mumps for solver in alive), comm))


def free_communicators(comm: MPI.Comm) -> None:
    """If they run short, since some may hang in the reference cycles of a dropped solver."""
    if by_mumps(comm) > MOST / 2:
        gc.collect()
        collect_garbage(comm)


class Factor:
    """The protocol ``BlockSolver``. It keeps its ordering for the next block of the same pattern.

    If it may be ``plain``, it tries PETSc's own LU first. That does not pivot, so a solve checks it.
    """

    def __init__(self, prefix: str, options: dict[str, object], plain: bool = False) -> None:
        self.regular = False
        self.key: Hashable = None
        self.probe: np.ndarray | None = None
        self.shear: Shear | None = None  # from the variables of the matrix to those of the block
        self._solver = Solver(prefix, PLAIN if plain else options)
        self._pivoting = Solver(prefix, options) if plain else None
        self._matrix: PETSc.Mat = None
        self._pattern: Hashable = None
        self._symmetric: bool | None = None
        alive.add(self)

    @property
    def by_mumps(self) -> int:
        return int(self._pivoting is None)

    def update(self, block: Block) -> None:
        matrix = block.matrix
        if block.held is not None:
            hold(matrix, block.held)
        if self._matrix is not None and block.pattern == self._pattern:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        else:
            self._matrix = _without_inodes(matrix) if self._pivoting else matrix
            self._pattern = block.pattern
        self._symmetric = None
        finite = bool(np.isfinite(self._matrix.norm()))
        self.regular = finite and self._solver.update(self._matrix)
        if finite and self._pivoting and not (self.regular and self._is_accurate()):
            self._solver = self._pivoting
            self._pivoting = None
            self.regular = self._solver.update(self._matrix)

    def _is_accurate(self) -> bool:
        """In the given units, or else in those that balance the matrix."""
        return self._recovers(np.ones(self._matrix.size[0])) or self._recovers(balance(self._matrix).columns)

    def _recovers(self, units: np.ndarray) -> bool:
        """Whether a solve gives back a random vector of these units."""
        x = units * np.random.default_rng(0).uniform(1, 2, len(units))
        error = self._solver(product(self._matrix, x)) - x
        return bool(np.abs(error / units).max(initial=0) <= ACCURATE)

    def _is_plain_and_symmetric(self) -> bool:
        """PETSc's own solve with the transpose takes twice as long."""
        if self._pivoting is None:
            return False
        if self._symmetric is None:
            x = np.random.default_rng(0).uniform(1, 2, self._matrix.size[0])
            skew = product(self._matrix, x) - product(self._matrix, x, transpose=True)
            self._symmetric = bool((np.abs(skew) <= SKEW * np.abs(self._matrix.getDiagonal().array_r)).all())
        return self._symmetric

    @property
    def bytes(self) -> float:
        size = ENTRY_BYTES * self._matrix.getInfo()["nz_used"] + OVERHEAD * self._matrix.comm.size
        if self.regular and self._solver.ksp.pc.getType() in ("lu", "cholesky", "ilu"):
            size += FILL_BYTES * self._solver.ksp.pc.getFactorMatrix().getInfo()["nz_used"]
        return float(size)

    def solve(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        if not self.regular:
            return np.full_like(rhs, np.nan)
        if self.shear is None:
            return self._solver(rhs, transpose and not self._is_plain_and_symmetric())
        return self.shear.after(self._solver(self.shear.before(rhs)))

    def solve_many(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        if not self.regular:
            return np.full_like(rhs, np.nan)
        ksp = self._solver.ksp
        # Only MUMPS is quicker with them all at once.
        at_once = ksp.getType() == "preonly" and ksp.pc.getType() == "lu" and ksp.pc.getFactorSolverType() == "mumps"
        if len(rhs) == 1 or self.shear is not None or not at_once:
            return np.array([self.solve(row, transpose) for row in rhs])
        comm = self._matrix.comm.tompi4py()
        solutions = np.zeros(rhs.shape)
        solve = ksp.matSolveTranspose if transpose else ksp.matSolve
        for first in range(0, len(rhs), PANEL):
            panel = slice(first, first + PANEL)
            with dense(rhs[panel].T, comm) as B, dense(solutions[panel].T, comm) as X:
                solve(B, X)
        return solutions


def _without_inodes(matrix: PETSc.Mat) -> PETSc.Mat:
    """A copy that is stored row by row. On inodes PETSc's orderings and its own LU may fail, or crash."""
    copy = PETSc.Mat().create(matrix.comm)
    copy.setSizes(matrix.sizes)
    copy.setType("aij")
    copy.setOption(PETSc.Mat.Option.USE_INODES, False)
    copy.setPreallocationCSR(matrix.getValuesCSR())
    return name_fields(copy, *matrix.getAttr("fields"))
