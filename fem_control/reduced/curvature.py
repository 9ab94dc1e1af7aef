"""Second-order sufficiency: the lowest eigenvalue of the reduced Hessian, by Lanczos."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg import factorisation
from fem_control.linalg.parallel import first_index, from_rows, to_rows
from fem_control.reduced.space import ReducedSpace


@dataclass
class Curvature:
    """The extreme Ritz values of the reduced Hessian, in the inner product of the control's regularisation.

    ``lowest`` is an upper bound of the lowest eigenvalue, so a negative one proves a saddle. Some eigenvalue lies
    within ``accuracy`` of it.
    """

    lowest: float
    highest: float
    accuracy: float
    iterations: int
    vector: np.ndarray = field(repr=False)

    @property
    def is_minimum(self) -> bool:
        """Whether no negative curvature was found. It is the truth value too."""
        return self.lowest > -1e-9 * abs(self.highest)

    def __bool__(self) -> bool:
        return self.is_minimum


def is_convex(jacobian: Linearisation, prefix: str) -> bool:
    """Whether the Hessian W by the state and the control is positive semidefinite, and so ZᵀWZ too."""
    primal = jacobian.layout.where(Role.STATE, Role.CONTROL)
    W, n = to_rows(jacobian.block(primal, primal)), len(primal)
    size = abs(W).sum(axis=1)
    shift = np.where(size > 0, 1e-12 * size, 1.0), first_index(n, jacobian.layout.comm) + np.arange(n), np.arange(n + 1)
    shifted = from_rows(W + sp.csr_array(shift, shape=W.shape), n, jacobian.layout.comm)
    return factorisation.is_definite(shifted, jacobian.traits.lu(), prefix + "convexity_")


def lowest_curvature(space: ReducedSpace, max_iterations: int = 50, glance: bool = False) -> Curvature:
    """Lanczos with full reorthogonalisation, on the directions that the constraints and the active bounds allow.

    A ``glance`` gives up early if it sees no negative curvature, and is content with a rough direction if it does.
    """

    def direction(r: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        v, multipliers = space.constrained(space.riesz, -r)
        return v, r * space.free - (multipliers @ space.normals if space.constraints else 0)

    weights = space.jacobian.layout.weights[space.u]
    v, r = direction((np.random.default_rng(space.comm.rank).standard_normal(len(weights)) + 1) * weights)
    basis: list[np.ndarray] = []
    betas: list[float] = []
    duals, alphas = [], []
    found = Curvature(np.inf, np.inf, 0.0, 0, v)
    beta = np.sqrt(max(space.dot(v, r), 0))
    while beta > 0 and len(basis) < max_iterations:
        basis.append(v / beta)
        duals.append(r / beta)
        r = space.hessian(basis[-1])
        alphas.append(space.dot(basis[-1], r))
        for _ in range(2):
            r = r - space.comm.allreduce(np.array(basis) @ r) @ duals
        v, r = direction(r)
        beta = np.sqrt(max(space.dot(v, r), 0))
        values, vectors = np.linalg.eigh(np.diag(alphas) + np.diag(betas, -1))
        betas.append(beta)
        found = Curvature(
            float(values[0]), float(values[-1]), float(abs(beta * vectors[-1, 0])), len(basis), vectors[:, 0] @ basis
        )
        settled = found.accuracy <= (0.1 if glance and not found.is_minimum else 1e-3) * abs(found.lowest)
        settled |= glance and found.is_minimum and len(basis) >= 15
        if beta <= 1e-10 * np.abs(values).max() or (settled and len(basis) >= 10):
            break
    return found
