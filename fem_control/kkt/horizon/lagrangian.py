"""The derivatives of one step's Lagrangian, Lₙ = J + ⟨λ, F⟩, and of the costs at single times."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import ufl
from ufl.algorithms import expand_derivatives

from fem_control.errors import ProblemError
from fem_control.kkt import derivation, otd, terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.horizon.model import RUNNING, StepModel
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.problem.time_grid import TimeGrid


class StepLagrangian(Lagrangian):
    """With the terms of the costs at single times too. ``gradient_costs`` and ``block_costs`` say whose each is."""

    model: StepModel

    @cached_property
    def _by_cost(self) -> dict[int, list[terms.Gradient]]:
        model = self.model
        rows = terms.variables(model)
        costs = dict(enumerate(map(expand_derivatives, model.roles.costs)))
        found = {k: derivation.gradients(cost, rows, model.affine) for k, cost in costs.items()}
        if self.approach != "otd":
            return {RUNNING: Lagrangian(model, self.approach).gradients} | found
        pasts = {(lag.field, lag.steps): lag.past for lag in model.roles.lags}
        for k, cost in costs.items():
            found[k] += otd.of_a_cost(model, cost, pasts)
        found = {RUNNING: otd.gradients(model, rows, model.affine, pasts)} | found
        if not model.problem.factors:  # the discrete adjoint is itself a scheme for the continuous one
            return found
        self._check_reversible()
        return {k: [self._reversed(term, k) for term in each] for k, each in found.items()}

    def _check_reversible(self) -> None:
        copies = {lag.past for lag in self.model.roles.lags if not lag.steps}
        if any(interpolant.source in copies for interpolant in self.model.interpolants):
            raise ProblemError(
                'With approach="otd", backward differences cannot have Dt around an interpolant. '
                'Choose another scheme, such as "midpoint", or use approach="dto".'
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
            factor = factors[(lag.steps if lag else 0) + (0 if cost == RUNNING else TimeGrid.OF_COSTS)]
            form = ufl.Form([integral.reconstruct(factor * integral.integrand()) for integral in form.integrals()])
        originals = {lag.past.function: lag.field.function for lag in model.roles.lags if not lag.steps}
        return terms.Gradient(row, Assembly(ufl.replace(form, originals), model.affine), exact=False)

    @cached_property
    def _blocks_by_cost(self) -> dict[int, list[terms.Block]]:
        columns = terms.variables(self.model)
        return {k: derivation.blocks(each, columns, self.model.affine) for k, each in self._by_cost.items()}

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
