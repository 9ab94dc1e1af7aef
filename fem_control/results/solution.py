"""The values of a problem's unknowns, as functions."""

from __future__ import annotations

from dataclasses import dataclass, field

from firedrake import Function


@dataclass(kw_only=True, repr=False)
class Solution:
    """The state, the controls and the multipliers of a steady problem, or of one step in time.

    :ivar objective: the value of J; ``None`` at the start of a horizon.
    :ivar state: a copy that later solves leave alone, as the ``controls`` are.
    :ivar adjoint: λ in L = J + F(y, u; λ), or ``None`` after a simulation.
    :ivar multipliers: those of the ``constraints``.
    :ivar bound_multipliers: for each control ``None``, or a density at the nodes that is positive at an upper limit.
    :ivar sparsity_multipliers: the same for the sparsity.
    :ivar state_bound_multiplier: the same for the state's bounds.
    :ivar inequality_multipliers: one for each inequality, which is a number for a 0-form.
    :ivar time: the end of the step, if it is one. Its multipliers are then densities in time.
    :ivar velocity: the rate of the state's fields that are under ``Dt(y, 2)``, if there are any; zero in the others.
    :ivar nodes: what a scheme with stages has found within the step.
    """

    objective: float | None
    state: Function
    controls: tuple[Function, ...]
    adjoint: Function | None = None
    multipliers: list[float] = field(default_factory=list)
    bound_multipliers: tuple[Function | None, ...] = ()
    sparsity_multipliers: tuple[Function | None, ...] = ()
    state_bound_multiplier: Function | None = None
    inequality_multipliers: list[float | Function] = field(default_factory=list)
    time: float | None = None
    velocity: Function | None = None
    nodes: tuple[Solution, ...] = ()

    def __repr__(self) -> str:
        name = "A solution" if self.time is None else f"The step to t = {self.time:g}"
        if self.objective is None:
            return name
        return f"{name}, where J = {self.objective:.10g}"
