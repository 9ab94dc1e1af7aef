"""A solution at each step of a horizon."""

from __future__ import annotations

from dataclasses import dataclass, replace

from fem_control.errors import ProblemError
from fem_control.problem.time_derivative import number
from fem_control.problem.time_grid import TimeGrid, in_full
from fem_control.results.result import Result, Row, finite
from fem_control.results.solution import Solution


@dataclass(kw_only=True, repr=False)
class HorizonSolution(Solution):
    """``objective`` is that of the whole horizon. The functions are the last step's."""

    grid: TimeGrid
    moments: list[Solution]  # the start first
    static: tuple[bool, ...]  # for each control

    @classmethod
    def of(cls, grid: TimeGrid, moments: list[Solution], static: tuple[bool, ...], objective: float) -> HorizonSolution:
        last = replace(moments[-1], objective=objective, time=None)
        return cls(grid=grid, moments=moments, static=static, **vars(last))

    @property
    def times(self) -> list[float]:
        """The ends of the steps."""
        return list(self.grid.times[: len(self.moments) - 1])

    @property
    def weights(self) -> list[float]:
        """One for each of the ``times``: the objective's integral is the sum of weight × J."""
        return self.grid.weights[: len(self.times)].tolist()

    def at(self, time: float) -> Solution:
        """The step that ends at one of the ``times``; or the start, which has only the state and the controls."""
        n = self.grid.find(number("The time", time))
        if n is None or n + 1 >= len(self.moments):
            raise ProblemError(
                f"No step ends at t = {in_full(float(time))}. {self.grid.miss(float(time))} "
                f"Give one of result.times, or the start, {in_full(self.grid.start)}."
            )
        return self.moments[n + 1]


@dataclass(kw_only=True, repr=False)
class HorizonResult(Result, HorizonSolution):
    """The ``Result`` of a ``Horizon``.

    ``objective`` and the iterations are those of the whole horizon. The functions are the last step's.
    """

    def to_dict(self) -> Row:
        objectives = [moment.objective for moment in self.moments[1:]]
        steps = {"times": self.times, "weights": self.weights, "objectives": objectives}
        return super().to_dict() | finite(steps)

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"time steps": str(len(self.times))}
