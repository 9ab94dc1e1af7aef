"""The state equation of a horizon, and its adjoint, one step after another."""

from __future__ import annotations

from functools import partial

import numpy as np
from firedrake.petsc import PETSc

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.blocks.ring import EXACT, Ring
from fem_control.blocks.solvers import BlockSolver, BlockSolvers
from fem_control.blocks.substitution import Substitution
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.protocols import Role
from fem_control.linalg.newton import Limits, Map, Newton
from fem_control.linalg.parallel import anywhere
from fem_control.reduced.shooting import Shooting

FACTORISATIONS = 50  # in Newton's method for one step
CHORD = 0.2  # old factors serve while each correction is at most this much of the last
SHORTEST = 1e-4  # step length
STALLED = 1e-8  # a relative correction that may be rounding errors, if new factors do not shrink it
ROUNDED = 1e-12  # a relative change in the state whose effect may be that of rounding errors
FAINT = 1e-4  # of the whole state: the size of a field that may be zero but for the others' rounding errors
LAG = 0.03  # the relative error that a step's solver may leave, if it only preconditions
INEXACT = 1e-3  # the relative error that multigrid may leave in a Newton step


class StepwiseForward:
    """It stands in for a ``ForwardSolver``. ``-forward_...``: the options of ``BlockSolvers``, for each step.

    ``-forward_ring_rtol <r>``: the relative error with which an exact solve closes a ring.
    """

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        self.jacobian = jacobian
        self.layout = jacobian.layout
        self.blocks = DiagonalBlocks(jacobian, whole=False)
        self.solvers = BlockSolvers(self.blocks, prefix + "forward_")
        self._options = PETSc.Options(prefix + "forward_")
        self._places = self.layout.place[self.blocks.entries]  # of the states, among a step's own unknowns
        self.forwards = Substitution(self.blocks, self.solvers.solve_many, backwards=False)
        self.backwards = Substitution(self.blocks, partial(self.solvers.solve_many, transpose=True), backwards=True)
        self.ring = Ring(self.solvers) if self.layout.chains.periodic else None
        self.reach: int | None = None  # the steps in which a disturbance fades, if that saves a rough solve time
        self._probed = -1  # the solvers' changes when that was found
        self._closes = True

    @property
    def is_exact(self) -> bool:
        return not self.solvers.tolerance

    def set_up(self, exact: bool) -> bool:
        """Get ready to solve with the present Jacobian. Return whether that worked."""
        comm = self.layout.comm
        self.solvers.tolerance = 0.0 if exact else LAG
        if anywhere(not self.solvers.update(), comm):
            return False
        if (self.ring or not exact) and anywhere(self._probed != self.solvers.changes, comm):
            self._probed = self.solvers.changes
            self.reach = self.forwards.reach()
            if self.ring:
                self.ring.harmonics.forget()
                self._closes = self.reach is not None or self.ring.is_regular(self.forwards)
        return self._closes

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        """With the linearised state equation, forwards in time; or with its transpose, backwards."""
        if not anywhere(rhs.any(), self.layout.comm):
            return np.zeros_like(rhs)
        way = self.backwards if transpose else self.forwards
        rtol = max(self._options.getReal("ring_rtol", EXACT), EXACT) if self.ring else EXACT
        x = self._substitute(way, rhs, rtol)
        if x is None and rtol > EXACT:  # the error of a slow mode has spoilt the others
            x = self._substitute(way, rhs, EXACT)
        return np.full_like(rhs, np.nan) if x is None else x

    def _substitute(self, way: Substitution, rhs: np.ndarray, rtol: float) -> np.ndarray | None:
        """``None`` if a ring cannot be closed to this tolerance."""
        x = np.zeros(way.shape)
        work = partial(way.run, x, rhs.reshape(way.shape))
        outflow = way.complete(x, work, None if self.is_exact else self.reach)
        if self.ring and outflow is not None:
            if not self.is_exact:
                self.ring.close_roughly(way, x, outflow)
            elif not (self._closes and self.ring.close(way, x, outflow, rtol)):
                return None
        return x.ravel()

    def solve_many(self, columns: np.ndarray) -> np.ndarray:
        """A⁻¹ times each column."""
        return np.column_stack([self.solve(column) for column in columns.T])

    def march(self, z: np.ndarray, rtol: float) -> np.ndarray | None:
        """The point with the same controls at which the state equation holds; ``None`` if a step fails.

        For a ring this may move the Jacobian.
        """
        return Shooting(self, self.ring, z, rtol).solve() if self.ring else self.march_once(z, rtol)

    def path(self, z: np.ndarray) -> Path:
        old = self.jacobian.path
        return Path(old.step, old.schedule, self.layout, old.initial, z.copy())

    def march_once(self, z: np.ndarray, rtol: float) -> np.ndarray | None:
        """The same with a ring cut. It starts from the last steps of ``z``."""
        layout = self.layout
        path = self.path(z)
        with layout.forwards(path.local):
            received = not anywhere(np.isnan(path.local[layout.size :]).any(), layout.step.comm)
            solved = received and self._march(path, layout.blocks(z), rtol)
            if not solved:  # which tells the members that wait for this one
                path.z[:] = np.nan
        return None if anywhere(not solved, layout.comm) else path.z

    def _march(self, path: Path, given: np.ndarray, rtol: float) -> bool:
        """This member's copies, from the guesses that are ``given``."""
        places = self._places
        found = self.layout.blocks(path.z)
        limits = Limits(FACTORISATIONS, rtol, CHORD, SHORTEST, STALLED)
        inverse = None
        for n in range(self.layout.steps):
            guesses = [given[n, places]]
            if n % len(path.chains.own_steps):
                # The guess is probably as wrong as the last step's was. If not, the last state is near.
                last = found[n - 1, places]
                guesses = [given[n, places] + last - given[n - 1, places], last]
            for guess in guesses:
                kept = self.solvers.kept[n]
                inverse = StepEquation(self, path, n, guess).solve(limits, _inverse(kept) if kept else inverse)
                if inverse is not None:
                    break
            else:
                return False
        return True


