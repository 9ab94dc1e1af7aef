"""The unknown fields of the Lagrangian, and their values as arrays."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import numpy as np
from firedrake import Function
from numpy.typing import ArrayLike

from fem_control.kkt.roles import Role
from fem_control.linalg.parallel import Routes
from fem_control.problem import nodes
from fem_control.problem.aliases import Space
from fem_control.problem.functions import is_real, read, write

_halos: WeakKeyDictionary[Hashable, Routes] = WeakKeyDictionary()  # for as long as the mesh lives


class Field:
    """One unknown ``Function``, not mixed. Where it is ``fixed`` it keeps the value that it holds.

    An adjoint field multiplies equations that are tested in the space of ``state``, and is zero
    where other equations take their place.

    A node has ``width`` degrees of freedom, and this rank owns ``size`` of them in all.
    """

    def __init__(self, space: Space, role: Role, state: Field | None = None) -> None:
        self.function = Function(space)
        self.space = space
        self.role = role
        self.state = state
        self.real = is_real(self.function)
        self.width = int(space.block_size)
        self.size = len(self.values)
        self.fixed = np.zeros(self.size, dtype=bool)
        self.bounds: tuple[np.ndarray, np.ndarray] | None = None
        self.sparsity: np.ndarray | None = None  # γ at each degree of freedom

    @property
    def values(self) -> np.ndarray:
        return read(self.function)

    def set(self, values: ArrayLike, where: np.ndarray | slice = slice(None)) -> None:
        write(self.function, values, where)

    @property
    def halo(self) -> Routes:
        """To the owners of the degrees of freedom that follow this rank's own."""
        V = self.space
        if V.dof_dset not in _halos:
            ghosts = nodes.global_nodes(V)[V.node_set.size :]
            dofs = self.width * ghosts[:, None] + np.arange(self.width)
            _halos[V.dof_dset] = Routes(self.size, dofs.ravel(), V.comm)
        return _halos[V.dof_dset]

    def with_halo(self, values: np.ndarray) -> np.ndarray:
        """Values at the owned degrees of freedom, followed by the other ranks' at those of the halo."""
        return np.append(values, self.halo.fetch(values))

    def sum_halo(self, values: np.ndarray) -> np.ndarray:
        """The transpose of ``with_halo``: each owner adds what the other ranks hold for it."""
        owned = values[: self.size].copy()
        np.add.at(owned, self.halo.asked, self.halo.send(values[self.size :]))
        return owned

    def component(self, k: int) -> slice:
        """The degrees of freedom of one component."""
        return slice(k, None, self.width)

    @property
    def primal(self) -> bool:
        return self.role in (Role.STATE, Role.CONTROL)


@dataclass(eq=False)
class Link:
    """A Dirichlet control: a component of the state is a component of a control on the marked nodes."""

    state: Field
    state_component: int
    control: Field
    control_component: int
    nodes: np.ndarray

    @property
    def state_dofs(self) -> np.ndarray:
        return np.flatnonzero(self.nodes) * self.state.width + self.state_component

    @property
    def control_dofs(self) -> np.ndarray:
        return np.flatnonzero(self.nodes) * self.control.width + self.control_component
