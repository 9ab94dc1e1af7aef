"""Solving until the point passes the check of optimality. Each round starts the optimiser afresh, with new scales."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import MappingProxyType
from typing import Protocol

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.protocols import Linearisation, Point, Role, System
from fem_control.linalg.options import Options
from fem_control.linalg.parallel import anywhere
from fem_control.solver.optimality import RTOL, Optimality, Verdict, judge, judge_by_digits
from fem_control.solver.progress import Progress
from fem_control.solver.scales import Fields

Reason = PETSc.SNES.ConvergedReason
Run = Callable[[np.ndarray], tuple[Point, int]]

RESTARTS = 3
TIGHTER = 1e-2  # each round's snes_rtol, as a share of the one before
TIGHTEST = 1e-12  # below this snes_rtol an optimiser sees only rounding errors
PATIENCE = 2  # times the steps so far: those for a point that has passed already
ABSOLUTE = 1e-4  # the relative error that a user's snes_atol is taken to allow. It has units, and the check has none.
VANISHED = 1e-6  # of what it was, or of J: a field or a term that is this small may be an inexact zero
SHRUNK = 0.1  # of what it was: a single value that is this small may be one too
UNSOLVED = 1e-5  # of its terms: the residual of an equation that does not hold


class Solving(Protocol):
    """What ``Level`` and ``HorizonStage`` have in common."""

    snes: PETSc.SNES
    options: Options
    krylov: list[int]
    rough: float
    minimum: bool | None
    note: str

    @property
    def system(self) -> System: ...

    @property
    def jacobian(self) -> Linearisation: ...

    def linearise(self, z: np.ndarray) -> Linearisation: ...

    def conclude(self, minimum: bool | None, note: str = "") -> None: ...


@dataclass(frozen=True)
class Outcome:
    """``reason`` is PETSc's, from the last round. ``failure`` says why the check refuses the point, if it does."""

    z: np.ndarray
    reason: int
    gradient: np.ndarray | None = None
    optimality: Optimality | None = None
    failure: str = ""

    @property
    def converged(self) -> bool:
        return self.reason > 0 and not self.failure


def solve_in_rounds(stage: Solving, run: Run, start: np.ndarray, progress: Progress) -> Outcome:
    """``run`` takes the optimiser from a guess, which it leaves alone, to its last iterate and PETSc's reason."""
    point, reason = run(start)
    if reason <= 0:
        return Outcome(point.z, reason)
    rtol = _asked(stage, reason)
    point, verdict = examine(stage, point, start, rtol, last=False)
    for number in range(1, RESTARTS + 1):
        if not verdict.faults:
            break
        progress.say(f"The point is not optimal ({verdict.figures}). Going on from it.")
        # The multipliers help near the optimum, and mislead far from it.
        guess = point.z * (stage.system.layout.role <= Role.CONTROL) if number == 2 else point.z
        end, ended = _again(stage, run, guess, rtol * TIGHTER**number, stage.snes.getTolerances()[3])
        if ended == Reason.DIVERGED_LOCAL_MIN:
            return Outcome(end.z, ended)
        point, verdict = examine(stage, end, point.z, rtol, last=number == RESTARTS)
    if verdict.faults:
        verdict = judge_by_digits(stage.system, point, stage.linearise(point.z.copy()), verdict)
    # A barrier has been followed as far as rounding errors allow.
    if verdict.doubtful and not (verdict.faults or stage.system.traits.needs_barrier):
        point, verdict = _polished(stage, run, point, verdict)
    stage.snes.setConvergedReason(reason)
    failure = verdict.faults and (
        f"The optimiser stopped at a point that is not optimal, and {RESTARTS} fresh starts did not help: "
        f"{verdict.faults}. Start from another guess, or try another method."
    )
    return Outcome(point.z, reason, point.gradient, verdict.figures, failure)


def _again(stage: Solving, run: Run, guess: np.ndarray, rtol: float, steps: int) -> tuple[Point, int]:
    """A tighter tolerance may be out of reach, and the last iterate good enough all the same."""
    counts = list(stage.krylov)
    with _tightened(stage, max(rtol, TIGHTEST), steps):
        end, reason = run(guess)
    stage.krylov = counts + stage.krylov
    if reason <= 0 and reason != Reason.DIVERGED_LOCAL_MIN:
        stage.conclude(None)
    lost = anywhere(not np.isfinite(end.z + end.gradient).all(), stage.system.layout.comm)
    return stage.system.evaluate(guess) if lost and reason <= 0 else end, reason


