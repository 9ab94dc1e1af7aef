"""The states for one value of the controls. None is kept: a sweep computes each when it comes to it."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fem_control.kkt.fields import Field, Role
from fem_control.kkt.horizon.initial import InitialState
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.horizon.step import Step
from fem_control.kkt.terms import Gradient
from fem_control.linalg.newton import Limits, Map, Newton
from fem_control.linalg.parallel import anywhere
from fem_control.problem.chains import START
from fem_control.recomputing import checkpointing
from fem_control.recomputing.layout import ControlLayout, Window
from fem_control.recomputing.matrices import StepMatrices, Visit
from fem_control.recomputing.operator import StateOperator
from fem_control.recomputing.timetable import Timetable
from fem_control.reduced.marching import CHORD, FACTORISATIONS, FAINT, ROUNDED, SHORTEST, STALLED

SOLVED = 1e-11  # the relative size of a step's last Newton correction

States = tuple[np.ndarray, ...]  # of a step and of those before it, the latest first
Terms = list[tuple[Gradient, int]]  # each with the number of its cost

_numbers = itertools.count()


class StepFailed(Exception):
    """Newton's method has found no state for step ``n``."""

    def __init__(self, n: int) -> None:
        super().__init__(n)
        self.n = n


@dataclass(frozen=True)
class Course:
    """What all the trajectories of one solve share."""

    step: Step
    timetable: Timetable
    initial: InitialState
    window: Window
    layout: ControlLayout
    matrices: StepMatrices
    operator: StateOperator
    storage: checkpointing.Storage

    @property
    def steps(self) -> range:
        return range(len(self.timetable.grid))

    def path(self, v: np.ndarray) -> Path:
        """For a window's vector."""
        return Path(self.step, self.timetable, self.window, self.initial, v)


class Controls:
    """The values in any step of the fields that are among the unknowns ``z``. They need no state."""

    def __init__(self, course: Course, z: np.ndarray) -> None:
        self._layout = course.layout
        self._z = z
        self._path = course.path(course.layout.opened(z))

    def values(self, field: Field, n: int) -> np.ndarray:
        self._layout.show(self._z, n, (), self._path.local)
        return self._path.values(field, n)


