"""The periodic solution of a nonlinear state equation, by Newton's method on y - M(y) = 0.

M(y) is a march through one period, from the last steps of y. So only those are unknowns, as in single shooting, and the
other steps are the guesses of the march.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.blocks.ring import Ring
from fem_control.blocks.substitution import Substitution
from fem_control.kkt.horizon.path import Path
from fem_control.linalg.newton import Limits, Map, Newton

LINEARISATIONS = 20
CHORD = 0.2  # an old linearisation serves while each correction is at most this much of the last
SHORTEST = 1e-3  # step length
STALLED = 1e-7  # a relative correction that may be the rounding errors of many steps and periods
INEXACT = 1e-4  # the relative error of a Newton step
TIGHTER = 1e-2  # the tolerance of a march beside that of the ring, in which its errors add up
TIGHTEST = 1e-12
PERIODS = (0, 4, 16)  # that are simply simulated before each attempt: they lead towards a stable cycle
FAINT = 1e-4  # of the whole state: the size of a field that may be zero but for the others' rounding errors


class Forward(Protocol):
    blocks: DiagonalBlocks
    forwards: Substitution
    reach: int | None

    def set_up(self, exact: bool) -> bool: ...

    def path(self, z: np.ndarray) -> Path: ...

    def march_once(self, z: np.ndarray, rtol: float) -> np.ndarray | None: ...


class Shooting:
    """From the point ``z``, with its controls. A y has the states of all this member's steps."""

    def __init__(self, forward: Forward, ring: Ring, z: np.ndarray, rtol: float) -> None:
        self.forward = forward
        self.ring = ring
        self.z = z
        self.rtol = rtol
        self.blocks = forward.blocks
        self.jacobian = self.blocks.jacobian
        self.layout = self.jacobian.layout
        self._places = self.layout.place[self.blocks.entries]
        self._last: tuple[np.ndarray, np.ndarray] | None = None  # a y, and M(y)
        self._first = self._sizes(self._states(z)).max()  # the scale, if the solution is zero

    def _states(self, z: np.ndarray) -> np.ndarray:
        return self.layout.blocks(z)[:, self._places]

    def _point(self, y: np.ndarray) -> np.ndarray:
        z = self.z.copy()
        self.layout.blocks(z)[:, self._places] = y
        return z

    def solve(self) -> np.ndarray | None:
        """The point; ``None`` if there is no periodic solution near the guess, or more than one."""
        limits = Limits(LINEARISATIONS, self.rtol, CHORD, SHORTEST, STALLED)
        newton = Newton(self._residual, self._linearise, self._sizes, self._scales, limits)
        y = self._states(self.z)
        for periods in PERIODS[:1] if self.jacobian.traits.linear else PERIODS:
            for _ in range(periods):
                y = self._marched(y)
            residual = self._residual(y)
            if not np.isfinite(self._sizes(residual)).all():
                return None
            root = newton.solve(y, residual)
            if root is not None:
                return self._point(root.y)
        return None

    def _marched(self, y: np.ndarray) -> np.ndarray:
        """M(y), which is NaN if a step fails."""
        if self._last is None or self._last[0] is not y:
            found = None
            if np.isfinite(self._sizes(y)).all():
                found = self.forward.march_once(self._point(y), max(TIGHTER * self.rtol, TIGHTEST))
            self._last = y, np.full_like(y, np.nan) if found is None else self._states(found)
        return self._last[1]

    def _residual(self, y: np.ndarray) -> np.ndarray:
        return y - self._marched(y)

    def _linearise(self, y: np.ndarray) -> Map | None:
        """Steps that borrow each other's solvers will do only if the ring forgets its start within a period."""
        forward = self.forward
        self.jacobian.move(forward.path(self._point(self._marched(y))))
        if self.rtol >= INEXACT and forward.set_up(exact=False) and forward.reach is not None:
            return self._inverse
        return self._inverse if forward.set_up(exact=True) else None

    def _inverse(self, residual: np.ndarray) -> np.ndarray:
        """(I - M')⁻¹ r is r, and the linearised equation's periodic solution that jumps by the last steps of r."""
        way = self.forward.forwards
        x = residual.reshape(way.shape).copy()
        jump = way.in_turn(lambda inflow: way.outflow_of(x[:, -way.links.depth :]))
        if not self.ring.close(way, x, jump, INEXACT):
            x[:] = np.nan
        return x.reshape(residual.shape)

    def _sizes(self, y: np.ndarray) -> np.ndarray:
        """The L² norm of each field, in space and time."""
        numbering = self.blocks.numbering
        entries = self.blocks.entries
        with np.errstate(over="ignore", invalid="ignore"):
            squares = numbering.weights[entries] * (self.layout.quadrature @ (y * y))
            return np.sqrt(
                self.layout.comm.allreduce(np.bincount(numbering.group[entries], squares, len(numbering.fields)))
            )

    def _scales(self, sizes: np.ndarray) -> np.ndarray:
        return np.maximum(sizes, FAINT * max(sizes.max(), FAINT * self._first))
