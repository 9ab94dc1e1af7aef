"""The reduced Hessian of one step by itself, as a preconditioner for that of a horizon.

Some controls act at once, however short the step: blowing through a wall moves all of an incompressible flow. That
part of the reduced Hessian is block diagonal in time, and may be far larger than the regularisation.
"""

from __future__ import annotations

import numpy as np
import scipy.linalg

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.blocks.solvers import BlockSolvers
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.schedule import Schedule
from fem_control.kkt.protocols import Linearisation
from fem_control.linalg.parallel import anywhere, first_index, products, to_rows
from fem_control.linalg.replicated import replicated
from fem_control.reduced.inner_product import SEMINORM, controls_of_a_step, is_same_at_each_step

MOST = 1000  # controls in a step: every rank holds their dense matrix
PER_STEP = 16  # controls: each costs two solves, and all together no more than a few iterations would
PANEL = 64  # controls at a time
WORTHWHILE = 4.0  # times the regularisation: a smaller curvature would not halve the iterations
ERROR = 1e-3  # that an iteration may leave in a solve


class GreedyHessian:
    """Σ wₙ uₙᵀ H uₙ, with the H of one step. Its eigenvalues beside the regularisation are raised to at least one.

    :ivar gain: the largest of them.
    """

    def __init__(self, jacobian: SpaceTimeJacobian, prefix: str) -> None:
        layout = jacobian.layout
        self._comm = layout.step.comm
        self._weights = layout.quadrature[:, None]
        controls = controls_of_a_step(jacobian)
        start = first_index(len(controls), self._comm)
        own = slice(start, start + len(controls))
        regularisation = jacobian.step_block(0, controls, controls, jacobian.regularising_parts())
        R = np.vstack(self._comm.allgather(to_rows(regularisation).toarray()))
        H = _of_one_step(jacobian, len(layout.chains.own_steps) // 2, own, prefix)
        self.gain, inverse = replicated(self._comm, _inverted, H, R)
        self._inverse = inverse[:, own]

    def solve(self, gradient: np.ndarray) -> np.ndarray:
        by_step = gradient.reshape(len(self._weights), self._inverse.shape[1]) / self._weights
        return (np.hstack(self._comm.allgather(by_step)) @ self._inverse).ravel()


def _of_one_step(jacobian: SpaceTimeJacobian, n: int, own: slice, prefix: str) -> np.ndarray:
    """ZᵀWZ with the past held, on every rank. This one has its ``own`` controls."""
    blocks = DiagonalBlocks(jacobian, whole=False)
    solver = BlockSolvers(blocks, prefix + "forward_").temporary(n)
    controls = controls_of_a_step(jacobian)
    primal = np.append(blocks.entries, controls)
    present = [part for part in jacobian.parts if not part.kind.lagged]
    B = to_rows(jacobian.step_block(n, blocks.rows, controls, present)).tocsc()
    W = jacobian.step_block(n, primal, primal, [part for part in present if part.kind.is_running_hessian])
    size = B.shape[1]
    identity = np.eye(size)[own]
    H = np.zeros((size, size))
    for first in range(0, size, PANEL):
        panel = slice(first, first + PANEL)
        states = -solver.solve_many(B[:, panel].T.toarray(), error=ERROR)
        by_states, by_controls = np.split(products(W, np.vstack([states.T, identity[:, panel]])), [len(blocks.entries)])
        adjoints = solver.solve_many(np.ascontiguousarray(by_states.T), transpose=True, error=ERROR)
        H[:, panel] = -B.T @ adjoints.T
        H[own, panel] += by_controls
    return blocks.numbering.comm.allreduce(H)


def _inverted(H: np.ndarray, R: np.ndarray) -> tuple[float, np.ndarray]:
    """The gain, which is zero if R is not definite or H not finite, and the inverse."""
    try:
        values, vectors = scipy.linalg.eigh((H + H.T) / 2, R + SEMINORM * np.diag(R.diagonal()))
    except (ValueError, np.linalg.LinAlgError):
        return 0.0, R
    return float(values[-1]), vectors / np.maximum(values, 1) @ vectors.T


def greedy_hessian(jacobian: Linearisation, prefix: str) -> GreedyHessian | None:
    """One for each solve, if the steps have few controls, and if it would help."""
    origin = jacobian.origin
    if not isinstance(origin, SpaceTimeJacobian) or origin.layout.chains.length == 1:
        return None
    known: dict[Schedule, GreedyHessian | None] = origin.share(GreedyHessian, dict)
    schedule = origin.path.schedule
    if schedule not in known:
        known.clear()
        known[schedule] = _if_worthwhile(origin, prefix)
    return known[schedule]


def _if_worthwhile(jacobian: SpaceTimeJacobian, prefix: str) -> GreedyHessian | None:
    layout = jacobian.layout
    count = layout.step.comm.allreduce(len(controls_of_a_step(jacobian)))
    if not (0 < count <= min(MOST, PER_STEP * layout.chains.length) and is_same_at_each_step(jacobian)):
        return None
    found = GreedyHessian(jacobian, prefix)
    return None if anywhere(found.gain < WORTHWHILE, layout.comm) else found
