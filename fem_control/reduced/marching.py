"""The state equation of a horizon, and its adjoint, one step after another."""

from __future__ import annotations

import math

import numpy as np

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.blocks.solvers import BlockSolver, BlockSolvers
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.parts import Part
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import anywhere

ITERATIONS = 50  # of Newton's method in one step, with old factors or new
CHORD = 0.2  # old factors serve while each correction is at most this much of the last
SHORTEST = 1e-4  # step length
STALLED = 1e-8  # a relative correction that may be rounding errors, if new factors do not shrink it
ROUNDED = 1e-12  # a relative change in the state whose effect may be that of rounding errors
LAG = 0.03  # the relative error that old factors may leave in a step, if they only precondition
INEXACT = 1e-3  # the relative error that an iteration may leave in a Newton step
FAINT = 1e-4  # of the whole state: the size of a field that may be zero but for the others' rounding errors


class StepwiseForward:
    """It stands in for a ``ForwardSolver``. ``-forward_...``: the options of ``BlockSolvers``, for each step."""

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        self.jacobian = jacobian
        self.layout = jacobian.layout
        self.blocks = DiagonalBlocks(jacobian, whole=False)
        self.solvers = BlockSolvers(self.blocks, prefix + "forward_")
        self._places = self.layout.place[self.blocks.entries]  # of the states, among a step's own unknowns

    @property
    def is_exact(self) -> bool:
        return not self.solvers.tolerance

    def set_up(self, exact: bool) -> bool:
        """Get ready to solve with the present Jacobian. Return whether that worked."""
        self.solvers.tolerance = 0.0 if exact else LAG
        return self.solvers.update()

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With the linearised state equation, forwards in time; or with its transpose, backwards."""
        if not anywhere(rhs.any(), self.layout.comm):
            return np.zeros_like(rhs)
        lagged = [part for part in self.jacobian.parts if part.kind.lagged and part.kind.equation]
        by_step = rhs.reshape(self.layout.steps, len(self._places))
        return (self._backwards if transpose else self._forwards)(by_step, lagged).ravel()

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        """A⁻¹ times each column."""
        return np.column_stack([self.solve(column) for column in columns.T])

    def _forwards(self, rhs: np.ndarray, lagged: list[Part]) -> np.ndarray:
        layout = self.layout
        z = np.zeros(layout.size)
        solution = np.empty_like(rhs)
        for n in range(layout.steps):
            past = np.zeros(layout.step.size)
            layout.past(z, {}, n, past)
            from_earlier = self.jacobian.step_product(n, lagged, past)[self.blocks.rows]
            solution[n] = self.solvers.solve(n, rhs[n] - from_earlier)
            layout.blocks(z)[n, self._places] = solution[n]
        return solution

    def _backwards(self, rhs: np.ndarray, lagged: list[Part]) -> np.ndarray:
        layout = self.layout
        from_later = np.zeros(layout.size)
        solution = np.empty_like(rhs)
        for n in reversed(range(layout.steps)):
            known = layout.blocks(from_later)[n, self._places]
            solution[n] = self.solvers.solve(n, rhs[n] - known, transpose=True)
            x = np.zeros(layout.step.size)
            x[self.blocks.rows] = solution[n]
            layout.add_past(self.jacobian.step_product(n, lagged, x), {}, n, from_later)
        return solution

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
                if factor := self._newton(path, n, self.solvers.kept[n] or factor, rtol):
                    break
            else:
                return None
        return path.z

    def _newton(self, path: Path, n: int, factor: BlockSolver | None, rtol: float) -> BlockSolver | None:
        """Solve one step in place, and return the last factors. A Newton step is judged by the correction that would
        follow it (Deuflhard, "Newton Methods for Nonlinear Problems", section 3.3).
        """
        layout, factors, block, places = self.layout, self.blocks, self.layout.blocks(path.z)[n], self._places

        def residual(y: np.ndarray) -> np.ndarray:
            block[places] = y
            path.load_present(n, (Role.STATE,))
            return path.step_gradient(n, (Role.ADJOINT,))[factors.rows] / layout.quadrature[n]

        path.load(n)
        y, p = block[places], None
        r, first = residual(y), self._sizes(y).max()  # the scale, if the solution is zero
        for _ in range(ITERATIONS):
            if fresh := factor is None:
                factor = self.solvers.temporary(n, live=True)
            assert factor is not None
            p = -factor.solve(r, error=INEXACT) if p is None else p
            scale = np.maximum(self._sizes(y), self._sizes(y + p))
            scale = np.maximum(scale, max(FAINT * max(scale.max(), FAINT * first), 1e-300))
            size, alpha = float(np.linalg.norm(self._sizes(p) / scale)), 1.0
            if size <= rtol:
                block[places] = y + p
                return factor
            while math.isfinite(size) and alpha >= (SHORTEST if fresh and size > STALLED else 1):
                following = -factor.solve(trial := residual(y + alpha * p), error=INEXACT)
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
                    noise = factor.solve(random[0] * (residual(y + ROUNDED * random[1] * y) - r))
                    block[places] = y
                    stalled = self._sizes(p) <= STALLED * scale + self._sizes(noise)
                    return factor if stalled.all() else None
                factor = p = None
        return None

    def _sizes(self, y: np.ndarray) -> np.ndarray:
        """The L² norm of each field."""
        one, entries = self.layout.step, self.blocks.entries
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(one.group[entries], one.weights[entries] * y * y, len(one.fields))
        return np.sqrt(one.comm.allreduce(squares))
