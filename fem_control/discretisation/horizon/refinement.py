"""A solved horizon, posed again in other spaces or with shorter steps; and its error in time.

With steps of half the length, the optimal value gains all but 2⁻ᵖ of its error in time, for a scheme of the order p.
Step n's share of that gain is

    (the costs of its two halves) - Lₙ(z) - ∇Lₙ(z)·δ,

where δ is the change of the static controls, and of all that links the steps, at their ends. To first order that is the
step's truncation error times the adjoint, plus the error of its quadrature. The terms in δ cancel in the sum.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import numpy as np

from fem_control.discretisation.copies import Copies
from fem_control.discretisation.horizon.replay import Replay
from fem_control.discretisation.horizon.unpacking import unpack_primal
from fem_control.discretisation.refinement import Refinement, Restatement
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values
from fem_control.linalg.parallel import total
from fem_control.problem.aliases import Expr
from fem_control.problem.chains import START
from fem_control.problem.functions import is_mixed
from fem_control.problem.horizon import Horizon
from fem_control.problem.horizon_constraints import KEYWORDS
from fem_control.problem.integrators import Integrator, RungeKutta
from fem_control.problem.tableau import PRINTED
from fem_control.problem.time_grid import FORGOTTEN, TimeGrid, in_full


class HorizonRefinement(Refinement):
    """The ``path`` is that of the ``optimum``."""

    def __init__(self, horizon: Horizon, optimum: Copies, path: Path) -> None:
        super().__init__(horizon.problem, optimum)
        self.horizon = horizon
        self.others = [*horizon.costs.values(), *(constraint.g for constraint in horizon.constraints)]
        self.halving = HalvedSteps(self, optimum, path)
        self._replay = Replay(horizon, path.step.finest.model, path.schedule, optimum.data())
        with optimum.working():
            self._start = unpack_primal(horizon, path, START)

    def posed(self, restatement: Restatement) -> AbstractContextManager[Horizon]:
        return self.with_steps(restatement, self.horizon.grid.lengths)

    @contextmanager
    def with_steps(self, restatement: Restatement, lengths: Sequence[float]) -> Iterator[Horizon]:
        """It shares the time and the data with the user's horizon. They are restored afterwards."""
        horizon = self.horizon
        grid = horizon.grid
        start = self._start
        for unknown, value in zip(restatement.unknowns, (start.state, *start.controls), strict=True):
            restatement.assign(unknown, value)
        keywords = horizon.keywords | self._restated_keywords(restatement)
        with self._replay.afresh():
            horizon.t.assign(grid.start)
            yield Horizon(restatement.problem, horizon.t, list(lengths), grid.times[-1], **keywords)

    def _restated_keywords(self, restated: Restatement) -> dict[str, Any]:
        horizon = self.horizon
        state = horizon.problem.state

        def initial(pieces: Sequence[Expr | None]) -> list[Expr | None] | Expr | None:
            found = [None if piece is None else restated(piece) for piece in pieces]
            if all(piece is None for piece in found):
                return None
            return found if is_mixed(state) else found[0]

        def update(time: float) -> None:
            assert horizon.update is not None
            try:
                horizon.update(time)
            except Exception as error:
                error.add_note(f"estimate_error has called update at t = {in_full(time)}. It halves the steps.")
                raise
            restated.follow_conditions()

        rates = zip(horizon.velocity, horizon.orders[state], strict=True)
        return {
            "at": {time: restated(cost) for time, cost in horizon.keywords["at"].items()},
            "static": [restated.unknowns[u] for u in horizon.static],
            "free_start": [restated.unknowns[u] for u in horizon.free_start],
            "initial": initial(horizon.initial),
            "velocity": initial([piece if order == 2 else None for piece, order in rates]),
            "quantities": None,
            "update": None if horizon.update is None else update,
            **{key: [restated(each.g) for each in horizon.constraints if each.keyword == key] for key in KEYWORDS},
        }


