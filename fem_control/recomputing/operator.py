"""Solves with the state operator of one step after another. One factorisation serves for as long as it pays."""

from __future__ import annotations

import math
from collections.abc import Hashable

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks import factors
from fem_control.blocks.diagonal import Block
from fem_control.kkt.horizon.model import RUNNING
from fem_control.kkt.protocols import Role, Traits
from fem_control.linalg.scaling import name_fields
from fem_control.recomputing.layout import Window
from fem_control.recomputing.matrices import StepMatrices, Visit
from fem_control.reduced.marching import FAINT

PATIENCE = 30  # solves: a small factorisation costs as much, and a large one in the plane √unknowns of them
CONTRACTION = 0.05  # of the last correction: if the next is larger, new factors are quicker
ACCURATE = 1e-13  # the relative error of a solve with old factors: those of many steps add up


class StateOperator:
    """A is the derivative of a step's equations by its own state. ``-forward_...``: the options of its solver.

    The factors of an earlier A serve by iterative refinement, until that has cost as much as new ones would.
    """

    def __init__(self, matrices: StepMatrices, window: Window, traits: Traits, prefix: str) -> None:
        one = window.step
        self.window = window
        self._matrix = matrices.equations[RUNNING]
        self._inputs = matrices.operator
        self.is_linear = not any(field.role == Role.STATE for field in self._inputs.fields)

        prefix += "forward_"
        is_scalar = sum(field.width for field in one.having(Role.STATE)) == 1
        plain = is_scalar and one.comm.size == 1 and traits.dimension <= 2
        factors.free_communicators(one.comm)
        self._factor = factors.Factor(prefix, traits.lu(), plain and not PETSc.Options(prefix).hasName("pc_type"))
        self._key: Hashable = None  # that of the factors
        self._spent = math.inf  # solves with them, for other operators than their own
        self._patience = max(PATIENCE, math.sqrt(one.comm.allreduce(len(window.states))))
        self._groups = one.group[window.states].astype(np.intp)
        self._weights = one.weights[window.states]
        self.diagonal = np.zeros(len(window.states))  # that of the A that was last factored

    @property
    def are_old_factors_worth_using(self) -> bool:
        return self._factor.regular and self._spent < self._patience

    def retire(self) -> None:
        """Let no other operator use these factors. What follows then does not depend on what came before."""
        self._spent = math.inf

    def factor(self, visit: Visit) -> bool:
        """Return whether A is regular."""
        window = self.window
        one = window.step
        self._key = None
        A = self._matrix.at(visit).createSubMatrix(one.rows(window.equations), one.columns(window.states))
        self.diagonal = A.getDiagonal().array_r.copy()
        name_fields(A, one.group[window.states], one.group[window.equations])
        self._factor.update(Block(A, RUNNING, None))
        self._key = self._inputs.key(visit)
        self._spent = 0
        return self._factor.regular

    def by_old_factors(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        self._spent += 1
        return self._factor.solve(rhs, transpose)

    def solve(self, visit: Visit, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """NaN if A is singular."""
        if self._key != self._inputs.key(visit):
            solution = self._refined(visit, rhs, transpose) if self.are_old_factors_worth_using else None
            if solution is not None:
                return solution
            self.factor(visit)
        return self._factor.solve(rhs, transpose)

    def _refined(self, visit: Visit, rhs: np.ndarray, transpose: bool) -> np.ndarray | None:
        """``None`` if that converges slowly."""
        window = self.window
        columns, rows = (window.equations, window.states) if transpose else (window.states, window.equations)
        solution = self._factor.solve(rhs, transpose)
        scales = self.scales(self.sizes(solution))
        x = np.zeros(window.step.size)
        last = 1.0
        while True:
            x[columns] = solution
            correction = self.by_old_factors(rhs - self._matrix.times(visit, x)[rows], transpose)
            solution = solution + correction
            size = float(np.max(self.sizes(correction) / scales))
            if size * size <= ACCURATE * last:  # the next would be smaller by as much again
                return solution
            if not size <= CONTRACTION * last:
                return None
            last = size

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """The L² norm of each field."""
        one = self.window.step
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(self._groups, self._weights * y * y, len(one.fields))
        return np.sqrt(one.comm.allreduce(squares))

    def scales(self, sizes: np.ndarray, least: float = 0.0) -> np.ndarray:
        """What the errors of fields with these sizes are relative to. None is below a faint share of the ``least``."""
        return np.maximum(sizes, max(FAINT * max(sizes.max(), least), np.finfo(float).tiny))
