"""The unknowns that a member of an ensemble needs from the others."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg.parallel import index_set


class Halo:
    """Some global ``indices`` of a vector of which this rank holds ``owned`` entries."""

    def __init__(self, owned: int, indices: np.ndarray, comm: MPI.Comm) -> None:
        self.size = len(indices)
        self._owned = owned
        self._ghosts = PETSc.Vec().createSeq(self.size, comm=MPI.COMM_SELF)
        self._whole = PETSc.Vec().createMPI((owned, None), comm=comm)
        self._scatter = PETSc.Scatter().create(self._whole, index_set(indices), self._ghosts, None)

    def appended(self, z: np.ndarray) -> np.ndarray:
        """The owned values, followed by those of the halo."""
        self._whole.array[:] = z
        self._scatter.scatter(self._whole, self._ghosts)
        return np.append(z, self._ghosts.array_r)

    def reduced(self, z: np.ndarray, mode: int) -> np.ndarray:
        """The owned values, each combined with those that the other ranks have for it."""
        self._whole.array[:] = z[: self._owned]
        self._ghosts.array[:] = z[self._owned :]
        self._scatter.scatter(self._ghosts, self._whole, mode, PETSc.ScatterMode.REVERSE)
        return self._whole.array_r.copy()
