"""What a solve found."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any

from firedrake import Function

from fem_control import display
from fem_control.solver.optimality import Optimality

SADDLE = 'This stationary point is a saddle. Without the option "snes_saddle": "keep" the solve descends from it.'


@dataclass
class Result:
    """What a solve found. ``print`` shows a summary.

    :ivar converged: whether it did; ``reason`` says why it ended.
    :ivar objective: the value of J.
    :ivar method: the one that was used.
    :ivar krylov_iterations: a count for each Newton step on the finest mesh.
    :ivar history: a dictionary for each iterate on each level.
    :ivar state: a copy that later solves leave alone, as the ``controls`` are.
    :ivar adjoint: λ in L = J + F(y, u; λ), or ``None`` after a simulation.
    :ivar unknowns: the size of the system.
    :ivar multipliers: those of the ``constraints``.
    :ivar minimum: what a look at the reduced Hessian found, on this mesh or a coarser one; ``None`` if there was none.
    :ivar note: says if the optimum is not unique.
    :ivar bound_multipliers: for each control ``None``, or a density at the nodes that is positive at an upper limit.
    :ivar sparsity_multipliers: the same for the sparsity.
    :ivar state_bound_multiplier: the same for the state's bounds.
    :ivar inequality_multipliers: one for each inequality, which is a number for a 0-form.
    :ivar optimality: how well the point meets each condition of optimality; ``None`` if the optimiser gave up.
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
    optimality: Optimality | None = None

    @property
    def newton_iterations(self) -> int:
        """The solves with the KKT matrix, on the finest mesh."""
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
            | {"optimality": self.optimality and asdict(self.optimality)}
        )

    def _heading(self) -> str:
        return f"{'Converged' if self.converged else 'NOT converged'} by {self.method}: {self.reason}"

    def _facts(self) -> dict[str, str]:
        counts = self.krylov_iterations
        krylov = ", ".join(map(str, counts)) if len(counts) <= 12 else f"{sum(counts) / len(counts):.1f} a step"
        return {
            "objective": f"{self.objective:.10g}",
            "unknowns": f"{self.unknowns:,}",
            "Newton steps": str(self.newton_iterations),
            "Krylov iterations": krylov or "none",
        }

    def _remarks(self) -> list[str]:
        return [SADDLE] * (self.minimum is False and self.converged) + [self.note] * bool(self.note)

    def __str__(self) -> str:
        lines = [*(f"{name:19}{value}" for name, value in self._facts().items()), *self._remarks()]
        return "\n  ".join([self._heading(), *lines])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        summary = display.facts(self._heading(), self._facts() | {"note": " ".join(self._remarks()) or None})
        names = list(self.history[-1]) if self.history else []
        return summary + display.table("iterates", names, (map(row.get, names) for row in self.history), folded=True)


def finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