class Trajectory:
    """For the controls ``z``. ``go_to`` chooses the step that the other methods work on, and ``visit`` describes it.

    :ivar factors: those of that step's costs.
    """

    def __init__(self, course: Course, z: np.ndarray) -> None:
        self.course = course
        self.z = z
        self.window = course.window
        self.path = course.path(course.layout.opened(z))
        self.visit = Visit(0, next(_numbers), next(_numbers), self.load)
        self.factors: dict[int, float] = {}
        self._states: States = ()
        self._is_loaded = False

        step = course.step
        self._residuals = [(term, cost) for term, cost in step.gradients if term.row.field.role == Role.ADJOINT]
        self._slopes = [(term, cost) for term, cost in step.gradients if self._is_a_slope(term, cost)]

    def _is_a_slope(self, term: Gradient, cost: int) -> bool:
        """Whether a term, other than a residual of the state equation, may be there without that one's multiplier."""
        if term.row.field.role == Role.ADJOINT:
            return False
        return self.course.matrices.is_constrained or term.row.function in self.course.step.objectives[cost].data

    def go_to(self, n: int, states: States) -> None:
        """The multiplier is zero there. Nothing is loaded before it is needed."""
        self.visit = Visit(n, self.visit.controls, next(_numbers), self.load)
        self.factors = self.path.factors(n)
        self._states = states
        self._is_loaded = False

    def load(self) -> None:
        """Give the model the step's data and fields."""
        if self._is_loaded:
            return
        n = self.visit.n
        self.window.row_of(self.path.local, n)[:] = 0
        self.course.layout.show(self.z, n, self._states, self.path.local)
        self.course.timetable.turn_to(n)
        self.path.load(n)
        self._is_loaded = True

    def set_adjoint(self, adjoint: np.ndarray) -> None:
        self._set(self.window.equation_places, adjoint, Role.ADJOINT)

    def _set_state(self, state: np.ndarray) -> None:
        if state is not self._states[0]:
            self._set(self.window.state_places, state, Role.STATE)
            self._states = state, *self._states[1:]
            self.visit = self.visit._replace(values=next(_numbers))

    def _set(self, places: np.ndarray, values: np.ndarray, role: Role) -> None:
        self.load()
        self.window.row_of(self.path.local, self.visit.n)[places] = values
        self.path.load_present(self.visit.n, (role,))

    def _sum(self, terms: Terms) -> np.ndarray:
        self.load()
        one = self.window.step
        g = np.zeros(one.size)
        for term, cost in terms:
            if cost in self.factors:
                one.add(g, term.row.field, self.factors[cost] * term())
        return g

    def residual(self) -> np.ndarray:
        """That of the step's state equation, without the step's weight."""
        return self._sum(self._residuals)[self.window.equations] / self.factors[RUNNING]

    def slope(self) -> np.ndarray:
        """The gradient of the step's costs and constraints, as a step vector. The multiplier must still be zero."""
        return self._sum(self._slopes)

    def costs(self) -> dict[int, float]:
        """The value of each that counts in the step, without its factor."""
        self.load()
        return {cost: self.course.step.objectives[cost]() for cost in self.factors}

    def forwards(self) -> Iterator[tuple[int, States]]:
        return checkpointing.forwards(self.course.steps, (), self.advance)

    def advance(self, n: int, past: States) -> np.ndarray:
        """The state of a step. It is the same to the last bit whenever its segment is computed."""
        operator = self.course.operator
        if n % self.course.storage.length == 0:
            operator.retire()
        for guess in self._guesses(past):
            self.go_to(n, (guess, *past))
            with np.errstate(over="ignore", invalid="ignore"):
                state = self._by_one_solve(guess) if operator.is_linear else self._by_newton(guess)
            if state is not None:
                return state
        raise StepFailed(n)

    def _guesses(self, past: States) -> Iterator[np.ndarray]:
        if len(past) > 1 and not self.course.operator.is_linear:
            yield 2 * past[0] - past[1]
        if past:
            yield past[0]
            return
        one = self.window.step
        self.path.local[self.window.border :] = 0  # a prior's field is read from there
        yield one.gather({field: self.path.values(field, START) for field in one.having(Role.STATE)})[
            self.window.states
        ]

    def _by_one_solve(self, guess: np.ndarray) -> np.ndarray | None:
        state = guess - self.course.operator.solve(self.visit, self.residual())
        return None if anywhere(not np.isfinite(state).all(), self.window.comm) else state

    def _by_newton(self, guess: np.ndarray) -> np.ndarray | None:
        operator = self.course.operator
        first = operator.sizes(guess).max()  # the scale, if the solution is zero

        def residual(state: np.ndarray) -> np.ndarray:
            self._set_state(state)
            return self.residual()

        def factor(state: np.ndarray) -> Map | None:
            self._set_state(state)
            return operator.by_old_factors if operator.factor(self.visit) else None

        def scales(sizes: np.ndarray) -> np.ndarray:
            return operator.scales(sizes, FAINT * first)

        def noise(state: np.ndarray, known: np.ndarray, inverse: Map) -> np.ndarray:
            signs, changes = np.random.default_rng(0).uniform(-1, 1, (2, len(state)))
            return inverse(signs * (residual(state + ROUNDED * changes * state) - known))

        limits = Limits(FACTORISATIONS, SOLVED, CHORD, SHORTEST, STALLED)
        old = operator.by_old_factors if operator.are_old_factors_worth_using else None
        root = Newton(residual, factor, operator.sizes, scales, limits, noise).solve(guess, residual(guess), old)
        return None if root is None else root.y
