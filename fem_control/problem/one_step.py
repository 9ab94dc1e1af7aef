"""Any one step of a horizon, as a steady problem in which the past values of the unknowns are further controls."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import ufl
from firedrake import Constant, Function, interpolate

from fem_control.errors import ProblemError
from fem_control.problem import forms, integrals, noise
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.block import Block, PastValue
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.costs import Cost, merged
from fem_control.problem.functions import copy_values, parts, view_path
from fem_control.problem.horizon_constraints import HorizonConstraint
from fem_control.problem.integrals import Integral
from fem_control.problem.rewriting import part_of
from fem_control.problem.time_derivative import BackwardDifferences, Past, copy_of, plain_past, rewritten
from fem_control.problem.time_grid import TimeGrid
from fem_control.problem.unknowns import holds_any


class OneStep(Block):
    """The ``problem`` with the ``differences`` of a ``scheme`` in place of ``Dt``. ``Horizon`` explains the arguments.

    :arg reversible: whether the adjoint equation has differences of its own, by the ``factors``. The present state
        under a ``Dt`` is then among the ``pasts`` too, as that of zero steps ago.
    :arg shared: the controls that have one value for all the scenarios of a study.
    :arg common: the cost that such a study adds once.

    :ivar implied: the numbers of the fields whose initial value holds a lasting one. It is then an expression of the
        step's own unknowns, which replaces the value k steps ago while ``openings[k]`` is one.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        second_order: bool,
        costs: Mapping[float, ufl.Form],
        constraints: Sequence[HorizonConstraint],
        static: Sequence[Function],
        initial: list[Expr | None],
        free_start: Sequence[Function],
        reversible: bool,
        shared: Sequence[Function] = (),
        common: Cost | None = None,
    ) -> None:
        self._given = problem
        self.reported = problem.controls
        self._reversible = reversible
        self.starts = {u: copy_of(u) for u in free_start}
        self.static = (*static, *self.starts.values())
        self.shared = (*shared, *(start for u, start in self.starts.items() if u in set(shared)))
        self.initial = initial
        self.costs = merged(costs, (problem.state, *problem.controls)) + ([common] if common else [])
        self.is_last = Constant(0.0)
        self.factors = [Constant(1.0) for _ in range(TimeGrid.FACTORS)] if reversible else []

        self.pasts: list[PastValue] = []
        more = [cost.form for cost in self.costs] + [constraint.g for constraint in constraints]
        self.scheme = BackwardDifferences(problem, more, 2 if second_order else 1, self._past)
        self.weights = self.scheme.weights
        self.lagged = self.scheme.lagged

        self.lasting = noise.places(problem.state, static)
        fields = [parts(problem.state)[i] for i in self.lasting]
        self.implied = [i for i, piece in enumerate(initial) if piece is not None and holds_any(piece, fields)]
        self.openings = [Constant(0.0) for _ in self.weights] if self.implied else []
        self._check()

        earlier = [lagged | self._with_priors(k) for k, lagged in enumerate(self.lagged)]
        self.differences = self.scheme.expressions(earlier)
        for cost in self.costs:
            cost.form = integrals.replace(cost.form, self.differences)
        self.once = [replace(each, g=integrals.replace(each.g, self.differences)) for each in constraints]

        further_controls = [*self.starts.values(), *(value.past for value in self.pasts)]
        arguments = rewritten(problem, self.differences, further_controls)
        _, arguments["J"] = noise.split_densities(arguments["J"], static)  # they are among the costs
        arguments["inequalities"] += [self.at_the_end(each.g) for each in self.once if each.is_nodal]
        super().__init__(**arguments)

    def _check(self) -> None:
        if self.implied and self._reversible:
            raise ProblemError('With approach="otd", the initial state cannot have a MaternPrior. Use approach="dto".')
        around = [value.unknown for value in self.pasts if isinstance(value.unknown, Integral)]
        if around and any(piece is not None for piece in self.initial):
            raise ProblemError("With initial=, write Dt inside an integral of the state, and not around it.")
        for u in self.starts:
            if any(holds_any(q, [u]) for q in around):
                raise ProblemError("With free_start=, write Dt inside an integral of the control, and not around it.")
            if self._copy(u, 1) is None:
                raise ProblemError(
                    f"free_start has the control {u.name()}, but nothing depends on its value at the start. "
                    "Put a term in Dt of it in J, or leave it out of free_start."
                )

    def copies_of_state(self) -> list[Function]:
        copy = self._copy(self.state, 0)
        return [] if copy is None else [copy]

    def _copy(self, unknown: Function, k: int) -> Function | None:
        """What holds its value k steps ago, if anything does."""
        return next((value.past for value in self.pasts if value.steps == k and value.unknown is unknown), None)

    def _past(self, datum: Datum, k: int) -> Datum | None:
        """What stands for a datum k steps ago; ``None`` if it is the datum itself."""
        problem = self._given
        if not (isinstance(datum, Function) and problem.holds_unknowns(datum)):
            return plain_past(datum, k)
        unknown = self._unknown_with(datum)
        if any(unknown is control for control in self.static):
            return None
        if k == 0 and not (self._reversible and unknown is problem.state):
            return None
        past = self._copy(unknown, k)
        if past is None:
            past = copy_of(unknown)
            self.pasts.append(PastValue(k, unknown, past))
        for i in view_path(datum, unknown) or ():
            past = past.sub(i)
        return past

    def _unknown_with(self, part: Function) -> Function:
        """The state or the control of which a function is a part, or the whole. An integral is an unknown by itself."""
        for unknown in (self._given.state, *self._given.controls):
            if view_path(part, unknown) is not None:
                return unknown
        if isinstance(part, Integral):
            return part
        raise ProblemError("Dt holds a Function of which only a part is unknown. Take Dt of that part itself.")

    def _with_priors(self, k: int) -> dict[Datum, Expr]:
        """The state k steps ago, and its parts under a ``Dt``, where priors make them more than copies."""
        state = self._given.state
        past = self._copy(state, k)
        if past is None or not self.lasting:
            return {}
        fields = list(ufl.split(past))
        for i in self.lasting:
            fields[i] = ufl.split(state)[i]
        for i in self.implied:
            start = self.initial[i]
            V = state.function_space()[i].collapse()
            if not (isinstance(start, Function) and start.ufl_element() == V.ufl_element()):
                start = interpolate(start, V)
            fields[i] = (1 - self.openings[k]) * fields[i] + self.openings[k] * start
        whole = ufl.as_vector([component for field in fields for component in forms.components(field)])
        paths = {datum: view_path(datum, state) for datum in self.lagged[k] if isinstance(datum, Function)}
        return {datum: part_of(state, whole, datum, path) for datum, path in paths.items() if path is not None}

    def begin(self, history: Sequence[Past]) -> None:
        for q in self.integrals():
            q.update()
        self.scheme.begin(history)

    def weigh(self, grid: TimeGrid, n: int) -> None:
        self.scheme.weigh(grid.differences[n])
        for k, factor in enumerate(self.factors):
            factor.assign(float(grid.reversal[n, k]))
        for k, opening in enumerate(self.openings):
            opening.assign(float(k == n + 1))
        self.is_last.assign(float(n == len(grid) - 1))

    def enter(self, grid: TimeGrid, n: int) -> None:
        self.weigh(grid, n)
        for cost in self.costs:
            for stand_in, datum in cost.data.get(grid.times[n], {}).items():
                copy_values(datum, stand_in)

    def shift(self) -> None:
        self.scheme.shift()