def _inverse(solver: BlockSolver) -> Map:
    return partial(solver.solve, error=INEXACT)


class StepEquation:
    """The state equation of step ``n`` of a path, whose earlier steps are solved, with a ``guess`` of the state."""

    def __init__(self, forward: StepwiseForward, path: Path, n: int, guess: np.ndarray) -> None:
        self.blocks = forward.blocks
        self.solvers = forward.solvers
        self.path = path
        self.n = n
        self.guess = guess
        self._places = path.layout.place[self.blocks.entries]
        self._first = self.sizes(guess).max()  # the scale, if the solution is zero

    def solve(self, limits: Limits, inverse: Map | None) -> Map | None:
        """From an old solver, if there is one. Write the state into the path, and return the last solver."""
        self.path.load(self.n)
        newton = Newton(self.residual, self.factor, self.sizes, self.scales, limits, self.noise)
        root = newton.solve(self.guess, self.residual(self.guess), inverse)
        if root is None:
            return None
        self._write(root.y)
        return root.inverse

    def _write(self, y: np.ndarray) -> None:
        self.path.layout.blocks(self.path.z)[self.n, self._places] = y

    def _load(self, y: np.ndarray) -> None:
        self._write(y)
        self.path.load_present(self.n, (Role.STATE,))

    def residual(self, y: np.ndarray) -> np.ndarray:
        self._load(y)
        return self.path.step_gradient(self.n, (Role.ADJOINT,))[self.blocks.rows] / self.blocks.weight(self.n)

    def factor(self, y: np.ndarray) -> Map | None:
        self._load(y)
        solver = self.solvers.temporary(self.n, live=True)
        return _inverse(solver) if solver.regular else None

    def sizes(self, y: np.ndarray) -> np.ndarray:
        """The L² norm of each field."""
        numbering = self.blocks.numbering
        entries = self.blocks.entries
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.bincount(numbering.group[entries], numbering.weights[entries] * y * y, len(numbering.fields))
        return np.sqrt(numbering.comm.allreduce(squares))

    def scales(self, sizes: np.ndarray) -> np.ndarray:
        return np.maximum(sizes, FAINT * max(sizes.max(), FAINT * self._first))

    def noise(self, y: np.ndarray, residual: np.ndarray, inverse: Map) -> np.ndarray:
        """A field may be the small difference of large terms, as the value of an active inequality is."""
        signs, changes = np.random.default_rng(0).uniform(-1, 1, (2, len(y)))
        return inverse(signs * (self.residual(y + ROUNDED * changes * y) - residual))
