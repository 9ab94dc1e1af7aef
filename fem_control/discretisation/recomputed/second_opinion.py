"""The second opinion on a horizon that recomputes its states."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np

from fem_control.discretisation.horizon.second_opinion import LAST, VISITS, HorizonOpinion
from fem_control.discretisation.recomputed.archive import Archive
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.protocols import Linearisation
from fem_control.linalg.parallel import total
from fem_control.recomputing.trajectory import Trajectory


@dataclass
class StepEquations:
    """The derivative of the equations of the step that a trajectory is at, which gives their sizes."""

    trajectory: Trajectory

    def apply(self, x: np.ndarray) -> np.ndarray:
        return self.trajectory.course.matrices.equations[RUNNING].times(self.trajectory.visit, x)


class RecomputedOpinion(HorizonOpinion):
    """The same steps are visited as if all were held."""

    def check_archive(self, archive: Archive, gradient: np.ndarray) -> None:
        count = len(archive.running)
        spread = np.linspace(0, count - 1, min(count, VISITS)).round().astype(int)
        for n in np.union1d(spread, np.flatnonzero(~np.isfinite(archive.running))[:1]).tolist():
            self._check_step(archive, n)
        self._check_last_adjoints(archive, gradient)

    def _check_step(self, archive: Archive, n: int) -> None:
        trajectory = archive.trajectory
        timetable = archive.course.timetable
        states, adjoint = archive.solved(n)
        timetable.load_fields(n)
        trajectory.go_to(n, states)
        trajectory.set_adjoint(adjoint)
        equations = cast(Linearisation, StepEquations(trajectory))  # only its product is needed
        try:
            self.check(float(archive.running[n]), equations, self.system.layout.gather())
            for functional in self._costs + self._once:
                if functional.cost in trajectory.factors:
                    self._check_value(functional)
        except ProblemError as error:
            raise ProblemError(f"In {timetable.name(n)}: {error}") from None

    def _check_last_adjoints(self, archive: Archive, gradient: np.ndarray) -> None:
        """The Lagrangian must have no slope by the states of the last steps, and ours by their controls."""
        if not self._available or self._slope_agrees:
            return
        course = archive.course
        window = course.window
        last = course.steps[-LAST:]
        untested = self._untested_entries()

        def terms(v: np.ndarray) -> np.ndarray:
            path = course.path(v)
            found = []
            for n in last:
                found += self._terms_of_step(path, n)
                found.append(total((window.step.gather() * path.step_gradient(n))[untested], self.comm))
            return np.array(found)

        ours = window.zeros()
        moved = window.zeros()
        for n in last:
            window.row_of(moved, n)[:] = 1
            window.row_of(ours, n)[window.scalar_places] = course.layout.scalars(gradient)[n]
        self._compare_slopes(terms, window, archive.show(last), ours, moved)
