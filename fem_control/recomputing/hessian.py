"""The reduced Hessian of a long horizon, as a shell."""

from __future__ import annotations

import copy
import weakref
from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.bases import Owner
from fem_control.kkt.horizon.jacobian import Shell
from fem_control.kkt.protocols import Below, Causal, Traits
from fem_control.linalg.parallel import anywhere, from_rows
from fem_control.recomputing.gradient import Evaluation
from fem_control.recomputing.product import HessianProduct
from fem_control.recomputing.regularisation import Regularisation
from fem_control.recomputing.trajectory import Course, StepFailed, Trajectory

FEW = 8  # unknowns: a Newton step and its check take more products than these have columns

Evaluate = Callable[[np.ndarray], Evaluation]


class NoState:
    """It stands in for a ``ForwardSolver``. Each evaluation solves the state equation, so none is left to solve."""

    is_exact = True

    def __init__(self, evaluate: Evaluate) -> None:
        self._evaluate = evaluate

    def set_up(self, exact: bool) -> bool:
        return True

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return rhs

    def march(self, z: np.ndarray, rtol: float) -> np.ndarray | None:
        return z if self._evaluate(z).failed is None else None


class ReducedHessian(Owner):
    """The protocol ``Linearisation``. Unless it is ``exact`` it is Gauss-Newton's: the adjoint has no part in it."""

    entries = None
    below: Below | None = None

    def __init__(self, course: Course, traits: Traits, evaluate: Evaluate, z: np.ndarray) -> None:
        self.course = course
        self.layout = course.layout
        self.traits = traits
        self.exact = True
        self.held: np.ndarray | None = None
        self._shift: np.ndarray | None = None
        self._origin: ReducedHessian | None = None
        self._evaluate = evaluate
        self._trajectory = Trajectory(course, z)
        self._columns: dict[bool, np.ndarray] = {}  # of a small one, by whether it is exact
        self._regularisation = Regularisation(course)
        self._regulariser: PETSc.Mat | None = None
        self._make_own_matrix()
        self.share(Causal, lambda: NoState(evaluate))

    def _make_own_matrix(self) -> None:
        me = weakref.proxy(self)
        shell = Shell(lambda z: me.apply(z), lambda z: me.apply(z))
        self.matrix = shell.matrix(self.layout.size, self.layout.size, self.layout.comm)
        self.matrix.setAttr("linearisation", weakref.ref(self))
        self._shared = {}

    def move(self, z: np.ndarray) -> None:
        """To another point, and back to being exact."""
        self.exact = True
        self.matrix.stateIncrease()
        if not anywhere((z != self._trajectory.z).any(), self.layout.comm):
            return
        self._trajectory = Trajectory(self.course, z)
        if not self.traits.linear:
            self._columns = {}
        if not self._regularisation.is_constant:
            self._regulariser = None

    @property
    def origin(self) -> ReducedHessian:
        return self._origin or self

    def modified(self, held: np.ndarray | None = None, shift: np.ndarray | None = None) -> ReducedHessian:
        twin = self.share(ReducedHessian, self._twin)
        twin.held = held
        twin._shift = shift
        twin.matrix.stateIncrease()
        return twin

    def _twin(self) -> ReducedHessian:
        twin = copy.copy(self)
        twin._origin = self
        twin._make_own_matrix()
        return twin

    def apply(self, z: np.ndarray) -> np.ndarray:
        free = z if self.held is None else z * ~self.held
        result = self.origin._times(free)
        if self._shift is not None:
            result += self._shift * free
        return result if self.held is None else np.where(self.held, z, result)

    def _times(self, direction: np.ndarray) -> np.ndarray:
        layout = self.layout
        if not anywhere(direction.any(), layout.comm):
            return np.zeros(layout.size)
        if layout.global_size > FEW:
            return self._by_sweeps(direction)
        exact = self.exact or self.traits.linear
        if exact not in self._columns:
            units = np.eye(layout.global_size)[:, layout.start : layout.start + layout.size]
            self._columns[exact] = np.column_stack([self._by_sweeps(unit) for unit in units])
        return self._columns[exact] @ np.concatenate(layout.comm.allgather(direction))

    def _by_sweeps(self, direction: np.ndarray) -> np.ndarray:
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                product = HessianProduct(self._trajectory, direction, self.exact)
                result = product()
        except StepFailed:
            return np.full(len(direction), np.nan)
        if self.exact and not self.course.initial.linear:
            result += product.curvature_of_the_start(self._evaluate(self._trajectory.z).by_start)
        return result

    def block(self, rows: np.ndarray, columns: np.ndarray, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        """Only those of the state equation can be had, and they have no rows."""
        comm = self.layout.comm
        if anywhere(len(rows), comm):
            return self.assembled()
        return reuse or from_rows(sp.csr_array((0, comm.allreduce(len(columns)))), len(columns), comm)

    def assembled(self) -> PETSc.Mat:
        raise ProblemError(
            "A horizon that recomputes its states has no matrix. Leave the preconditioner's options out."
        )

    def regularisation(self, entries: np.ndarray) -> PETSc.Mat:
        origin = self.origin
        if origin._regulariser is None:
            origin._regulariser = origin._regularisation.assemble(origin._trajectory)
        return origin._regulariser.createSubMatrix(self.layout.rows(entries), self.layout.columns(entries))

    def hessians(self) -> Iterator[PETSc.Mat | None]:
        yield None
