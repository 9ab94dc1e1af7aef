"""What the steady and the space-time system have in common, in their layouts and in their Jacobians."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.kkt.protocols import Role, T
from fem_control.linalg.parallel import index_set


class Entries:
    """The index sets of a ``Layout``."""

    comm: MPI.Comm
    start: int
    role: np.ndarray
    row: np.ndarray

    def where(self, *roles: Role) -> np.ndarray:
        return np.flatnonzero(np.isin(self.role, roles))

    def columns(self, entries: np.ndarray) -> PETSc.IS:
        return index_set(self.start + entries, self.comm)

    def rows(self, entries: np.ndarray) -> PETSc.IS:
        """The rows that hold the derivatives of the Lagrangian by these entries."""
        return index_set(self.start + self.row[entries], self.comm)


class Owner(ABC):
    """How a ``Linearisation`` keeps what is derived from it, and what it does unless it knows better."""

    _shared: dict[object, Any]

    def hessian_times(self, z: np.ndarray) -> np.ndarray:
        return self.apply(z)

    @abstractmethod
    def apply(self, z: np.ndarray) -> np.ndarray: ...

    def share(self, key: object, make: Callable[[], T]) -> T:
        """What is kept under a key. The first call makes it."""
        if key not in self._shared:
            self._shared[key] = make()
        return self._shared[key]

    def shared(self, key: object) -> Any:
        """What is kept under a key, or ``None``."""
        return self._shared.get(key)
