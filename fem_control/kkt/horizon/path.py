"""A point of the whole system, which can be written into the model's fields one copy at a time."""

from __future__ import annotations

from collections.abc import Collection
from functools import cached_property

import numpy as np

from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.initial import InitialState, Slopes, pulled_back
from fem_control.kkt.horizon.layout import SpaceTimeLayout, Start, Starts
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import product


class Path:
    """``z`` need not be copied, and its static entries must stay as they are. ``local`` is ``z`` with its halo.

    All the members of an ensemble make a path together. The methods are each member's own.
    """

    def __init__(self, step: Step, schedule: Schedule, layout: SpaceTimeLayout, initial: InitialState, z: np.ndarray):
        self.step = step
        self.schedule = schedule
        self.layout = layout
        self.chains = layout.chains
        self.initial = initial
        self.local = layout.with_halo(z)
        self.z = self.local[: layout.size]
        self._x = np.zeros(layout.step.size + 1)  # a step vector. The last entry is for what is fixed.

    def factors(self, n: int) -> dict[int, float]:
        """Those of the terms of a copy in the Lagrangian, by the cost that they belong to."""
        step = self.step
        chains = self.chains
        weight = chains.weight(n)
        time = self.schedule.grid.times[chains.step(n)]
        is_first_chain = chains.own_chains[chains.chain(n)] == 0
        factors = {RUNNING: float(self.layout.quadrature[n])}
        for k, cost in enumerate(step.problem.costs):
            if time in cost.data and (is_first_chain or not cost.once):
                factors[k] = 1.0 if cost.once else weight
        if step.final is not None and chains.step(n) == chains.length - 1:
            factors[step.final] = weight
        return factors

    def values(self, field: Field, n: int) -> np.ndarray:
        """In a copy; or for a negative number, before this member's first copy of a chain."""
        if n < 0:
            return self.earlier(field, self.chains.copies(self.chains.chain(n)).start, 1)
        self.layout.present(self.local, n, self._x)
        return self._values(field, n)

    def earlier(self, field: Field, n: int, steps: int) -> np.ndarray:
        """Some steps before a copy, which may be at the start of its chain or before that."""
        copy = self.chains.earlier(n, steps)
        if copy is not None:
            return self.values(field, copy)
        chain = self.chains.chain(n)
        roles = self.step.roles
        if field in roles.static or field in roles.lasting:
            return self.values(field, self.chains.copies(chain).start)
        if field in self.initial.expressions:
            return self.starts[chain][field]
        age = steps - self.chains.step(n)
        lag = next((lag for lag in self.step.felt if lag.field is field and lag.steps == age), None)
        return self.schedule.known(lag.past if lag else field, self.chains.start(chain))

    def _values(self, field: Field, n: int) -> np.ndarray:
        """Those of the copy whose entries ``_x`` holds."""
        index = self.layout.step.index[field]
        return np.where(index >= 0, self._x[index], self.schedule.known(field, n))

    def load_start(self, chain: int = 0) -> None:
        """Give the model all that a chain's initial values depend on."""
        self.schedule.load(self.chains.start(chain))
        for field in (*self.initial.controls, *self.step.roles.lasting):
            field.set(self.values(field, self.chains.copies(chain).start))

    @cached_property
    def starts(self) -> list[Start]:
        """The initial values that are expressions, for each chain."""
        found = []
        for chain in range(len(self.chains.own_chains)):
            self.load_start(chain)
            found.append(self.initial.values())
        return found

    @cached_property
    def slopes(self) -> list[Slopes]:
        """Their derivatives."""
        found = []
        for chain in range(len(self.chains.own_chains) if self.initial.controls else 0):
            self.load_start(chain)
            found.append(self.initial.slopes())
        return found

    def load(self, n: int) -> None:
        """Give the model a copy's data, past values and unknowns."""
        for lag in self.step.felt:
            lag.past.set(self.earlier(lag.field, n, lag.steps))
        self.schedule.load(n)
        self.load_present(n)

    def load_present(self, n: int, roles: Collection[Role] = tuple(Role)) -> None:
        self.layout.present(self.local, n, self._x)
        for field in self.layout.step.having(*roles):
            if field not in self.step.pasts:
                field.set(self._values(field, n))
        self.step.model.update_interpolants()

    def step_gradient(self, n: int, rows: Collection[Role] = tuple(Role)) -> np.ndarray:
        """That of the copy that is loaded, with its weight, as a step vector."""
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

    def zero_starts(self) -> list[Start]:
        """Zeros for the initial values, if those depend on unknowns."""
        if not self.initial.controls:
            return []
        return [{field: np.zeros(field.size) for field in self.initial.expressions} for _ in self.chains.own_chains]

    def gradient_by_start(self) -> list[Start]:
        """∂L/∂y₀ for each chain, if that depends on unknowns."""
        by_start = self.zero_starts()
        by_unknowns = self.layout.zeros()
        reach = max((lag.steps for lag in self.layout.lags), default=0)
        for chain in range(len(by_start)):
            for n in self.chains.copies(chain)[:reach]:
                self.load(n)
                self.layout.add_past(self.step_gradient(n), by_start, n, by_unknowns)
        return by_start

    def on_controls(self, z: np.ndarray, chain: int) -> dict[Field, np.ndarray]:
        """A change in the unknowns, with its halo, at the degrees of freedom of the initial state's controls."""
        x = np.zeros(self.layout.step.size + 1)
        self.layout.present(z, self.chains.copies(chain).start, x)
        return {field: x[self.layout.step.index[field]] for field in self.initial.controls}

    def push_forward(self, z: np.ndarray) -> list[Start]:
        """Φ' times such a change."""
        starts = self.zero_starts()
        for chain, start in enumerate(starts):
            change = self.on_controls(z, chain)
            for field, control, matrix in self.slopes[chain]:
                start[field] += product(matrix, change[control])
        return starts

    def pull_back(self, starts: Starts, z: np.ndarray, slopes: list[Slopes] | None = None) -> None:
        """Add to ``z`` the transpose of Φ', or of other ``slopes``, times a derivative by the initial state."""
        for chain, start in enumerate(starts):
            g = np.zeros(self.layout.step.size)
            for control, values in pulled_back((slopes or self.slopes)[chain], start):
                self.layout.step.add(g, control, values)
            self.layout.add_present(g, self.chains.copies(chain).start, z)
