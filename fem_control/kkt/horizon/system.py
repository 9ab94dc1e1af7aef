"""The optimality system of a horizon: ∇L = 0 for L = Σ wₙ (J + ⟨λₙ, F⟩) plus the costs at single times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.idle import undetermined, untouched
from fem_control.kkt.horizon.initial import InitialState
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.layout import SpaceTimeLayout
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.protocols import Below, Point, Role, Traits
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.parallel import anywhere, total
from fem_control.linalg.room import Budget


class SpaceTimeSystem:
    """The protocol ``System``. ``arrange`` takes up a schedule of the data.

    :arg budget: for the matrices and the factors of the steps.
    :ivar static: the fields that have one value for all the steps, multipliers among them.
    """

    def __init__(self, step: Step, budget: Budget) -> None:
        self.step = step
        self.model = step.model
        self.comm = step.comm
        self.budget = budget
        self.initial = InitialState(step.roles.initial, step.roles.static)
        self.schedule: Schedule
        self.epoch = 0
        self.static: list[Field] = []
        self._layout: SpaceTimeLayout | None = None
        self._limits: tuple[np.ndarray, np.ndarray] | None = None
        self._sparsity: np.ndarray | None = None

    @property
    def layout(self) -> SpaceTimeLayout:
        assert self._layout is not None, "the unknowns are not arranged"
        return self._layout

    @cached_property
    def traits(self) -> Traits:
        traits = self.step.traits
        return replace(traits, linear=traits.linear and self.initial.linear)

    def arrange(self, schedule: Schedule) -> np.ndarray:
        """Number the unknowns, unless that is done, and return the guess."""
        step = self.step
        self.schedule = schedule
        self.epoch += 1
        self._limits = None
        self._sparsity = None
        schedule.load(-1, constants=True)
        step.hold(undetermined(step, schedule) | untouched(step, schedule, self.initial))

        static = [*step.roles.static, *step.multipliers, *self._repeated_multipliers()]
        weights = schedule.grid.weights
        old = self._layout
        if not (old and old.step is step.layout and static == self.static and np.array_equal(old.quadrature, weights)):
            self.static = static
            self._layout = SpaceTimeLayout(step, static, weights)
        return self._guess()

    def _guess(self) -> np.ndarray:
        """The multipliers are zero, and a state with an initial expression has that value at every step."""
        step = self.step
        layout = self.layout
        z = np.zeros(layout.size)
        for n in self._known_steps():
            step.model.check_fixed_values()
            x = step.layout.gather()
            layout.blocks(z)[n] = x[layout.now]
            if n == 0:
                layout.constants(z)[:] = x[layout.static]
        if isinstance(self.model, UserModel) and self.model.nullspace:
            self.path(z).load(layout.steps - 1)
            step.gauge.check_operator()
            self.schedule.load(-1)
        if self.initial.expressions:
            start = self.path(z).start
            given = step.layout.gather({field: np.ones(field.size) for field in start}) > 0
            given &= step.layout.role == Role.STATE
            layout.blocks(z)[:, given[layout.now]] = step.layout.gather(start)[given]
        return z * (layout.role <= Role.CONTROL)

    def _known_steps(self) -> Iterator[int]:
        """Each step, while the fields hold what is known of them then."""
        for n in range(len(self.schedule.grid)):
            self.schedule.load_fields(n)
            self.step.layout.tie()
            self.schedule.amend(n)
            yield n

    def _repeated_multipliers(self) -> list[Field]:
        """Those of the steps' constraints that are the same at every step, and so would repeat each other."""
        step = self.step
        changing = {field.function for field in self.model.fields if field not in step.roles.static}
        changing |= {
            each.function for each in self.model.interpolants if each.varies and each.source.function in changing
        }
        found = []
        for field in self.model.having(Role.CONSTRAINT):
            data = set().union(*(term.assembly.data for term, _ in step.gradients if term.row.field is field))
            if field not in step.multipliers and not data & changing and not self.schedule.varies(data):
                found.append(field)
        return found

    def path(self, z: np.ndarray) -> Path:
        return Path(self.step, self.schedule, self.layout, self.initial, z)

    def evaluate(self, z: np.ndarray) -> Point:
        layout = self.layout
        path = self.path(z)
        objective = 0.0
        gradient = np.zeros(len(z))
        by_start = path.zero_start()
        for n in range(layout.steps):
            path.load(n)
            objective += sum(factor * self.step.objectives[cost]() for cost, factor in path.factors(n).items())
            g = path.step_gradient(n)
            layout.add_present(g, n, gradient)
            layout.add_past(g, by_start, n, gradient)
        path.pull_back(by_start, gradient)
        return Point(z, gradient, objective)

    def linearise(
        self, z: np.ndarray, reuse: SpaceTimeJacobian | None = None, below: Below | None = None
    ) -> SpaceTimeJacobian:
        if reuse is None or reuse.layout is not self.layout:
            self.budget.spent = 0.0
            return SpaceTimeJacobian(self.path(z), self.traits, self.budget)
        reuse.move(self.path(z), new_data=reuse.path.schedule is not self.schedule)
        return reuse

    def limits(self) -> tuple[np.ndarray, np.ndarray]:
        if self._limits is None:
            self._limits = self._gather_limits()
        return self._limits

    def _gather_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """A static unknown has the tightest bounds of all the steps."""
        layout = self.layout
        lower = np.full(layout.size, -np.inf)
        upper = np.full(layout.size, np.inf)
        if not self.traits.bounded:
            return lower, upper
        for n in self._known_steps():
            least, most = self.step.limits()
            layout.blocks(lower)[n] = least[layout.now]
            layout.blocks(upper)[n] = most[layout.now]
            layout.constants(lower)[:] = np.maximum(layout.constants(lower), least[layout.static])
            layout.constants(upper)[:] = np.minimum(layout.constants(upper), most[layout.static])
        if anywhere((lower > upper).any(), self.comm):
            raise ProblemError("No value of a static control is within its bounds at all times. Widen them.")
        return lower, upper

    def sparsity(self) -> np.ndarray:
        if self._sparsity is None:
            layout = self.layout
            self._sparsity = np.zeros(layout.size)
            if self.traits.needs_barrier:
                for n in self._known_steps():
                    layout.add_present(layout.quadrature[n] * self.step.sparsity(), n, self._sparsity)
        return self._sparsity

    def sparsity_cost(self, z: np.ndarray) -> float:
        return total(self.sparsity() * np.abs(z), self.comm) if self.traits.needs_barrier else 0.0

    def remember(self, before: np.ndarray | None, after: np.ndarray) -> None:
        pass

    def ramp(self, fraction: float) -> None:
        """A step's boundary values are near those of the step before."""
