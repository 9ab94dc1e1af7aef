"""The block of which a horizon or a study has copies, as a steady system."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from fem_control.kkt import derivation, terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.horizon.lagrangian import StepLagrangian
from fem_control.kkt.horizon.model import RUNNING, Roles
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.kkt.system import SteadySystem
from fem_control.linalg.parallel import anywhere


class Step(SteadySystem):
    """On any mesh: ``lagrangian`` is the ``finest`` one, or the same moved to a coarser mesh.

    :ivar gradients: the terms of ∇Lₙ, each with the number of its cost.
    :ivar objectives: what each cost adds to the user's objective.
    :ivar minimised: what it adds to the objective of the Lagrangian, which is the same unless there is a risk.
    :ivar stands_alone: whether a copy has no past, as a steady scenario has none.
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
        self.stands_alone = not self.problem.weights
        self.gauge.may_pair = self.stands_alone
        self.gradients = list(zip(lagrangian.gradients, finest.gradient_costs, strict=True))

        count = len(self.problem.costs)
        self.objectives = {k: Assembly(cost, model.affine) for k, cost in enumerate(roles.objectives)}
        self.objectives[RUNNING] = lagrangian.objective
        self.minimised = self.objectives
        self.final = count if len(roles.costs) > count else None
        self.multipliers = roles.multipliers

        rows = {term.row.field for term, _ in self.gradients}
        data = set().union(*(term.assembly.data for term, _ in self.gradients if not term.exact))
        rows |= {lag.past for lag in roles.lags if lag.past.function in data}  # as in the wind of a stabilisation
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
        controls = [field for field in controls if not self.model.is_shape(field)]
        variables = [variable for variable in terms.variables(self.model) if variable.field in controls]
        found = []
        for cost, objective in self.objectives.items():
            slopes = derivation.gradients(objective.form, variables, affine)
            found += [(block, cost) for block in derivation.blocks(slopes, variables, affine)]
        return found
