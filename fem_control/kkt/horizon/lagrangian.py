"""The derivatives of one step's Lagrangian, Lₙ = J + ⟨λ, F⟩, and of the costs at single times."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import ufl
from ufl.algorithms import expand_derivatives

from fem_control.errors import ProblemError
from fem_control.kkt import terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.horizon.model import RUNNING, StepModel
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.problem import forms, marks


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
            factor = factors[lag.steps if lag else 3]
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
