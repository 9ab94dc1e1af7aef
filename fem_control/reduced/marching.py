"""The state equation of a horizon, and its adjoint, one step after another."""

from __future__ import annotations

import math

import numpy as np

from fem_control.blocks.factors import Factor, Factors
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere

ITERATIONS = 50  # of Newton's method in one step, with old factors or new
CHORD = 0.2  # old factors serve while each correction is at most this much of the last
SHORTEST = 1e-4  # step length
STALLED = 1e-8  # a relative correction that may be rounding errors, if new factors do not shrink it
ROUNDED = 1e-12  # a relative change in the state whose effect may be that of rounding errors
LAG = 0.03  # the relative error that old factors may leave in a step, if they only precondition
FAINT = 1e-4  # of the whole state: the size of a field that may be zero but for the others' rounding errors


class StepwiseForward:
    """It stands in for a ``ForwardSolver``, with the factors of each step's state operator."""

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        self.jacobian, self.layout = jacobian, jacobian.layout
        self.factors = Factors(jacobian, prefix + "forward_", whole=False)
        self._places = self.layout.place[self.factors.entries]

    @property
    def is_exact(self) -> bool:
        return not self.factors.tolerance

    def set_up(self, exact: bool) -> bool:
        self.factors.tolerance = 0.0 if exact else LAG
        return self.factors.update()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With the linearised state equation, forwards in time; or with its transpose, backwards."""
        layout, jacobian, factors = self.layout, self.jacobian, self.factors
        if not anywhere(rhs.any(), layout.comm):
            return np.zeros_like(rhs)
        lagged = [part for part in jacobian.parts if part.kind.lagged and part.kind.equation]
        b, z = rhs.reshape(layout.steps, -1 if len(rhs) else 0), np.zeros(layout.size)
        solution, blocks = np.empty_like(b), layout.blocks(z)
        for n in range(layout.steps)[:: -1 if transpose else 1]:
            x = np.zeros(layout.step.size)
            if transpose:
                x[factors.rows] = solution[n] = factors.solve(n, b[n] - blocks[n, self._places], transpose=True)
                layout.add_past(jacobian.step_product(n, lagged, x), {}, n, z)
            else:
                layout.past(z, {}, n, x)
                known = jacobian.step_product(n, lagged, x)[factors.rows]
                blocks[n, self._places] = solution[n] = factors.solve(n, b[n] - known)
        return solution.ravel()

    def march(self, z: np.ndarray, rtol: float) -> np.ndarray | None:
        """The point with the same controls at which the state equation holds; ``None`` if a step fails."""
        old, layout, places = self.jacobian.path, self.layout, self._places
        path = Path(old.step, old.schedule, layout, old.initial, z.copy())
        blocks, given, factor = layout.blocks(path.z), layout.blocks(z), None
        for n in range(layout.steps):
            guesses = [given[n, places]]
            if n:  # the guess is probably as wrong as the last step's was; if not, the last state is near
                guesses = [guesses[0] + blocks[n - 1, places] - given[n - 1, places], blocks[n - 1, places]]
            for guess in guesses:
                blocks[n, places] = guess
                if factor := self._newton(path, n, self.factors.kept[n] or factor, rtol):
                    break
            else:
                return None
        return path.z

    def _newton(self, path: Path, n: int, factor: Factor | None, rtol: float) -> Factor | None:
        """Solve one step in place, and return the last factors. A Newton step is judged by the correction that would
        follow it (Deuflhard, "Newton Methods for Nonlinear Problems", section 3.3).
        """
        layout, factors, block, places = self.layout, self.factors, self.layout.blocks(path.z)[n], self._places

        def residual(y: np.ndarray) -> np.ndarray:
            block[places] = y
            path.load_present(n, (Role.STATE,))
            return path.step_gradient(n, (Role.ADJOINT,))[factors.rows] / layout.quadrature[n]

        path.load(n)
        y, p = block[places], None
        r, first = residual(y), self._sizes(y).max()  # the scale, if the solution is zero
        for _ in range(ITERATIONS):
            if fresh := factor is None:
                factor = factors.factor(n, live=True)
            assert factor is not None
            p = -factor(r) if p is None else p
            scale = np.maximum(self._sizes(y), self._sizes(y + p))
            scale = np.maximum(scale, max(FAINT * max(scale.max(), FAINT * first), 1e-300))
            size, alpha = float(np.linalg.norm(self._sizes(p) / scale)), 1.0
            if size <= rtol:
                block[places] = y + p
                return factor
            while math.isfinite(size) and alpha >= (SHORTEST if fresh and size > STALLED else 1):
                following = -factor(trial := residual(y + alpha * p))
                contraction = np.linalg.norm(self._sizes(following) / scale) / size
                if contraction <= (1 - alpha / 4 if fresh else 2 * CHORD):
                    y, r = y + alpha * p, trial
                    factor, p = (factor, following) if alpha == 1 and contraction <= CHORD else (None, None)
                    break
                alpha /= 2
            else:
                r = residual(y)
                if fresh:
                    # A field may be the small difference of large terms, as the value of an active inequality is.
                    random = np.random.default_rng(0).uniform(-1, 1, (2, len(y)))
                    noise = factor(random[0] * (residual(y + ROUNDED * random[1] * y) - r))
                    block[places] = y
                    stalled = self._sizes(p) <= STALLED * scale + self._sizes(noise)
                    return factor if stalled.all() else None
                factor = p = None
        return None

    def _sizes(self, y: np.ndarray) -> np.ndarray:
        """The L² norm of each field."""
        one, entries = self.layout.step, self.factors.entries
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(one.group[entries], one.weights[entries] * y * y, len(one.fields))
        return np.sqrt(one.comm.allreduce(squares))
