"""What the solve of a horizon found."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.problem.time_derivative import number
from fem_control.problem.time_grid import TimeGrid, in_full
from fem_control.solver.result import Result, finite


@dataclass(repr=False)
class Moment:
    """The end of one step. ``objective`` is J there, and the others are as in ``Result``.

    The multipliers are densities in time. At the start there are only the state and the controls.
    """

    time: float
    state: Function
    controls: tuple[Function, ...]
    adjoint: Function | None = None
    objective: float | None = None
    multipliers: list[float] = field(default_factory=list)
    bound_multipliers: tuple[Function | None, ...] = ()
    sparsity_multipliers: tuple[Function | None, ...] = ()
    state_bound_multiplier: Function | None = None
    inequality_multipliers: list[float | Function] = field(default_factory=list)

    def __repr__(self) -> str:
        return f"The step to t = {self.time:g}" + (
            "" if self.objective is None else f", where J = {self.objective:.10g}"
        )


@dataclass(repr=False, kw_only=True)
class HorizonResult(Result):
    """The ``Result`` of a ``Horizon``.

    ``objective`` and the iterations are those of the whole horizon. The functions are the last step's.
    """

    grid: TimeGrid
    moments: list[Moment]  # the start first
    static: tuple[bool, ...]  # for each control

    @classmethod
    def of(cls, grid: TimeGrid, moments: list[Moment], **others: Any) -> HorizonResult:
        last = {name: value for name, value in vars(moments[-1]).items() if name not in ("time", "objective")}
        return cls(grid=grid, moments=moments, **last, **others)

    @property
    def times(self) -> list[float]:
        """The ends of the steps."""
        return [moment.time for moment in self.moments[1:]]

    @property
    def weights(self) -> list[float]:
        """One for each of the ``times``: the objective's integral is the sum of weight × J."""
        return self.grid.weights[: len(self.times)].tolist()

    def at(self, time: float) -> Moment:
        """The ``Moment`` at one of the ``times``, or at the start."""
        n = self.grid.find(number("The time", time))
        if n is None or n + 1 >= len(self.moments):
            raise ProblemError(
                f"No step ends at t = {in_full(float(time))}. {self.grid.miss(float(time))} "
                f"Give one of result.times, or the start, {in_full(self.grid.start)}."
            )
        return self.moments[n + 1]

    def to_dict(self) -> dict[str, Any]:
        objectives = [moment.objective for moment in self.moments[1:]]
        return super().to_dict() | finite({"times": self.times, "weights": self.weights, "objectives": objectives})

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"time steps": str(len(self.times))}
