"""The KSPs of one level, with what PETSc's own preconditioners cannot find out for themselves."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.kkt.protocols import Layout, Linearisation, Role, System
from fem_control.levels.families import Modes
from fem_control.levels.hierarchy import Hierarchy
from fem_control.linalg import factorisation
from fem_control.linalg.ksp import create_ksp
from fem_control.linalg.options import Options, at_least, choice
from fem_control.linalg.parallel import anywhere
from fem_control.methods.tables import interpolation_kind
from fem_control.preconditioners.algebraic import AlgebraicMultigrid
from fem_control.preconditioners.coarse_lu import offer
from fem_control.preconditioners.schur import Schur
from fem_control.solver.coarsening import FIRST_FEW, SLOW, CoarseningTrial
from fem_control.solver.fill import FillTrial

RESTART = 30  # PETSc's own for GMRES
HOPELESS = 1.5  # times the most iterations: GMRES may speed up, but not by so much
SOLVES = ("approximate", "adaptive")
REFINEMENTS = 10  # iterations with factors
SPLITS = {"state": [Role.STATE], "control": [Role.CONTROL], "adjoint": [Role.ADJOINT, Role.CONSTRAINT]}


class Pace:
    """A test that ends GMRES at a restart, if at the rate of its last cycle it would need far more than its limit."""

    def __init__(self, restart: int) -> None:
        self.restart = restart
        self._at_restarts: list[float] = []  # the residual's norms

    def __call__(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        cycles, within = divmod(iteration, self.restart)
        if within:
            return PETSc.KSP.ConvergedReason.ITERATING
        self._at_restarts[cycles:] = [norm]
        rtol, _, _, limit = ksp.getTolerances()
        if cycles and norm > 0:
            rate = min(norm / self._at_restarts[-2], 1)
            if norm * rate ** (HOPELESS * limit / self.restart - cycles) > rtol * self._at_restarts[0]:
                return PETSc.KSP.ConvergedReason.DIVERGED_MAX_IT
        return PETSc.KSP.ConvergedReason.ITERATING


class KrylovSolvers:
    """One for a Jacobian, and one for its modified copy, so that each keeps its preconditioner.

    :arg modes: the near null space of the state operator, if the user has given it.
    :arg coarser: the solvers of the next coarser level.
    """

    def __init__(self, system: System, options: Options, modes: Modes, coarser: KrylovSolvers | None) -> None:
        self.system = system
        self.options = options
        self.modes = modes
        self.trial: CoarseningTrial = CoarseningTrial(options, modes, coarser.trial if coarser else None)
        self._solvers: dict[Linearisation, PETSc.KSP] = {}
        self._assembled: dict[Linearisation, tuple[int, PETSc.Mat]] = {}  # for shells, each with its version
        self._fills: dict[Linearisation, FillTrial] = {}

    def forget(self) -> None:
        self._solvers = {}
        self._assembled = {}
        self._fills = {}
        self.trial.forget()

    def attach(self, ksp: PETSc.KSP, jacobian: Linearisation) -> None:
        """Give a solver its matrix, its levels and its splits, before it reads its options."""
        ksp.setOperators(jacobian.matrix)
        ksp.pc.setAttr("near_nullspace", self.modes)
        kind = self.options.get("pc_type")
        if kind == "mg":
            Hierarchy.whole(jacobian, interpolation_kind(self.options)).install(ksp.pc)
        elif kind == "fieldsplit":
            ksp.pc.setType("fieldsplit")
            roles = SPLITS if jacobian.traits.optimising else {"state": SPLITS["state"]}
            ksp.pc.setFieldSplitIS(*_splits(jacobian.layout, roles, self.options))

    def keep(self, ksp: PETSc.KSP, jacobian: Linearisation) -> None:
        """Take a solver that is attached, and has read its options."""
        self._solvers[jacobian] = ksp
        if ksp.pc.getType() == "lu" and jacobian.entries is not None:
            offer(jacobian, ksp)
        self.trial.watch(ksp)
        if at_least(self.options, "snes_patience", 0, 0) and ksp.getType() == "gmres":
            ksp.addConvergenceTest(Pace(int(self.options.get("ksp_gmres_restart", RESTART))))
        elif (
            isinstance(_context(ksp), AlgebraicMultigrid)
            and "ksp_error_if_not_converged" not in self.options.parameters
        ):
            self._fills[jacobian] = FillTrial(ksp)

    def of(self, jacobian: Linearisation) -> PETSc.KSP:
        if jacobian not in self._solvers:

            def prepare(ksp: PETSc.KSP) -> None:
                ksp.incrementTabLevel(1)
                self.attach(ksp, jacobian)

            self.keep(create_ksp(jacobian.matrix, self.options.prefix, prepare=prepare), jacobian)
        return self._solvers[jacobian]

    def solve(self, jacobian: Linearisation, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> int:
        """Return the number of iterations. The KSP's reason says whether they converged."""
        ksp = self.of(jacobian)
        matrix = self._for_the_preconditioner(ksp, jacobian)
        if ksp.getOperators()[1] != matrix:  # the SNES gives its KSP the plain Jacobian
            ksp.setOperators(jacobian.matrix, matrix)
        iterations = 0
        fill = self._fills.get(jacobian)
        for _ in fill.attempts(ksp) if fill else self.trial.attempts(ksp, jacobian):
            iterations += _iterate(ksp, b, x, rtol)
        context = _context(ksp)
        if isinstance(context, Schur) and jacobian.held is not None and ksp.getConvergedReason() > 0:
            iterations += context.refine(b, x, rtol)
        if self._has_lost(ksp, iterations, rtol):
            self._factor(jacobian)
        if jacobian.entries is None and ksp.getType() == "gmres":
            # Beside a shell, the Krylov basis is most of the memory. Another length frees it.
            length = int(self.options.get("ksp_gmres_restart", RESTART))
            ksp.setGMRESRestart(length + 1)
            ksp.setGMRESRestart(length)
        return iterations

    def _has_lost(self, ksp: PETSc.KSP, iterations: int, rtol: float) -> bool:
        """Whether multigrid has been slow, and may give way to factors."""
        if choice(self.options, "multilevel_solves", SOLVES, "approximate") != "adaptive" or ksp.pc.getType() == "lu":
            return False
        return iterations > FIRST_FEW and SLOW["geometric"] ** iterations < rtol

    def _factor(self, jacobian: Linearisation) -> None:
        """In all the solves with this matrix that are to come."""
        parameters = jacobian.traits.lu(whole=True) | {"ksp_type": "fgmres", "ksp_max_it": REFINEMENTS}
        ksp = create_ksp(jacobian.matrix, self.options.prefix + "multilevel_exact_", parameters)
        ksp.setTolerances(rtol=self._solvers[jacobian].getTolerances()[0])
        self._solvers[jacobian] = ksp
        self._fills.pop(jacobian, None)
        self.trial.kind = None
        self.trial.forget()

    def _for_the_preconditioner(self, ksp: PETSc.KSP, jacobian: Linearisation) -> PETSc.Mat:
        """Our own preconditioners take a shell. PETSc's need its entries."""
        if jacobian.entries is not None or ksp.pc.getType() in ("python", "none"):
            return jacobian.matrix
        constant = self.system.traits.linear and jacobian is jacobian.origin
        version = self.system.epoch if constant else jacobian.matrix.stateGet()
        if jacobian not in self._assembled or self._assembled[jacobian][0] != version:
            if ksp.pc.getType() != "fieldsplit":  # that would lose its splits
                ksp.pc.reset()  # the pattern has no zeros, and so may change
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            self._assembled.pop(jacobian, None)
            self._assembled[jacobian] = version, jacobian.assembled()
            ksp.setOperators(jacobian.matrix, self._assembled[jacobian][1])
        return self._assembled[jacobian][1]


