"""The inner product of a horizon's controls."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.step import RUNNING
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere
from fem_control.reduced.inner_product import InnerProduct


class Stepwise:
    """It stands in for an ``InnerProduct``. Where that is Σ wₙ uₙᵀ R uₙ, one factorisation of R serves all steps."""

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        self.jacobian, self.prefix = jacobian, prefix

    @cached_property
    def solve(self) -> Callable[[np.ndarray], np.ndarray]:
        jacobian, layout, parts = self.jacobian, self.jacobian.layout, self.jacobian.regularising_parts()
        alike = all(part.kind.cost == RUNNING and not (part.kind.lagged or part.kind.varying) for part in parts)
        alike = alike and len({jacobian.step_key(n, parts) for n in range(layout.steps)}) == 1
        if not (parts and alike) or anywhere(len(layout.static), layout.comm):
            entries = layout.where(Role.CONTROL)
            return InnerProduct(jacobian.regularisation(entries), layout.weights[entries], self.prefix).solve
        entries, weights = layout.now[layout.step.role[layout.now] == Role.CONTROL], layout.quadrature
        one = InnerProduct(jacobian.step_block(0, entries, parts), layout.step.weights[entries], self.prefix)
        return lambda g: one.solve_many(g.reshape(len(weights), len(entries)).T / weights).ravel(order="F")
