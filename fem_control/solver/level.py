"""The SNES of one mesh."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field
from fem_control.kkt.protocols import Below, Linearisation, Point, Role
from fem_control.kkt.system import Jacobian, SteadySystem
from fem_control.levels.hierarchy import mismatch
from fem_control.levels.interpolation import SystemTransfer
from fem_control.linalg import factorisation
from fem_control.linalg.options import Options, choice, is_set
from fem_control.linalg.parallel import anywhere, product
from fem_control.optimise.metric import Iterate, Metric
from fem_control.optimise.newton import leave_saddle
from fem_control.optimise.settings import Settings
from fem_control.optimise.steps import Step, Stop
from fem_control.preconditioners.algebraic import AlgebraicMultigrid
from fem_control.preconditioners.coarse_lu import offer
from fem_control.solver import krylov
from fem_control.solver.heuristics import SMALL
from fem_control.solver.plan import Plan
from fem_control.solver.progress import Progress

Values = dict[Field, np.ndarray]
NEAR = 5e-2  # a relative error below which the coarse optimum still serves to linearise the coarse levels


class Level:
    """The protocol ``Stage``. ``coarser`` serves it as first guess and, under ``-pc_type mg``, as coarse space."""

    def __init__(self, system: SteadySystem, plan: Plan, number: int, coarser: Level | None) -> None:
        self.system, self.plan, self.number, self.coarser = system, plan, number, coarser
        self.options = Options(plan.levels[number].prefix, plan.levels[number].parameters)
        self.transfer = SystemTransfer(coarser.system, system) if coarser else None
        self.snes: PETSc.SNES = None
        self.krylov: list[int] = []
        self.guess = np.zeros(0)
        self.solution: Values | None = None
        self.minimum: bool | None = None
        self.clear = False  # whether a finer level may take its word for that
        self.note, self.rough = "", 0.0
        self._progress: Progress
        self._jacobian: Jacobian | None = None
        self._solvers: dict[Linearisation, PETSc.KSP] = {}
        self._built_for: list[Jacobian | None] = []
        self._point: Point
        self._fresh: np.ndarray | None = None  # where the Jacobian is, if nobody has used it yet
        self._recorded = 0  # linear solves
        self._coarse_is_current = self._converging = False
        self._modes = plan.near_nullspace if number == len(plan.levels) - 1 else ()
        # With ``multilevel_coarsening auto``: the levels on trial, or None once both kinds have been slow.
        adaptive = self.options.get("multilevel_coarsening") == "auto" and self.options.get("pc_type") == "mg"
        adaptive = adaptive and "ksp_error_if_not_converged" not in self.options.parameters  # a trial would raise
        self._trial, self._pace = "geometric" if adaptive else None, krylov.Pace()
        self._compared = False  # whether the coarser operator has been held against the Galerkin product
        self._meshes: dict[Linearisation, PETSc.PC] = {}  # the geometric multigrids that are set aside

    @cached_property
    def settings(self) -> Settings:
        return Settings.read(self.options, self.system.traits)

    @property
    def jacobian(self) -> Jacobian:
        assert self._jacobian is not None
        return self._jacobian

    @property
    def looks_for_saddles(self) -> bool:
        return (self.is_direct or self.system.layout.global_size < SMALL) and self.solution is None

    @property
    def coarser_is_clear(self) -> bool:
        return self.coarser is not None and self._coarse_is_current and self.coarser.clear

    @property
    def is_direct(self) -> bool:
        return self.snes.ksp.pc.getType() in ("lu", "cholesky")

    def describe(self) -> str:
        return f"merit function: {self.settings.merit}, forcing: {self.settings.forcing}\n{self.plan}"

    def below(self) -> list[Level]:
        """The coarser levels, coarsest first."""
        return [] if self.coarser is None else [*self.coarser.below(), self.coarser]

    def refresh(self) -> None:
        """Take up the data and the guess, here and below. The rows are paired unless the solver needs symmetry."""
        options = self.options
        symmetric = options.get("pc_type") == "cholesky" or options.get("ksp_type") in ("minres", "symmlq")
        rows = choice(options, "kkt_rows", ("paired", "symmetric"), "symmetric" if symmetric else "paired")
        self.system.refresh()
        self.guess = self.system.arrange(paired=rows == "paired")
        if self._jacobian is not None and self._jacobian.layout is not self.system.layout:
            self._jacobian = None
        if self.coarser:
            self.coarser.refresh()

    def forget(self) -> None:
        """The matrix and its solvers."""
        self.snes, self._jacobian, self._solvers, self._meshes = None, None, {}, {}

    def take_guess(self, change_from: Values | None) -> None:
        """Interpolate the coarser level's solution; or, to keep this level's detail, only how that has changed."""
        assert self.coarser is not None and self.coarser.solution is not None and self.transfer is not None
        transfer, layout, values, base = self.transfer, self.system.layout, self.coarser.solution, {}
        if change_from is not None and self.solution is not None:
            values, base = {field: values[field] - change_from[field] for field in values}, self.solution
        primal = self.system.model.having(Role.STATE, Role.CONTROL)
        z = layout.gather({f: transfer.meshes.prolong(f.space, values[transfer.model.of[f]]) for f in primal})
        if self.system.traits.optimising:
            P = transfer.matrices(krylov.interpolation_kind(self.options))[0]
            z = np.where(layout.role <= Role.CONTROL, z, product(P, self.coarser.system.layout.gather(values)))
        self.guess, self._coarse_is_current = z + layout.gather(base), True

    def _move(self, z: np.ndarray, follow: bool) -> None:
        """Linearise here. The coarser levels ``follow``, or else stay where they are."""
        below = None
        if self.coarser and self.transfer:
            if follow or any(level._jacobian is None for level in self.below()):
                self.coarser._move(self.transfer.inject(z), follow)
            below = Below(self.transfer, self.coarser.jacobian)
        self._jacobian = self.system.linearise(z, self._jacobian, below)

    def _linearise(self, z: np.ndarray) -> None:
        fresh, self._fresh = self._fresh, None
        if fresh is None or anywhere(not np.array_equal(fresh, z), self.system.comm):
            # The coarse optimum is a good place to linearise the coarse levels, while Newton converges at once.
            current = self._coarse_is_current and (len(self.krylov) < 2 or self._converging)
            wanted = self.options.get("pc_type") == "mg" or is_set(self.options.get("multilevel_operators", False))
            self._move(z, wanted and not current)

    def ready(self) -> PETSc.SNES:
        """The SNES, made anew if a level has a new matrix."""
        if self.snes is None or [level._jacobian for level in (*self.below(), self)] != self._built_for:
            with self.options.inserted():
                self._create()
            self._built_for = [level._jacobian for level in (*self.below(), self)]
        return self.snes

    def _create(self) -> None:
        level = weakref.proxy(self)  # a cycle through PETSc's SNES would never be collected

        def residual(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
            level._point = level.system.evaluate(x.array_r.copy())
            f.array[:] = level._point.gradient[level.system.layout.row]

        def jacobian(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
            level._linearise(x.array_r)
            if J != P:  # PETSc's finite differences
                J.assemble()

        self._fresh = None
        self._linearise(self.guess)
        self._fresh, self._x, self._f = self.guess, self.system.layout.vector(), self.system.layout.vector()
        snes = self.snes = PETSc.SNES().create(self.system.comm)
        snes.setOptionsPrefix(self.options.prefix)
        snes.setAttr("stage", level)
        snes.setFunction(residual, self.system.layout.vector())
        snes.setJacobian(jacobian, self.jacobian.matrix, self.jacobian.matrix)
        first = self.jacobian.modified() if self.system.traits.bounded else self.jacobian
        krylov.attach(snes.ksp, first, self.options, self._modes)
        snes.setFromOptions()
        self._solvers, self._meshes = {}, {}
        self._keep(first, snes.ksp)
        if snes.getType() != "python":
            snes.setMonitor(lambda snes, iteration, norm: level._monitor(iteration))

    def _keep(self, jacobian: Linearisation, ksp: PETSc.KSP) -> None:
        self._solvers[jacobian] = ksp
        if ksp.pc.getType() == "lu":
            offer(jacobian, ksp)
        if self._trial:
            ksp.addConvergenceTest(self._pace)

    def evaluate(self, z: np.ndarray) -> Point:
        self._x.array[:] = z
        self.snes.computeFunction(self._x, self._f)
        return self._point

    def linearise(self, z: np.ndarray) -> Jacobian:
        self._x.array[:] = z
        self.snes.computeJacobian(self._x, *self.snes.getJacobian()[:2])
        return self.jacobian

    def algebraic_level(self) -> Linearisation | None:
        pc = self.snes.ksp.pc
        context = pc.getPythonContext() if pc.getType() == "python" else None
        if not (isinstance(context, AlgebraicMultigrid) and self.krylov and self.snes.ksp.getConvergedReason() > 0):
            return None
        levels = context.levels.galerkin.levels
        return next((level for level in levels if level.layout.global_size <= SMALL / 2), levels[-1])

    def hessians(self) -> Iterator[PETSc.Mat | None]:
        return self.jacobian.hessians()

    def solve_linear(self, jacobian: Linearisation, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        if jacobian not in self._solvers:
            ksp = PETSc.KSP().create(self.system.comm)
            ksp.setOptionsPrefix(self.options.prefix)
            ksp.incrementTabLevel(1)
            krylov.attach(ksp, jacobian, self.options, self._modes)
            ksp.setFromOptions()
            self._keep(jacobian, ksp)
        ksp = self._solvers[jacobian]
        if ksp != self.snes.ksp:
            self.snes.setKSP(ksp)
        if ksp.getOperators()[1] != jacobian.matrix:  # the SNES gives its KSP the plain Jacobian
            ksp.setOperators(jacobian.matrix)
        self._f.array[:], iterations = rhs[jacobian.layout.row], 0
        if self._trial == "geometric" and self.coarser and not self._compared:
            self._compared = True
            if self.coarser._trial == "algebraic" or mismatch(jacobian.origin) > krylov.MISMATCH:
                self._trial = "algebraic"
        while True:
            self._choose_levels(jacobian, ksp)
            iterations += self._iterate(ksp, rtol)
            if ksp.getConvergedReason() > 0 or not self._trial or ksp.getIterationNumber() >= ksp.max_it:
                break
            self._trial = "algebraic" if self._trial == "geometric" else None
        self.krylov.append(iterations)
        return None if ksp.getConvergedReason() < 0 else self._x.array_r.copy()

    def _choose_levels(self, jacobian: Linearisation, ksp: PETSc.KSP) -> None:
        self._pace.rate = krylov.SLOW[self._trial] if self._trial else None
        if self._trial == "algebraic" and jacobian not in self._meshes:
            self._meshes[jacobian] = ksp.pc
            krylov.use_aggregates(ksp, self._modes)
        elif self._trial is None and jacobian in self._meshes:
            ksp.setPC(self._meshes.pop(jacobian))

    def _iterate(self, ksp: PETSc.KSP, rtol: float) -> int:
        """From the right-hand side to the solution. Return the number of iterations."""
        usual = ksp.getTolerances()[0]
        if anywhere(not factorisation.set_up(ksp), self.system.comm):
            if self.snes.getType() == "python" and factorisation.lacks_memory(ksp.pc):  # no other step would cure it
                raise Stop(PETSc.SNES.ConvergedReason.DIVERGED_INNER)
            ksp.setIterationNumber(0)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
        else:
            try:
                ksp.setTolerances(rtol=rtol)
                ksp.solve(self._f, self._x)
            finally:
                ksp.setTolerances(rtol=usual)
        return int(ksp.getIterationNumber() + ksp.getInitialGuessKnoll())  # that guess costs an iteration

    def precondition(self, rhs: np.ndarray) -> np.ndarray | None:
        if self.snes.ksp.getConvergedReason() <= 0:
            return None
        self._f.array[:] = rhs[self.system.layout.row]
        self.snes.ksp.pc.apply(self._f, self._x)
        return self._x.array_r.copy()

    def record(self, point: Iterate, error: float | None, step: Step | None) -> None:
        """Tell PETSc's monitors and ours of an iterate of our own nonlinear solvers."""
        if step and len(self.krylov) == self._recorded:  # a step with no linear solve counts too
            self.krylov.append(0)
        iterations, self._recorded = sum(self.krylov[self._recorded :]), len(self.krylov)
        self.snes.setIterationNumber(len(self.krylov))
        self.snes.setFunctionNorm(point.residual)
        self.snes.logConvergenceHistory(point.residual, iterations)
        self.snes.monitor(len(self.krylov), point.residual)
        self._converging = error is not None and error < NEAR
        self._row(point, error, *((iterations, step.length, step.kind) if step else (None, None, None)))

    def conclude(self, minimum: bool | None, note: str = "", clear: bool = False) -> None:
        self.minimum, self.note, self.clear = minimum, note, clear

    def _monitor(self, iteration: int) -> None:
        """Keep the history for one of PETSc's own nonlinear solvers."""
        point = self.system.evaluate(self.snes.getSolution().array_r)
        self.krylov += [self.snes.ksp.getIterationNumber()] * (iteration - len(self.krylov))
        iterate = Metric(self.system).point(point.z, point.gradient, point.objective)
        self._row(iterate, None, self.krylov[-1] if iteration else None, None, None)

    def _row(
        self, point: Iterate, error: float | None, krylov: int | None, step: float | None, kind: str | None
    ) -> None:
        if self._progress.on_row or self.system.traits.needs_barrier:
            self.system.load(point.z)
        self._progress.record(
            level=self.number,
            iteration=len(self.krylov),
            objective=point.objective + self.system.model.sparsity_cost(),
            residual=point.residual,
            error=error,
            krylov=krylov,
            step=step,
            kind=kind,
        )

    def solve(self, progress: Progress) -> int:
        """Solve from ``guess``, leave the last iterate there, and return PETSc's reason."""
        self._progress, self.krylov, self._recorded, self.minimum, self._converging = progress, [], 0, None, False
        x, self.note, self.clear = self.system.layout.vector(), "", False
        x.array[:] = self.guess = Metric(self.system).clip(self.guess)
        try:
            with self.options.inserted():
                self.ready().solve(None, x)
                if self.snes.getType() != "python" and self.snes.getConvergedReason() > 0 and self.system.traits.exact:
                    self._recorded = len(self.krylov)
                    leave_saddle(self.snes, x)
        finally:
            self._coarse_is_current, self._fresh = False, None
        self.guess, reason = x.array_r.copy(), int(self.snes.getConvergedReason())
        x.destroy()
        if reason > 0:
            self.solution = self.system.values(self.guess)
        return reason
