"""The optimality system of a horizon: ∇L = 0 for L = Σ wₙ (J + ⟨λₙ, F⟩) plus the costs at single times."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.initial import InitialState, pulled_back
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
    """The protocol ``System``. ``arrange`` takes up a schedule of the data."""

    def __init__(self, step: Step, budget: Budget) -> None:
        self.step, self.model, self.comm, self.budget = step, step.model, step.comm, budget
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
        step, self.schedule, old = self.step, schedule, self._layout
        self.epoch += 1
        schedule.load(-1, constants=True)
        step.hold(self._undetermined() | self._untouched())
        static, weights = [*step.roles.static, *self._static_multipliers()], schedule.grid.weights
        if not (old and old.step is step.layout and static == self.static and np.array_equal(old.quadrature, weights)):
            self.static, self._layout = static, SpaceTimeLayout(step, static, weights)
        layout, self._limits, self._sparsity = self.layout, None, None
        z = np.zeros(layout.size)
        for n in self._known_steps():
            step.model.check_fixed_values()
            x = step.layout.gather()
            layout.blocks(z)[n] = x[layout.now]
            if not n:
                layout.constants(z)[:] = x[layout.static]
        if isinstance(self.model, UserModel) and self.model.nullspace:
            self.path(z).load(layout.steps - 1)
            step.gauge.check_operator()
            schedule.load(-1)
        if self.initial.expressions:
            start = self.path(z).start
            entries = step.layout.gather({y: np.ones(y.size) for y in start}) * (step.layout.role == Role.STATE)
            layout.blocks(z)[:, entries[layout.now] > 0] = step.layout.gather(start)[entries > 0]
        return z * (layout.role <= Role.CONTROL)

    def _known_steps(self) -> Iterator[int]:
        for n in range(len(self.schedule.grid)):
            self.schedule.load_fields(n)
            self.step.layout.tie()
            self.schedule.amend(n)
            yield n

    def _undetermined(self) -> dict[Field, np.ndarray]:
        """The state's values that have no equation at any step, and their multipliers."""
        lagrangian, found = self.step.lagrangian, None
        for n in range(len(self.schedule.grid)):
            self.schedule.load(n)
            now = lagrangian.undetermined()
            found = (
                now if found is None else {field: mask & found[field] for field, mask in now.items() if field in found}
            )
            if not found:
                return {}
        assert found is not None
        if isinstance(self.model, UserModel):
            lagrangian.check_unused(found)
        return found

    def _untouched(self) -> dict[Field, np.ndarray]:
        """The controls on which nothing depends at any step, and the past fields on which nothing depends at all."""
        step, schedule, lagrangian = self.step, self.schedule, self.step.lagrangian
        rows = [term for term, _ in step.gradients if term.row.field in step.controls]
        versions = schedule.versions(set().union(*(term.assembly.data for term in rows)) - {*step.problem.factors})
        untouched = {field: np.ones(field.size, dtype=bool) for field in step.controls}
        for n in reversed({version: n for n, version in enumerate(versions)}.values()):
            if anywhere(any(mask.any() for mask in untouched.values()), self.comm):
                schedule.load(n)
                schedule.load_fields(n)
                found = lagrangian.untouched()
                untouched = {field: mask & found[field] for field, mask in untouched.items()}
        schedule.load(-1)
        with lagrangian.probing() as random:
            felt = {lag.field for lag in step.lags}
            gradient = {y: random.uniform(1, 2, y.size) * (y in felt) for y in self.initial.expressions}
            for control, values in pulled_back(self.initial.slopes(), gradient):
                untouched[control] &= values == 0
        schedule.load(len(schedule.grid) - 1)  # where the null vectors are probed
        return untouched | {
            past: np.full(past.size, all(past is not lag.past for lag in step.lags)) for past in step.pasts
        }

    def _static_multipliers(self) -> list[Field]:
        """Those of the constraints that are the same at every step, and so would repeat each other."""
        step, found = self.step, []
        changing = {field.function for field in self.model.fields if field not in step.roles.static}
        changing |= {
            interpolant.function
            for interpolant in self.model.interpolants
            if interpolant.varies and interpolant.source.function in changing
        }
        for field in self.model.having(Role.CONSTRAINT):
            data = set().union(*(term.assembly.data for term, _ in step.gradients if term.row.field is field))
            if not data & changing and not self.schedule.varies(data):
                found.append(field)
        return found

    def path(self, z: np.ndarray) -> Path:
        return Path(self.step, self.schedule, self.layout, self.initial, z)

    def evaluate(self, z: np.ndarray) -> Point:
        layout, path, gradient, objective = self.layout, self.path(z), np.zeros(len(z)), 0.0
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
            layout = self.layout
            lower, upper = self._limits = np.full(layout.size, -np.inf), np.full(layout.size, np.inf)
            for n in self._known_steps() if self.traits.bounded else ():
                for limit, x, tighter in zip(self._limits, self.step.limits(), (np.maximum, np.minimum), strict=True):
                    layout.blocks(limit)[n] = x[layout.now]
                    layout.constants(limit)[:] = tighter(layout.constants(limit), x[layout.static])
            if anywhere((lower > upper).any(), self.comm):
                self._limits = None
                raise ProblemError("No value of a static control is within its bounds at all times. Widen them.")
        return self._limits

    def sparsity(self) -> np.ndarray:
        if self._sparsity is None:
            self._sparsity = np.zeros(self.layout.size)
            for n in self._known_steps() if self.traits.needs_barrier else ():
                self.layout.add_present(self.layout.quadrature[n] * self.step.sparsity(), n, self._sparsity)
        return self._sparsity

    def sparsity_cost(self, z: np.ndarray) -> float:
        return total(self.sparsity() * np.abs(z), self.comm) if self.traits.needs_barrier else 0.0

    def remember(self, before: np.ndarray | None, after: np.ndarray) -> None:
        pass

    def ramp(self, fraction: float) -> None:
        """A step's boundary values are near those of the step before."""