def _polished(stage: Solving, run: Run, point: Point, verdict: Verdict) -> tuple[Point, Verdict]:
    """A nearly exact fit gets one more round, whose end counts if it passes too and is better."""
    findings = stage.minimum, stage.note
    end, reason = _again(stage, run, point.z, TIGHTEST, PATIENCE * max(len(stage.krylov), 1))
    end, other = examine(stage, end, point.z, RTOL, last=False)
    better = not other.faults and (reason > 0 or end.objective < point.objective)
    if reason <= 0 or not better:
        stage.conclude(*findings)
    return (end, other) if better else (point, verdict)


def _asked(stage: Solving, reason: int) -> float:
    """The relative error that the user is content with."""
    rtol = max(stage.snes.getTolerances()[0], stage.rough, RTOL)
    if stage.snes.getType() == "ksponly":
        rtol = max(rtol, stage.snes.ksp.getTolerances()[0])
    if reason == Reason.CONVERGED_FNORM_ABS and "snes_atol" in stage.options.parameters:
        rtol = max(rtol, ABSOLUTE)
    return float(rtol)


@contextmanager
def _tightened(stage: Solving, rtol: float, steps: int) -> Iterator[None]:
    """A horizon makes a SNES from the options for each solve, and a steady problem keeps its own."""
    parameters, rough, tolerances = stage.options.parameters, stage.rough, stage.snes.getTolerances()
    rtol = min(rtol, max(tolerances[0], rough))
    stage.options.parameters = MappingProxyType(
        {**parameters, "snes_rtol": rtol, "snes_atol": 0.0, "snes_max_it": steps}
    )
    stage.snes.setTolerances(rtol=rtol, atol=0.0, max_it=steps)
    stage.rough = 0.0
    try:
        yield
    finally:
        stage.options.parameters, stage.rough = parameters, rough
        stage.snes.setTolerances(*tolerances)


def examine(stage: Solving, point: Point, start: np.ndarray, rtol: float, last: bool) -> tuple[Point, Verdict]:
    """The point itself; or, if that fails and this passes, the point with its inexact zeros made exact."""
    system = stage.system
    constant = stage.jacobian if system.traits.linear else None
    verdict = judge(system, point, stage.linearise, rtol, constant)
    for zeros in _zeros(system, point, start, last) if verdict.faults else ():
        exact = system.evaluate(np.where(zeros, 0, point.z))
        if exact.objective <= point.objective + RTOL * abs(point.objective) or not system.traits.optimising:
            other = judge(system, exact, stage.linearise, rtol, constant)
            if not other.faults:
                return exact, other
    return point, verdict


def _zeros(system: System, point: Point, start: np.ndarray, last: bool) -> Iterator[np.ndarray]:
    """Sets of entries that may be inexact zeros. A field of those has no scale: in other units it is plainly wrong."""
    fields, role, z = Fields(system), system.layout.role, point.z
    states, multipliers = role == Role.STATE, role > Role.CONTROL
    vanished = fields.sums(np.abs(z)) <= VANISHED * fields.sums(np.abs(start))

    # The terms of each equation. A state that is all error leaves a residual as large as they are.
    terms = np.abs(system.evaluate(np.where(states, z / 2, z)).gradient - point.gradient)
    partner = system.layout.partner
    unsolved = fields.sums(np.abs(point.gradient[partner]) * states) > UNSOLVED * fields.sums(terms[partner])
    zeros = (vanished | unsolved)[fields.of]
    candidates = [vanished[fields.of], zeros]
    if system.traits.optimising:
        # A multiplier may be idle if its term in the Lagrangian is negligible, and J does not hold its state.
        work = fields.sums(np.abs(z) * (terms + np.abs(point.gradient)) * multipliers)
        slopes = system.evaluate(np.where(multipliers, 0, z)).gradient
        driven = fields.sums((slopes[partner] != 0) & (role == Role.ADJOINT)) > 0
        idle = ~driven & (work <= VANISHED * (work.sum() + abs(point.objective)))
        # A constraint on the controls alone has no such term, and need not be idle.
        candidates.append((role == Role.ADJOINT) & idle[fields.of])
        candidates += [multipliers & idle[fields.of], zeros | multipliers & idle[fields.of], zeros | multipliers]
    # What a fresh start with a tighter tolerance has shrunk is on its way to zero.
    candidates.append(np.abs(z) <= SHRUNK * np.abs(start))
    if last:
        candidates += [zeros | ~states, np.ones(len(z), dtype=bool)]
    tried = [np.zeros(len(z), dtype=bool)]
    for candidate in candidates:
        candidate = candidate & (z != 0)
        if all(anywhere((candidate != earlier).any(), fields.comm) for earlier in tried):
            tried.append(candidate)
            yield candidate
