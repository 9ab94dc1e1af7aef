"""Any one step of a horizon, as a steady problem in which the past values of the unknowns are further controls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from firedrake import Constant, Function, interpolate

from fem_control.errors import ProblemError
from fem_control.problem import forms, noise
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, parts, view_path
from fem_control.problem.integrals import Integral, replace
from fem_control.problem.loads import Load
from fem_control.problem.rewriting import part_of
from fem_control.problem.time_derivative import copy_of, in_order, rewritten, under_derivatives
from fem_control.problem.time_grid import TimeGrid
from fem_control.problem.unknowns import holds_any


@dataclass
class Cost:
    """One ``form`` for the costs at several times. At each, its stand-ins take the values of that time's data."""

    form: ufl.Form
    data: dict[float, dict[Any, Any]]


class OneStep(ControlProblem):
    """Dt(g) is Σ aₖ g(lagged[k]), where ``lagged[k]`` holds the value k steps ago of each datum under a ``Dt``.

    ``pasts`` lists (k, unknown, its value k steps ago). If the step is ``reversible`` it has those for k = 0 too, so
    that the adjoint equation can have differences of its own, by the ``factors``.

    The field of a static prior is a part of the state, but the same at all times: it is ``lasting``. An initial state
    that holds one is ``implied`` by the step's own unknowns, and replaces ``lagged[k]`` while ``openings[k]`` is one.
    """

    def __init__(
        self,
        problem: ControlProblem,
        second_order: bool,
        costs: Mapping[float, ufl.Form],
        static: Sequence[Function],
        initial: list[Any],
        reversible: bool,
    ) -> None:
        self.static, self.initial, self.costs = static, initial, _merged(costs, (problem.state, *problem.controls))
        self.weights = [Constant(0.0) for _ in range(2 + second_order)]
        self.factors = [Constant(1.0) for _ in range(4)] if reversible else []
        self.lasting = noise.places(problem.state, static)
        fields = [parts(problem.state)[i] for i in self.lasting]
        self.implied = [i for i, piece in enumerate(initial) if piece is not None and holds_any(piece, fields)]
        self.openings = [Constant(0.0) for _ in self.weights] if self.implied else []
        if self.implied and reversible:
            raise ProblemError('With approach="otd", the initial state cannot have a MaternPrior. Use approach="dto".')
        operands, data = under_derivatives(problem, [cost.form for cost in self.costs])
        self.pasts: list[tuple[int, Function, Function]] = []
        self.lagged: list[dict[Any, Any]] = []
        for k in range(len(self.weights)):
            copies = {datum: self._past(problem, datum, k) for datum in data if k or reversible}
            self.lagged.append({datum: copy for datum, copy in copies.items() if copy is not None})
        earlier = [lagged | self._with_priors(problem.state, k) for k, lagged in enumerate(self.lagged)]
        self.differences = differences = {
            node: sum(a * ufl.replace(g, past) for a, past in zip(self.weights, earlier, strict=True))
            for node, g in operands.items()
        }
        for cost in self.costs:
            cost.form = replace(cost.form, differences)
        arguments = rewritten(problem, differences, [past for _, _, past in self.pasts])
        _, arguments["J"] = noise.split_densities(arguments["J"], static)  # they are among the costs
        super().__init__(**arguments)
        if any(isinstance(f, Integral) for _, f, _ in self.pasts) and any(piece is not None for piece in initial):
            raise ProblemError("With initial=, write Dt inside an integral of the state, and not around it.")

    def others(self) -> list[Any]:
        return [*(cost.form for cost in self.costs), *(piece for piece in self.initial if piece is not None)]

    def copies_of_state(self) -> list[Function]:
        return [past for k, f, past in self.pasts if f is self.state and not k]

    def _past(self, problem: ControlProblem, datum: Any, k: int) -> Any:
        """What stands for a datum k steps ago; ``None`` if it is the datum itself."""
        unknowns = (problem.state, *problem.controls)
        if not (isinstance(datum, Function) and holds_any(datum, unknowns)):
            return copy_of(datum) if k else None
        whole = datum if isinstance(datum, Integral) else None
        whole = next((f for f in unknowns if view_path(datum, f) is not None), whole)
        if whole is None:
            raise ProblemError("Dt holds a Function of which only a part is unknown. Take Dt of that part itself.")
        if any(whole is f for f in self.static) or not (k or whole is problem.state):
            return None
        past = next((past for lag, f, past in self.pasts if lag == k and f is whole), None)
        if past is None:
            self.pasts.append((k, whole, past := copy_of(whole)))
        for i in view_path(datum, whole) or ():
            past = past.sub(i)
        return past

    def _with_priors(self, state: Function, k: int) -> dict[Function, Any]:
        """The state k steps ago, and its parts under a ``Dt``, where priors make them more than copies."""
        past = next((past for lag, f, past in self.pasts if lag == k and f is state), None)
        if past is None or not self.lasting:
            return {}
        fields = list(ufl.split(past))
        for i in self.lasting:
            fields[i] = ufl.split(state)[i]
        for i in self.implied:
            piece, V = self.initial[i], state.function_space()[i].collapse()
            same = isinstance(piece, Function) and piece.ufl_element() == V.ufl_element()
            start = piece if same else interpolate(piece, V)
            fields[i] = (1 - self.openings[k]) * fields[i] + self.openings[k] * start
        whole = ufl.as_vector([component for field in fields for component in forms.components(field)])
        paths = {datum: view_path(datum, state) for datum in self.lagged[k] if isinstance(datum, Function)}
        return {datum: part_of(state, whole, datum, path) for datum, path in paths.items() if path is not None}

    def begin(self, history: Sequence[Mapping[Any, Any]]) -> None:
        """The past is the present, but for what a ``history`` knows of one and of two steps ago."""
        for q in self.integrals():
            q.update()
        for k, lagged in enumerate(self.lagged):
            for datum, past in lagged.items():
                copy_values(history[k - 1].get(datum, datum) if history and k else datum, past)

    def weigh(self, grid: TimeGrid, n: int) -> None:
        values = [*grid.differences[n, : len(self.weights)], *(grid.reversal[n] if self.factors else ())]
        for constant, value in zip(self.weights + self.factors, values, strict=True):
            constant.assign(float(value))
        for k, opening in enumerate(self.openings):
            opening.assign(float(k == n + 1))

    def enter(self, grid: TimeGrid, n: int) -> None:
        """Set the weights and the costs' data for a step."""
        self.weigh(grid, n)
        for cost in self.costs:
            for stand_in, datum in cost.data.get(grid.times[n], {}).items():
                copy_values(datum, stand_in)

    def shift(self) -> None:
        """The present becomes the past."""
        for datum, old in self.lagged[1].items():
            for older in self.lagged[2:]:
                copy_values(old, older[datum])
            copy_values(datum, old)


def _merged(costs: Mapping[float, ufl.Form], unknowns: Sequence[Function]) -> list[Cost]:
    """Costs that differ only in known ``Function``s and ``Constant``s are compiled once."""

    def kind(datum: Any) -> Any:
        if isinstance(datum, Constant):
            return datum.ufl_shape
        return id(datum) if isinstance(datum, Integral | Load) or holds_any(datum, unknowns) else datum.function_space()

    alike: dict[Any, dict[float, list[Any]]] = {}
    for time, form in costs.items():
        data = in_order(forms.data_of(form))
        alike.setdefault((form.signature(), form.ufl_domains(), *map(kind, data)), {})[time] = data
    merged = []
    for group in alike.values():
        (time, first), *others = group.items()
        differing = {i: copy_of(d) for i, d in enumerate(first) if any(data[i] is not d for _, data in others)}
        form = ufl.replace(costs[time], {first[i]: copy for i, copy in differing.items()})
        merged.append(Cost(form, {at: {copy: data[i] for i, copy in differing.items()} for at, data in group.items()}))
    return merged
