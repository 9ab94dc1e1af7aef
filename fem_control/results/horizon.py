"""A solution at each step of a horizon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.problem.chains import Chains
from fem_control.problem.time_derivative import number
from fem_control.problem.time_grid import TimeGrid, in_full
from fem_control.results.elsewhere import Elsewhere, received
from fem_control.results.in_time import ResultInTime
from fem_control.results.result import Row, finite
from fem_control.results.solution import Solution


@dataclass(kw_only=True, repr=False)
class HorizonSolution(Solution):
    """``objective`` is that of the whole horizon. The functions are the last step's.

    The constraints that hold once have one multiplier μ each, for the term μ g of the Lagrangian. It is the rate at
    which the objective falls as g is allowed to grow.

    :ivar final_multipliers: those of the ``final_constraints``.
    :ivar final_inequality_multipliers: those of the ``final_inequalities``: a number, or a density at the nodes.
    :ivar total_multipliers: those of the ``total_constraints``.
    :ivar total_inequality_multipliers: those of the ``total_inequalities``.
    """

    grid: TimeGrid
    moments: list[Solution]  # the start first
    static: tuple[bool, ...]  # for each control
    chains: Chains | None = None  # if the members of an ensemble share the steps
    final_multipliers: list[float] = field(default_factory=list)
    final_inequality_multipliers: list[float | Function] = field(default_factory=list)
    total_multipliers: list[float] = field(default_factory=list)
    total_inequality_multipliers: list[float] = field(default_factory=list)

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

    def fetch(self, time: float) -> Solution:
        """``at``, on every member of an ensemble, whichever holds the step. All the ranks must call it together."""
        moment = self.at(time)
        if self.chains is None or moment is self.moments[0]:
            return moment
        owner = self.chains.owner(0, self.grid.find(float(time)) or 0)
        return received(self.moments[-1] if isinstance(moment, Elsewhere) else moment, self.chains.members, owner)


@dataclass(kw_only=True, repr=False)
class HorizonResult(HorizonSolution, ResultInTime):
    """The ``Result`` of a ``Horizon``.

    ``objective`` and the iterations are those of the whole horizon. The functions are the last step's.
    """

    measurements: list[dict[str, float]] = field(default_factory=list)  # the quantities of each step

    def _measurements(self) -> Sequence[Mapping[str, float]]:
        return self.measurements

    def _columns(self) -> dict[str, Sequence[object]]:
        return {"J": self._objectives()}

    def _objectives(self) -> list[float | None]:
        return [moment.objective for moment in self.moments[1:]]

    def to_dict(self) -> Row:
        """A multiplier at the nodes is no number, and becomes ``None``."""
        final = [mu if isinstance(mu, float) else None for mu in self.final_inequality_multipliers]
        more = {
            "weights": self.weights,
            "objectives": self._objectives(),
            "final_multipliers": self.final_multipliers,
            "final_inequality_multipliers": final,
            "total_multipliers": self.total_multipliers,
            "total_inequality_multipliers": self.total_inequality_multipliers,
        }
        return super().to_dict() | finite(more)
