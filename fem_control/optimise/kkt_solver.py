"""Solves with the KKT matrix beside Newton's own. They take any number of constraints for the price of one."""

from __future__ import annotations

import math

import numpy as np

from fem_control.kkt.protocols import Linearisation, Role
from fem_control.linalg.parallel import anywhere
from fem_control.optimise.convexity import is_convex
from fem_control.optimise.programme import NonlinearProgramme
from fem_control.reduced.conjugate import SEMINORM

EXACT = 1e-9  # the relative error of a solve that keeps a direction along the constraints
POWERS = 3  # steps of the power method, which give the size of the reduced Hessian
DOMINANT = 10.0  # times that size: so much on its diagonal makes the reduced Hessian definite
ROUNDED = 1e-6  # of the terms of an inner product: a sum that is more negative is not their errors


class Unsolved(Exception):
    """The KKT matrix cannot stand in for the constraints' normals."""


class KKTSolver:
    """For the last Jacobian with a diagonal added, and with some controls held."""

    def __init__(self, nlp: NonlinearProgramme) -> None:
        self.nlp = nlp
        self._matrix: Linearisation | None = None
        self._held: np.ndarray | None = None
        self._diagonal: np.ndarray | None = None
        self._version: int | None = None

    def matrix(self, held: np.ndarray, diagonal: np.ndarray) -> Linearisation:
        """The same arrays give the same matrix, which keeps its factors."""
        jacobian = self.nlp.level.jacobian
        version = jacobian.matrix.stateGet()
        same = held is self._held and diagonal is self._diagonal and version == self._version
        if self._matrix is None or not same:
            self._matrix = jacobian.modified(held, diagonal)
            self._held = held
            self._diagonal = diagonal
            self._version = version
        return self._matrix

    def solve(self, held: np.ndarray, diagonal: np.ndarray, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        """It counts as no Newton step. ``None`` if it fails."""
        with self.nlp.uncounted():
            return self.nlp.level.solve_linear(self.matrix(held, diagonal), rhs * ~held, rtol)


class ConstraintPreconditioner:
    """The protocol ``Preconditioner`` of the reduced space's CG, by one solve with the KKT matrix and no normal.

    P is the reduced Hessian itself, with enough on its diagonal to make it definite. Raises ``Unsolved``.

    :arg kkt: solves with the Jacobian at which the reduced space is.
    :arg stiffness: a barrier's, among all the unknowns. It is infinite at a constraint that must hold exactly.
    :arg metric: the diagonal that a shift multiplies, if there is one.
    """

    def __init__(self, kkt: KKTSolver, stiffness: np.ndarray, metric: np.ndarray | float = 0.0) -> None:
        self.kkt = kkt
        self.space = kkt.nlp.space
        self._stiffness = stiffness
        self._metric = metric
        self._held = np.zeros(len(stiffness), dtype=bool)
        self._held[self.space.u] = ~self.space.free
        self._dominant: np.ndarray | None = None

    def prepare(self, shift: float) -> None:
        space = self.space
        if self._dominant is None:
            self._dominant = dominant_diagonal(self.kkt.nlp)
        self._diagonal = self._stiffness.copy()
        self._diagonal[space.u] += self._dominant + (shift + SEMINORM) * self._metric
        self._diagonal[space.c] = -1 / self._stiffness[space.c]

    def __call__(self, r: np.ndarray, q: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        space = self.space
        rhs = np.zeros(len(self._held))
        rhs[space.u] = r
        rhs[space.c] = space.here(q) / self._stiffness[space.c]
        solution = self.kkt.solve(self._held, self._diagonal, rhs, EXACT)
        if solution is None:
            raise Unsolved
        space.update()  # the level's preconditioner may have left the forward solves rough
        v = solution[space.u] * space.free
        moved = solution[space.c]
        left = (r - space.reduce(space.force(moved))) * space.free
        terms = space.dot(np.abs(v), np.abs(r) + np.abs(left))
        if not space.dot(v, left) >= -ROUNDED * terms:  # P is not definite after all
            raise Unsolved
        return v, left, q + space.everywhere(moved)

    def tangent(self, gradient: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the Lanczos method, in the inner product P."""
        direction, gradient, _ = self(gradient, np.zeros(self.space.constraints))
        return direction, gradient


def dominant_diagonal(nlp: NonlinearProgramme) -> np.ndarray:
    """For each control field a multiple of its mass matrix, with which the reduced Hessian is positive definite.

    The power method starts from a smooth vector, since the negative curvature comes through the state equation.
    """
    space = nlp.space
    diagonal = np.zeros(len(space.u))
    if is_convex(nlp):
        return diagonal
    weights = nlp.metric.weights[space.u]
    for field in np.flatnonzero(nlp.metric.roles == Role.CONTROL):
        here = (nlp.layout.group[space.u] == field) & space.free
        if anywhere(here.any(), nlp.comm):
            diagonal[here] = DOMINANT * _size(nlp, here) * weights[here]
    return diagonal


def _size(nlp: NonlinearProgramme, here: np.ndarray) -> float:
    """About the largest eigenvalue in size of the reduced Hessian's block by some controls, in L²."""
    space = nlp.space
    weights = nlp.metric.weights[space.u]
    control = here / math.sqrt(space.dot(weights, here))
    size = 0.0
    for _ in range(POWERS):
        control = space.hessian(control) * here / weights
        growth = math.sqrt(space.dot(control, weights * control))
        if not growth > 0:
            break
        size = max(size, growth)
        control /= growth
    return size
