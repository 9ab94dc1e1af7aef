"""On algebraic levels, a Krylov method that is slow starts again with another fill in the smoother."""

from __future__ import annotations

import math
from collections.abc import Iterator

from firedrake.petsc import PETSc

from fem_control.preconditioners.algebraic import AlgebraicMultigrid
from fem_control.solver.coarsening import Pace

SLOW = 0.7  # the residual's fall in an iteration. With a stable smoother it is about 0.3.
STAGNANT = 0.97  # a slower fall says nothing of which smoother is better
TRIED = 15  # iterations, which cost about as much as to factor the smoothers again


class FillTrial:
    """An ILU is unstable where a level does not resolve the convection. More fill often cures that, but not always."""

    def __init__(self, ksp: PETSc.KSP) -> None:
        self._pace = Pace(TRIED)
        ksp.addConvergenceTest(self._pace)

    def attempts(self, ksp: PETSc.KSP) -> Iterator[None]:
        """Yield for each fill in turn, until one is quick or the iterations are used up; and then for the best."""
        multigrid: AlgebraicMultigrid = ksp.pc.getPythonContext()
        ksp.pc.setUp()
        present = multigrid.fill
        others = [fill for fill in multigrid.fills if fill != present]
        self._pace.rate = SLOW if others else None
        rates = {}
        for fill in (present, *others):
            multigrid.take_fill(ksp.pc, fill)
            self._pace.measured = math.inf
            yield
            if ksp.getConvergedReason() > 0 or not others or ksp.getIterationNumber() >= ksp.max_it:
                return
            rates[fill] = self._pace.measured
        best = min(rates, key=rates.__getitem__)
        multigrid.take_fill(ksp.pc, best if rates[best] < STAGNANT else present)
        self._pace.rate = None
        yield