class HalvedSteps:
    """The protocol ``Halving``."""

    def __init__(self, refinement: HorizonRefinement, optimum: Copies, path: Path) -> None:
        self._refinement = refinement
        self._optimum = optimum
        self._path = path
        self._grid = refinement.horizon.grid

    def posed(self, restatement: Restatement) -> AbstractContextManager[Horizon]:
        return self._refinement.with_steps(restatement, (np.repeat(self._grid.lengths, 2) / 2).tolist())

    def guess(self, model: UserModel) -> list[Values]:
        """Both halves of a step have its values."""
        optimum = self._optimum
        pairs = _counterparts(optimum.model, model)
        found = []
        with optimum.working():
            for n in range(len(self._grid)):
                values = optimum.values(n)
                found += 2 * [{theirs: values[ours] for ours, theirs in pairs.items()}]
        return found

    def errors(self, finer: Copies) -> np.ndarray:
        grid = self._grid
        fine_grid = TimeGrid.of_lengths(grid.start, (np.repeat(grid.lengths, 2) / 2).tolist(), grid.second_order)
        fine_grid = fine_grid.closed() if grid.periodic else fine_grid
        with finer.working():
            fine_rates, fine_costs = np.transpose([_lagrangian(finer, n) for n in range(len(fine_grid))])
            change = self._change(finer)
        with self._optimum.working():
            rates, costs, slopes = np.transpose(list(self._terms(change)))

        # The integral of the running cost is one more unknown, q' = J, whose adjoint is the weight.
        gains = _in_pairs(_increments(fine_grid, fine_rates))
        a = grid.differences
        quadrature = grid.weights * (a[:, 0] * gains - a[:, 2] * np.roll(gains, 1) - rates)
        shares = quadrature + _in_pairs(fine_costs) - costs - slopes
        return shares / (1 - 0.5 ** _order(self._refinement.horizon.integrator))

    def _change(self, finer: Copies) -> np.ndarray:
        """δ, among all the unknowns."""
        path = self._path
        layout = path.layout
        pairs = _counterparts(self._optimum.model, finer.model)
        links = pairs.keys() & {*path.step.roles.static, *(lag.field for lag in layout.lags)}
        is_link = layout.step.gather({field: np.ones(field.size) for field in links})
        z = layout.zeros()
        for n in range(len(self._grid)):
            values = finer.values(2 * n + 1)
            layout.put(layout.step.gather({field: values[pairs[field]] for field in links}), n, z)
        return (z - path.z) * layout.repeated(is_link)

    def _terms(self, change: np.ndarray) -> Iterator[tuple[float, float, float]]:
        """For each step, the two terms of its ``_lagrangian``, and ∇Lₙ·δ."""
        path = self._path
        layout = path.layout
        starts = path.push_forward(change)
        for n in range(len(self._grid)):
            rate, cost = _lagrangian(self._optimum, n)
            x = np.zeros(layout.step.size)
            layout.present(change, n, x)
            layout.past(change, starts, n, x)
            yield rate, cost, total(path.step_gradient(n) * x, layout.comm)


def _lagrangian(optimum: Copies, n: int) -> tuple[float, float]:
    """Load a step. Return its running term without the weight, and the sum of its terms at single times.

    The equations count too: a total constraint has a price, and they take out what the solver has left.
    """
    optimum.load(n)
    values = {cost: optimum.objectives[cost]() for cost in optimum.factors(n)}
    for term, cost in optimum.gradients:
        field = term.row.field
        if cost in values and not field.primal:
            values[cost] += total(term() * field.values, optimum.model.comm)
    return values.pop(RUNNING), math.fsum(values.values())


def _increments(grid: TimeGrid, rates: np.ndarray) -> np.ndarray:
    """qₙ - qₙ₋₁, where q solves q' = f by the grid's differences."""
    a = grid.differences
    found = np.zeros(len(grid))
    last = 0.0
    for n in range(-FORGOTTEN * grid.periodic, len(grid)):
        k = n % len(grid)
        last = (rates[k] + a[k, 2] * last) / a[k, 0]
        found[k] = last
    return found


def _in_pairs(values: np.ndarray) -> np.ndarray:
    return values[::2] + values[1::2]


def _counterparts(ours: UserModel, theirs: UserModel) -> dict[Field, Field]:
    """By their role, their space and their order. The readings of a step, and so its last scalars, may differ."""

    def by_kind(model: UserModel) -> dict[object, list[Field]]:
        found: dict[object, list[Field]] = defaultdict(list)
        for field in model.fields:
            if field not in model.origins:
                found[field.role, field.space.mesh(), field.space.ufl_element()].append(field)
        return found

    others = by_kind(theirs)
    return dict(pair for kind, fields in by_kind(ours).items() for pair in zip(fields, others[kind], strict=False))


def _order(integrator: Integrator) -> int:
    """If a tableau does not state it: that for q' = f(t) and for y' = λ y, whichever is lower."""
    if integrator.order:
        return integrator.order
    assert isinstance(integrator, RungeKutta)
    A, b, c = integrator.tableau.A, integrator.tableau.b, integrator.tableau.c
    p = 1
    while True:
        quadrature = (p + 1) * b @ c**p
        growth = math.factorial(p + 1) * (b @ np.linalg.matrix_power(A, p)).sum()
        if p == 2 * len(b) or max(abs(quadrature - 1), abs(growth - 1)) > PRINTED:
            return p
        p += 1
