"""The SNES of a horizon on one mesh, with one set of steps."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.system import SpaceTimeSystem
from fem_control.kkt.protocols import Point, Role
from fem_control.linalg import factorisation, failures
from fem_control.linalg.options import Options
from fem_control.linalg.parallel import anywhere
from fem_control.optimise.metric import Iterate
from fem_control.optimise.settings import Settings
from fem_control.optimise.steps import Step
from fem_control.reduced.forward import ForwardSolver
from fem_control.solver.horizon.methods import SMALL
from fem_control.solver.plan import Plan
from fem_control.solver.progress import Progress

RESTART = 30  # PETSc's own for GMRES
GUESS = 1e-2  # the relative error in each step of a simulation that only serves as a first guess


class HorizonStage:
    """The protocol ``Stage``. A Python PC is given the shell, and any of PETSc's own the assembled matrix."""

    def __init__(self, system: SpaceTimeSystem, plan: Plan, number: int) -> None:
        self.system, self.plan, self.number = system, plan, number
        self.options = Options(plan.levels[number].prefix, plan.levels[number].parameters)
        self.settings = Settings.read(self.options, system.traits)
        self.krylov: list[int] = []
        self.minimum: bool | None = None
        self.note, self.rough, self.looks_for_saddles = "", 0.0, False
        self.clear = False  # whether a finer level may take its word that there is a minimum
        self.coarser_is_clear = False
        self.iterate = np.zeros(0)
        self._progress: Progress
        self._jacobian: SpaceTimeJacobian | None = None
        self._solvers: dict[Any, PETSc.KSP] = {}
        self._assembled_at: dict[Any, Any] = {}
        self._recorded = 0  # linear solves
        self.snes: PETSc.SNES = None

    def _create(self) -> None:
        """For each solve, as the number of steps may change."""
        if self.snes is not None:  # its end would reset the KSP that it holds, which serves the next solve too
            self.snes.setKSP(PETSc.KSP().create(self.system.comm))
        self.snes = PETSc.SNES().create(self.system.comm)
        self.snes.setOptionsPrefix(self.options.prefix)
        self.snes.setAttr("stage", weakref.proxy(self))  # a cycle through PETSc's SNES would never be collected
        self.snes.setFromOptions()

    @property
    def jacobian(self) -> SpaceTimeJacobian:
        assert self._jacobian is not None
        return self._jacobian

    @property
    def is_direct(self) -> bool:
        return self.options.get("pc_type") == "lu"

    def describe(self) -> str:
        return f"merit function: {self.settings.merit}, forcing: {self.settings.forcing}\n{self.plan}"

    def evaluate(self, z: np.ndarray) -> Point:
        return self.system.evaluate(z)

    def linearise(self, z: np.ndarray) -> SpaceTimeJacobian:
        old, self._jacobian = self._jacobian, self.system.linearise(z, self._jacobian)
        if self._jacobian is not old:
            self._solvers, self._assembled_at = {}, {}
        return self.jacobian

    def algebraic_level(self) -> None:
        return None

    def hessians(self) -> Iterator[PETSc.Mat | None]:
        return self.jacobian.hessians()

    def _solver(self, jacobian: SpaceTimeJacobian) -> PETSc.KSP:
        if jacobian not in self._solvers:
            ksp = self._solvers[jacobian] = PETSc.KSP().create(self.system.comm)
            ksp.setOptionsPrefix(self.options.prefix)
            ksp.incrementTabLevel(1)
            ksp.setOperators(jacobian.matrix)
            ksp.setFromOptions()
        ksp, state = self._solvers[jacobian], jacobian.matrix.stateGet()
        constant = self.system.traits.linear and jacobian is self.jacobian
        state = self.system.schedule if constant else state
        if ksp.pc.getType() not in ("python", "none") and self._assembled_at.get(jacobian) != state:
            ksp.pc.reset()  # the pattern has no zeros, and so may change
            ksp.pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            ksp.setOperators(jacobian.matrix, jacobian.assembled())
            self._assembled_at[jacobian] = state
        return ksp

    def solve_linear(self, jacobian: Any, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        ksp, layout = self._solver(jacobian), jacobian.layout
        self.snes.setKSP(ksp)
        if anywhere(not factorisation.set_up(ksp), self.system.comm):
            self.krylov.append(0)
            ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
            return None
        solution, usual = np.zeros(layout.size), ksp.getTolerances()[0]
        b, x = (self._vector(values) for values in (rhs[layout.row], solution))
        try:
            ksp.setTolerances(rtol=rtol)
            ksp.solve(b, x)
        finally:
            ksp.setTolerances(rtol=usual)
        self.krylov.append(ksp.getIterationNumber())
        if ksp.getType() == "gmres":  # another length frees its vectors, which Newton's method has better uses for
            length = int(self.options.get("ksp_gmres_restart", RESTART))
            ksp.setGMRESRestart(length + 1), ksp.setGMRESRestart(length)
        return None if ksp.getConvergedReason() < 0 else solution

    def _vector(self, values: np.ndarray) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(values, (len(values), self.system.layout.global_size), comm=self.system.comm)

    def precondition(self, rhs: np.ndarray) -> np.ndarray | None:
        if self.snes.ksp.getConvergedReason() <= 0 or self.snes.ksp not in self._solvers.values():
            return None
        result = np.zeros(len(rhs))
        self.snes.ksp.pc.apply(self._vector(rhs[self.system.layout.row]), self._vector(result))
        return result

    def record(self, point: Iterate, error: float | None, step: Step | None) -> None:
        if step and len(self.krylov) == self._recorded:  # a step with no linear solve counts too
            self.krylov.append(0)
        iterations, self._recorded, self.iterate = sum(self.krylov[self._recorded :]), len(self.krylov), point.z
        self.snes.setIterationNumber(len(self.krylov))
        self.snes.setFunctionNorm(point.residual)
        self.snes.logConvergenceHistory(point.residual, iterations)
        self.snes.monitor(len(self.krylov), point.residual)
        self._progress.record(
            level=self.number,
            iteration=len(self.krylov),
            objective=point.objective + self.system.sparsity_cost(point.z),
            residual=point.residual,
            error=error,
            krylov=iterations if step else None,
            step=step.length if step else None,
            kind=step.kind if step else None,
        )

    def conclude(self, minimum: bool | None, note: str = "", clear: bool = False) -> None:
        self.minimum, self.note, self.clear = minimum, note, clear

    def solve(self, z: np.ndarray, progress: Progress, cold: bool) -> int:
        """From ``z``, which then holds the last iterate. If it is ``cold``, its state is only the initial one."""
        system = self.system
        self._progress, self.krylov, self._recorded, self.minimum, self.note = progress, [], 0, None, ""
        self.clear = False
        self.looks_for_saddles = cold and system.layout.global_size < SMALL
        system.schedule.load(-1, constants=True)
        with self.options.inserted():
            self._create()
            if system.traits.bounded:
                z[:] = np.where(system.layout.role == Role.CONTROL, np.clip(z, *system.limits()), z)
            forward = ForwardSolver.causal(self.linearise(z), self.options.prefix)
            assert forward is not None
            if cold and self.settings.path == "full" and not system.traits.linear:
                simulated = forward.march(z, GUESS)
                z[:] = z if simulated is None else simulated
                del simulated
            matrix = self.linearise(z.copy()).matrix
            # PETSc wants these, though the strategies ask the stage itself.
            self.snes.setFunction(lambda *_: None, self._vector(np.empty(len(z))))
            self.snes.setJacobian(lambda *_: None, matrix, matrix)
            try:
                self.snes.solve(None, self._vector(z))
            except PETSc.Error as error:
                raise failures.origin(error) from None
        self.coarser_is_clear = False  # that was of this guess alone
        return int(self.snes.getConvergedReason())
