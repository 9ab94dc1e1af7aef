"""What a strategy is given, and what it returns."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, Point, System
from fem_control.optimise.metric import Iterate, Metric
from fem_control.optimise.settings import Settings

Reason = PETSc.SNES.ConvergedReason


class Stop(Exception):
    """No step can be taken, for one of PETSc's reasons. ``point`` is where to go on from, if not the last iterate.

    The feasible path says ``DIVERGED_FUNCTION_DOMAIN`` if it cannot solve the state equation at its first control,
    and ``DIVERGED_TR_DELTA`` if the constraints are infeasible. ``detail`` is a clause for the message.
    """

    def __init__(self, reason: int, point: Iterate | None = None, detail: str = "") -> None:
        super().__init__(reason)
        self.reason, self.point, self.detail = reason, point, detail


@dataclass(frozen=True)
class Estimate:
    """How near an iterate is to the solution. With a ``reason`` it is near enough."""

    error: float = math.inf  # relative
    change: float = math.inf  # relative, in the last step
    ratio: float = 1.0  # of the residual to the one before
    reason: int | None = None


@dataclass(frozen=True)
class Step:
    """``start`` need not be the last iterate. ``convex`` is what the step saw of the curvature, if anything."""

    kind: str
    length: float
    start: Iterate
    end: Iterate
    convex: bool | None = None


class Strategy(Protocol):
    """It may remember its own earlier steps, and changes nothing else."""

    def step(self, point: Iterate, estimate: Estimate) -> Step:
        """Raises ``Stop`` if there is none."""

    def judge(self, step: Step, before: Estimate) -> Estimate: ...


class Stage(Protocol):
    """A system with its linear solver, as PETSc's SNES holds it for a nonlinear solver."""

    @property
    def system(self) -> System: ...

    @property
    def settings(self) -> Settings: ...

    @property
    def jacobian(self) -> Linearisation:
        """The last one."""

    @property
    def krylov(self) -> list[int]:
        """The iterations of each linear solve so far."""

    @property
    def rough(self) -> float:
        """A relative error that will do, if it is larger than the SNES's own."""

    @property
    def looks_for_saddles(self) -> bool:
        """Whether that is worth its cost even if a saddle will be kept."""

    @property
    def coarser_is_clear(self) -> bool:
        """Whether the guess is a coarser level's solution, with clearly positive curvature there."""

    @property
    def is_direct(self) -> bool:
        """Whether the linear solver is a factorisation."""

    def evaluate(self, z: np.ndarray) -> Point: ...

    def linearise(self, z: np.ndarray) -> Linearisation: ...

    def algebraic_level(self) -> Linearisation | None:
        """A small one of the last linear solve's, if it had such levels."""

    def hessians(self) -> Iterator[PETSc.Mat | None]:
        """Terms of the last Hessian by the state and the control, each by its own unknowns; ``None`` for one that is
        not assembled.
        """

    def solve_linear(self, jacobian: Linearisation, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        """With the last Jacobian or a modified copy. ``None`` if that fails."""

    def precondition(self, rhs: np.ndarray) -> np.ndarray | None:
        """By the last linear solve's preconditioner, if that solve worked."""

    def record(self, point: Iterate, error: float | None, step: Step | None) -> None: ...

    def conclude(self, minimum: bool | None, note: str = "", clear: bool = False) -> None:
        """A ``clear`` minimum will be one on a finer level too."""

    def describe(self) -> str: ...


class Workbench:
    """The stage, the norms and the tolerances of one solve, from the iterate ``start``."""

    def __init__(self, stage: Stage, snes: PETSc.SNES, z: np.ndarray) -> None:
        self.stage, self.settings, self.traits = stage, stage.settings, stage.system.traits
        self.layout, self.prefix, self.metric = stage.system.layout, snes.getOptionsPrefix() or "", Metric(stage.system)
        rtol, self.atol, _, self.max_it = snes.getTolerances()
        self.rtol, self.ksp_rtol = max(rtol, stage.rough), snes.ksp.getTolerances()[0]
        self.start = self.evaluate(self.metric.clip(z))

    def evaluate(self, z: np.ndarray) -> Iterate:
        point = self.stage.evaluate(z)
        return self.metric.point(z, point.gradient, point.objective)

    def advance(self, point: Iterate, p: np.ndarray, alpha: float = 1.0) -> Iterate:
        return self.evaluate(self.end(point, p, alpha))

    def end(self, point: Iterate, p: np.ndarray, alpha: float = 1.0) -> np.ndarray:
        z = self.metric.clip(point.z + alpha * p)
        if self.metric.limits is not None and alpha == 1:  # z + (bound - z) need not be the bound
            for limit in self.metric.limits:
                z = np.where(p == limit - point.z, limit, z)
        return z

    def solve(self, jacobian: Linearisation, rhs: np.ndarray, rtol: float | None = None) -> np.ndarray:
        """Each of these counts as a Newton step."""
        if len(self.stage.krylov) >= self.max_it:
            raise Stop(Reason.DIVERGED_MAX_IT)
        solution = self.stage.solve_linear(jacobian, rhs, self.ksp_rtol if rtol is None else rtol)
        if solution is None:
            raise Stop(Reason.DIVERGED_LINEAR_SOLVE)
        return solution

    def count(self, iterations: int) -> None:
        """A Newton step that was found without the stage's linear solver."""
        self.stage.krylov.append(iterations)

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """The linear solves in here belong to the last Newton step."""
        krylov = self.stage.krylov
        steps, limit = len(krylov), self.max_it
        self.max_it = math.inf
        try:
            yield
        finally:
            self.max_it = limit
            krylov[steps - 1 :] = [sum(krylov[steps - 1 :])]

    def rounding(self, point: Iterate) -> float:
        return self.metric.dual_norm(self.metric.rounding_errors(self.stage.jacobian, point.z))
