"""The normals of a constraint that holds in each scenario, for one adjoint solve in all.

The scenarios' adjoint equations are independent. So one solve gives each its own adjoint, and only the sum over the
scenarios in the shared unknowns has to be kept apart.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg.parallel import anywhere, first_index, largest
from fem_control.reduced.shared_states import Forward, SharedFirst

VECTORS = 4  # of all the unknowns: normals that take no more memory cost no more time than the scenarios do


class ScenarioNormals:
    """
    :ivar kinds: how many constraints each scenario has.
    :ivar shared: how many they have together. Those come first.
    :ivar are_small: whether the normals take little memory.
    """

    @classmethod
    def of(cls, jacobian: Linearisation) -> ScenarioNormals | None:
        """``None`` unless it is a study's, whose scenarios have constraints of their own."""
        origin = jacobian.origin
        if not isinstance(origin, SpaceTimeJacobian) or origin.path.initial.controls:
            return None
        layout = origin.layout
        elsewhere = layout.step.comm.rank > 0 and len(layout.where(Role.CONSTRAINT))
        if len(layout.chains.weights) == 1 or anywhere(elsewhere, layout.comm):
            return None
        found = cls(origin)
        return found if found.kinds else None

    def __init__(self, jacobian: SpaceTimeJacobian) -> None:
        self.jacobian = jacobian
        layout = self.layout = jacobian.layout
        chains = layout.chains
        self._u = layout.where(Role.CONTROL)
        self._c = layout.where(Role.CONSTRAINT)
        self._count = layout.comm.allreduce(len(self._c))
        self._first = first_index(len(self._c), layout.comm)

        # The scenario that each unknown belongs to. Those that all share come first, on the first member.
        owners = np.full(len(layout.zeros()), -1)
        for scope, section in layout.sections.items():
            for n in range(chains.count) if scope.by_chain else ():
                section.of(owners, n)[:] = chains.chain(n)
        owners = owners[: layout.size]
        self._common = int(np.sum(owners < 0))
        self.shared = layout.comm.bcast(int(np.sum(owners[self._c] < 0)))
        own = np.flatnonzero(owners[self._c] >= 0)
        by_scenario = own[np.argsort(owners[self._c[own]], kind="stable")].reshape(len(chains.own_chains), -1)
        self._numbers = layout.step.comm.bcast(self._first + by_scenario)  # a row for each scenario
        self.kinds = int(largest(by_scenario.shape[1], layout.comm))
        self.are_small = bool(self._count * layout.comm.allreduce(len(self._u)) <= VECTORS * layout.global_size)

    def __call__(self, forward: Forward, one_by_one: Callable[[int], np.ndarray]) -> list[np.ndarray]:
        """Of all the constraints. ``one_by_one`` gives that of a shared one, by its number."""
        normals = np.zeros((self._count, len(self._u)))
        for i in range(self.shared):
            normals[i] = one_by_one(i)
        for numbers in self._numbers.T:
            self._find(numbers, forward, normals)
        return list(normals)

    def _find(self, numbers: np.ndarray, forward: Forward, normals: np.ndarray) -> None:
        """The ``normals`` of one kind, which have these ``numbers`` in this member's scenarios."""
        layout = self.layout
        members = layout.chains.members
        equations = [part for part in self.jacobian.parts if part.kind.equation]
        z = np.zeros(layout.size)
        if layout.step.comm.rank == 0:
            z[self._c[numbers - self._first]] = 1
        states = layout.where(Role.STATE)
        states = states[states >= layout.border]
        own = forward.own if isinstance(forward, SharedFirst) else forward
        z[layout.partner[states]] = -own.solve(self.jacobian.product(z, equations)[states], transpose=True)

        commons = []
        for i, gradient in zip(numbers, self.jacobian.products_by_chain(z, equations), strict=True):
            normals[i] = gradient[self._u]
            commons.append((i, (gradient[layout.size :] if members.rank else gradient[: self._common]).copy()))
        shared = self._u[self._u < self._common]
        for some in members.gather(commons) or ():
            for i, common in some:
                if isinstance(forward, SharedFirst):
                    forward.eliminate(common)
                normals[i, : len(shared)] = common[shared]
