"""A horizon's quantities, measured after its solve. So they have no say in the system that is solved."""

from __future__ import annotations

from collections.abc import Sequence

import ufl

from fem_control.kkt.horizon.recording import Recording
from fem_control.problem import forms
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.integrals import found_in
from fem_control.problem.quantities import Quantities
from fem_control.problem.rate import derivatives
from fem_control.problem.time_derivative import BackwardDifferences
from fem_control.results.solution import Solution


class Measurements:
    """A pass over the times notes the quantities' data as it goes, so that ``update`` is not called again."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        self._differences = BackwardDifferences(horizon.problem, horizon.quantities.values())
        self._quantities = Quantities(horizon.quantities, self._differences.expressions())
        written = list(horizon.quantities.values())
        written += [q.form for q in found_in(written)]
        without_rates = (ufl.replace(form, derivatives([form])) for form in written)
        self._data = set().union(*map(forms.data_of, without_rates), [horizon.mesh.coordinates])
        self._data -= {horizon.problem.state, *horizon.problem.controls}
        self._recording = Recording((), horizon.mesh.comm)

    def note_start(self) -> None:
        self._recording = Recording(self._data, self.horizon.mesh.comm)
        self._recording.note()

    def note_step(self) -> None:
        self._recording.note()

    def of(self, moments: Sequence[Solution]) -> list[dict[str, float]]:
        """At each step of a solution, whose start comes first. The user's functions end with the last step."""
        start, *steps = moments
        self._show(start, -1)
        self._differences.begin()
        found = []
        for n, step in enumerate(steps):
            self._show(step, n)
            self._differences.weigh(self.horizon.grid.differences[n])
            found.append(self._quantities.measure())
            self._differences.shift()
        return found

    def _show(self, moment: Solution, n: int) -> None:
        problem = self.horizon.problem
        self._recording.load(n)
        copy_values(moment.state, problem.state)
        for values, control in zip(moment.controls, problem.controls, strict=True):
            copy_values(values, control)
        for q in self._differences.integrals:
            q.update()