def _context(ksp: PETSc.KSP) -> object:
    return ksp.pc.getPythonContext() if ksp.pc.getType() == "python" else None


def _iterate(ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, rtol: float) -> int:
    if anywhere(not factorisation.set_up(ksp), ksp.comm.tompi4py()):
        ksp.setIterationNumber(0)
        ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
    else:
        usual = ksp.getTolerances()[0]
        try:
            ksp.setTolerances(rtol=rtol)
            ksp.solve(b, x)
        finally:
            ksp.setTolerances(rtol=usual)
    return int(ksp.getIterationNumber() + ksp.getInitialGuessKnoll())  # that guess costs an iteration


def _splits(layout: Layout, roles: dict[str, list[Role]], options: Options) -> list[tuple[str, PETSc.IS]]:
    """The named splits, or unions of them where ``pc_fieldsplit_<i>_fields`` asks for those."""
    known = {str(i): name for i, name in enumerate(roles)} | {name: name for name in roles}
    groups: dict[str, list[Role]] = {}
    while (fields := options.get(f"pc_fieldsplit_{len(groups)}_fields")) is not None:
        given = str(fields).replace(" ", "").split(",")
        if not known.keys() >= set(given):
            raise ProblemError(f"pc_fieldsplit_{len(groups)}_fields is {fields}. Choose from: {', '.join(known)}.")
        members = [known[name] for name in given]
        name = members[0] if len(members) == 1 else str(len(groups))
        groups[name] = [role for member in members for role in roles[member]]
    return [(name, layout.columns(layout.where(*group))) for name, group in (groups or roles).items()]
