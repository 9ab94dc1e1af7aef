"""The Lagrangian of one step, Lₙ = J + ⟨λ, F⟩, by its own unknowns, by their past values and by the static controls."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import ufl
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
    """What a step's fields are to the horizon. ``initial`` has the expression for some fields of the state.

    The ``lasting`` ones are those of static priors.
    """

    lags: list[Lag]
    static: list[Field]
    initial: dict[Field, Any]
    costs: list[ufl.Form]
    lasting: list[Field]

    @property
    def forms(self) -> list[Any]:
        return [*self.costs, *self.initial.values()]


class StepModel(UserModel):
    problem: OneStep

    def __init__(self, problem: OneStep) -> None:
        super().__init__(problem)
        translation, groups = self.conditions.translation, self.groups
        lags = [
            Lag(k, *pair)
            for k, f, past in problem.pasts
            for pair in zip(groups[f] if f in groups else [translation.integrals[f]], groups[past], strict=True)
        ]
        pairs = zip(self.states, problem.initial, strict=True)
        self.roles = Roles(
            lags,
            [field for control in problem.static for field in groups[control]],
            {state: translation.own(piece) for state, piece in pairs if piece is not None},
            [translation.translate(cost.form) for cost in problem.costs],
            [self.states[i] for i in problem.lasting],
        )

    @cached_property
    def data(self) -> list[Any]:
        others = set().union(*map(forms.data_of, self.roles.forms))
        others -= {field.function for field in self.fields} | {
            interpolant.function for interpolant in self.interpolants
        }
        return in_order(others.union(super().data))


class StepLagrangian(Lagrangian):
    """With the terms of the costs at single times too. ``gradient_costs`` and ``block_costs`` say whose each is."""

    model: StepModel

    @cached_property
    def _by_cost(self) -> dict[int, list[terms.Gradient]]:
        model, rows = self.model, terms.variables(self.model)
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
        residuals = [r for e in forms.integrands(model.equations) for r in marks.marked(e, marks.Residual)]
        slots = [slot for e in forms.integrands(model.equations) for slot in marks.marked(e, marks.Slot)]
        strong = any(slot.ufl_operands[1].role == "residual" for slot in slots)
        strong = strong or any(pasts & forms.terminals(residual) for residual in residuals)
        if strong or any(interpolant.source.function in pasts for interpolant in model.interpolants):
            raise ProblemError(
                'With approach="otd", a horizon cannot have Dt around an interpolant, or in the residual of a '
                'stabilisation. Stabilise by local projection, or use approach="dto".'
            )

    def _reversed(self, term: terms.Gradient, cost: int) -> terms.Gradient:
        """With the differences of the continuous adjoint equation, and the state in place of its copy."""
        model, row, form = self.model, term.row, term.form
        factors = model.problem.factors
        lag = next((lag for lag in model.roles.lags if lag.past is row.field and lag.field in model.states), None)
        if lag and not lag.steps:
            row = replace(row, field=lag.field, function=lag.field.function)
        if lag or (cost != RUNNING and row.field in model.states):
            factor = factors[lag.steps if lag else -1]
            form = ufl.Form([integral.reconstruct(factor * integral.integrand()) for integral in form.integrals()])
        form = ufl.replace(form, {lag.past.function: lag.field.function for lag in model.roles.lags if not lag.steps})
        return terms.Gradient(row, Assembly(form, model.affine), exact=False)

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
    """On any mesh: ``lagrangian`` is the ``finest`` one, or the same moved to a coarser mesh."""

    def __init__(self, lagrangian: Lagrangian, finest: StepLagrangian, roles: Roles) -> None:
        super().__init__(lagrangian)
        self.finest, self.roles, self.problem = finest, roles, finest.model.problem
        self.gradients = list(zip(lagrangian.gradients, finest.gradient_costs, strict=True))
        self.objectives = {k: Assembly(cost, self.model.affine) for k, cost in enumerate(roles.costs)}
        self.objectives[RUNNING] = lagrangian.objective
        self.pasts = {lag.past for lag in roles.lags}
        self.lags = [lag for lag in roles.lags if any(term.row.field is lag.past for term, _ in self.gradients)]
        self.felt = [lag for lag in roles.lags if lag in self.lags or not lag.steps]  # by the objective, at least
        self.controls = [field for field in self.model.having(Role.CONTROL) if field not in self.pasts]
        self._held: dict[Field, np.ndarray] = {}

    def hold(self, held: dict[Field, np.ndarray]) -> None:
        """Number the unknowns without those that are ``held``, unless that is done."""
        differs = any(not np.array_equal(mask, self._held.get(field, ())) for field, mask in held.items())
        differs = anywhere(differs, self.comm) or held.keys() != self._held.keys()
        if self._layout is None or differs or self.gauge.is_outdated(self.model.data):
            fixed = {field: field.fixed | held.get(field, False) for field in self.model.fields}
            self._held, self._layout = held, self.gauge.number(fixed, True)

    @property
    def blocks(self) -> list[tuple[Any, int]]:
        borders = [(border, RUNNING) for border in self.gauge.borders]
        return [*zip(self.lagrangian.blocks, self.finest.block_costs, strict=True), *borders]

    @cached_property
    def regularisation(self) -> list[tuple[terms.Block, int]]:
        """The second derivatives of J and of the costs by the controls, and by their past values."""
        model, controls = self.model, [*self.controls, *(lag.past for lag in self.lags if lag.field in self.controls)]
        variables = [v for v in terms.variables(model) if v.field in controls]
        return [
            (block, k)
            for k, objective in self.objectives.items()
            for block in terms.blocks(terms.gradients(objective.form, variables, model.affine), variables, model.affine)
        ]
