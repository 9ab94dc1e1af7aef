"""What a solve found."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

from firedrake import Function

SADDLE = '  This stationary point is a saddle. The option "snes_saddle": "leave" descends from it.'


@dataclass
class Result:
    """
    ``state`` and ``controls`` are copies that later solves leave alone. ``adjoint`` is λ in L = J + F(y, u; λ), and
    ``multipliers`` are those of the ``constraints``. The iterations are those on the finest mesh. ``history`` has a
    dictionary for each iterate on each level. ``minimum`` is what a look at the reduced Hessian found, on this mesh or
    a coarser one, and ``None`` if there was none. ``note`` says if the optimum is not unique.

    The other multipliers are densities at the nodes, positive at an upper limit: one or ``None`` for each control's
    bounds and sparsity, one for the state's bounds, and one for each inequality, which is a number for a 0-form.
    """

    converged: bool
    objective: float
    method: str
    krylov_iterations: list[int]
    history: list[dict[str, Any]]
    state: Function
    controls: tuple[Function, ...]
    adjoint: Function | None
    unknowns: int
    reason: str
    multipliers: list[float] = field(default_factory=list)
    minimum: bool | None = None
    note: str = ""
    bound_multipliers: tuple[Function | None, ...] = ()
    sparsity_multipliers: tuple[Function | None, ...] = ()
    state_bound_multiplier: Function | None = None
    inequality_multipliers: list[float | Function] = field(default_factory=list)

    @property
    def newton_iterations(self) -> int:
        return len(self.krylov_iterations)

    def to_dict(self) -> dict[str, Any]:
        """The numbers, for JSON. NaN and infinity become ``None``."""
        return finite(
            {
                name: getattr(self, name)
                for name in (
                    "converged",
                    "objective",
                    "method",
                    "newton_iterations",
                    "krylov_iterations",
                    "unknowns",
                    "reason",
                    "multipliers",
                    "minimum",
                    "note",
                    "history",
                )
            }
        )

    def __str__(self) -> str:
        counts = self.krylov_iterations
        krylov = ", ".join(map(str, counts)) if len(counts) <= 12 else f"{sum(counts) / len(counts):.1f} a step"
        return "\n".join(
            [
                f"{'Converged' if self.converged else 'NOT converged'} by {self.method}: {self.reason}",
                f"  objective          {self.objective:.10g}",
                f"  unknowns           {self.unknowns:,}",
                f"  Newton steps       {self.newton_iterations}",
                f"  Krylov iterations  {krylov or 'none'}",
                *[SADDLE] * (self.minimum is False and self.converged),
                *[f"  {self.note}"] * bool(self.note),
            ]
        )

    __repr__ = __str__


def finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
