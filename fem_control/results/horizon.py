"""A solution at each step of a horizon."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache

from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.problem.chains import Chains
from fem_control.problem.horizon import Horizon
from fem_control.problem.integrators import BDF, Place
from fem_control.problem.time_derivative import number
from fem_control.problem.time_grid import TimeGrid, in_full, rounding
from fem_control.results.dense_output import DenseOutput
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
    moments: Sequence[Solution]  # the start first
    dense: DenseOutput
    static: tuple[bool, ...]  # for each control
    measurements: list[dict[str, float]] = field(default_factory=list)  # the quantities of each step
    chains: Chains | None = None  # if the members of an ensemble share the steps
    final_multipliers: list[float] = field(default_factory=list)
    final_inequality_multipliers: list[float | Function] = field(default_factory=list)
    total_multipliers: list[float] = field(default_factory=list)
    total_inequality_multipliers: list[float] = field(default_factory=list)

    @classmethod
    def of(cls, horizon: Horizon, moments: Sequence[Solution], objective: float) -> HorizonSolution:
        problem = horizon.problem
        controls = [horizon.orders[u][0] if u in horizon.start else None for u in problem.controls]
        dense = DenseOutput(horizon.integrator, horizon.orders[problem.state], controls)
        static = tuple(order is None for order in controls)
        last = replace(moments[-1], objective=objective, time=None)
        return cls(grid=horizon.grid, moments=moments, dense=dense, static=static, **vars(last))

    @property
    def times(self) -> list[float]:
        """The ends of the steps."""
        return list(self.grid.times[: len(self.moments) - 1])

    @property
    def weights(self) -> list[float]:
        """One for each of the ``times``: the objective's integral is the sum of weight × each step's objective."""
        return self.grid.weights[: len(self.times)].tolist()

    @property
    def stage_times(self) -> list[float]:
        """Those at which the equation holds, and a control has its values. For backward differences, the ``times``."""
        stages = self.dense.integrator.stages
        return [self.grid.interval(n).time(stage.theta) for n in range(len(self.times)) for stage in stages]

    @property
    def stage_weights(self) -> list[float]:
        """One for each of those, in an integral over time."""
        return [weight * share for weight in self.weights for share in self.dense.integrator.weights]

    @property
    def stages(self) -> list[Solution]:
        """The solution at each of those."""
        return self._stages(self._moment)

    def fetch_stages(self) -> list[Solution]:
        """``stages``, on every member of an ensemble. All the ranks must call it together."""
        recent = lru_cache(self.dense.integrator.depth + 1)  # each stage reads its own step, and those just before
        return self._stages(recent(self._fetched))

    def _stages(self, moment: Callable[[int], Solution]) -> list[Solution]:
        steps = range(len(self.times))
        if isinstance(self.dense.integrator, BDF):
            return list(map(moment, steps))
        return [self._within(n, stage, moment) for n in steps for stage in self.dense.integrator.stages]

    def at(self, time: float) -> Solution:
        """At any time. Between the ends of the steps it is the scheme's interpolant, and has no objective.

        The start has only the state, its velocity and the controls.
        """
        return self._at(time, self._moment)

    def fetch(self, time: float) -> Solution:
        """``at``, on every member of an ensemble, whichever holds the step. All the ranks must call it together."""
        return self._at(time, self._fetched)

    def _at(self, time: float, moment: Callable[[int], Solution]) -> Solution:
        time = number("The time", time)
        found = self.grid.locate(time)
        if found is None or (found[0] >= len(self.times) and found[1]):
            end = self.grid.times[len(self.times) - 1] if self.times else self.grid.start
            raise ProblemError(
                f"The result has no solution at t = {in_full(time)}. "
                f"Give a time from {in_full(self.grid.start)} to {in_full(end)}."
            )
        n, theta = found
        if theta in (0, 1):
            return moment(n if theta else -1)
        interval = self.grid.interval(n)
        for stage in self.dense.integrator.stages:
            if abs(interval.time(stage.theta) - time) <= rounding(time, interval.length):
                return self._within(n, stage, moment)
        return replace(self._within(n, Place(theta), moment), time=time)

    def _moment(self, n: int) -> Solution:
        """The end of a step; before the first, the start."""
        return self.moments[max(n, -1) + 1]

    def _fetched(self, n: int) -> Solution:
        moment = self._moment(n)
        if self.chains is None or n < 0:
            return moment
        like = self.moments[-1] if isinstance(moment, Elsewhere) else moment
        return received(like, self.chains.members, self.chains.owner(0, n))

    def _within(self, n: int, place: Place, moment: Callable[[int], Solution]) -> Solution:
        grid = self.grid
        before = [n - k for k in range(1, self.dense.integrator.depth + 1)]
        earlier = [moment(m % len(grid) if grid.periodic else m) for m in before]
        interval = grid.interval(n)
        solution = self.dense.at(place, interval.lengths, moment(n), earlier)
        return replace(solution, time=interval.time(place.theta))

    def values_of(self, control: int, n: int) -> list[Function]:
        """The unknowns that a control has in a step: its values at the stages, or under a ``Dt`` at the nodes."""
        moment = self.moments[n + 1]
        return [node.controls[control] for node in moment.nodes or (moment,)]


@dataclass(kw_only=True, repr=False)
class HorizonResult(HorizonSolution, ResultInTime):
    """The ``Result`` of a ``Horizon``.

    ``objective`` and the iterations are those of the whole horizon. The functions are the last step's.
    """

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
