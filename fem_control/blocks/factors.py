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
from fem_control.linalg.scaling import balance
from fem_control.linalg.unpivoted import Unpivoted, terms

ACCURATE = 1e-7  # the relative error of a solve, above which an LU needs pivots
ROUGH = 1e-3  # the same for one that only preconditions
STABLE = 1e-12  # of a row's terms: with a smaller residual, pivots would do no better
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

    If it may be ``plain``, it first tries factors with no pivots, which a solve checks. If it only ``preconditions``,
    those may be rounded.
    """

    def __init__(self, prefix: str, options: dict[str, object], plain: bool = False, preconditions: bool = False):
        self.regular = False
        self.key: Hashable = None
        self.probe: np.ndarray | None = None
        self.shear: Shear | None = None  # from the variables of the matrix to those of the block
        self._prefix = prefix
        self._plain = plain
        self._preconditions = preconditions
        self._pivoting = Solver(prefix, options)
        self._solver: Solver | Unpivoted = self._pivoting
        self._matrix: PETSc.Mat = None
        self._pattern: Hashable = None
        self._units: np.ndarray | None = None  # of the unknowns, if the given ones have misled the check
        alive.add(self)

    @property
    def by_mumps(self) -> int:
        return int(not self._plain)

    def update(self, block: Block) -> None:
        matrix = block.matrix
        if block.held is not None:
            hold(matrix, block.held)
        if self._matrix is not None and block.pattern == self._pattern:
            matrix.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            matrix.destroy()
        else:
            self._matrix = matrix
            self._pattern = block.pattern
            self._units = None
            self._plain = self._plain and matrix.size[0] > 0
            self._solver = self._pivoting
            if self._plain:
                nodes = np.arange(matrix.size[0]) if block.nodes is None else block.nodes
                self._solver = Unpivoted(self._prefix, nodes, self._preconditions)
        finite = bool(np.isfinite(self._matrix.norm()))
        self.regular = finite and self._solver.update(self._matrix)
        if finite and self._plain and not (self.regular and self._is_accurate()):
            self._plain = False
            self._solver = self._pivoting
            self.regular = self._solver.update(self._matrix)

    def _is_accurate(self) -> bool:
        """In the last units, or else in those that balance the matrix."""
        if self._recovers():
            return True
        self._units = balance(self._matrix).columns
        return self._recovers()

    def _recovers(self) -> bool:
        """Whether a solve gives back a random vector; or, in balanced units, leaves a residual of rounding errors."""
        units = np.ones(self._matrix.size[0]) if self._units is None else self._units
        x = units * np.random.default_rng(0).uniform(1, 2, len(units))
        error = self._solver(product(self._matrix, x)) - x
        if np.abs(error / units).max(initial=0) <= (ROUGH if self._preconditions else ACCURATE):
            return True
        if self._units is None or not np.abs(error / units).max() <= ROUGH:
            return False
        return bool((np.abs(product(self._matrix, error)) <= STABLE * terms(self._matrix, x)).all())

    @property
    def bytes(self) -> float:
        size = ENTRY_BYTES * self._matrix.getInfo()["nz_used"] + OVERHEAD * self._matrix.comm.size
        if self.regular and isinstance(self._solver, Unpivoted):
            size += self._solver.bytes
        elif self.regular and self._pivoting.ksp.pc.getType() in ("lu", "cholesky", "ilu"):
            size += FILL_BYTES * self._pivoting.ksp.pc.getFactorMatrix().getInfo()["nz_used"]
        return float(size)

    def solve(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        if not self.regular:
            return np.full_like(rhs, np.nan)
        if self.shear is None:
            return self._solver(rhs, transpose)
        return self.shear.after(self._solver(self.shear.before(rhs)))

    def solve_many(self, rhs: np.ndarray, transpose: bool = False, error: float = 0.0) -> np.ndarray:
        if not self.regular:
            return np.full_like(rhs, np.nan)
        ksp = self._pivoting.ksp
        # Only MUMPS is quicker with them all at once.
        at_once = not self._plain and ksp.getType() == "preonly" and ksp.pc.getType() == "lu"
        if len(rhs) == 1 or self.shear is not None or not (at_once and ksp.pc.getFactorSolverType() == "mumps"):
            return np.array([self.solve(row, transpose) for row in rhs])
        comm = self._matrix.comm.tompi4py()
        solutions = np.zeros(rhs.shape)
        solve = ksp.matSolveTranspose if transpose else ksp.matSolve
        for first in range(0, len(rhs), PANEL):
            panel = slice(first, first + PANEL)
            with dense(rhs[panel].T, comm) as B, dense(solutions[panel].T, comm) as X:
                solve(B, X)
        return solutions
