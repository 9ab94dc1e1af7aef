"""The state equations of copies that have no links, as steady scenarios have none."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.blocks.solvers import BlockSolvers
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.linalg.parallel import anywhere
from fem_control.linalg.replicated import replicated

LAG = 0.03  # the relative error that a copy's solver may leave, if it only preconditions


class SparseBlocks(DiagonalBlocks):
    """The state operators without the dense rows Nᵀy = 0 of a null space, and without the values that they face."""

    def __init__(self, jacobian: SpaceTimeJacobian) -> None:
        super().__init__(jacobian, whole=False)
        self.states = self.entries
        kept = ~np.isin(self.states, jacobian.path.step.gauge.paired_entries)
        self.entries = self.states[kept]
        self.rows = self.rows[kept]
        self.is_state = self.is_state[kept]


class IndependentForward:
    """It stands in for a ``ForwardSolver``. ``-forward_...``: the options of ``BlockSolvers``, for each copy.

    Copies with one operator are the many right-hand sides of one solver.
    """

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        self.layout = jacobian.layout
        self.blocks = SparseBlocks(jacobian)
        self.solvers = BlockSolvers(self.blocks, prefix + "forward_")
        gauge = jacobian.path.step.gauge
        numbering = self.layout.step
        states = self.blocks.states
        # Each row that is no equation of F; and the null vector that is one at the value which that row faces.
        self._conditions = np.array([numbering.gather(row)[states] for row, _ in gauge.paired])
        self._vectors = np.array([numbering.gather(vector)[states] for _, vector in gauge.paired])
        self._pins = np.searchsorted(states, gauge.paired_entries)

    @property
    def is_exact(self) -> bool:
        return not self.solvers.tolerance

    def set_up(self, exact: bool) -> bool:
        """Get ready to solve with the present Jacobian. Return whether that worked."""
        self.solvers.tolerance = 0.0 if exact else LAG
        return not anywhere(not self.solvers.update(), self.layout.comm)

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if not anywhere(rhs.any(), self.layout.step.comm):
            return np.zeros_like(rhs)
        by_copy = rhs.reshape(self.layout.steps, len(self.blocks.states))
        if not len(self._vectors):
            return self._solve_blocks(by_copy, transpose).ravel()
        return (self._adjoint_with_null_space if transpose else self._with_null_space)(by_copy).ravel()

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        """A⁻¹ times each column."""
        return np.column_stack([self.solve(column) for column in columns.T])

    def _solve_blocks(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """With a row for each copy."""
        return self.solvers.solve_many(range(len(rhs)), rhs, transpose)

    def _solve_without_pins(self, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        """The pinned values are zero. The others lie in a few runs, which are quicker to copy than a mask's entries."""
        pins = np.sort(self._pins).tolist()
        runs = [slice(start + 1, stop) for start, stop in pairwise([-1, *pins, rhs.shape[1]])]
        solved = self._solve_blocks(np.hstack([rhs[:, run] for run in runs]), transpose)
        solution = np.zeros_like(rhs)
        for before, run in enumerate(runs):
            solution[:, run] = solved[:, run.start - before : run.stop - before]
        return solution

    def _sums(self, own: np.ndarray) -> np.ndarray:
        return self.layout.step.comm.allreduce(own)

    def _with_null_space(self, rhs: np.ndarray) -> np.ndarray:
        """y = y₀ + N c, where y₀ solves F's equations and c makes it meet the conditions."""
        y = self._solve_without_pins(rhs, transpose=False)
        missed = -(y @ self._conditions.T)
        missed[:, : len(self._pins)] += rhs[:, self._pins] / self.layout.quadrature[:, None]
        gram = self._sums(self._conditions @ self._vectors.T)
        c = replicated(self.layout.step.comm, np.linalg.solve, gram, self._sums(missed).T)
        y += c.T @ self._vectors
        return y

    def _adjoint_with_null_space(self, rhs: np.ndarray) -> np.ndarray:
        """The conditions' multipliers take up the part of the right-hand side that lies along N."""
        gram = self._sums(self._vectors @ self._conditions.T)
        forces = replicated(self.layout.step.comm, np.linalg.solve, gram, self._sums(self._vectors @ rhs.T)).T
        adjoint = self._solve_without_pins(rhs - forces @ self._conditions, transpose=True)
        adjoint[:, self._pins] = forces[:, : len(self._pins)] / self.layout.quadrature[:, None]
        return adjoint
