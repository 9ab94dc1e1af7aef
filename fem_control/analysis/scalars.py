"""Scalar controls that have no prior, and their elimination from the reduced Hessian A.

Write the controls as (f, s), where s holds those scalars. Given f, the likeliest s is s = Kᵀf, for a few columns K.
With E f = (f, Kᵀf), the covariance of all the controls is E (EᵀA E)⁻¹ Eᵀ + T Tᵀ, where T Tᵀ is that of s given f.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import first_index
from fem_control.linalg.replicated import replicated

UNDETERMINED = 1e-9  # an eigenvalue of a Hessian with a unit diagonal: a smaller one may be the error of the solve
INVOLVED = 1e-7  # of a constraint's normal: a smaller part along the scalars is rounding errors


class Elimination:
    """All arrays hold this rank's rows.

    :arg hessian: from some columns to their products with A.
    :arg flat: the controls that have no prior.
    :arg normals: a column for each constraint.
    :arg diagonal: that of the prior's Hessian, which gives the units of the other controls.

    :ivar spread: T.
    :ivar sizes: about the standard deviation of each control, if all the others were known.
    :ivar normals: those of the constraints that are left for f.
    """

    def __init__(
        self,
        hessian: Callable[[np.ndarray], np.ndarray],
        flat: np.ndarray,
        normals: np.ndarray,
        diagonal: np.ndarray,
        comm: MPI.Comm,
    ) -> None:
        self._comm = comm
        self._rest = ~flat
        here = int(flat.sum())
        count = comm.allreduce(here)
        self._units = np.zeros((len(flat), count))
        self._units[flat] = np.eye(here, count, first_index(here, comm))
        self._coupling = np.zeros((len(flat) - here, count))
        self.spread = self._units
        self.sizes = np.where(flat, 1.0, diagonal) ** -0.5
        self.normals = normals
        if not count:
            return

        # Each scalar is measured by its own curvature, so that no threshold has units.
        images = hessian(self._units)
        curvatures = np.abs(comm.allreduce(np.sum(self._units * images, axis=0)))
        scales = np.where(curvatures > 0, curvatures, 1.0) ** -0.5
        self._units *= scales
        images *= scales
        self.sizes[flat] = self._units[flat].sum(axis=1)
        own = comm.allreduce(self._units.T @ images)

        free = self._meet_constraints(normals)
        values, axes = replicated(comm, np.linalg.eigh, free.T @ own @ free)
        if not (values > UNDETERMINED).all():
            raise undetermined()
        root = free @ axes / np.sqrt(values)
        self._coupling -= (images[self._rest] + self._coupling @ own) @ root @ root.T
        self.spread = self._units @ root

    def _meet_constraints(self, normals: np.ndarray) -> np.ndarray:
        """Let s follow f as the constraints demand. Return a basis of the changes in s that they allow."""
        comm = self._comm
        on_scalars = comm.allreduce(self._units.T @ normals)
        on_rest = normals[self._rest]
        lengths = np.sqrt(comm.allreduce(np.sum((self.sizes[:, None] * normals) ** 2, axis=0)))
        lengths[lengths == 0] = 1
        left, singular, right = replicated(comm, np.linalg.svd, on_scalars / lengths)
        involved = int(np.sum(singular > INVOLVED))
        combined = (on_rest / lengths) @ right.T
        self._coupling = -(combined[:, :involved] / singular[:involved]) @ left[:, :involved].T
        self.normals = combined[:, involved:]
        return left[:, involved:]

    def extend(self, F: np.ndarray) -> np.ndarray:
        """E F."""
        if not self._units.shape[1]:
            return F
        X = self._units @ self._comm.allreduce(self._coupling.T @ F)
        X[self._rest] = F
        return X

    def restrict(self, G: np.ndarray) -> np.ndarray:
        """Eᵀ G."""
        if not self._units.shape[1]:
            return G
        return G[self._rest] + self._coupling @ self._comm.allreduce(self._units.T @ G)


def undetermined() -> ProblemError:
    return ProblemError(
        "The data do not determine the scalar controls that have no prior: J does not rise along some combination "
        "of them. Give them a prior, in J and here, or add data."
    )
