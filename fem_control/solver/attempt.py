"""One try at a problem, by one plan: grid sequencing, and then the finest level until its point passes the check."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from firedrake.petsc import PETSc

from fem_control.discretisation.base import UserDiscretisation
from fem_control.linalg import failures
from fem_control.linalg.factorisation import watching_memory
from fem_control.linalg.options import isolated
from fem_control.solver import diagnosis, firedrake_pc, memory
from fem_control.solver.level import Level
from fem_control.solver.progress import Progress
from fem_control.solver.rounds import Outcome, Reason, solve_in_rounds


@dataclass
class Attempt:
    """After ``run``, ``reason`` says in words why it ended, and ``spare`` how many coarse levels may be to blame.

    :arg rough: a relative error that will do.
    :arg on_guess: as ``ControlSolver`` has it.
    """

    discretisation: UserDiscretisation
    finest: Level
    progress: Progress
    rough: float
    on_guess: Callable[[np.ndarray], bool] | None
    outcome: Outcome = field(init=False)
    reason: str = ""
    spare: int = 0
    solved: list[Level] = field(default_factory=list)  # the coarser levels that have given a guess

    def run(self) -> Attempt:
        with watching_memory() as lacks, firedrake_pc.serving(self.discretisation):
            self._try()
        codes = [] if self.outcome.converged else self.finest.comm.allreduce(lacks)
        if codes:
            self.reason = failures.LACK.format(f" for a factorisation (MUMPS error {codes[0]})")
            self.spare = 0
        return self

    @property
    def minimum(self) -> bool | None:
        """What the finest level that has looked for negative curvature has found."""
        findings = (level.minimum for level in (self.finest, *self.solved))
        return next((found for found in findings if found is not None), None)

    def _try(self) -> None:
        finest = self.finest
        plan = finest.plan
        coarser = self._take_first_guesses()
        try:
            if plan.sequencing:
                self._sequence(coarser)
            if self.spare:
                return self._give_up("a coarse level failed")
            self.outcome = solve_in_rounds(finest, self.progress)
        except PETSc.Error as error:
            first = failures.origin(error)
            if not plan.then or not isinstance(first, PETSc.Error) or first.ierr == failures.OUT_OF_MEMORY:
                raise
            return self._give_up(f"PETSc raised an error ({failures.words(first)})")
        self._explain(self.outcome)

    def _give_up(self, reason: str) -> None:
        self.outcome = Outcome(self.finest.guess, Reason.DIVERGED_INNER)
        self.reason = reason

    def _explain(self, outcome: Outcome) -> None:
        multigrid = self.finest.plan.parameters.get("pc_type") == "mg"
        if outcome.reason == Reason.DIVERGED_LINEAR_SOLVE and multigrid and self._can_spare(1):
            self.reason = "multigrid failed"
            self.spare = 1
        elif outcome.reason < 0:
            self.reason = diagnosis.failure(outcome.reason, self.finest)
        else:
            self.reason = outcome.failure or diagnosis.success(outcome.reason, self.finest)

    def _take_first_guesses(self) -> list[Level]:
        """Return the coarser levels that take part, the coarsest first."""
        finest = self.finest
        finest.refresh()
        if self.on_guess is None:
            warm = self.discretisation.is_warm
            self.discretisation.resume(finest.guess)
        else:
            with isolated():
                warm = self.on_guess(finest.guess)
        # An earlier solution is a better guess than a coarser level's, so only multigrid still needs those.
        coarser = finest.below() if finest.transfer or not warm else []
        for level in reversed(coarser):
            level.refresh()
            level.discretisation.resume(level.guess)
        for level in (*coarser, finest):
            level.warm = warm
            level.rough = self.rough
        return coarser

    def _sequence(self, coarser: list[Level]) -> None:
        """Solve each level, and start the next from its solution."""
        for level, finer in zip(coarser, [*coarser[1:], self.finest], strict=False):
            blamed = max(level.number, 1)
            if level.solve(self.progress) > 0:
                finer.start_from_coarser()
                self.solved.insert(0, level)
            elif self._can_spare(blamed):
                self.spare = blamed
                return
            else:
                self.progress.say("That level is too coarse to give a first guess.")
            if finer.transfer is None:
                level.forget()
                memory.collect(level.comm, len(level.guess))

    def _can_spare(self, count: int) -> bool:
        """Whether so many of the coarsest levels can go, and leave a coarse one."""
        return count < self.finest.number and "pc_mg_levels" not in self.finest.plan.parameters
