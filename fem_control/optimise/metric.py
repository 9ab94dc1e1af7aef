"""An iterate, and the norms in which iterates are judged."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fem_control.kkt.protocols import Linearisation, Point, Role, System
from fem_control.linalg.parallel import total


@dataclass(frozen=True)
class Iterate(Point):
    """``residual`` is the norm of the gradient, without the parts that a bound holds back."""

    residual: float


class Metric:
    """Discrete L² norms, which do not depend on the mesh."""

    def __init__(self, system: System) -> None:
        layout = self.layout = system.layout
        self.comm, self.weights = layout.comm, layout.weights
        self.equations = layout.where(Role.ADJOINT, Role.CONSTRAINT)
        self.primal = layout.role <= Role.CONTROL
        self.limits = system.limits() if system.traits.bounded else None
        self.floor = np.zeros(2)

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return total(a @ b, self.comm)

    def point(self, z: np.ndarray, gradient: np.ndarray, objective: float) -> Iterate:
        return Iterate(z, gradient, objective, self.dual_norm(np.where(self.binding(z, gradient), 0, gradient)))

    def binding(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The controls that sit at a bound and would leave it if they could."""
        if self.limits is None:
            return np.zeros(1, dtype=bool)
        return ((z <= self.limits[0]) & (gradient >= 0)) | ((z >= self.limits[1]) & (gradient <= 0))

    def clip(self, z: np.ndarray) -> np.ndarray:
        return z if self.limits is None else np.clip(z, *self.limits)

    def dual_norm(self, g: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sqrt(self.dot(g, g / self.weights)))

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """The norms of the state and of the control."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(self.layout.role, self.weights * z * z, minlength=len(Role))
        return np.sqrt(self.comm.allreduce(squares[:2]))

    def relative(self, change: np.ndarray, z: np.ndarray) -> float:
        """The larger of the relative changes in the state and in the control.

        The multipliers count only through their effect on these, so the measure does not depend on how the objective
        or the equations are scaled. Where an optimum is zero, ``floor`` gives the scale.
        """
        sizes = self.sizes(z)
        with np.errstate(over="ignore", invalid="ignore"):
            return float((self.sizes(change) / np.maximum(np.maximum(sizes, self.floor), 1e-300)).max())

    def rounding(self, jacobian: Linearisation, z: np.ndarray) -> float:
        """The residual that rounding errors in ``z`` cause."""
        signs = np.random.default_rng(0).choice([-1.0, 1.0], len(z))
        return self.dual_norm(jacobian.apply(np.finfo(float).eps * signs * z))
