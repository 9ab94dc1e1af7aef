"""The product with the reduced Hessian: the tangent equation forwards, and the adjoint of second order backwards.

    Eₙ δxₙ = 0,    H δu = Σ Gₙᵀ (Wₙ δxₙ + Eₙᵀ δλₙ)

δxₙ has the changes in a step's own, past and static unknowns. Eₙ is the derivative of its equations, Wₙ the Hessian of
its Lagrangian, and δλₙ cancels the sum at the states. The states themselves are computed only if a matrix holds them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem_control.kkt.horizon.layout import Starts
from fem_control.kkt.horizon.model import RUNNING
from fem_control.recomputing.adjoint import Adjoint
from fem_control.recomputing.checkpointing import backwards
from fem_control.recomputing.matrices import weighted_product
from fem_control.recomputing.trajectory import States, Trajectory


class Tangent(NamedTuple):
    """A step's ``state``, if that is needed, and its ``change``."""

    state: np.ndarray | None
    change: np.ndarray


class HessianProduct:
    """With a ``direction`` of the controls. Unless it is ``exact``, the adjoint has no part in the Wₙ."""

    def __init__(self, trajectory: Trajectory, direction: np.ndarray, exact: bool) -> None:
        self.trajectory = trajectory
        self.course = trajectory.course
        self.window = trajectory.window
        self.matrices = trajectory.course.matrices
        self.direction = direction
        self._with_adjoint = exact and self.matrices.on_adjoints
        self._with_states = self._with_adjoint or self.matrices.on_states
        self._everywhere = self._with_states or self.matrices.is_constrained or self.matrices.curves_in_every_step()
        self._changes = self.course.layout.opened(direction)
        self._starts = trajectory.path.push_forward(self._changes)

    def __call__(self) -> np.ndarray:
        trajectory = self.trajectory
        course = self.course
        matrices = self.matrices
        first = Adjoint(trajectory)
        second = Adjoint(trajectory)
        for n, tangents in backwards(course.steps, (), self._advance, course.storage, self._is_needed):
            trajectory.go_to(n, _states(tangents))
            if self._with_adjoint:
                trajectory.set_adjoint(first.eliminate(trajectory.slope()))
            x = self._step_vector(n, tangents)
            g = weighted_product(matrices.hessians, trajectory.factors, trajectory.visit, x)
            if matrices.is_constrained:
                g += weighted_product(matrices.equations, trajectory.factors, trajectory.visit, x)
            second.eliminate(g)
        return second.total()

    def _is_needed(self, steps: range) -> bool:
        """Whether the way back asks for the changes of the states in some steps."""
        return self._everywhere or any(len(self.trajectory.path.factors(n)) > 1 for n in steps)

    def _step_vector(self, n: int, tangents: tuple[Tangent, ...]) -> np.ndarray:
        """δxₙ."""
        window = self.window
        self.course.layout.show(self.direction, n, tuple(each.change for each in tangents), self._changes)
        x = np.zeros(window.step.size)
        window.present(self._changes, n, x)
        window.past(self._changes, self._starts, n, x)
        return x

    def _advance(self, n: int, past: tuple[Tangent, ...]) -> Tangent:
        trajectory = self.trajectory
        state = trajectory.advance(n, _states(past)) if self._with_states else None
        tangents = Tangent(state, np.zeros(len(self.window.states))), *past
        trajectory.go_to(n, _states(tangents))
        rhs = self.matrices.equations[RUNNING].times(trajectory.visit, self._step_vector(n, tangents))
        return Tangent(state, -self.course.operator.solve(trajectory.visit, rhs[self.window.equations]))

    def curvature_of_the_start(self, by_start: Starts) -> np.ndarray:
        """Φ''(δu, ·)ᵀ ∂L/∂y₀, for an initial state y₀ = Φ(u)."""
        path = self.trajectory.path
        path.load_start()
        curvatures = path.initial.curvatures(path.on_controls(self._changes, 0))
        sums = self.window.zeros()
        path.pull_back(by_start, sums, [curvatures])
        product = np.zeros(len(self.direction))
        self.course.layout.static(product)[:] = self.window.constants(sums)
        return product


def _states(tangents: tuple[Tangent, ...]) -> States:
    return tuple(each.state for each in tangents if each.state is not None)
