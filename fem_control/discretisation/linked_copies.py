"""The optimum of a horizon or of a study, as the copies in this member's chains, and as the start of each."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from functools import cached_property

import numpy as np
import ufl
from firedrake.petsc import PETSc

from fem_control.discretisation.copies import Copies, Costs, Matrices
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon import whole
from fem_control.kkt.horizon.initial import InitialState, Slopes, pulled_back
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.model import RUNNING, StepModel
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Linearisation
from fem_control.kkt.values import Values
from fem_control.linalg.parallel import anywhere, product
from fem_control.linalg.scaling import balance, name_fields
from fem_control.problem.aliases import Datum
from fem_control.problem.chains import START
from fem_control.problem.control_problem import ControlProblem


class LinkedCopies(Copies):
    """A start has a negative number.

    :arg written: the user's forms, state and controls.
    :arg z: the solution, for the schedule that the ``system`` has now.
    :arg record: passes through all the copies, and notes the data of each.
    """

    running = RUNNING
    model: StepModel

    def __init__(
        self, written: ControlProblem, system: SpaceTimeSystem, z: np.ndarray, record: Callable[[], Schedule]
    ) -> None:
        step = system.step
        chains = self._chains = system.layout.chains
        self.system = system
        self.block = self._step = step
        self.model = step.finest.model
        self.z = z
        starts = 0 if step.stands_alone else len(chains.own_chains)
        self.numbers = range(-starts, chains.count)
        self.members = chains.members
        self.state = written.state
        self.controls = written.controls
        self.gradients = step.gradients
        self.objectives = step.objectives
        self._path = system.path(z)
        self._layout = system.layout
        self._record = record
        self._initial_slopes: dict[int, Slopes] = {}

    @property
    def last(self) -> int:
        return self._chains.copies(0)[-1]

    def data(self) -> set[Datum]:
        costs = self.model.problem.costs
        behind_stand_ins = {datum for cost in costs for data in cost.data.values() for datum in data.values()}
        found = super().data() | behind_stand_ins
        return found | {datum for copy, datum in self.model.problem.originals.items() if copy in found}

    @abstractmethod
    def _afresh(self) -> AbstractContextManager[None]:
        """For one pass through the copies, which leaves the user's data as it finds them."""

    def is_outdated(self) -> bool:
        old = self._path
        data = self.model.data
        with self._afresh():
            new = self._with_present_data()
            same = old.schedule.versions(data) == new.schedule.versions(data)
            for n in self.numbers:
                pairs = zip(self._known(old, n), self._known(new, n), strict=True)
                same &= all(np.array_equal(a, b) for a, b in pairs)
        return anywhere(not same, self._layout.comm)

    def _with_present_data(self) -> Path:
        schedule = self._record()
        schedule.load(START, constants=True)  # a key may have one value in all this member's scenarios
        for n in range(self._layout.steps):
            schedule.load_fields(n)
            self._layout.step.tie()
            schedule.amend(n)
        return Path(self._step, schedule, self._layout, self._path.initial, self.z)

    def _known(self, path: Path, n: int) -> list[np.ndarray]:
        """The initial state; or a copy's boundary values, bounds and weights of sparsity."""
        if n < 0:
            return [path.values(state, n) for state in self.model.states]
        path.schedule.load_fields(n)
        known = []
        for field in self.model.fields:
            known.append(field.values[field.fixed])
            known.extend(field.bounds or ())
            if field.sparsity is not None:
                known.append(field.sparsity)
        return known

    def objective(self) -> float:
        costs: Costs = {}
        with self._afresh():
            path = self._with_present_data()
            for n in range(self._layout.steps):
                path.schedule.load_fields(n)
                path.load(n)
                costs[n] = {cost: self.objectives[cost]() for cost in path.factors(n)}
                costs[n][RUNNING] += self.model.sparsity_cost()
        return self.total(costs)

    def factors(self, n: int) -> dict[int, float]:
        return {} if n < 0 else self._path.factors(n)

    def load(self, n: int) -> None:
        path = self._path
        if n >= 0:
            path.schedule.load_fields(n)
            path.load(n)
            return
        for field in (*self.model.states, *self._step.controls):
            field.set(path.values(field, n))
        path.schedule.load(n)
        self.model.update_interpolants()

    def with_halo(self, z: np.ndarray) -> np.ndarray:
        return self._layout.with_halo(z)

    def sum_halo(self, z: np.ndarray) -> np.ndarray:
        return self._layout.sum_halo(z)

    def zeros(self) -> np.ndarray:
        return self._layout.zeros()

    @cached_property
    def _counting(self) -> np.ndarray:
        return np.arange(len(self.zeros()))

    def entries(self, field: Field, n: int) -> np.ndarray:
        one = self._layout.step
        numbers = np.full(one.size + 1, -1)
        if n >= 0:
            self._layout.present(self._counting, n, numbers)
        return numbers[one.index[field]]

    def changes(self, dz: np.ndarray, n: int, fields: Iterable[Field]) -> Values:
        if n < 0:
            return self._changes_at_the_start(dz, self._chains.chain(n), fields)
        layout = self._layout
        x = np.zeros(layout.step.size + 1)  # the last is for the degrees of freedom that are fixed
        layout.present(dz, n, x)
        layout.past(dz, self._path.push_forward(dz) if self._follows_the_start(n) else (), n, x)
        # With approach="otd", the objective holds copies of the present values.
        originals = {lag.past: lag.field for lag in self._step.felt if not lag.steps}
        return {field: x[layout.step.index[originals.get(field, field)]] for field in fields}

    def add(self, derivatives: Values, n: int, gradient: np.ndarray) -> None:
        if n < 0:
            return self._add_at_the_start(derivatives, self._chains.chain(n), gradient)
        layout = self._layout
        g = np.zeros(layout.step.size)
        for field, derivative in derivatives.items():
            layout.step.add(g, field, derivative)
        by_start = self._path.zero_starts() if self._follows_the_start(n) else []
        layout.add_present(g, n, gradient)
        layout.add_past(g, by_start, n, gradient)
        self._path.pull_back(by_start, gradient)

    def _follows_the_start(self, n: int) -> bool:
        return any(lag.steps > self._chains.step(n) for lag in self._layout.lags)

    @cached_property
    def _timeless(self) -> list[Field]:
        """The fields that have the same value at the start as in the first step."""
        roles = self._step.roles
        return [*roles.static, *roles.lasting]

    def _slopes(self, chain: int) -> Slopes:
        """The derivatives of a chain's initial state by those."""
        if chain not in self._initial_slopes:
            self._path.load_start(chain)
            self._initial_slopes[chain] = InitialState(self._step.roles.initial, self._timeless).slopes()
        return self._initial_slopes[chain]

    def _changes_at_the_start(self, dz: np.ndarray, chain: int, fields: Iterable[Field]) -> Values:
        found = {field: np.zeros(field.size) for field in self.model.fields}
        found |= self.changes(dz, self._chains.copies(chain).start, self._timeless)
        for state, source, matrix in self._slopes(chain):
            found[state] += product(matrix, found[source])
        return {field: found[field] for field in fields}

    def _add_at_the_start(self, derivatives: Values, chain: int, gradient: np.ndarray) -> None:
        found = {field: np.zeros(field.size) for field in self.model.fields} | derivatives
        for source, derivative in pulled_back(self._slopes(chain), found):
            found[source] = found[source] + derivative
        self.add({field: found[field] for field in self._timeless}, self._chains.copies(chain).start, gradient)

    def assemble(self, matrices: Matrices, entries: np.ndarray) -> PETSc.Mat:
        def parts(n: int) -> Iterator[tuple[None, float, PETSc.Mat]]:  # these belong to no part of the Jacobian
            return ((None, factor, matrix) for factor, matrix in matrices(n))

        return whole.assemble(self._path, parts, entries, False)

    def equation_scales(self, jacobian: Linearisation) -> np.ndarray:
        """Those of one chain's last copy serve all."""
        return self._layout.repeated(self._scales_of_copy(jacobian, self.last))

    def _scales_of_copy(self, jacobian: Linearisation, n: int) -> np.ndarray:
        assert isinstance(jacobian, SpaceTimeJacobian)
        one = self._layout.step
        whole = None
        for _, factor, matrix in jacobian.matrices(n, jacobian.parts):
            if whole is None:
                whole = matrix.duplicate()
            whole.axpy(factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        return balance(name_fields(whole, one.group, one.group[one.row])).rows[one.row]

    def in_the_block(self, form: ufl.Form) -> ufl.Form:
        return self.model.problem.in_the_block(form)
