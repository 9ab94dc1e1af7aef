"""The adjoint equation, one step after another from the last, and the gradient by the controls that it gives."""

from __future__ import annotations

import numpy as np

from fem_control.kkt.horizon.model import RUNNING
from fem_control.problem.chains import DEPTH
from fem_control.recomputing.trajectory import States, Trajectory


class Sum:
    """Σ Gₙᵀ gₙ, for step vectors gₙ that come in reverse order. Gₙ picks a step's own, past and static unknowns.

    :ivar by_start: its entries at the initial state, if that depends on controls.
    """

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory = trajectory
        self.window = trajectory.window
        self.by_start = trajectory.path.zero_starts()
        self._layout = trajectory.course.layout
        self._sums = self.window.zeros()
        self._total = np.zeros(self._layout.size)

    def add(self, n: int, g: np.ndarray) -> None:
        window = self.window
        window.add_present(g, n, self._sums)
        window.add_past(g, self.by_start, n, self._sums)
        row = window.row_of(self._sums, n)
        self._layout.scalars(self._total)[n] = row[window.scalar_places]
        row[:] = 0

    def from_later(self, n: int) -> np.ndarray:
        """What the later steps have added at the state of a step."""
        return self.window.row_of(self._sums, n)[self.window.state_places]

    def pending(self, n: int) -> States:
        """That for a step which is yet to be added, and for those before it that later ones reach."""
        return tuple(self.from_later(k) for k in range(n, max(n - DEPTH, -1), -1))

    def resume(self, n: int, pending: States) -> None:
        """Go on from a step, with what was ``pending`` there."""
        for age, values in enumerate(pending):
            self.window.row_of(self._sums, n - age)[self.window.state_places] = values

    def total(self) -> np.ndarray:
        """In the layout of the controls, once the first step has been added."""
        sums = self._sums.copy()
        self.trajectory.path.pull_back(self.by_start, sums)
        total = self._total.copy()
        self._layout.static(total)[:] = self.window.constants(sums)
        return total


class Adjoint(Sum):
    """The sum of the gₙ + Eₙᵀ λₙ, with the λₙ that cancel it at the states. Eₙ is the Jacobian of a step."""

    def eliminate(self, g: np.ndarray) -> np.ndarray:
        """Add the step that the trajectory is at, and return its λ."""
        window = self.window
        trajectory = self.trajectory
        course = trajectory.course
        visit = trajectory.visit
        weighted = -course.operator.solve(visit, g[window.states] + self.from_later(visit.n), transpose=True)
        x = np.zeros(len(g))
        x[window.equations] = weighted
        self.add(visit.n, g + course.matrices.equations[RUNNING].times(visit, x))
        return weighted / trajectory.factors[RUNNING]
