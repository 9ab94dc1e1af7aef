"""What a computed solution is compared with: an exact one, or that of the finest run."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import ufl
from firedrake import Function

from fem_control.analysis.carrying import carried
from fem_control.discretisation.kinds import Problem
from fem_control.drivers.kinds import as_written, block_of, changes_with_time, left_as_found, steps_of, weights_of
from fem_control.drivers.norms import Errors, Norms, Squared, Squares, of_the_user
from fem_control.errors import ProblemError
from fem_control.kkt.values import function
from fem_control.problem import forms
from fem_control.problem.aliases import Expr, Value
from fem_control.problem.functions import parts, read
from fem_control.problem.horizon import Horizon
from fem_control.results.result import Result
from fem_control.results.solution import Solution

QUANTITIES = ("objective", "state", "control", "adjoint")


class Truth(ABC):
    """It is given on the mesh of a ``problem``."""

    problem: Problem
    objective: float | None

    @abstractmethod
    def errors(self, step: Solution) -> Errors:
        """Those of a steady solution, or of one step."""

    def distances(self, result: Result, norms: Norms) -> dict[str, float]:
        """By column. Over a horizon the squares are summed with its weights, but for those of a static control."""
        problem = self.problem
        controls = as_written(problem).controls
        squared = Squared(as_written(problem), block_of(problem))
        sums: Squares = {}

        def add(weight: float, squares: Squares) -> None:
            for name, square in squares.items():
                sums[name] = sums.get(name, 0.0) + weight * square

        with left_as_found(problem):
            for n, (weight, step) in enumerate(zip(weights_of(result), steps_of(result), strict=True)):
                errors = self.errors(step)
                add(weight, squared.of_state("state", errors.state))
                for k, error in enumerate(errors.controls):
                    if changes_with_time(problem, controls[k]):
                        add(weight, squared.of_control(k, error))
                    elif n == 0:
                        add(1.0, squared.of_control(k, error))
                add(weight, squared.of_state("adjoint", errors.adjoint))
                add(weight, of_the_user(norms, errors))
        found = {} if self.objective is None else {"objective": abs(result.objective - self.objective)}
        return found | {name: math.sqrt(abs(square)) for name, square in sums.items()}

    def _reach(self, step: Solution) -> None:
        """The exact solution, and the user's norms, may hold the time or what ``update`` sets."""
        if isinstance(self.problem, Horizon) and step.time is not None:
            self.problem.set_time(step.time)


class Exact(Truth):
    """From the user's dictionary, with one expression for the state, one for the adjoint and one for each control."""

    def __init__(self, problem: Problem, given: Mapping[str, Any]) -> None:
        if not isinstance(given, Mapping) or not given or not given.keys() <= set(QUANTITIES):
            raise ProblemError(f"exact must give a dictionary with some of the keys {', '.join(QUANTITIES)}.")
        written = as_written(problem)
        self.problem = problem
        self.objective = float(given["objective"]) if "objective" in given else None
        self._state = _shaped_like(written.state, given["state"]) if "state" in given else None
        self._adjoint = _shaped_like(written.state, given["adjoint"]) if "adjoint" in given else None
        self._controls: list[Expr | None] = [None] * len(written.controls)
        if "control" in given:
            values = [given["control"]] if len(written.controls) == 1 else _listed(given["control"])
            if len(values) != len(written.controls):
                raise ProblemError(f"exact must give a list of {len(written.controls)} controls.")
            self._controls = list(map(_shaped_like, written.controls, values))

    def errors(self, step: Solution) -> Errors:
        def error(computed: Function, exact: Expr | None) -> Expr | None:
            return None if exact is None else computed - exact

        self._reach(step)
        return Errors(
            mesh=self.problem.mesh,
            state=error(step.state, self._state),
            controls=tuple(map(error, step.controls, self._controls)),
            adjoint=error(step.adjoint, self._adjoint),
        )


class Finest(Truth):
    """Another run's solution is carried to this one's mesh. Between its stages, this one is a polynomial."""

    def __init__(self, problem: Problem, result: Result) -> None:
        self.problem = problem
        self.objective = result.objective
        steps = steps_of(result)
        self._steps = list({step.time: step for step in steps}.values())  # a stage may be at the time of another
        self._points = len(problem.integrator.stages) + 1 if isinstance(problem, Horizon) else 1

    def errors(self, step: Solution) -> Errors:
        self._reach(step)
        pairs = zip(_functions(step), self._functions_at(step.time), strict=True)
        state, adjoint, *controls = (carried(f, true.function_space()) - true for f, true in pairs)
        return Errors(self.problem.mesh, state, tuple(controls), adjoint)

    def _functions_at(self, time: float | None) -> list[Function]:
        if time is None or len(self._steps) == 1:
            return _functions(self._steps[0])
        gaps = np.array([step.time for step in self._steps]) - time
        nearest = np.argsort(abs(gaps), kind="stable")[: self._points]
        powers = np.vander(gaps[nearest] / abs(gaps[nearest]).max(), increasing=True)
        weights = np.linalg.inv(powers)[0]
        values = zip(*(_functions(self._steps[n]) for n in nearest), strict=True)
        return [_combination(weights, each) for each in values]


def _functions(step: Solution) -> list[Function]:
    return [step.state, step.adjoint, *step.controls]


def _combination(weights: np.ndarray, functions: Sequence[Function]) -> Function:
    fields = zip(*map(parts, functions), strict=True)
    return function(functions[0].function_space(), [weights @ np.array(list(map(read, each))) for each in fields])


def _listed(value: Value | Sequence[Value]) -> list[Value]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _shaped_like(f: Function, value: Value | Sequence[Value]) -> Expr:
    components = [c for piece in _listed(value) for c in forms.components(ufl.as_ufl(piece))]
    if len(components) != f.function_space().value_size:
        raise ProblemError(
            f"An exact solution has {len(components)} components, and its unknown has the shape {f.ufl_shape}."
        )
    return forms.shaped(components, f.ufl_shape)
