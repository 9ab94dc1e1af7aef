"""The figures of the check of optimality."""

from __future__ import annotations

from dataclasses import asdict, dataclass


@dataclass(frozen=True)
class Optimality:
    """How far a point is from meeting each condition of optimality, from 0 to 1, and without units.

    :ivar feasibility: the state equation, the constraints, the inequalities and all the bounds.
    :ivar stationarity: the adjoint equation, and the gradient by the controls.
    :ivar signs: the multipliers of bounds, inequalities and sparsity that point the wrong way.
    :ivar complementarity: the multipliers of those that are not active.
    """

    feasibility: float
    stationarity: float = 0.0
    signs: float = 0.0
    complementarity: float = 0.0

    @property
    def worst(self) -> float:
        """The largest of the four."""
        return max(asdict(self).values())

    def __str__(self) -> str:
        return ", ".join(f"{name} {value:.0e}" for name, value in asdict(self).items())
