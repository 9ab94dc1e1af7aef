"""Solves with the linearised state operator A, and with its transpose."""

from __future__ import annotations

from typing import Any, cast

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.protocols import Causal, Linearisation
from fem_control.levels.hierarchy import state_operator
from fem_control.linalg import factorisation
from fem_control.linalg.options import choice, defaults
from fem_control.linalg.parallel import anywhere, dense, product, total
from fem_control.reduced.iterative import Iterative
from fem_control.reduced.marching import StepwiseForward

KINDS = ("exact", "lagged", "approximate", "adaptive")
LAG = 0.05  # the relative error at which an old factorisation is replaced
PATIENCE = 10  # iterations: beyond these, a factorisation is quicker


class ForwardSolver:
    """
    ``-forward_solves exact``: one LU factorisation serves the state and the adjoint.
    ``-forward_solves lagged``: the same, kept from one matrix to the next for as long as it is nearly exact.
    ``-forward_solves approximate``: ``Iterative``, to its loose tolerance.
    ``-forward_solves adaptive``: ``approximate`` until a solve is slow, and ``exact`` from then on. In an
    optimisation, single multigrid cycles follow a quick solve.
    ``-forward_...``: any other PETSc solver.
    """

    @classmethod
    def of(cls, jacobian: Linearisation, prefix: str) -> ForwardSolver:
        """The one for a linearisation and its modified copies, which all have the same A."""
        origin = jacobian.origin
        if isinstance(origin, SpaceTimeJacobian):
            return cast(ForwardSolver, cls.causal(jacobian, prefix))
        return origin.share(cls, lambda: cls(origin, prefix))

    @classmethod
    def causal(cls, jacobian: Linearisation, prefix: str) -> Causal | None:
        """The same, if the state equation can be solved one step after another. Otherwise nothing is made."""
        origin = jacobian.origin
        if not isinstance(origin, SpaceTimeJacobian):
            return None
        return origin.share(cls, lambda: StepwiseForward(origin, prefix))

    def __init__(self, jacobian: Linearisation, prefix: str) -> None:
        self.jacobian, self.comm, self.prefix = jacobian, jacobian.layout.comm, prefix + "forward_"
        options = PETSc.Options(self.prefix)
        self.kind = choice(options, "solves", KINDS, "exact")
        rough, pc_type = self.kind in ("approximate", "adaptive"), options.getString("pc_type", "")
        self.A, self._seen = state_operator(jacobian), jacobian.matrix.stateGet()
        self._latest: PETSc.Mat = None
        self.x, self.b = self.A.createVecs()
        self.iterative: Iterative | None = None
        if pc_type != "lu" and (rough or pc_type):
            limits: dict[str, Any] = {} if rough else {"ksp_rtol": 1e-10}
            limits |= {"ksp_max_it": PATIENCE} if self.kind == "adaptive" else {}
            # A user's own solver may have no transpose, and keeps its tolerance.
            cycles = self.kind == "adaptive" and jacobian.traits.optimising and set(options.getAll()) == {"solves"}
            self.iterative = Iterative(jacobian, self.A, self.prefix, limits, cycles)
        self.lu: PETSc.KSP = None
        self.lu_options = jacobian.traits.lu()
        self._current = self._lagging = False
        self._exact = self._regular = True

    @property
    def is_exact(self) -> bool:
        return self.iterative is None and not self._lagging

    def set_up(self, exact: bool) -> bool:
        """Get ready to solve with the present A, to rounding errors if ``exact``. Return whether that worked."""
        if self._seen != self.jacobian.matrix.stateGet():
            self._seen, self._latest = self.jacobian.matrix.stateGet(), state_operator(self.jacobian, self._latest)
            if self.iterative is not None or not self._latest.equal(self.A):  # a linear equation keeps its factors
                self._current = False
                self._latest.copy(self.A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._exact = exact
        if self._current and not (exact and self._lagging):
            return self._regular
        self._current = True
        if self.iterative is not None:
            self._regular = self.iterative.set_up()
            if not self._regular and self.kind == "adaptive":
                self._give_up_iterating()
        elif self.kind == "lagged" and self.lu and not exact and self._regular and self._old_factors_serve():
            self._lagging = True
        else:
            self._factor()
        return self._regular

    def _factor(self) -> None:
        with defaults(self.prefix, {"ksp_type": "preonly"} | self.lu_options):
            if self.lu is None:
                self.lu = PETSc.KSP().create(self.comm)
                self.lu.setOptionsPrefix(self.prefix)
                self.lu.setOperators(self.A)
                self.lu.setFromOptions()
            self.lu.pc.setReusePreconditioner(False)
            self._lagging, self._regular = False, factorisation.set_up(self.lu)
            self.lu.pc.setReusePreconditioner(True)

    def _give_up_iterating(self) -> None:
        self.iterative = None
        self._factor()

    def _old_factors_serve(self) -> bool:
        # Two steps of the power method on I - LU⁻¹A, from a smooth vector.
        error = self.solve(np.random.default_rng(self.comm.rank).standard_normal(self.x.getLocalSize()) + 0.1)
        sizes = []
        for _ in range(2):
            sizes.append(total(error**2, self.comm))
            error = error - self.solve(product(self.A, error))
        return total(error**2, self.comm) <= LAG**2 * sizes[-1] or sizes[-1] <= 1e-16 * sizes[0]

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if not self._regular:
            return np.full_like(rhs, np.nan)
        if not anywhere(rhs.any(), self.comm):
            return np.zeros_like(rhs)
        self.b.array[:] = rhs
        if self.iterative is None:
            (self.lu.solveTranspose if transpose else self.lu.solve)(self.b, self.x)
        elif not self.iterative.solve(self.b, self.x, transpose, self._exact):
            if self.kind == "adaptive":
                self._give_up_iterating()
                return self.solve(rhs, transpose)
            if self._exact:
                return np.full_like(rhs, np.nan)
        return self.x.array_r.copy()

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        """A⁻¹ times each column, by the factorisation."""
        solutions = np.zeros_like(columns, order="F")
        with dense(columns, self.comm) as B, dense(solutions, self.comm) as X:
            self.lu.matSolve(B, X)
        return solutions

    def view(self, viewer: PETSc.Viewer) -> None:
        (self.lu if self.iterative is None else self.iterative.solver(False)).view(viewer)
