"""A sweep in time, as a preconditioner for the KKT matrix K = L + D + U of a horizon.

A diagonal block Dₙ is the KKT matrix of one greedy step. Block elimination from the last step to the first would give
K = (S + U) S⁻¹ (S + L), where Sₙ is Dₙ with the Hessian of the cost of all later steps added to that by the state:
Riccati's recursion. That Hessian is dense. Here it is a multiple of the running cost's, from the same recursion for one
smooth mode. With no foresight at all the sweep is symmetric block Gauss-Seidel.
"""

from __future__ import annotations

import math

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks.factors import Factors
from fem_control.errors import ProblemError
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.layout import SpaceTimeLayout
from fem_control.kkt.horizon.parts import Part
from fem_control.kkt.horizon.step import RUNNING
from fem_control.kkt.protocols import Role, linearisation_of
from fem_control.linalg import factorisation
from fem_control.linalg.options import Options, real
from fem_control.linalg.parallel import anywhere, total

DRIFT = 0.3  # the relative error that borrowed factors may add up to, over the steps that one control looks ahead
SHORT = 1.25  # a smaller foresight is not worth another factorisation
SMOOTHING = 3  # steps of the greedy feedback, after which a slow mode is left


class Sweep:
    """A Python PC. ``-sweep_foresight <θ>``: that multiple, plus one. ``-sweep_...``: the solver of a block."""

    jacobian: SpaceTimeJacobian
    layout: SpaceTimeLayout
    factors: Factors
    _foresight: float
    _static: np.ndarray  # a diagonal that stands for the block of the static unknowns

    def _initialise(self, pc: PETSc.PC) -> None:
        jacobian, prefix = linearisation_of(pc), (pc.getOptionsPrefix() or "") + "sweep_"
        if not isinstance(jacobian, SpaceTimeJacobian):
            raise ProblemError("A sweep in time needs a Horizon.")
        self.jacobian, self.layout, self.factors = jacobian, jacobian.layout, Factors(jacobian, prefix, whole=True)
        self._foresight = real(Options(prefix, {}), "foresight", 0.0)
        self._static = np.zeros(0)

    @property
    def lagged(self) -> list[Part]:
        return [part for part in self.jacobian.parts if part.kind.lagged]

    def setUp(self, pc: PETSc.PC) -> None:
        if not hasattr(self, "jacobian"):
            self._initialise(pc)
        jacobian, layout, factors = self.jacobian, self.layout, self.factors
        self._foresight = self._foresight or self._estimate()
        factors.foresight = self._foresight
        factors.tolerance = DRIFT / factors.foresight
        if anywhere(len(layout.static), layout.comm):
            static = np.arange(len(layout.static))
            diagonal = np.abs(jacobian.regularisation(static).getDiagonal().array_r)
            diagonal = diagonal + (0 if jacobian.shift is None else np.abs(jacobian.shift[static]))
            self._static = np.where(diagonal > 0, diagonal, layout.weights[static])
        factorisation.report(pc, factors.update())

    def _estimate(self) -> float:
        """θ = 1 + σ²θ/(1 + κθ), where a mode decays by σ in a step, and by σ/(1 + κ) under greedy control."""
        jacobian, layout, factors, one = self.jacobian, self.layout, self.factors, self.layout.step
        n, state = layout.steps // 2, one.role[layout.now] == Role.STATE
        hessian = [part for part in factors.parts if not part.kind.equation and part.kind.cost == RUNNING]
        if layout.steps < 3 or not hessian:
            return 1.0
        factor, weight = factors.factor(n), layout.quadrature[n]
        y = factor(one.weights[layout.now] * state) * state
        for _ in range(SMOOTHING):
            v, x = y / (math.sqrt(total(y * y, layout.comm)) or 1.0), np.zeros((2, one.size))
            x[1, layout.now] = v
            for source in (source for source in layout.sources if not source.static):
                x[0, source.here] = v[source.there]
            coupling = jacobian.step_product(n, self.lagged, x[0])
            response = factor(-coupling[factors.rows] / weight)
            y = response * state
        Qv = jacobian.step_product(n, hessian, x[1])[layout.now]
        cost, decay, to_go = (
            total(a * b, layout.comm) for a, b in ((Qv, v), (Qv, y), (coupling[layout.now], response))
        )
        if not (cost > 0 and decay > 0 and to_go > 0):
            return 1.0
        sigma, theta = min(to_go / decay, 1.0), 1.0
        kappa = max(to_go * cost / decay**2 - 1, 0.0)
        for _ in range(n):
            theta = 1 + sigma**2 * theta / (1 + kappa * theta)
        return theta if theta > SHORT else 1.0

    def apply(self, pc: PETSc.PC, b: PETSc.Vec, result: PETSc.Vec) -> None:
        jacobian, layout, factors, lagged = self.jacobian, self.layout, self.factors, self.lagged
        paired, z, later = layout.place[factors.rows], result.array, np.zeros(layout.size)
        held = None if jacobian.held is None else layout.blocks(jacobian.held)
        z[:] = 0
        blocks = layout.blocks(z)

        def solve(n: int, rhs: np.ndarray) -> np.ndarray:
            x = factors.solve(n, rhs)
            return x if held is None else x * ~held[n]

        for n in reversed(range(layout.steps)):
            x = np.zeros(layout.step.size)
            x[layout.now] = blocks[n] = solve(n, layout.blocks(b.array_r)[n] - layout.blocks(later)[n, paired])
            layout.add_past(jacobian.step_product(n, lagged, x), {}, n, later)
        for n in range(1, layout.steps):
            x = np.zeros(layout.step.size)
            layout.past(z, {}, n, x)
            blocks[n] -= solve(n, jacobian.step_product(n, lagged, x)[factors.rows])
        if anywhere(len(layout.static), layout.comm):
            layout.constants(z)[:] = layout.constants(b.array_r - jacobian.apply(z)) / self._static
        if jacobian.held is not None:
            z[jacobian.held] = b.array_r[jacobian.held]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        count = len(set(self.factors.kept) - {None})
        viewer.printfASCII(f"  a sweep in time, with foresight {self._foresight:.3g} and {count} factorisations\n")
