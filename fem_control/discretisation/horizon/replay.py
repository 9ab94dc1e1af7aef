"""Further passes over the times of a horizon that is solved. Each leaves the user's data as it finds them."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import ufl
from firedrake import Constant, DirichletBC

from fem_control.discretisation.horizon.start import at_the_start, restored
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.model import StepModel
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.linalg.parallel import anywhere
from fem_control.problem import forms
from fem_control.problem.aliases import Datum
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import fingerprint
from fem_control.problem.horizon import Horizon
from fem_control.problem.loads import with_cofunctions
from fem_control.problem.snapshot import preserved
from fem_control.problem.time_derivative import in_order

NUDGE = 1e-3  # of a parameter: enough to show in whatever is computed from it


class Replay:
    """
    :arg schedule: the data of the solve.
    :arg data: the ``Function``s and ``Constant``s in all that the user wrote.
    """

    def __init__(self, horizon: Horizon, model: StepModel, schedule: Schedule, data: set[Datum]) -> None:
        self.horizon = horizon
        self.model = model
        self.schedule = schedule
        problem = horizon.problem
        self._written = in_order(data | {horizon.t, problem.state, *problem.controls})
        self.chain = 0

    def of_chain(self, chain: int) -> Replay:
        """The same for another of this member's chains."""
        other = copy.copy(self)
        other.chain = chain
        return other

    def preserving(self) -> AbstractContextManager[None]:
        return preserved(with_cofunctions(self._written), self.model.comm)

    @contextmanager
    def at(self, time: float) -> Iterator[None]:
        """It is this time, for a while."""
        before = float(self.horizon.t)
        with self.preserving():
            try:
                self.horizon.set_time(time)
                yield
            finally:
                self.horizon.set_time(before)

    @contextmanager
    def afresh(self) -> Iterator[None]:
        """For one pass. A datum that ``update`` sets only at some times starts as it did in the solve."""
        with self.preserving(), restored(self.horizon):
            self.schedule.load(self.schedule.chains.start(self.chain))
            yield

    def steps(self) -> Iterator[int]:
        """The numbers of the start and then of each step, while the data are those of its time."""
        chains = self.schedule.chains
        horizon = self.horizon
        step = self.model.problem
        with at_the_start(horizon, step):
            step.enter(horizon.grid, 0)
            yield chains.start(self.chain)
        for k, n in enumerate(chains.copies(self.chain)):
            horizon.advance(step, k)
            self.model.update_integrals()
            yield n
            step.shift()

    def check(self, parameter: Datum, direction: Constant) -> None:
        """Refuse a parameter that acts in a way which no form shows. A pass with another value of it tells."""
        if parameter is self.horizon.t:
            raise ProblemError("That is the time. A sensitivity is by a Constant that has one value at all times.")
        values = parameter.dat.data_ro.copy()
        along = direction.dat.data_ro.reshape(values.shape)
        nudge = NUDGE * (np.abs(values).max() or 1.0) * along / (np.abs(along).max() or 1.0)
        plain = self._survey(parameter, values)
        try:
            nudged = self._survey(parameter, values + nudge)
        except ProblemError as error:
            raise ProblemError(f"The Horizon cannot take another value of that Constant. {error}") from None
        if anywhere(plain != nudged, self.model.comm):
            raise ProblemError(
                "update computes data from that Constant, and what it does cannot be differentiated. "
                "Write those data in the forms, as expressions of the Constant and t."
            )

    def _survey(self, parameter: Datum, values: np.ndarray) -> list[list[float]]:
        """For each time, checksums of the other data, if the parameter has these values."""
        horizon = self.horizon
        problem = horizon.problem
        known = [datum for datum in self._written if not problem.holds_unknowns(datum)]  # update may set a guess
        others = with_cofunctions([datum for datum in known if datum is not parameter])
        found: list[list[float]] = []
        with self.afresh(), _assigned(parameter, values):
            for time in (horizon.grid.start, *horizon.grid.times):
                horizon.reach(time)
                if not np.array_equal(parameter.dat.data_ro, values):
                    raise ProblemError(
                        "update sets that Constant. A sensitivity is by one that has one value at all times: "
                        "multiply this one by another, and differentiate by that."
                    )
                if time == horizon.grid.start:
                    found.append([fingerprint(problem.state)])
                found.append([*map(fingerprint, others), *self._in_conditions(parameter)])
        return found

    def _in_conditions(self, parameter: Datum) -> list[float]:
        """The numbers and the data in the Dirichlet values, which ``update`` may replace."""
        problem = self.horizon.problem
        found: list[float] = []
        for bc in problem.conditions():
            if isinstance(bc, DirichletBC) and not problem.holds_unknowns(boundary_value(bc)):
                value = ufl.as_ufl(boundary_value(bc))
                numbers = [t for t in forms.terminals(value) if isinstance(t, ufl.classes.RealValue)]
                found += sorted(map(float, numbers))
                found += sorted(map(fingerprint, forms.data_of(value) - {parameter}))
        return found


@contextmanager
def _assigned(parameter: Datum, values: np.ndarray) -> Iterator[None]:
    saved = parameter.dat.data_ro.copy()
    parameter.dat.data[...] = values
    try:
        yield
    finally:
        parameter.dat.data[...] = saved
