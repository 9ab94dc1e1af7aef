"""The Hessian of the objective by the controls alone, summed over the steps. It preconditions.

What couples a static control to one that changes with time is left out.
"""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Role
from fem_control.linalg.parallel import from_rows, to_rows
from fem_control.recomputing.matrices import StepMatrix
from fem_control.recomputing.trajectory import Course, Trajectory


class Regularisation:
    """Steps with equal matrices cost one assembly together.

    :ivar is_constant: whether it is the same at every point.
    """

    def __init__(self, course: Course) -> None:
        self.course = course
        self._matrices = course.matrices.by_cost(course.step.regularisation)
        held = {field for matrix in self._matrices.values() for field in matrix.inputs.fields}
        self.is_constant = not held
        self._on_states = course.matrices.has_states(held)

        window = course.window
        one = window.step
        pasts = {lag.past: np.ones(lag.past.size) for lag in window.lags if lag.field.role == Role.CONTROL}
        self._scalars = np.union1d(window.scalars, np.flatnonzero(one.gather(pasts)))  # with their past values

    def assemble(self, trajectory: Trajectory) -> PETSc.Mat:
        course = self.course
        layout = course.layout
        window = course.window
        count = len(self._scalars)
        blocks = np.zeros((len(course.steps), count, count))
        places = np.zeros((len(course.steps), count), dtype=int)
        numbers = 1.0 + np.arange(layout.size)  # a zero then stands for no unknown
        shown = layout.opened(numbers)
        sums = {cost: _WeightedSum(matrix, window.static, self._scalars) for cost, matrix in self._matrices.items()}

        for n, states in trajectory.forwards() if self._on_states else ((n, ()) for n in course.steps):
            trajectory.go_to(n, states)
            for cost, factor in trajectory.factors.items():
                if cost in sums:
                    blocks[n] += sums[cost].add(trajectory, factor)
            if count:
                x = np.zeros(window.step.size)
                layout.show(numbers, n, (), shown)
                window.present(shown, n, x)
                window.past(shown, (), n, x)
                places[n] = x[self._scalars] - 1

        rows, columns = np.broadcast_arrays(places[:, :, None], places[:, None, :])
        kept = (rows >= 0) & (columns >= 0)
        own = np.arange(layout.size)
        # Factorisations need a diagonal.
        triplets = [(blocks[kept], rows[kept], columns[kept]), (np.zeros(layout.size), own, layout.start + own)]
        before = layout.size - len(window.static)  # this rank's scalars
        everywhere = layout.comm.allreduce(before)
        for each in sums.values():
            static = each.static().tocoo()
            triplets.append((static.data, before + static.row, everywhere + static.col))
        values, i, j = map(np.concatenate, zip(*triplets, strict=True))
        whole = sp.csr_array((values, (i, j)), shape=(layout.size, layout.global_size))
        return from_rows(whole, layout.size, layout.comm)


class _WeightedSum:
    """Of one cost's matrices at the ``static`` entries of a step vector."""

    def __init__(self, matrix: StepMatrix, static: np.ndarray, scalars: np.ndarray) -> None:
        self._matrix = matrix
        self._entries = static, scalars
        shape = len(static), matrix.numbering.comm.allreduce(len(static))
        self._sum = sp.csr_array(shape)
        self._last: tuple[sp.csr_array, np.ndarray] | None = None  # the two blocks of the last matrix
        self._weight = 0.0  # that the last matrix has had so far

    def add(self, trajectory: Trajectory, factor: float) -> np.ndarray:
        """The step that the trajectory is at. Return its block of the scalars."""
        if self._last is None or not self._matrix.is_at(trajectory.visit):
            self._sum = self.static()
            matrix = self._matrix.at(trajectory.visit)
            static, scalars = (self._block(matrix, entries) for entries in self._entries)
            self._last = static, scalars.toarray()[:, : scalars.shape[0]]
            self._weight = 0.0
        self._weight += factor
        return factor * self._last[1]

    def _block(self, matrix: PETSc.Mat, entries: np.ndarray) -> sp.csr_array:
        numbering = self._matrix.numbering
        block = matrix.createSubMatrix(numbering.rows(entries), numbering.columns(entries))
        rows = to_rows(block)
        block.destroy()
        return rows

    def static(self) -> sp.csr_array:
        return self._sum if self._last is None else self._sum + self._weight * self._last[0]
