"""Multigrid on the whole KKT matrix, with levels that come from the state operator and not from coarser meshes."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.levels.hierarchy import AlgebraicLevels
from fem_control.linalg import factorisation
from fem_control.linalg.options import choice, defaults
from fem_control.preconditioners import base

CYCLES = {"v": PETSc.PC.MGCycleType.V, "w": PETSc.PC.MGCycleType.W}
DEFAULTS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_ksp_max_it": 1,
    "mg_levels_pc_type": "python",
    "mg_levels_pc_python_type": "fem_control.preconditioners.guarded_ilu.GuardedILU",
    "mg_coarse_ksp_type": "preonly",
    "mg_coarse_pc_type": "python",
    "mg_coarse_pc_python_type": "fem_control.preconditioners.coarse_lu.CoarseLU",
}


class AlgebraicMultigrid(base.Preconditioner):
    """PETSc's PCMG on ``AlgebraicLevels``. The interpolations are kept from one matrix to the next.

    ``-mg_levels_...``, ``-mg_coarse_...``, ``-pc_mg_cycle_type v|w``: as for PCMG.
    ``-aggregation_...``: the options of the GAMG that makes the interpolations.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        base.nodal(self.jacobian)
        self.levels = AlgebraicLevels(
            self.jacobian, pc.getAttr("near_nullspace") or (), self.parent_prefix + "aggregation_"
        )
        self.cycle: PETSc.PC = None

    def update(self, pc: PETSc.PC) -> None:
        hierarchy = self.levels.update(self.jacobian)
        with defaults(self.parent_prefix, DEFAULTS):
            if self.cycle is None:
                self.cycle = PETSc.PC().create(pc.comm)
                self.cycle.setOptionsPrefix(self.parent_prefix)
                self.cycle.incrementTabLevel(1, parent=pc)
                self.cycle.setOperators(self.jacobian.matrix)
                for solver in hierarchy.install(self.cycle):
                    solver.setFromOptions()
                self.cycle.setMGCycleType(CYCLES[choice(self.options, "pc_mg_cycle_type", CYCLES, "w")])
            self.cycle.setUp()
            factorisation.report(pc, factorisation.set_up(self.cycle.getMGCoarseSolve()))

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.cycle.apply(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        self.cycle.view(viewer)
