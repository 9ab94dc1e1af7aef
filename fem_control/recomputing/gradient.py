"""The reduced objective and its gradient, by a sweep forwards and one backwards."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fem_control.kkt.fields import Role
from fem_control.kkt.horizon.layout import Starts
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.protocols import Eliminated, Point
from fem_control.linalg.parallel import largest, total
from fem_control.recomputing.adjoint import Adjoint, Sum
from fem_control.recomputing.checkpointing import backwards
from fem_control.recomputing.matrices import weighted_product
from fem_control.recomputing.trajectory import States, StepFailed, Trajectory

EPSILON = float(np.finfo(float).eps)


@dataclass(frozen=True)
class Evaluation:
    """``by_start`` is the derivative by the initial state. The point's values are NaN if a step has ``failed``."""

    point: Point
    eliminated: Eliminated
    by_start: Starts = ()
    failed: int | None = None


def evaluate(trajectory: Trajectory) -> Evaluation:
    try:
        with np.errstate(over="ignore", invalid="ignore"):
            return _swept(trajectory)
    except StepFailed as failure:
        z = trajectory.z
        point = Point(z, np.full(len(z), np.nan), math.nan)
        return Evaluation(point, Eliminated(np.zeros(len(z)), 0.0, 0.0, 0.0), failed=failure.n)


def _swept(trajectory: Trajectory) -> Evaluation:
    course = trajectory.course
    adjoint = Adjoint(trajectory)
    magnitudes = Magnitudes(trajectory)
    values = np.zeros(len(course.steps))
    defect = 0.0  # Σ λᵀF, which takes out of the objective what Newton's method has left, to first order
    for n, states in backwards(course.steps, (), magnitudes.advance, course.storage):
        trajectory.go_to(n, states)
        factors = trajectory.factors
        values[n] = sum(factors[cost] * value for cost, value in trajectory.costs().items())
        slope = trajectory.slope()
        weighted = factors[RUNNING] * adjoint.eliminate(slope)
        if not course.operator.is_linear:
            defect += weighted @ trajectory.residual()
        magnitudes.note(slope, weighted * states[0])
    objective = float(values.sum()) + total(defect, course.layout.comm)
    gradient = adjoint.total()
    return Evaluation(Point(trajectory.z, gradient, objective), magnitudes.found(gradient), adjoint.by_start)


class Magnitudes:
    """Gathers, during a sweep, what the optimiser and the check would otherwise read from the states themselves."""

    def __init__(self, trajectory: Trajectory) -> None:
        self.trajectory = trajectory
        self.course = trajectory.course
        self.window = trajectory.window
        count = len(self.window.states)
        self._least = np.full(count, np.inf)
        self._most = np.full(count, -np.inf)
        self._offsets: np.ndarray | None = None
        self._own = Sum(trajectory)  # the gradient without the adjoint's terms
        self._constraints = np.zeros(self.window.step.size)  # their changes, if the states lost their variation
        self._energy = 0.0
        self._curvature = 0.0  # yᵀ W y
        self._squares = 0.0  # of the terms of the Lagrangian that a state's rounding errors change

    def advance(self, n: int, past: States) -> np.ndarray:
        state = self.trajectory.advance(n, past)
        if self._offsets is None:
            np.minimum(self._least, state, out=self._least)
            np.maximum(self._most, state, out=self._most)
        return state

    def _find_offsets(self) -> np.ndarray:
        """For each field, the value nearest to zero in the range that it has over the whole horizon."""
        one = self.window.step
        groups = one.group[self.window.states]
        offsets = np.zeros(one.size + 1)
        for number, field in enumerate(one.fields):
            if field.role == Role.STATE:
                least = -largest(-self._least[groups == number], one.comm, -np.inf)
                most = largest(self._most[groups == number], one.comm, -np.inf)
                offsets[:-1][one.group == number] = np.clip(0, least, most)
                for lag in self.window.lags:
                    if lag.field is field:
                        offsets[one.index[lag.past]] = np.clip(0, least, most)
        return offsets[:-1]

    def note(self, slope: np.ndarray, products: np.ndarray) -> None:
        """For the step that is loaded. ``products`` are those of its state and its weighted multiplier."""
        trajectory = self.trajectory
        window = self.window
        matrices = self.course.matrices
        visit = trajectory.visit
        if self._offsets is None:
            self._offsets = self._find_offsets()
        self._own.add(visit.n, slope)

        y = np.zeros(window.step.size)
        window.present(trajectory.path.local, visit.n, y)
        y[window.static] = 0
        y[window.scalars] = 0
        states = np.zeros(window.size)
        window.blocks(states)[:, window.state_places] = window.blocks(trajectory.path.local)[:, window.state_places]
        window.past(states, (), visit.n, y)
        variation = np.where(y != 0, y - self._offsets, 0)

        def curvature(x: np.ndarray) -> float:
            return float(x @ weighted_product(matrices.hessians, trajectory.factors, visit, x))

        self._energy += curvature(variation) + np.abs(slope[window.states] * variation[window.states]).sum()
        self._curvature += curvature(y)
        self._squares += np.sum((products * self.course.operator.diagonal) ** 2) + np.sum((slope * y) ** 2)
        if matrices.is_constrained:
            self._constraints += weighted_product(matrices.equations, trajectory.factors, visit, variation)

    def found(self, gradient: np.ndarray) -> Eliminated:
        layout = self.course.layout
        comm = layout.comm
        own = self._own.total()
        terms = np.abs(own) + np.abs(gradient - own)
        return Eliminated(
            terms=np.where(layout.role == Role.CONTROL, terms, np.abs(layout.repeated(self._constraints))),
            energy=abs(total(self._energy, comm)),
            first_order=EPSILON * math.sqrt(total(self._squares, comm)),
            second_order=EPSILON**2 * len(self.course.steps) * abs(total(self._curvature, comm)),
        )
