"""The KSP of a KKT matrix, with what PETSc's own preconditioners cannot find out for themselves."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.protocols import Layout, Linearisation, Role
from fem_control.levels.families import Modes
from fem_control.levels.hierarchy import Hierarchy
from fem_control.levels.interpolation import KINDS
from fem_control.linalg.options import Options, choice
from fem_control.preconditioners.algebraic import AlgebraicMultigrid

# The residual's fall in an iteration, on average over the first few or more. Geometric multigrid gives under 0.2 where
# its meshes resolve the problem, and algebraic levels, which cost more to make, about 0.3.
SLOW = {"geometric": 0.4, "algebraic": 0.75}
FIRST_FEW = 4
MISMATCH = 5  # of a coarse operator. Stabilisation and quadrature leave under 1, and from 2 on a cycle overshoots.
SPLITS = {"state": [Role.STATE], "control": [Role.CONTROL], "adjoint": [Role.ADJOINT, Role.CONSTRAINT]}


def interpolation_kind(options: Options) -> str:
    return choice(options, "multilevel_interpolation", KINDS, "extended")


def attach(ksp: PETSc.KSP, jacobian: Linearisation, options: Options, modes: Modes = ()) -> None:
    """Give a solver its matrix, its levels and its splits, before it reads its options."""
    ksp.setOperators(jacobian.matrix)
    ksp.pc.setAttr("near_nullspace", modes)
    if options.get("pc_type") == "mg":
        Hierarchy.whole(jacobian, interpolation_kind(options)).install(ksp.pc)
    elif options.get("pc_type") == "fieldsplit":
        ksp.pc.setType("fieldsplit")
        roles = SPLITS if jacobian.traits.optimising else {"state": SPLITS["state"]}
        ksp.pc.setFieldSplitIS(*_splits(jacobian.layout, roles, options))


def use_aggregates(ksp: PETSc.KSP, modes: Modes) -> None:
    """Give a solver algebraic levels in place of its geometric multigrid, whose options they must not read."""
    pc = PETSc.PC().create(ksp.comm)
    pc.setOptionsPrefix(f"{ksp.getOptionsPrefix() or ''}algebraic_")
    pc.setOperators(*ksp.getOperators())
    pc.setAttr("near_nullspace", modes)
    pc.setType("python")
    pc.setPythonContext(AlgebraicMultigrid())
    ksp.setPC(pc)


class Pace:
    """A convergence test that gives up where the residual falls by less than ``rate`` an iteration, if that is set."""

    def __init__(self) -> None:
        self.rate: float | None = None
        self._first = 0.0

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        self._first = self._first if iteration else norm
        if self.rate is not None and iteration >= FIRST_FEW and not norm <= self._first * self.rate**iteration:
            return int(PETSc.KSP.ConvergedReason.DIVERGED_BREAKDOWN)
        return 0


def _splits(layout: Layout, roles: dict[str, list[Role]], options: Options) -> list[tuple[str, PETSc.IS]]:
    """The named splits, or unions of them where ``pc_fieldsplit_<i>_fields`` asks for those."""
    names = list(roles)
    groups: dict[str, list[Role]] = {}
    while (fields := options.get(f"pc_fieldsplit_{len(groups)}_fields")) is not None:
        known = {str(i): name for i, name in enumerate(names)} | {name: name for name in names}
        if not known.keys() >= set(given := str(fields).replace(" ", "").split(",")):
            raise ProblemError(f"pc_fieldsplit_{len(groups)}_fields is {fields}. Choose from: {', '.join(known)}.")
        members = [known[name] for name in given]
        groups[members[0] if len(members) == 1 else str(len(groups))] = [r for name in members for r in roles[name]]
    return [(name, layout.columns(layout.where(*group))) for name, group in (groups or roles).items()]
