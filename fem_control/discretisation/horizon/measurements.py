"""A horizon's quantities, measured after its solve. So they have no say in the system that is solved."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import ufl

from fem_control.discretisation.horizon.unpacking import unpack_primal
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.recording import Recording
from fem_control.problem import forms
from fem_control.problem.chains import DEPTH
from fem_control.problem.functions import copy_values
from fem_control.problem.horizon import Horizon
from fem_control.problem.integrals import found_in
from fem_control.problem.orders import data_in
from fem_control.problem.quantities import Quantities
from fem_control.problem.rate import derivatives
from fem_control.problem.stages import Stages
from fem_control.problem.substitution import at_the_end_of_a_step
from fem_control.problem.time_derivative import BackwardDifferences, in_order
from fem_control.results.horizon import HorizonSolution
from fem_control.results.solution import Solution


class Measurements:
    """A pass over the times notes the quantities' data as it goes, so that ``update`` is not called again."""

    def __init__(self, horizon: Horizon) -> None:
        self.horizon = horizon
        stages = horizon.stages
        self._differences: BackwardDifferences | Stages
        if stages is None:
            self._differences = BackwardDifferences(horizon.problem, horizon.quantities.values())
            self._quantities = Quantities(horizon.quantities, self._differences.expressions())
            written = list(horizon.quantities.values())
            written += [q.form for q in found_in(written)]
            without_rates = (ufl.replace(form, derivatives([form])) for form in written)
            self._data = set().union(*map(forms.data_of, without_rates))
            self._data -= {horizon.problem.state, *horizon.problem.controls}
        else:
            self._differences = stages
            at_the_end = at_the_end_of_a_step(stages, horizon.quantities)
            self._quantities = Quantities(at_the_end, {})
            self._data = set(filter(stages.is_data, in_order(set().union(*map(data_in, at_the_end.values())))))
        self._data.add(horizon.mesh.coordinates)
        self.forget()

    def forget(self) -> None:
        self._recording = Recording(self._data, self.horizon.mesh.comm)

    def note(self, n: int) -> None:
        """The data of a copy, or of a start."""
        self._recording.note(n)

    def of_chain(self, path: Path, solution: HorizonSolution, chain: int) -> list[dict[str, float]]:
        """At this member's steps of a chain."""
        chains = path.chains
        copies = chains.copies(chain)
        before = [chains.earlier(copies.start, steps) for steps in range(DEPTH, 0, -1)]
        numbers = [chains.start(chain) if n is None else n for n in before]
        earlier = [(n, unpack_primal(self.horizon, path, n)) for n in numbers]
        steps = {n: solution.moments[chains.step(n) + 1] for n in copies}
        found = self.of(earlier, steps, chains.own_steps)
        self._recording.load(chains.end(chain))
        return found

    def of(
        self, earlier: Sequence[tuple[int, Solution]], steps: Mapping[int, Solution], places: range
    ) -> list[dict[str, float]]:
        """At some numbered ``steps``, which have these ``places`` in the grid and follow some ``earlier`` ones.

        The user's functions end with the last.
        """
        for i, (n, moment) in enumerate(earlier):
            self._show(moment, n)
            if i:
                self._differences.shift()
            else:
                self._differences.begin()
        found = []
        for place, (n, step) in zip(places, steps.items(), strict=True):
            self._show(step, n)
            if isinstance(self._differences, Stages):
                self._differences.weigh(self.horizon.grid.interval(place))
            else:
                self._differences.weigh(self.horizon.grid.differences[place])
            found.append(self._quantities.measure())
            self._differences.shift()
        return found

    def _show(self, moment: Solution, n: int) -> None:
        problem = self.horizon.problem
        self._recording.load(n)
        copy_values(moment.state, problem.state)
        for values, control in zip(moment.controls, problem.controls, strict=True):
            copy_values(values, control)
        if isinstance(self._differences, Stages):
            nodes = moment.nodes or [moment] * len(self.horizon.integrator.stages)
            self._differences.show([node.state for node in nodes], [node.controls for node in nodes], moment.velocity)
            return
        for q in self._differences.integrals:
            q.update()
