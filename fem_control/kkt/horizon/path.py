"""A point of the whole horizon, which can be written into the model's fields one step at a time."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.initial import InitialState, Slopes, pulled_back
from fem_control.kkt.horizon.layout import SpaceTimeLayout, Start
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import RUNNING, Step
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import product


class Path:
    """``z`` is not copied. Its static entries must stay as they are."""

    def __init__(self, step: Step, schedule: Schedule, layout: SpaceTimeLayout, initial: InitialState, z: np.ndarray):
        self.step, self.schedule, self.layout, self.initial, self.z = step, schedule, layout, initial, z
        self._x = np.zeros(layout.step.size + 1)

    def factors(self, n: int) -> dict[int, float]:
        """Those of the terms of a step in the Lagrangian, by the cost that they belong to."""
        time, costs = self.schedule.grid.times[n], enumerate(self.step.problem.costs)
        return {RUNNING: float(self.layout.quadrature[n])} | {k: 1.0 for k, cost in costs if time in cost.data}

    def values(self, field: Field, n: int) -> np.ndarray:
        """At the end of a step, or before the first."""
        self.layout.present(self.z, max(n, 0), self._x)
        if n >= 0 or field in self.step.roles.static or field in self.step.roles.lasting:
            return self._values(field, max(n, 0))
        if field in self.initial.expressions:
            return self.start[field]
        lag = next((lag for lag in self.step.felt if lag.field is field and lag.steps == -n), None)
        return self.schedule.known(lag.past if lag else field, -1)

    def _values(self, field: Field, n: int) -> np.ndarray:
        index = self.layout.step.index[field]
        return np.where(index >= 0, self._x[index], self.schedule.known(field, n))

    def load_start(self) -> None:
        self.schedule.load(-1)
        for field in (*self.initial.controls, *self.step.roles.lasting):
            field.set(self.values(field, 0))

    @cached_property
    def start(self) -> Start:
        self.load_start()
        return self.initial.values()

    @cached_property
    def slopes(self) -> Slopes:
        self.load_start()
        return self.initial.slopes()

    def load(self, n: int) -> None:
        for lag in self.step.felt:
            lag.past.set(self.values(lag.field, n - lag.steps))
        self.schedule.load(n)
        self.load_present(n)

    def load_present(self, n: int, roles: Collection[Role] = tuple(Role)) -> None:
        self.layout.present(self.z, n, self._x)
        for field in self.layout.step.having(*roles):
            if field not in self.step.pasts:
                field.set(self._values(field, n))
        self.step.model.update_interpolants()

    def step_gradient(self, n: int, rows: Collection[Role] = tuple(Role)) -> np.ndarray:
        """That of the step that is loaded, with its weight, as a step vector."""
        one, factors = self.layout.step, self.factors(n)
        g = np.zeros(one.size)
        for term, cost in self.step.gradients:
            if cost in factors and term.row.field.role in rows:
                one.add(g, term.row.field, factors[cost] * term())
        for border in self.step.gauge.borders:
            state, multiplier = border.row.field, border.column.field
            one.add(g, state, factors[RUNNING] * product(border.matrix, multiplier.values))
            one.add(g, multiplier, factors[RUNNING] * product(border.matrix, state.values, transpose=True))
        return g

    def zero_start(self) -> Start:
        return {state: np.zeros(state.size) for state in self.initial.expressions if self.initial.controls}

    def on_controls(self, z: np.ndarray) -> dict[Field, np.ndarray]:
        """A change in the unknowns, at the degrees of freedom of the initial state's controls."""
        x = np.zeros(self.layout.step.size + 1)
        x[self.layout.static] = self.layout.constants(z)
        return {field: x[self.layout.step.index[field]] for field in self.initial.controls}

    def push_forward(self, z: np.ndarray) -> Start:
        """Φ' times a change in the unknowns."""
        start, change = self.zero_start(), self.on_controls(z)
        for state, control, matrix in self.slopes if start else ():
            start[state] += product(matrix, change[control])
        return start

    def pull_back(self, start: Start, z: np.ndarray, slopes: Slopes | None = None) -> None:
        """Add to ``z`` the transpose of Φ', or of other ``slopes``, times a derivative by the initial state."""
        if start:
            g = np.zeros(self.layout.step.size)
            for control, values in pulled_back(self.slopes if slopes is None else slopes, start):
                self.layout.step.add(g, control, values)
            self.layout.constants(z)[:] += g[self.layout.static]
