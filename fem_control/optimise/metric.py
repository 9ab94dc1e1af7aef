"""An iterate, and the norms in which iterates are judged."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fem_control.kkt.protocols import Linearisation, Point, Role, System
from fem_control.linalg.parallel import largest, summed, total

EPSILON = float(np.finfo(float).eps)
TINY = 1e-300  # stands for a size of zero in a quotient


@dataclass(frozen=True)
class Iterate(Point):
    """``residual`` is the norm of the gradient, without the parts that a bound holds back."""

    residual: float


class Metric:
    """Discrete L² norms, which do not depend on the mesh.

    :ivar equations: the entries of the multipliers, at which the gradient holds the equations' residuals.
    :ivar primal: a mask of the state and the control.
    :ivar elastic: a mask of the unknowns that may pass their bounds, at a price: the state, and a shape. To clip a
        shape would spoil its cells.
    :ivar limits: the lower and the upper bounds of the other controls, if there are any bounds.
    :ivar floor: the least ``sizes`` that a change is ``relative`` to.
    """

    def __init__(self, system: System) -> None:
        layout = self.layout = system.layout
        self.comm = layout.comm
        self.weights = layout.weights
        self.equations = layout.where(Role.ADJOINT, Role.CONSTRAINT)
        self.primal = layout.role <= Role.CONTROL
        self.elastic = layout.role == Role.STATE
        if system.cells is not None:
            self.elastic |= system.cells.mask
        self.limits: tuple[np.ndarray, np.ndarray] | None = None
        self.floor = np.zeros(2)
        self._system = system
        if system.traits.bounded:
            lower, upper = self.all_limits
            control = self.primal & ~self.elastic
            self.limits = np.where(control, lower, -np.inf), np.where(control, upper, np.inf)

    @cached_property
    def all_limits(self) -> tuple[np.ndarray, np.ndarray]:
        """Those of the states and of the multipliers too."""
        return self._system.limits()

    @cached_property
    def sparsity(self) -> np.ndarray:
        return self._system.sparsity()

    @cached_property
    def groups(self) -> int:
        """The number of fields."""
        return int(largest(self.layout.group, self.comm)) + 1

    @cached_property
    def roles(self) -> np.ndarray:
        """Of each field, or -1 if it has no unknowns."""
        pairs = self.layout.group.astype(int) * len(Role) + self.layout.role
        counts = self.comm.allreduce(np.bincount(pairs, minlength=self.groups * len(Role)))
        counts = counts.reshape(self.groups, len(Role))
        return np.where(counts.any(axis=1), counts.argmax(axis=1), -1)

    @cached_property
    def volumes(self) -> np.ndarray:
        """The sum of each field's weights."""
        volumes = self.field_sizes(np.ones(self.layout.size)) ** 2
        return np.where(volumes > 0, volumes, 1.0)

    def field_sizes(self, z: np.ndarray) -> np.ndarray:
        """The norm of each field."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(self.layout.group, self.weights * z * z, self.groups)
            return np.sqrt(summed(squares, self.comm))

    def root_mean_squares(self, z: np.ndarray) -> np.ndarray:
        return self.field_sizes(z) / np.sqrt(self.volumes)

    def relative_at_nodes(self, change: np.ndarray, z: np.ndarray) -> float:
        """The largest relative change in any value of a control. It sees the small values of a field too."""
        changed = (self.layout.role == Role.CONTROL) & (change != 0)
        with np.errstate(divide="ignore", over="ignore"):
            return largest(np.abs(change[changed] / z[changed]), self.comm)

    def in_units(self, change: np.ndarray, sizes: np.ndarray) -> float:
        """The norm of a change, with each field's part relative to a size of its own."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.linalg.norm(self.field_sizes(change) / np.maximum(sizes, TINY)))

    def dot(self, a: np.ndarray, b: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            return total(a @ b, self.comm)

    def point(self, z: np.ndarray, gradient: np.ndarray, objective: float) -> Iterate:
        return Iterate(z, gradient, objective, self.dual_norm(self.projected(z, gradient)))

    def projected(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The gradient without the parts that a bound holds back."""
        return np.where(self.binding(z, gradient), 0, gradient)

    def binding(self, z: np.ndarray, gradient: np.ndarray) -> np.ndarray:
        """The controls that sit at a bound and would leave it if they could."""
        if self.limits is None:
            return np.zeros(1, dtype=bool)
        lower, upper = self.limits
        return ((z <= lower) & (gradient >= 0)) | ((z >= upper) & (gradient <= 0))

    def clip(self, z: np.ndarray) -> np.ndarray:
        return z if self.limits is None else np.clip(z, *self.limits)

    def dual_norm(self, g: np.ndarray) -> float:
        """Of a residual."""
        with np.errstate(over="ignore", invalid="ignore"):
            return float(np.sqrt(self.dot(g, g / self.weights)))

    def sizes(self, z: np.ndarray) -> np.ndarray:
        """The norms of the state and of the control."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(self.layout.role, self.weights * z * z, minlength=len(Role))
        return np.sqrt(summed(squares[:2], self.comm))

    def relative(self, change: np.ndarray, z: np.ndarray) -> float:
        """The larger of the relative changes in the state and in the control.

        The multipliers count only through their effect on these, so the measure does not depend on how the objective
        or the equations are scaled. Where an optimum is zero, ``floor`` gives the scale.
        """
        sizes = np.maximum(self.sizes(z), self.floor)
        with np.errstate(over="ignore", invalid="ignore"):
            return float((self.sizes(change) / np.maximum(sizes, TINY)).max())

    def rounding_errors(self, jacobian: Linearisation, z: np.ndarray) -> np.ndarray:
        """A residual like the one that rounding errors in ``z`` and in its evaluation cause."""
        # Signs alone could cancel exactly in a field of few unknowns.
        random = np.random.default_rng(0)
        factors = random.uniform(-2, 2, len(z))
        signs = np.copysign(1.0, random.random(len(z)) - 0.5)
        return signs * jacobian.apply(EPSILON * factors * z)
