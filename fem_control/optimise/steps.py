"""What a strategy returns: a step, an estimate of the error, or the reason why it cannot go on."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

from firedrake.petsc import PETSc

from fem_control.optimise.metric import Iterate

Reason = PETSc.SNES.ConvergedReason


class Stop(Exception):
    """No step can be taken, for one of PETSc's reasons. ``point`` is where to go on from, if not the last iterate.

    The feasible path says ``DIVERGED_FUNCTION_DOMAIN`` if it cannot solve the state equation at its first control,
    and ``DIVERGED_TR_DELTA`` if the constraints are infeasible. ``detail`` is a clause for the message.
    """

    def __init__(self, reason: int, point: Iterate | None = None, detail: str = "") -> None:
        super().__init__(reason)
        self.reason = reason
        self.point = point
        self.detail = detail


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

    def judge(self, step: Step, before: Estimate) -> Estimate:
        """How near the solution a step has ended, given the estimate at its start."""
