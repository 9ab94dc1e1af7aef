"""A sweep in time, as a preconditioner for the KKT matrix K = L + D + U of a horizon.

A diagonal block Dₙ is the KKT matrix of one greedy step. Block elimination from the last step to the first would give
K = (S + U) S⁻¹ (S + L), where Sₙ is Dₙ with the Hessian of the cost of all later steps added to that by the state:
Riccati's recursion. That Hessian is dense. Here it is a multiple of the running cost's, from the same recursion for one
smooth mode. With no foresight at all the sweep is symmetric block Gauss-Seidel.

Under that feedback a disturbance fades. So the members of an ensemble sweep at once, a ring is swept from its start,
and then only the steps within reach of each cut are corrected. If nothing fades so soon, the members take turns, and a
ring is corrected by the mean over its period.
"""

from __future__ import annotations

import math
from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.blocks.harmonics import Harmonics
from fem_control.blocks.solvers import BlockSolvers
from fem_control.blocks.substitution import Substitution
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.layout import OWN
from fem_control.kkt.horizon.parts import Part
from fem_control.linalg import factorisation
from fem_control.linalg.options import Options, real
from fem_control.linalg.parallel import anywhere, total
from fem_control.preconditioners.base import Preconditioner

DRIFT = 0.3  # the relative error that the blocks' solvers may add up to, over the steps that one control looks ahead
SHORT = 1.25  # a smaller foresight is not worth another factorisation
SMOOTHING = 3  # steps of the greedy feedback, after which a slow mode is left
ESTIMATE = 1e-3  # the relative error of the solves that estimate the foresight


class Sweep(Preconditioner):
    """``-sweep_foresight <θ>``: that multiple, plus one. ``-sweep_...``: the options of ``BlockSolvers``."""

    prefix = "sweep_"
    jacobian: SpaceTimeJacobian

    def initialize(self, pc: PETSc.PC) -> None:
        if not isinstance(self.jacobian, SpaceTimeJacobian):
            raise ProblemError("A sweep in time needs a Horizon.")
        self.layout = self.jacobian.layout
        self.blocks = DiagonalBlocks(self.jacobian, whole=True)
        self.solvers = BlockSolvers(self.blocks, self.full_prefix)
        given = real(Options(self.full_prefix, {}), "foresight", 0.0)
        self.blocks.foresight = given or self.layout.chains.members.bcast(self._estimate_foresight())
        self.solvers.tolerance = DRIFT / self.blocks.foresight
        self._has_static = anywhere(len(self.layout.static), self.layout.comm)
        self.forwards = Substitution(self.blocks, self._solve, backwards=False)
        self.backwards = Substitution(self.blocks, self._solve, backwards=True)
        self.mean = Harmonics(self.solvers, 1) if self.layout.chains.periodic else None
        self.reach: int | None = None

    @property
    def lagged(self) -> list[Part]:
        return [part for part in self.jacobian.parts if part.kind.lagged]

    def update(self, pc: PETSc.PC) -> None:
        if self._has_static:
            self._static_diagonal = self._static_block()
        changes = self.solvers.changes
        regular = not anywhere(not self.solvers.update(), self.layout.comm)
        if regular and anywhere(changes != self.solvers.changes, self.layout.comm):
            self.reach = self.forwards.reach()
            if self.mean is not None:
                self.mean.forget()
        factorisation.report(pc, regular)

    def _static_block(self) -> np.ndarray:
        """A diagonal that stands for the block of the static unknowns."""
        static = np.arange(self.layout.border)
        diagonal = np.abs(self.jacobian.regularisation(static).getDiagonal().array_r)
        if self.jacobian.shift is not None:
            diagonal += np.abs(self.jacobian.shift[static])
        return np.where(diagonal > 0, diagonal, self.layout.weights[static])

    def _estimate_foresight(self) -> float:
        """θ = 1 + σ²θ/(1 + κθ), where a mode decays by σ in a step, and by σ/(1 + κ) under greedy control."""
        layout = self.layout
        hessian = [part for part in self.blocks.parts if part.kind.is_running_hessian]
        if layout.chains.length < 3 or not hessian:
            return 1.0
        n = len(layout.chains.own_steps) // 2
        mode, coupling, response = self._slow_mode(n)
        x = np.zeros(layout.step.size)
        x[layout.now] = mode
        slope = self.jacobian.step_product(n, hessian, x)[layout.now]
        cost = total(slope * mode, layout.step.comm)
        decay = total(slope * response * self.blocks.is_state, layout.step.comm)
        cost_to_go = total(coupling[layout.now] * response, layout.step.comm)
        if not (cost > 0 and decay > 0 and cost_to_go > 0):
            return 1.0
        sigma = min(cost_to_go / decay, 1.0)
        kappa = max(cost_to_go * cost / decay**2 - 1, 0.0)
        theta = 1.0
        for _ in range(layout.chains.length // 2):
            theta = 1 + sigma**2 * theta / (1 + kappa * theta)
        return theta if theta > SHORT else 1.0

    def _slow_mode(self, n: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By the power method: a past state, its force on step ``n``, and the greedy step's response to that."""
        layout = self.layout
        blocks = self.blocks
        solver = self.solvers.temporary(n)
        response = solver.solve(layout.step.weights[layout.now] * blocks.is_state, error=ESTIMATE)
        for _ in range(SMOOTHING):
            mode = response * blocks.is_state
            mode /= math.sqrt(total(mode * mode, layout.step.comm)) or 1.0
            past = np.zeros(layout.step.size)
            for source in layout.sources:
                if source.section is layout.sections[OWN]:
                    past[source.here] = mode[source.there]
            coupling = self.jacobian.step_product(n, self.lagged, past)
            response = solver.solve(-coupling[blocks.rows] / blocks.weight(n), error=ESTIMATE)
        return mode, coupling, response

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        layout = self.layout
        held = self.jacobian.held
        b = x.array_r
        z = y.array
        z[:] = 0
        self._sweep(self._by_chain(b), self._by_chain(z))
        if self.mean is not None and self.reach is None:
            residual = b - self.jacobian.apply(z)[layout.row]
            self._by_chain(z)[:] += self.mean.mean(self._by_chain(residual if held is None else residual * ~held))
        if self._has_static:
            layout.constants(z)[:] = layout.constants(b - self.jacobian.apply(z)) / self._static_diagonal
        if held is not None:
            z[held] = b[held]

    def _by_chain(self, z: np.ndarray) -> np.ndarray:
        return self.layout.blocks(z).reshape(self.forwards.shape)

    def _sweep(self, b: np.ndarray, z: np.ndarray) -> None:
        """z = (S + L)⁻¹ S (S + U)⁻¹ b."""
        self.backwards.complete(z, partial(self.backwards.run, z, b), self.reach)
        self.forwards.complete(z, partial(self.forwards.carry_on, z), self.reach)

    def _solve(self, copies: list[int], rhs: np.ndarray) -> np.ndarray:
        solution = self.solvers.solve_many(copies, rhs)
        held = self.jacobian.held
        return solution if held is None else solution * ~self.layout.blocks(held)[copies]

    def describe(self, viewer: PETSc.Viewer) -> None:
        foresight = self.blocks.foresight
        viewer.printfASCII(f"  a sweep in time, with foresight {foresight:.3g} and {self.solvers.describe()}\n")
