"""The Lagrangian of one step, Lₙ = J + ⟨λ, F⟩, by its own unknowns, by their past values and by the static controls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import ufl
from firedrake import FunctionSpace
from ufl.algorithms import expand_derivatives

from fem_control.errors import ProblemError
from fem_control.kkt import terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.parallel import anywhere
from fem_control.problem import forms, marks
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.horizon_constraints import HorizonConstraint
from fem_control.problem.one_step import OneStep
from fem_control.problem.time_derivative import in_order

RUNNING = -1  # in place of the number of a cost at single times


class Lag(NamedTuple):
    """``past`` holds the value of ``field``, ``steps`` ago."""

    steps: int
    field: Field
    past: Field


@dataclass(frozen=True)
class Roles:
    """What a step's fields are to the horizon.

    :ivar static: the controls that have one value for all the steps.
    :ivar initial: for some fields, their value at the start, as an expression of those.
    :ivar costs: the Lagrangian's terms at single times: the objective's, and then ⟨μ, g⟩ of any final constraints.
    :ivar lasting: the fields of static priors.
    """

    lags: list[Lag]
    static: list[Field]
    initial: dict[Field, Expr]
    costs: list[ufl.Form]
    lasting: list[Field]

    @property
    def forms(self) -> list[ufl.Form | Expr]:
        return [*self.costs, *self.initial.values()]


class StepModel(UserModel):
    """With the constraints that hold once. The term μ g of a total is among the equations, and μ is static.

    :ivar once: for each of those its multiplier μ; or if it holds at the nodes, the state that has its values.
    :ivar once_forms: for each that is a 0-form, its g in the model's fields.
    :ivar starts: for each field with a free start, the static field that is its value there.
    """

    problem: OneStep

    def __init__(self, problem: OneStep) -> None:
        super().__init__(problem)
        translation = self.conditions.translation
        self.once: dict[HorizonConstraint, Field] = {}
        self.once_forms: dict[HorizonConstraint, ufl.Form] = {}
        self.starts: dict[Field, Field] = {}
        for control, start in problem.starts.items():
            self.starts |= zip(self.groups[control], self.groups[start], strict=True)
        for field, start in self.starts.items():
            start.fixed = field.fixed.copy()

        pieces = zip(self.states, problem.initial, strict=True)
        initial = {state: translation.own(piece) for state, piece in pieces if piece is not None}
        initial |= {field: start.function for field, start in self.starts.items()}
        costs = [translation.translate(cost.form) for cost in problem.costs]
        final = self._add_constraints()
        if not final.empty():
            costs.append(final)
        self.roles = Roles(
            lags=self._lags(),
            static=[field for control in problem.static for field in self.groups[control]],
            initial=initial,
            costs=costs,
            lasting=[self.states[i] for i in problem.lasting],
        )

    def _lags(self) -> list[Lag]:
        integrals = self.conditions.translation.integrals
        lags = []
        for steps, unknown, past in self.problem.pasts:
            fields = self.groups.get(unknown) or [integrals[unknown]]
            lags += [Lag(steps, *pair) for pair in zip(fields, self.groups[past], strict=True)]
        return lags

    def _add_constraints(self) -> ufl.Form:
        """Give each its field. Return the terms of those 0-forms that hold at the end."""
        nodal = [constraint for constraint in self.problem.once if constraint.is_nodal]
        # These were posed as the step's last inequalities, but are reported with the horizon's.
        slacks = {constraint: self.auxiliary.inequalities.pop() for constraint in reversed(nodal)}
        final = []
        for constraint in self.problem.once:
            if constraint.is_nodal:
                self.once[constraint] = slacks[constraint]
                continue
            mu = Field(FunctionSpace(self.mesh, "R", 0), Role.CONSTRAINT)
            if constraint.is_inequality:
                mu.bounds = np.zeros(mu.size), np.full(mu.size, np.inf)
            g = self.conditions.translation.translate(constraint.g)
            self.fields.append(mu)
            self.once[constraint] = mu
            self.once_forms[constraint] = g
            if constraint.is_final:
                final.append(mu.function * g)
            else:
                self.equations = forms.add([self.equations, mu.function * g])
        return forms.add(final)

    @cached_property
    def data(self) -> list[Datum]:
        others = set().union(*map(forms.data_of, self.roles.forms))
        others -= {field.function for field in self.fields}
        others -= {interpolant.function for interpolant in self.interpolants}
        return in_order(others.union(super().data))

    def refresh_start(self) -> None:
        """``refresh``, at the start. A free start keeps the guess, conditions and bounds that its control has now."""
        super().refresh()
        for field, start in self.starts.items():
            start.set(field.values)
            start.bounds = field.bounds
        self._bound_slacks()

    def refresh(self) -> set[Datum]:
        kept = {start: start.values.copy() for start in self.starts.values()}
        changed = super().refresh()
        for start, values in kept.items():
            start.set(values)
        self._bound_slacks()
        return changed

    def _bound_slacks(self) -> None:
        """A final inequality at the nodes bounds its state in the last step only."""
        upper = 0.0 if float(self.problem.is_last) else np.inf
        for constraint, slack in self.once.items():
            if constraint.is_nodal:
                slack.bounds = np.full(slack.size, -np.inf), np.full(slack.size, upper)


class StepLagrangian(Lagrangian):
    """With the terms of the costs at single times too. ``gradient_costs`` and ``block_costs`` say whose each is."""

    model: StepModel

    @cached_property
    def _by_cost(self) -> dict[int, list[terms.Gradient]]:
        model = self.model
        rows = terms.variables(model)
        found = {RUNNING: Lagrangian(model, self.approach).gradients}
        for k, cost in enumerate(model.roles.costs):
            found[k] = terms.gradients(expand_derivatives(cost), rows, model.affine)
        if self.approach == "otd":
            self._check_reversible()
            return {k: [self._reversed(term, k) for term in each] for k, each in found.items()}
        return found

    def _check_reversible(self) -> None:
        model = self.model
        pasts = {lag.past.function for lag in model.roles.lags}
        integrands = forms.integrands(model.equations)
        residuals = [node for each in integrands for node in marks.marked(each, marks.Residual)]
        slots = [node for each in integrands for node in marks.marked(each, marks.Slot)]
        if (
            any(slot.ufl_operands[1].role == "residual" for slot in slots)
            or any(pasts & forms.terminals(residual) for residual in residuals)
            or any(interpolant.source.function in pasts for interpolant in model.interpolants)
        ):
            raise ProblemError(
                'With approach="otd", a horizon cannot have Dt around an interpolant, or in the residual of a '
                'stabilisation. Stabilise by local projection, or use approach="dto".'
            )

    def _reversed(self, term: terms.Gradient, cost: int) -> terms.Gradient:
        """With the differences of the continuous adjoint equation, and the state in place of its copy."""
        model = self.model
        row = term.row
        form = term.form
        factors = model.problem.factors
        lag = next((lag for lag in model.roles.lags if lag.past is row.field and lag.field in model.states), None)
        if lag and not lag.steps:
            row = replace(row, field=lag.field, function=lag.field.function)
        if lag or (cost != RUNNING and row.field in model.states):
            factor = factors[lag.steps if lag else -1]
            form = ufl.Form([integral.reconstruct(factor * integral.integrand()) for integral in form.integrals()])
        originals = {lag.past.function: lag.field.function for lag in model.roles.lags if not lag.steps}
        return terms.Gradient(row, Assembly(ufl.replace(form, originals), model.affine), exact=False)

    @cached_property
    def _blocks_by_cost(self) -> dict[int, list[terms.Block]]:
        columns = terms.variables(self.model)
        return {k: terms.blocks(each, columns, self.model.affine) for k, each in self._by_cost.items()}

    @cached_property
    def gradients(self) -> list[terms.Gradient]:
        return [term for each in self._by_cost.values() for term in each]

    @cached_property
    def blocks(self) -> list[terms.Block]:
        return [block for each in self._blocks_by_cost.values() for block in each]

    @property
    def gradient_costs(self) -> list[int]:
        return [k for k, each in self._by_cost.items() for _ in each]

    @property
    def block_costs(self) -> list[int]:
        return [k for k, each in self._blocks_by_cost.items() for _ in each]


class Step(SteadySystem):
    """On any mesh: ``lagrangian`` is the ``finest`` one, or the same moved to a coarser mesh.

    :ivar gradients: the terms of ∇Lₙ, each with the number of its cost.
    :ivar objectives: what each cost adds to the objective.
    :ivar final: the number of the cost that has the terms of the final constraints, if there are any.
    :ivar multipliers: those of the constraints that hold once.
    :ivar lags: the past values on which ∇Lₙ depends. ``felt`` adds the copies of present ones, which J may hold.
    """

    def __init__(self, lagrangian: Lagrangian, finest: StepLagrangian, roles: Roles) -> None:
        super().__init__(lagrangian)
        model = self.model
        self.finest = finest
        self.roles = roles
        self.problem = finest.model.problem
        self.gradients = list(zip(lagrangian.gradients, finest.gradient_costs, strict=True))

        count = len(self.problem.costs)
        self.objectives = {k: Assembly(cost, model.affine) for k, cost in enumerate(roles.costs[:count])}
        self.objectives[RUNNING] = lagrangian.objective
        self.final = count if len(roles.costs) > count else None
        if self.final is not None:
            self.objectives[self.final] = Assembly(ufl.Form([]), model.affine)
        own = dict(zip(finest.model.fields, model.fields, strict=True))
        self.multipliers = [own[finest.model.once[constraint]] for constraint in finest.model.once_forms]

        rows = {term.row.field for term, _ in self.gradients}
        self.pasts = {lag.past for lag in roles.lags}
        self.lags = [lag for lag in roles.lags if lag.past in rows]
        self.felt = [lag for lag in roles.lags if lag.past in rows or not lag.steps]
        self.controls = [field for field in model.having(Role.CONTROL) if field not in self.pasts]
        self._held: dict[Field, np.ndarray] = {}

    def hold(self, held: dict[Field, np.ndarray]) -> None:
        """Number the unknowns without those that are ``held``, unless that is done."""
        differs = any(not np.array_equal(mask, self._held.get(field, ())) for field, mask in held.items())
        differs = anywhere(differs, self.comm) or held.keys() != self._held.keys()
        if self._layout is None or differs or self.gauge.is_outdated(self.model.data):
            fixed = {field: field.fixed | held.get(field, False) for field in self.model.fields}
            self._held = held
            self._layout = self.gauge.number(fixed, True)

    @property
    def blocks(self) -> list[tuple[terms.Block | terms.NullVector, int]]:
        """The second derivatives of Lₙ, each with the number of its cost."""
        borders = [(border, RUNNING) for border in self.gauge.borders]
        return [*zip(self.lagrangian.blocks, self.finest.block_costs, strict=True), *borders]

    @cached_property
    def regularisation(self) -> list[tuple[terms.Block, int]]:
        """The second derivatives of J and of the costs by the controls, and by their past values."""
        affine = self.model.affine
        controls = self.controls + [lag.past for lag in self.lags if lag.field in self.controls]
        variables = [variable for variable in terms.variables(self.model) if variable.field in controls]
        found = []
        for cost, objective in self.objectives.items():
            slopes = terms.gradients(objective.form, variables, affine)
            found += [(block, cost) for block in terms.blocks(slopes, variables, affine)]
        return found
