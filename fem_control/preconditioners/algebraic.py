"""Multigrid on the whole KKT matrix, whose coarse matrices are Galerkin products and not those of coarser forms."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.levels.coarse_spaces import CoarseSpaces
from fem_control.levels.galerkin import GalerkinLevels
from fem_control.levels.hierarchy import Hierarchy
from fem_control.linalg import factorisation
from fem_control.linalg.options import choice, defaults
from fem_control.preconditioners import base

CYCLES = {"v": PETSc.PC.MGCycleType.V, "w": PETSc.PC.MGCycleType.W}
# By dimension, the levels of fill for a smoother that has proved unstable. With more, it costs as much as an LU.
MORE_FILL = {2: (2, 3), 3: (1,)}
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
    """PETSc's PCMG on ``GalerkinLevels``. The coarse spaces are kept from one matrix to the next.

    They are the PC's attribute ``coarse_spaces``, or else aggregates that hold its attribute ``near_nullspace``.

    ``-mg_levels_...``, ``-mg_coarse_...``, ``-pc_mg_cycle_type v|w``: as for PCMG.
    ``-aggregation_...``: the options of the GAMG that makes the aggregates.

    :ivar fill: the smoothers' levels of fill, or ``None`` for their own choice.
    :ivar fills: those that are worth a try. There are others only for mixed elements, and with no options for the
        smoothers.
    """

    def initialize(self, pc: PETSc.PC) -> None:
        base.nodal(self.jacobian)
        spaces = pc.getAttr("coarse_spaces")
        if spaces is None:
            modes = pc.getAttr("near_nullspace") or ()
            spaces = CoarseSpaces(self.jacobian.origin, modes, self.parent_prefix + "aggregation_")
        self.galerkin = GalerkinLevels(self.jacobian, spaces)
        self.cycle: PETSc.PC = None
        traits = self.jacobian.traits
        chosen = PETSc.Options(self.parent_prefix + "mg_levels_").getAll()
        fixed = chosen or traits.one_element  # Gauss-Seidel stands in there
        # On Taylor-Hood elements ILU(0) is stable only at a high viscosity, and in the plane fill is cheap.
        self.fill = 1 if traits.dimension == 2 and not fixed else None
        self.fills = (self.fill,) if fixed else (self.fill, *MORE_FILL.get(traits.dimension, ()))

    @property
    def levels(self) -> AlgebraicMultigrid:
        return self

    def update(self, pc: PETSc.PC) -> None:
        self.galerkin.update(self.jacobian)
        self._set_up_cycle(pc)

    def take_fill(self, pc: PETSc.PC, fill: int | None) -> None:
        """For this matrix and the later ones."""
        if fill != self.fill:
            self.fill = fill
            self.cycle.destroy()
            self.cycle = None
            self._set_up_cycle(pc)

    def _set_up_cycle(self, pc: PETSc.PC) -> None:
        fill = {} if self.fill is None else {"mg_levels_pc_factor_levels": self.fill}
        with defaults(self.parent_prefix, DEFAULTS | fill):
            if self.cycle is None:
                self.cycle = self._create_cycle(pc)
            self.cycle.setUp()
            factorisation.report(pc, factorisation.set_up(self.cycle.getMGCoarseSolve()))

    def _create_cycle(self, pc: PETSc.PC) -> PETSc.PC:
        cycle = PETSc.PC().create(pc.comm)
        cycle.setOptionsPrefix(self.parent_prefix)
        cycle.incrementTabLevel(1, parent=pc)
        cycle.setOperators(self.jacobian.matrix)
        operators = [level.matrix for level in (self.jacobian, *self.galerkin.levels)]
        for solver in Hierarchy(operators[::-1], self.galerkin.transfers[::-1]).install(cycle):
            solver.setFromOptions()
        cycle.setMGCycleType(CYCLES[choice(self.options, "pc_mg_cycle_type", CYCLES, "w")])
        return cycle

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        self.cycle.apply(x, y)

    def describe(self, viewer: PETSc.Viewer) -> None:
        self.cycle.view(viewer)
