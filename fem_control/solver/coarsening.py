"""``multilevel_coarsening auto``: geometric multigrid for as long as it is quick, and then algebraic."""

from __future__ import annotations

import math
from collections.abc import Iterator

from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation
from fem_control.levels.families import Modes
from fem_control.levels.hierarchy import mismatch
from fem_control.linalg.options import Options
from fem_control.preconditioners.algebraic import AlgebraicMultigrid

# The residual's fall in an iteration, on average over the first few or more. Geometric multigrid gives under 0.2 where
# its meshes resolve the problem, and algebraic levels, which cost more to make, about 0.3.
SLOW = {"geometric": 0.4, "algebraic": 0.75}
FIRST_FEW = 4
MISMATCH = 5  # of a coarse operator. Stabilisation and quadrature leave under 1, and from 2 on a cycle overshoots.


class Pace:
    """A convergence test that gives up where the residual falls by less than ``rate`` an iteration, if that is set.

    :arg least: the iterations that it lets pass.

    :ivar measured: the rate at which it last gave up.
    """

    def __init__(self, least: int) -> None:
        self.least = least
        self.rate: float | None = None
        self.measured = math.inf
        self._first = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration == 0:
            self._first = norm
        if self.rate is None or iteration < self.least or norm <= self._first * self.rate**iteration:
            return 0
        if math.isfinite(norm):
            self.measured = (norm / self._first) ** (1 / iteration)
        return int(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)


class CoarseningTrial:
    """``kind`` names the levels that are on trial. It is ``None`` if there is no trial, or both have been slow."""

    def __init__(self, options: Options, modes: Modes, coarser: CoarseningTrial | None) -> None:
        wanted = options.get("multilevel_coarsening") == "auto" and options.get("pc_type") == "mg"
        strict = "ksp_error_if_not_converged" in options.parameters  # to give up would raise
        self.kind: str | None = "geometric" if wanted and not strict else None
        self._modes = modes
        self._coarser = coarser  # until its operator has been held against the Galerkin product
        self._pace = Pace(FIRST_FEW)
        self._set_aside: dict[Linearisation, PETSc.PC] = {}  # the geometric multigrids

    def forget(self) -> None:
        self._set_aside = {}

    def watch(self, ksp: PETSc.KSP) -> None:
        if self.kind:
            ksp.addConvergenceTest(self._pace)

    def attempts(self, ksp: PETSc.KSP, jacobian: Linearisation) -> Iterator[None]:
        """Yield whenever the solver has new levels to try, until it has converged or used up its iterations."""
        if self.kind == "geometric" and self._coarser:
            if self._coarser.kind == "algebraic" or mismatch(jacobian.origin) > MISMATCH:
                self.kind = "algebraic"
            self._coarser = None
        while True:
            self._install(ksp, jacobian)
            yield
            if ksp.getConvergedReason() > 0 or not self.kind or ksp.getIterationNumber() >= ksp.max_it:
                return
            self.kind = "algebraic" if self.kind == "geometric" else None

    def _install(self, ksp: PETSc.KSP, jacobian: Linearisation) -> None:
        self._pace.rate = SLOW[self.kind] if self.kind else None
        if self.kind == "algebraic" and jacobian not in self._set_aside:
            self._set_aside[jacobian] = ksp.pc
            ksp.setPC(self._algebraic(ksp))
        elif self.kind is None and jacobian in self._set_aside:
            ksp.setPC(self._set_aside.pop(jacobian))

    def _algebraic(self, ksp: PETSc.KSP) -> PETSc.PC:
        """With a prefix of its own, as it must not read the options of geometric multigrid."""
        pc = PETSc.PC().create(ksp.comm)
        pc.setOptionsPrefix(f"{ksp.getOptionsPrefix() or ''}algebraic_")
        pc.setOperators(*ksp.getOperators())
        pc.setAttr("near_nullspace", self._modes)
        pc.setType("python")
        pc.setPythonContext(AlgebraicMultigrid())
        return pc
