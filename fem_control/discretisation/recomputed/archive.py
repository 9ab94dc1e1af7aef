"""The state and the adjoint of any step at one point, from checkpoints of both."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fem_control.kkt.horizon.model import RUNNING
from fem_control.problem.chains import DEPTH
from fem_control.recomputing.adjoint import Adjoint
from fem_control.recomputing.checkpointing import backwards
from fem_control.recomputing.trajectory import States, Trajectory


class Solved(NamedTuple):
    """The ``states`` of a step and of those before it, and its ``adjoint``."""

    states: States
    adjoint: np.ndarray


class Archive:
    """It takes one sweep each way to make. After that, a step costs the sweeps between two checkpoints.

    :arg is_solution: whether to refuse a step whose equations have no solution along the null space.

    :ivar running: J in each step.
    :ivar objective: that of the whole horizon.
    """

    def __init__(self, trajectory: Trajectory, is_solution: bool) -> None:
        self.trajectory = trajectory
        self.course = course = trajectory.course
        storage = course.storage
        segments = math.ceil(len(course.steps) / storage.length)
        self._stride = storage.length * math.ceil(segments / storage.checkpoints)
        self._pasts: dict[int, States] = {}  # of the first step of each stretch
        self._pending: dict[int, States] = {}  # what the adjoint's later steps have added at the last of each
        self._solved: dict[int, Solved] = {}  # one segment

        self.running = np.zeros(len(course.steps))
        terms = np.zeros(len(course.steps))
        adjoint = Adjoint(trajectory)
        for n, states in backwards(course.steps, (), trajectory.advance, storage):
            stretch = self._stretch(n)
            if n == stretch[-1]:
                self._pending[stretch.start] = adjoint.pending(n)
            if n == stretch.start:
                self._pasts[n] = states[1:]
            course.timetable.load_fields(n)
            trajectory.go_to(n, states)
            costs = trajectory.costs()
            costs[RUNNING] += course.step.model.sparsity_cost()
            self.running[n] = costs[RUNNING]
            terms[n] = sum(trajectory.factors[cost] * value for cost, value in costs.items())
            adjoint.eliminate(trajectory.slope())
            if is_solution:
                course.step.gauge.settle()
        self.objective = math.fsum(terms) if np.isfinite(terms).all() else float(terms.sum())

    def _stretch(self, n: int) -> range:
        first = n - n % self._stride
        return self.course.steps[first : first + self._stride]

    def solved(self, n: int) -> Solved:
        if n not in self._solved:
            self._recompute(n)
        return self._solved[n]

    def _recompute(self, wanted: int) -> None:
        """The segment that has a step."""
        trajectory = self.trajectory
        storage = self.course.storage
        stretch = self._stretch(wanted)
        first = wanted - wanted % storage.length
        adjoint = Adjoint(trajectory)
        adjoint.resume(stretch[-1], self._pending[stretch.start])
        self._solved = {}
        for n, states in backwards(stretch, self._pasts[stretch.start][:DEPTH], trajectory.advance, storage):
            trajectory.go_to(n, states)
            multiplier = adjoint.eliminate(trajectory.slope())
            if n < first + storage.length:
                self._solved[n] = Solved(states, multiplier)
            if n == first:
                return

    def show(self, steps: range) -> np.ndarray:
        """A window's vector with some steps, and with the states that those reach back to."""
        course = self.course
        window = course.window
        z = self.trajectory.z
        v = course.layout.opened(z)
        for n in steps:
            states, adjoint = self.solved(n)
            course.layout.show(z, n, states, v)
            window.row_of(v, n)[window.equation_places] = adjoint
        return v
