"""The steps of a result, each of which is recomputed when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import overload

import numpy as np
from firedrake import Function
from pyadjoint import stop_annotating

from fem_control.discretisation.horizon.multipliers import add_multipliers
from fem_control.discretisation.horizon.replay import Replay
from fem_control.discretisation.horizon.unpacking import unpack_primal, unpack_step
from fem_control.discretisation.recomputed.archive import Archive
from fem_control.discretisation.unpacking import exported
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.path import Path
from fem_control.linalg.parallel import anywhere
from fem_control.problem.chains import START
from fem_control.problem.functions import fingerprint
from fem_control.problem.horizon import Horizon
from fem_control.recomputing.trajectory import Controls
from fem_control.results.horizon import HorizonResult, HorizonSolution
from fem_control.results.solution import Solution


class Moments(Sequence[Solution]):
    """Those with some ``numbers``, which ``make`` turns into solutions. A slice is as lazy as the whole."""

    def __init__(self, make: Callable[[int], Solution], numbers: range) -> None:
        self._make = make
        self._numbers = numbers

    def __len__(self) -> int:
        return len(self._numbers)

    @overload
    def __getitem__(self, index: int) -> Solution: ...

    @overload
    def __getitem__(self, index: slice) -> Moments: ...

    def __getitem__(self, index: int | slice) -> Solution | Moments:
        if isinstance(index, slice):
            return Moments(self._make, self._numbers[index])
        return self._make(self._numbers[index])


class Unpacker:
    """Makes the solutions of single steps from an ``archive``.

    :arg gradient: that by the controls; ``None`` unless the point is a solution.
    """

    def __init__(self, horizon: Horizon, archive: Archive, gradient: np.ndarray | None) -> None:
        self.horizon = horizon
        self.archive = archive
        self.course = course = archive.course
        self.model = course.step.finest.model
        self._gradient = gradient
        self._position = fingerprint(horizon.mesh.coordinates)
        self._replay = Replay(horizon, self.model, course.timetable, set(course.timetable.data))
        self.start = unpack_primal(horizon, self.path(range(1)), START)
        self.last = self.step(course.steps[-1])

    def path(self, steps: range) -> Path:
        """One on which these steps can be loaded."""
        return self.course.path(self.archive.show(steps))

    def _density(self, n: int) -> np.ndarray | None:
        """The gradient as a step vector, for each unit of the weights of the steps that hold an unknown."""
        if self._gradient is None:
            return None
        layout = self.course.layout
        window = self.course.window
        density = np.zeros(window.step.size)
        density[window.static] = layout.static(self._gradient) / window.quadrature.sum()
        density[window.scalars] = layout.scalars(self._gradient)[n] / window.quadrature[n]
        return density

    def step(self, n: int) -> Solution:
        """It leaves the model at that step."""
        moment, _ = unpack_step(self.horizon, self.path(range(n, n + 1)), n, self._density(n), self.start)
        return moment

    def whole(self) -> HorizonSolution:
        """Call it while the model is at the last step, as it is at first."""
        grid = self.horizon.grid
        solution = HorizonSolution.of(self.horizon, Steps(self), self.archive.objective)
        last = self._density(len(grid) - 1)
        add_multipliers(solution, self.course.step, None if last is None else grid.weights[-1] * last)
        return solution

    def later(self, n: int) -> Solution:
        """The start or a step, at any time after the solve."""
        if n == START:
            return self.start
        if n == self.course.steps[-1]:
            return self.last
        with self._as_in_the_solve():
            return self.step(n)

    @contextmanager
    def _as_in_the_solve(self) -> Iterator[None]:
        """The data are, for a while."""
        horizon = self.horizon
        timetable = self.course.timetable
        if anywhere(fingerprint(horizon.mesh.coordinates) != self._position, self.model.comm):
            raise ProblemError("The mesh has moved since the solve, so its steps cannot be recomputed. Move it back.")
        time = float(horizon.t)
        pages = timetable.turned
        with stop_annotating(), self._replay.preserving():
            try:
                timetable.load(START, constants=True)
                yield
            finally:
                if timetable.turned != pages:  # ``update`` may set more than data
                    horizon.set_time(time)


class Steps(Moments):
    """The start and all the steps."""

    def __init__(self, unpacker: Unpacker) -> None:
        super().__init__(unpacker.later, range(START, len(unpacker.course.steps)))
        self.unpacker = unpacker


class Stages(Mapping[int, Sequence[Function]]):
    """The values of a ``control`` at the stages of each step. They need no state."""

    def __init__(self, unpacker: Unpacker, control: Function) -> None:
        stages = unpacker.horizon.stages
        self._stages = [control] if stages is None else stages.now[control]
        self._course = unpacker.course
        self._model = unpacker.model
        self._controls = Controls(unpacker.course, unpacker.archive.trajectory.z)

    def __len__(self) -> int:
        return len(self._course.steps)

    def __iter__(self) -> Iterator[int]:
        return iter(self._course.steps)

    def __getitem__(self, n: int) -> list[Function]:
        if n not in self._course.steps:
            raise KeyError(n)
        for stage in self._stages:
            for field in self._model.groups[stage]:
                field.set(self._controls.values(field, n))
        return [exported(self._model, stage) for stage in self._stages]


@dataclass(kw_only=True, repr=False)
class RecomputedResult(HorizonResult):
    """A ``HorizonResult`` that holds checkpoints in place of its steps. Call ``at`` on every rank."""

    def _objectives(self) -> list[float | None]:
        if not isinstance(self.moments, Steps):
            return super()._objectives()
        return list(self.moments.unpacker.archive.running.tolist())
