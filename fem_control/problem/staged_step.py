"""One step of any scheme, as a steady problem in its stages. The past values of the unknowns are further controls."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import ufl
from finat.element_factory import as_fiat_cell
from firedrake import Constant, Function, TestFunction, interpolate

from fem_control.errors import ProblemError
from fem_control.problem import forms, nodes, noise, quadrature, staged_stabilisation
from fem_control.problem.aliases import Bounds, Condition, Expr, Space, Value
from fem_control.problem.block import Block, PastValue
from fem_control.problem.costs import Cost, Readings
from fem_control.problem.functions import parts
from fem_control.problem.horizon_constraints import HorizonConstraint
from fem_control.problem.integrators import BDF, END, Place
from fem_control.problem.orders import Item, fields_of
from fem_control.problem.staged_conditions import StagedConditions, null_space
from fem_control.problem.stages import Stages, take
from fem_control.problem.substitution import Substitution, held, rows_of, scaled
from fem_control.problem.time_derivative import Past, Prescribed, copy_of
from fem_control.problem.time_grid import TimeGrid
from fem_control.problem.unknowns import holds_any


class StagedStep(Block):
    """Its objective is Σ bᵢ J, and its equations are bᵢ F, at the stages i. So its multipliers are the adjoint there.

    Its controls begin with the user's, in their order, each with all its stages. ``Horizon`` and ``OneStep`` explain
    the arguments.

    :arg initial: for each of the user's fields, and ``velocity`` for its rate.
    :arg linked: whether the past values are controls. In a step that is solved by itself they are data.

    :ivar constraints_at: for each stage, the number of the step's constraint that stands for each of the user's.
    :ivar inequalities_at: the same for the inequalities.
    """

    stages: Stages

    def __init__(
        self,
        stages: Stages,
        *,
        readings: Sequence[Readings] = (),
        constraints: Sequence[HorizonConstraint] = (),
        initial: Sequence[Expr | None] = (),
        velocity: Sequence[Expr | None] = (),
        free_start: Sequence[Function] = (),
        periodic: bool = False,
        reversible: bool = False,
        shared: Sequence[Function] = (),
        common: Cost | None = None,
        linked: bool = True,
    ) -> None:
        integrator = stages.integrator
        self.stages = stages
        self.lagged = stages.lagged
        self.lasting = stages.lasting
        self.originals = stages.originals
        self.stand_ins = {u: stages.now[u][-1] for u in stages.controls}
        self.starts = {u: copy_of(u) for u in free_start}
        self.static = (*stages.static, *self.starts.values())
        self.shared = (
            *(value for u in shared for value in stages.now.get(u, [u])),
            *(start for u, start in self.starts.items() if u in set(shared)),
        )
        self.initial = self._initial(initial, velocity)
        self.is_last = Constant(0.0)
        self.openings = [Constant(0.0) for _ in stages.lagged]
        self._share = Constant(0.0)  # a step's, of the whole horizon
        self.weights = [*stages.lengths, *self.openings, self._share]
        # A Runge-Kutta step's adjoint is itself a Runge-Kutta step, and needs no differences of its own.
        self._under_dt = copy_of(stages.state) if reversible and linked and isinstance(integrator, BDF) else None
        self.factors = [] if self._under_dt is None else [Constant(1.0) for _ in range(TimeGrid.FACTORS)]

        differenced = stages.state if self._under_dt is None else self._under_dt
        pasts = [self._past_fields(k, reversible) for k in range(1, integrator.depth + 1)]
        self.substitution = Substitution(stages, pasts, fields_of(differenced, stages.state))
        self._readings = readings
        with stages.taking_data():
            self._conditions = StagedConditions(self.substitution, self._share if periodic else None)
            self.costs = [*map(self._cost, readings), *([] if common is None else [common])]
            self.once = list(map(self._once, constraints))
            arguments = self._forms()
            if reversible:
                agos = range(self._under_dt is None, integrator.depth + 1) if linked else ()
                stabilisation = staged_stabilisation.adjoint_terms(self.substitution, agos, self.openings)
                arguments["F"] = forms.add([arguments["F"], stabilisation])
            written = [arguments["J"], arguments["F"], *arguments["constraints"], *arguments["inequalities"]]
            self.pasts = self._pasts([*written, *self._conditions.written(), *self.others()]) if linked else []
            arguments |= self._controls()
            arguments["state_bounds"] = self._state_bounds()
        self._check_starts()
        super().__init__(state=stages.state, bcs=self._conditions.bcs, nullspace=null_space(stages), **arguments)

    def subject(self, bc: Condition) -> Function:
        """The stages of a control share one space."""
        return self._conditions.subjects.get(id(bc), self.stages.state)

    def copies_of_state(self) -> list[Function]:
        return [] if self._under_dt is None else [self._under_dt]

    # The past.

    def _initial(self, initial: Sequence[Expr | None], velocity: Sequence[Expr | None]) -> list[Expr | None]:
        stages = self.stages
        found: list[Expr | None] = [None] * len(stages.state.function_space())
        found[: len(initial)] = initial
        for i, number in stages.rate_numbers.items() if velocity else ():
            found[number] = velocity[i]
        return found

    def _past_fields(self, k: int, reversible: bool) -> list[Expr]:
        """The step's state k steps ago. An initial value that holds a prior's field is in the step's own unknowns."""
        stages = self.stages
        fields = fields_of(stages.pasts[k - 1], stages.state)
        lasting = [parts(stages.state)[i] for i in stages.lasting]
        for i, start in enumerate(self.initial):
            if start is None or not holds_any(start, lasting):
                continue
            if reversible:
                raise ProblemError('With approach="otd", the initial state cannot have a MaternPrior. Use "dto".')
            V = stages.state.function_space()[i].collapse()
            if not (isinstance(start, Function) and start.ufl_element() == V.ufl_element()):
                start = interpolate(start, V)
            fields[i] = (1 - self.openings[k]) * fields[i] + self.openings[k] * start
        return fields

    def _pasts(self, written: Sequence[Item]) -> list[PastValue]:
        """Those that the step's forms hold."""
        stages = self.stages
        found = [PastValue(k, stages.state, past) for k, past in enumerate(stages.pasts, start=1)]
        if self._under_dt is not None:
            found.append(PastValue(0, stages.state, self._under_dt))
        for k, lagged in enumerate(stages.lagged[1:], start=1):
            found += [PastValue(k, stages.now[u][-1], lagged[u]) for u in stages.controls]
        present = set(held([value.past for value in found], written))
        return [value for value in found if value.past in present]

    def _check_starts(self) -> None:
        for u in self.starts:
            if not self.stages.orders[u][0]:
                raise ProblemError(
                    f"free_start has the control {u.name()}, but nothing depends on its value at the start. "
                    "Put a term in Dt of it in J, or leave it out of free_start."
                )

    # The forms.

    def _forms(self) -> dict[str, Any]:
        problem = self.stages.problem
        _, running = noise.split_densities(problem.J, self.stages.static)  # the densities are among the costs
        constraints, self.constraints_at = self._at_their_places(problem.constraints)
        inequalities, self.inequalities_at = self._at_their_places(problem.inequalities)
        inequalities = [g if isinstance(g, ufl.Form) else ufl.le(g, 0) for g in inequalities]
        inequalities += [self.at_the_end(each.g) for each in self.once if each.is_nodal]
        return {
            "J": self.substitution.over_the_step(running),
            "F": self._equations(),
            "constraints": constraints,
            "inequalities": inequalities,
        }

    def _equations(self) -> ufl.Form:
        stages = self.stages
        integrator = stages.integrator
        substitution = self.substitution
        state = stages.problem.state
        F = staged_stabilisation.state_terms(stages.problem)
        given = fields_of(F.arguments()[0], state)
        tests = fields_of(TestFunction(stages.state.function_space()), stages.state)
        rows: dict[Place, dict[int, Expr]] = {}
        for i, test in enumerate(given):
            places = self._places_of_rows(rows_of(F, state, {i: test}), i)
            for j, place in enumerate(places):
                rows.setdefault(place, {})[i] = tests[stages.numbers[j - len(places)][i]]
        equations = []
        for place, own in rows.items():
            weight = 1 if place is END else integrator.weights[place.stage or place.node or 0]
            equations.append(scaled(weight or 1, rows_of(substitution.at(F, place), state, own)))

        fields = fields_of(stages.state, stages.state)
        for number, formula in substitution.last_rates().items():
            defect = (fields[number] - formula) / stages.lengths.h
            equations.append(_node_by_node(defect, tests[number], stages.state.function_space()[number]))
        return forms.add(equations)

    def _places_of_rows(self, rows: ufl.Form, field: int) -> Sequence[Place]:
        integrator = self.stages.integrator
        if field in self.stages.lasting:
            return [END]
        if isinstance(integrator, BDF) or self.substitution.places(rows) is integrator.stages:
            return integrator.stages
        return integrator.nodes

    def _at_their_places(self, items: Sequence[Item]) -> tuple[list[Item], list[list[int]]]:
        found: list[Item] = []
        numbers: list[list[int]] = [[] for _ in self.stages.numbers]
        for item in items:
            places = self.substitution.places(item)
            for j, own in enumerate(numbers):
                own.append(len(found) + min(j, len(places) - 1))
            found += [self.substitution.at(item, place) for place in places]
        return found, numbers

    def _cost(self, readings: Readings) -> Cost:
        place = END if readings.theta is None else Place(readings.theta)
        return Cost(self.substitution.at(readings.form, place, readings.stand_ins), readings.data)

    def _once(self, constraint: HorizonConstraint) -> HorizonConstraint:
        substitution = self.substitution
        if constraint.is_final:
            return replace(constraint, g=substitution.at(constraint.g, END))
        bound = constraint.bound
        if bound is not None:
            bound = substitution.at(bound, self.stages.integrator.stages[0])
        return replace(constraint, g=substitution.over_the_step(constraint.g), bound=bound)

    def _known_at(self, value: Value | None, place: Place) -> Value | None:
        return self.substitution.at(value, place) if isinstance(value, ufl.classes.Expr) else value

    def _bounds_at(self, bounds: Bounds, place: Place) -> Bounds:
        return self._known_at(bounds[0], place), self._known_at(bounds[1], place)

    def _state_bounds(self) -> list[Bounds]:
        stages = self.stages
        found: list[Bounds] = [(None, None)] * len(self.initial)
        for i, order in enumerate(stages.orders[stages.problem.state]):
            for numbers, place in zip(stages.numbers, stages.integrator.places(order), strict=True):
                found[numbers[i]] = self._bounds_at(stages.problem.state_bounds[i], place)
        return found

    def _controls(self) -> dict[str, Any]:
        stages = self.stages
        problem = stages.problem
        integrator = stages.integrator
        controls = []
        bounds = []
        sparsity = []
        for u, limits, gamma in zip(problem.controls, problem.bounds, problem.sparsity, strict=True):
            values = [(u, END, 1.0)]
            if u in stages.now:
                places = integrator.places(stages.orders[u][0])
                values = list(zip(stages.now[u], places, integrator.weights, strict=True))
            for value, place, weight in values:
                own = self._known_at(gamma, place)
                controls.append(value)
                bounds.append(self._bounds_at(limits, place))
                sparsity.append(own if own is None or weight == 1 else abs(weight) * own)
        self.reported = tuple(controls)
        further = [*self.starts.values(), *(value.past for value in self.pasts)]
        return {
            "control": [*controls, *further],
            "bounds": bounds + [(None, None)] * len(further),
            "sparsity": sparsity + [None] * len(further),
        }

    def in_the_block(self, form: ufl.Form, running: bool = False) -> ufl.Form:
        return self.substitution.over_the_step(form) if running else self.substitution.at(form, END)

    # A pass over the steps.

    def reset(self) -> None:
        self.stages.reset()

    def begin(self, history: Sequence[Past]) -> None:
        self.stages.begin(history)
        for q in self.integrals():
            q.update()

    def visit(self, grid: TimeGrid, n: int, reach: Callable[[float], None], prescribed: Prescribed) -> None:
        tasks = list(self._conditions.tasks())
        for readings in self._readings:
            if grid.times[n] in readings.data:
                tasks.append((readings.fractions[grid.times[n]], partial(_take_all, readings.data[grid.times[n]])))
        self.stages.visit(grid.interval(n), reach, prescribed, tasks)

    def weigh(self, grid: TimeGrid, n: int) -> None:
        self.stages.weigh(grid.interval(n))
        for k, factor in enumerate(self.factors):
            factor.assign(float(grid.reversal[n, k]))
        for k, opening in enumerate(self.openings):
            opening.assign(float(k == n + 1 and not grid.periodic))
        self._share.assign(grid.lengths[n] / (grid.times[-1] - grid.start))
        self.is_last.assign(float(n == len(grid) - 1))

    def enter(self, grid: TimeGrid, n: int) -> None:
        self.weigh(grid, n)

    def shift(self) -> None:
        self.stages.shift()


def _take_all(data: Mapping[Function, Function]) -> None:
    for stand_in, datum in data.items():
        take(datum, stand_in)


def _node_by_node(defect: Expr, test: Expr, space: Space) -> ufl.Form:
    """⟨defect, test⟩. Where the element has nodes, a quadrature on them makes its matrix diagonal."""
    points = nodes.reference_points(space)
    if points is None:
        return quadrature.mass(defect, test, space)
    mesh = space.mesh()
    cell = as_fiat_cell(mesh.ufl_cell())
    return ufl.inner(defect, test) * ufl.dx(domain=mesh, scheme=quadrature.at_points(points, cell, cell.volume()))
