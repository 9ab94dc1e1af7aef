"""One step of a ``TimeStepper``, as a steady problem in which the past is data."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence

import ufl
from firedrake import Function

from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values
from fem_control.problem.initial_values import check_velocity, initial_values, set_initial
from fem_control.problem.integrators import BDF, Integrator
from fem_control.problem.orders import has_second_derivative
from fem_control.problem.quantities import Quantities
from fem_control.problem.staged_step import StagedStep
from fem_control.problem.stages import Stages, take, update_integrals
from fem_control.problem.substitution import at_the_end_of_a_step
from fem_control.problem.time_derivative import BackwardDifferences, Past, bdf
from fem_control.problem.time_grid import Interval, TimeGrid
from fem_control.results.dense_output import Limits
from fem_control.results.nodes import as_written, show
from fem_control.results.result import Result
from fem_control.results.solution import Solution

Reach = Callable[[float], None]  # sets the time and the data


class SingleStep(ABC):
    """A step is ``prepare``, ``visit``, a solve, ``measure`` and ``shift``.

    :ivar old: what holds the value of each datum under a ``Dt`` at the start of the step, and ``older`` a step before.
    :ivar velocity: the first derivative of the fields under ``Dt(y, 2)``, if there are any.
    """

    problem: ControlProblem
    old: Past
    older: Past
    velocity: Function | None = None
    quantities: Quantities

    def begin(self) -> None:  # noqa: B027
        """Before the first step."""

    @abstractmethod
    def prepare(self, interval: Interval) -> None:
        """The time and the state may have been set by hand, and then give the step's initial condition."""

    @abstractmethod
    def visit(self, interval: Interval, reach: Reach) -> None:
        """Take the data of the step. Afterwards it is at its end."""

    def as_written(self, result: Result, limits: Callable[[], Sequence[Limits]]) -> Result:
        """That of the ``problem``, in the user's spaces."""
        return result

    @abstractmethod
    def show(self, step: Solution) -> None:
        """In place of a solve, take a step of a horizon."""

    @abstractmethod
    def shift(self, step: Solution) -> None:
        """The step becomes the past, and the user's functions hold its end."""


class Differenced(SingleStep):
    """Backward differences of the first derivative need no functions but the user's."""

    def __init__(self, problem: ControlProblem, t: Datum, quantities: Mapping[str, ufl.Form]) -> None:
        self._differences = BackwardDifferences(problem, quantities.values())
        self._present = [t, *problem.aliases(problem.state)]
        self.quantities = Quantities(quantities, self._differences.expressions())
        self.problem = self._differences.problem
        self.old = self._differences.old
        self.older = self._differences.older

    def prepare(self, interval: Interval) -> None:
        self._differences.renew(self._present)
        self._differences.weigh(bdf(interval.length, interval.before))

    def visit(self, interval: Interval, reach: Reach) -> None:
        reach(interval.end)

    def show(self, step: Solution) -> None:
        problem = self.problem
        for source, target in zip((step.state, *step.controls), (problem.state, *problem.controls), strict=True):
            copy_values(source, target)
        for q in problem.integrals():
            q.update()

    def shift(self, step: Solution) -> None:
        self._differences.shift()


class Staged(SingleStep):
    """
    :arg velocity: the initial one of each field.
    :arg approach: ``None`` for a simulation.
    """

    problem: StagedStep

    def __init__(
        self, stages: Stages, quantities: Mapping[str, ufl.Form], velocity: Sequence[Expr | None], approach: str | None
    ) -> None:
        self._stages = stages
        self._initial_velocity = velocity
        self._optimising = approach is not None
        self.velocity = stages.velocity
        self.problem = StagedStep(stages, reversible=approach == "otd", linked=False)
        self.quantities = Quantities(at_the_end_of_a_step(stages, quantities), {})
        self.problem.begin(())
        # The past of a plain control is only a guess.
        guessed = {u for u in stages.controls if not stages.orders[u][0]}
        self.old = {datum: past for datum, past in stages.old.items() if datum not in guessed}
        self.older = stages.lagged[2] if stages.integrator.depth == 2 else {}
        self.begin()

    def begin(self) -> None:
        if self.velocity is not None:
            set_initial(self.old[self.velocity], self._initial_velocity)
            copy_values(self.old[self.velocity], self.velocity)

    def prepare(self, interval: Interval) -> None:
        stages = self._stages
        state = stages.problem.state
        for datum in (stages.t, state):
            if datum in self.old:
                take(datum, self.old[datum])
        for guess in stages.now[state][:-1]:
            copy_values(state, guess)
        if self.velocity is not None:
            copy_values(self.old[self.velocity], self.velocity)
        stages.weigh(interval)

    def visit(self, interval: Interval, reach: Reach) -> None:
        self.problem.visit(TimeGrid(interval.start, (interval.end,), (interval.length,), False), 0, reach, {})

    def as_written(self, result: Result, limits: Callable[[], Sequence[Limits]]) -> Result:
        return as_written(self.problem, result, limits())

    def show(self, step: Solution) -> None:
        show(self.problem, step)

    def shift(self, step: Solution) -> None:
        problem = self._stages.problem
        self._stages.shift()
        copy_values(step.state, problem.state)
        for source, control in zip(step.controls, problem.controls, strict=True) if self._optimising else ():
            copy_values(source, control)
            control.create_block_variable()  # to a tape, the optimum is new input
        problem.state.create_block_variable()
        update_integrals(problem)


def single_step(
    problem: ControlProblem,
    t: Datum,
    integrator: Integrator,
    *,
    velocity: object,
    quantities: Mapping[str, ufl.Form],
    updated: bool,
    approach: str | None,
) -> SingleStep:
    """
    :arg updated: whether there is an ``update``.
    :arg approach: ``None`` for a simulation.
    """
    stages = None
    if not isinstance(integrator, BDF) or has_second_derivative(problem.equations()):
        stages = Stages(problem, t, integrator, (), (), updated)
    pieces = initial_values(problem, velocity, problem.controls, "velocity")
    check_velocity(stages, pieces, listed=isinstance(velocity, list | tuple))
    if approach is not None:
        integrator.check_weights()
    return Differenced(problem, t, quantities) if stages is None else Staged(stages, quantities, pieces, approach)
