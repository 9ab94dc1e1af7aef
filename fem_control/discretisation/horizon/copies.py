"""The optimum of a horizon, as a copy of the block for each step and one for the start."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Constant
from firedrake.petsc import PETSc

from fem_control.discretisation.copies import Copies, Matrices
from fem_control.discretisation.horizon.multipliers import add_multipliers
from fem_control.discretisation.horizon.prior_terms import is_running, weights_of
from fem_control.discretisation.horizon.rates import rates_in_time
from fem_control.discretisation.horizon.replay import Replay
from fem_control.discretisation.horizon.unpacking import primal
from fem_control.discretisation.unpacking import unpack
from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon import whole
from fem_control.kkt.horizon.initial import InitialState, Slopes, pulled_back
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.model import RUNNING, StepModel
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Linearisation
from fem_control.kkt.rates import Rates
from fem_control.kkt.values import Values, holding
from fem_control.linalg.parallel import anywhere, product
from fem_control.linalg.scaling import balance, name_fields
from fem_control.problem import forms
from fem_control.problem.aliases import Datum
from fem_control.problem.chains import START
from fem_control.problem.horizon import Horizon
from fem_control.problem.time_derivative import number
from fem_control.problem.time_grid import in_full
from fem_control.results.horizon import HorizonSolution
from fem_control.results.nodes import as_written
from fem_control.results.solution import Solution


class Steps(Copies):
    """
    :arg z: the solution, for the schedule that the ``system`` has now.
    :arg record: passes through all the times, and notes the data at each.
    """

    running = RUNNING
    model: StepModel

    def __init__(
        self, horizon: Horizon, system: SpaceTimeSystem, z: np.ndarray, record: Callable[[], Schedule]
    ) -> None:
        step = system.step
        self.system = system
        self.block = self._step = step
        self.model = step.finest.model
        self.z = z
        self.numbers = range(START, len(horizon.grid))
        self.state = horizon.problem.state
        self.controls = horizon.problem.controls
        self.gradients = step.gradients
        self.objectives = step.objectives
        self._horizon = horizon
        self._path = system.path(z)
        self._layout = system.layout
        self._record = record
        self._unpacked: Values = {}  # the multipliers of the constraints that hold once, as last unpacked
        self._replay = Replay(horizon, self.model, self._path.schedule, self.data())

    def data(self) -> set[Datum]:
        costs = self.model.problem.costs
        behind_stand_ins = {datum for cost in costs for data in cost.data.values() for datum in data.values()}
        found = super().data() | behind_stand_ins
        return found | {datum for copy, datum in self.model.problem.originals.items() if copy in found}

    def is_outdated(self) -> bool:
        old = self._path
        data = self.model.data
        with self._replay.afresh():
            new = self._with_present_data()
            same = old.schedule.versions(data) == new.schedule.versions(data)
            for n in self.numbers:
                pairs = zip(self._known(old, n), self._known(new, n), strict=True)
                same &= all(np.array_equal(a, b) for a, b in pairs)
        return anywhere(not same, self.model.comm)

    def _with_present_data(self) -> Path:
        schedule = self._record()
        for n in range(self._layout.steps):
            schedule.load_fields(n)
            self._layout.step.tie()
            schedule.amend(n)
        return Path(self._step, schedule, self._layout, self._path.initial, self.z)

    def _known(self, path: Path, n: int) -> list[np.ndarray]:
        """The initial state; or a step's boundary values, bounds and weights of sparsity."""
        if n == START:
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
        terms = []
        with self._replay.afresh():
            path = self._with_present_data()
            for n in range(self._layout.steps):
                path.schedule.load_fields(n)
                path.load(n)
                factors = path.factors(n)
                terms += [factor * self.objectives[cost]() for cost, factor in factors.items()]
                terms.append(factors[RUNNING] * self.model.sparsity_cost())
        return float(np.sum(terms))

    def rates(self, parameter: Datum, direction: Constant) -> dict[int, Rates]:
        self._replay.check(parameter, direction)
        return rates_in_time(self._replay, self._path, parameter, direction)

    @contextmanager
    def working(self) -> Iterator[None]:
        with self._replay.preserving():
            self._path.schedule.load(START, constants=True)
            yield

    @contextmanager
    def visiting(self, n: int) -> Iterator[None]:
        with self._replay.at(self._time(n)):
            self.load(n)
            yield

    def _time(self, n: int) -> float:
        grid = self._horizon.grid
        return grid.start if n == START else grid.times[n]

    def find(self, time: float) -> int:
        grid = self._horizon.grid
        time = number("The time", time)
        n = grid.find(time)
        if n is None:
            raise ProblemError(
                f"No step ends at t = {in_full(time)}. {grid.miss(time)} "
                f"Give one of horizon.times, or the start, {in_full(grid.start)}."
            )
        return n

    def factors(self, n: int) -> dict[int, float]:
        return {} if n == START else self._path.factors(n)

    def load(self, n: int) -> None:
        path = self._path
        if n != START:
            path.schedule.load_fields(n)
            path.load(n)
            return
        for field in (*self.model.states, *self._step.controls):
            field.set(path.values(field, START))
        path.schedule.load(START)
        self.model.update_interpolants()

    @cached_property
    def _counting(self) -> np.ndarray:
        return np.arange(self._layout.size)

    def entries(self, field: Field, n: int) -> np.ndarray:
        one = self._layout.step
        numbers = np.full(one.size + 1, -1)
        if n != START:
            self._layout.present(self._counting, n, numbers)
        return numbers[one.index[field]]

    def changes(self, dz: np.ndarray, n: int, fields: Iterable[Field]) -> Values:
        if n == START:
            return self._changes_at_the_start(dz, fields)
        layout = self._layout
        x = np.zeros(layout.step.size + 1)  # the last is for the degrees of freedom that are fixed
        layout.present(dz, n, x)
        layout.past(dz, self._path.push_forward(dz), n, x)
        # With approach="otd", the objective holds copies of the present values.
        originals = {lag.past: lag.field for lag in self._step.felt if not lag.steps}
        return {field: x[layout.step.index[originals.get(field, field)]] for field in fields}

    def add(self, derivatives: Values, n: int, gradient: np.ndarray) -> None:
        if n == START:
            return self._add_at_the_start(derivatives, gradient)
        layout = self._layout
        g = np.zeros(layout.step.size)
        for field, derivative in derivatives.items():
            layout.step.add(g, field, derivative)
        by_start = self._path.zero_starts()
        layout.add_present(g, n, gradient)
        layout.add_past(g, by_start, n, gradient)
        self._path.pull_back(by_start, gradient)

    @cached_property
    def _timeless(self) -> list[Field]:
        """The fields that have the same value at the start as in the first step."""
        roles = self._step.roles
        return [*roles.static, *roles.lasting]

    @cached_property
    def _initial_slopes(self) -> Slopes:
        """The derivatives of the initial state by those."""
        self._path.load_start()
        return InitialState(self._step.roles.initial, self._timeless).slopes()

    def _changes_at_the_start(self, dz: np.ndarray, fields: Iterable[Field]) -> Values:
        found = {field: np.zeros(field.size) for field in self.model.fields}
        found |= self.changes(dz, 0, self._timeless)
        for state, source, matrix in self._initial_slopes:
            found[state] += product(matrix, found[source])
        return {field: found[field] for field in fields}

    def _add_at_the_start(self, derivatives: Values, gradient: np.ndarray) -> None:
        found = {field: np.zeros(field.size) for field in self.model.fields} | derivatives
        for source, derivative in pulled_back(self._initial_slopes, found):
            found[source] = found[source] + derivative
        self.add({field: found[field] for field in self._timeless}, 0, gradient)

    def assemble(self, matrices: Matrices, entries: np.ndarray) -> PETSc.Mat:
        def parts(n: int) -> Iterator[tuple[Any, float, PETSc.Mat]]:  # these belong to no part of the Jacobian
            return ((None, factor, matrix) for factor, matrix in matrices(n))

        return whole.assemble(self._path, parts, entries, False)

    def equation_scales(self, jacobian: Linearisation) -> np.ndarray:
        """Those of the last step serve all."""
        assert isinstance(jacobian, SpaceTimeJacobian)
        one = self._layout.step
        last = None
        for _, factor, matrix in jacobian.matrices(self.numbers[-1], jacobian.parts):
            if last is None:
                last = matrix.duplicate()
            last.axpy(factor, matrix, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        scales = balance(name_fields(last, one.group, one.group[one.row]))
        return self._layout.repeated(scales.rows[one.row])

    def in_the_block(self, form: ufl.Form) -> ufl.Form:
        return self.model.problem.in_the_block(form)

    def prior_in_the_block(self, form: ufl.Form) -> ufl.Form:
        block = self.model.problem
        terms = [ufl.Form([term]) for term in form.integrals()]
        return forms.add(block.in_the_block(term, is_running(term, self._horizon)) for term in terms)

    def weights_of(self, term: ufl.Integral) -> tuple[float, ...]:
        form = ufl.Form([term])
        weights = weights_of(form, self.prior_in_the_block(form), self._horizon, self._path)
        return 0.0, *weights.tolist()

    def unpack(self, n: int) -> Solution:
        model = self.model
        if n == START:
            return primal(model, self._time(n), start=True)
        self.block.gauge.project()
        solution = as_written(model.problem, unpack(self.block, model, None, dict.fromkeys(model.problem.reported)))
        solution.time = self._time(n)
        self._unpacked = {mu: mu.values.copy() for mu in self._step.multipliers}
        return solution

    def join(self, solutions: list[Solution], objective: float) -> HorizonSolution:
        solution = HorizonSolution.of(self._horizon, solutions, objective)
        with holding(self.model, self._unpacked):
            add_multipliers(solution, self._step, None)
        return solution
