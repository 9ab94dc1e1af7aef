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
        self.step = step
        self.schedule = schedule
        self.layout = layout
        self.initial = initial
        self.z = z
        self._x = np.zeros(layout.step.size + 1)  # a step vector. The last entry is for what is fixed.

    def factors(self, n: int) -> dict[int, float]:
        """Those of the terms of a step in the Lagrangian, by the cost that they belong to."""
        step = self.step
        time = self.schedule.grid.times[n]
        factors = {RUNNING: float(self.layout.quadrature[n])}
        factors |= {k: 1.0 for k, cost in enumerate(step.problem.costs) if time in cost.data}
        if step.final is not None and n == self.layout.steps - 1:
            factors[step.final] = 1.0
        return factors

    def values(self, field: Field, n: int) -> np.ndarray:
        """At the end of a step. Step -1 ends at the start, and step -2 before that."""
        roles = self.step.roles
        if n >= 0 or field in roles.static or field in roles.lasting:
            self.layout.present(self.z, max(n, 0), self._x)
            return self._values(field, max(n, 0))
        if field in self.initial.expressions:
            return self.start[field]
        lag = next((lag for lag in self.step.felt if lag.field is field and lag.steps == -n), None)
        return self.schedule.known(lag.past if lag else field, -1)

    def _values(self, field: Field, n: int) -> np.ndarray:
        """Those of the step whose entries ``_x`` holds."""
        index = self.layout.step.index[field]
        return np.where(index >= 0, self._x[index], self.schedule.known(field, n))

    def load_start(self) -> None:
        """Give the model all that the initial values depend on."""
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
        """Give the model a step's data, past values and unknowns."""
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
        one = self.layout.step
        factors = self.factors(n)
        g = np.zeros(one.size)
        for term, cost in self.step.gradients:
            if cost in factors and term.row.field.role in rows:
                one.add(g, term.row.field, factors[cost] * term())
        for border in self.step.gauge.borders:
            state = border.row.field
            multiplier = border.column.field
            one.add(g, state, factors[RUNNING] * product(border.matrix, multiplier.values))
            one.add(g, multiplier, factors[RUNNING] * product(border.matrix, state.values, transpose=True))
        return g

    def zero_start(self) -> Start:
        """Zeros for the initial values, if those depend on unknowns."""
        if not self.initial.controls:
            return {}
        return {field: np.zeros(field.size) for field in self.initial.expressions}

    def on_controls(self, z: np.ndarray) -> dict[Field, np.ndarray]:
        """A change in the unknowns, at the degrees of freedom of the initial state's controls."""
        x = np.zeros(self.layout.step.size + 1)
        x[self.layout.static] = self.layout.constants(z)
        return {field: x[self.layout.step.index[field]] for field in self.initial.controls}

    def push_forward(self, z: np.ndarray) -> Start:
        """Φ' times a change in the unknowns."""
        start = self.zero_start()
        if start:
            change = self.on_controls(z)
            for field, control, matrix in self.slopes:
                start[field] += product(matrix, change[control])
        return start

    def pull_back(self, start: Start, z: np.ndarray, slopes: Slopes | None = None) -> None:
        """Add to ``z`` the transpose of Φ', or of other ``slopes``, times a derivative by the initial state."""
        if start:
            g = np.zeros(self.layout.step.size)
            for control, values in pulled_back(self.slopes if slopes is None else slopes, start):
                self.layout.step.add(g, control, values)
            self.layout.constants(z)[:] += g[self.layout.static]
