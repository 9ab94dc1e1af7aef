"""Forward and back substitution over the steps of some chains, with a ring cut at its start.

What passes from some steps to the next ones is a *flux*: forwards the last values, and backwards the loads on the
earlier equations. It has a row for each chain, and in that one for each step that a link spans.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_control.blocks.diagonal import DiagonalBlocks
from fem_control.blocks.links import Links
from fem_control.linalg.parallel import total

Solve = Callable[[list[int], np.ndarray], np.ndarray]  # with the blocks of some copies, and a row for each
Work = Callable[[np.ndarray | None], np.ndarray]  # from an inflow, if there is one, to the outflow

FADED = 0.03  # of a disturbance: a preconditioner may drop what is left of it
FIRST_PROBES = 3  # each starts from what the one before has left, which is ever more like the slowest mode


class Substitution:
    """Arrays of all the steps have the ``shape`` (chains, steps, a block's unknowns), of this member's.

    :arg solve: with the diagonal blocks.
    """

    def __init__(self, blocks: DiagonalBlocks, solve: Solve, backwards: bool) -> None:
        self.blocks = blocks
        self.backwards = backwards
        self.links = Links(blocks, backwards)
        self.chains = blocks.jacobian.layout.chains
        self.length = len(self.chains.own_steps)
        self.shape = (len(self.chains.own_chains), self.length, len(blocks.entries))
        self.flux_shape = (self.shape[0], self.links.depth, self.shape[2])
        self._solve = solve
        self.members = self.chains.members if self.chains.shares_steps else MPI.COMM_SELF
        self._slowest: np.ndarray | None = None  # the flux that the last probe has left

    def run(
        self, x: np.ndarray | None, rhs: np.ndarray | None, inflow: np.ndarray | None, count: int | None = None
    ) -> np.ndarray:
        """Add to ``x`` the solution in this member's steps, or in a ``count`` of them. Return the outflow.

        A right-hand side or an inflow that is ``None`` is zero.
        """
        self.links.update()
        flux = np.zeros(self.flux_shape) if inflow is None else inflow
        for k in self._order()[:count]:
            solution, flux = self._step(k, None if rhs is None else rhs[:, k], flux)
            if x is not None:
                x[:, k] += solution
        return flux

    def carry_on(self, x: np.ndarray, inflow: np.ndarray | None) -> np.ndarray:
        """Forwards, x becomes (D + L)⁻¹ D x in this member's steps. Return the outflow."""
        self.links.update()
        flux = np.zeros(self.flux_shape) if inflow is None else inflow
        for k in self._order():
            if k or inflow is not None:
                x[:, k] += self._step(k, None, flux)[0]
            flux = self._moved_on(k, flux, x[:, k])
        return flux

    def _order(self) -> range:
        return range(self.length)[:: -1 if self.backwards else 1]

    def _step(self, k: int, rhs: np.ndarray | None, flux: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The solution in step ``k`` of each chain, and the flux that leaves it."""
        copies = list(range(k, self.blocks.steps, self.length))
        loads = flux[:, -1] if self.backwards else self._linked(k, flux)
        solution = self._solve(copies, -loads if rhs is None else rhs - loads)
        return solution, self._moved_on(k, flux, solution)

    def _moved_on(self, k: int, flux: np.ndarray, solution: np.ndarray) -> np.ndarray:
        """The flux that leaves step ``k``, from the one that enters it and from its solution."""
        if not self.backwards:
            return np.concatenate([flux[:, 1:], solution[:, None]], axis=1)
        loads = self._linked(k, solution).reshape(self.flux_shape)
        loads[:, 1:] += flux[:, :-1]
        return loads

    def _linked(self, k: int, values: np.ndarray) -> np.ndarray:
        """The product with the links of step ``k``, with a row for each chain."""
        copies = range(k % self.length, self.blocks.steps, self.length)
        return np.array([self.links.times(n, row.ravel()) for n, row in zip(copies, values, strict=True)])

    def loads_of(self, inflow: np.ndarray) -> np.ndarray:
        """Forwards: what an inflow alone adds to the equations of the first steps."""
        self.links.update()
        loads = np.empty(self.flux_shape)
        for k in range(self.links.depth):
            loads[:, k] = self._linked(k, inflow)
            inflow = self._moved_on(k, inflow, np.zeros_like(inflow[:, 0]))
        return loads

    def outflow_of(self, x: np.ndarray) -> np.ndarray:
        """That of some values in the last steps of a pass, and of nothing before them."""
        self.links.update()
        flux = np.zeros(self.flux_shape)
        for k in range(x.shape[1])[:: -1 if self.backwards else 1]:
            flux = self._moved_on(k, flux, x[:, k])
        return flux

    # Among the members of an ensemble that share the steps.

    def _neighbours(self, closed: bool) -> tuple[int, int]:
        """The members from which the flux comes, and to which it goes."""
        members = self.members
        way = -1 if self.backwards else 1
        ranks = (members.rank - way, members.rank + way)
        source, target = (
            rank % members.size if closed or 0 <= rank < members.size else MPI.PROC_NULL for rank in ranks
        )
        return source, target

    def in_turn(self, work: Work, inflow: np.ndarray | None = None) -> np.ndarray:
        """Each member does its ``work``, from an inflow to an outflow, when the one before has finished.

        The first takes this ``inflow``. Return the last one's outflow, on all, if the steps form a ring.
        """
        members = self.members
        source, target = self._neighbours(closed=False)
        if source != MPI.PROC_NULL:
            inflow = np.empty(self.flux_shape)
            members.Recv(inflow, source)
        outflow = work(inflow)
        if target != MPI.PROC_NULL:
            members.Send(outflow, target)
        if self.chains.periodic:
            members.Bcast(outflow, 0 if self.backwards else members.size - 1)
        return outflow

    def complete(self, x: np.ndarray, work: Work, reach: int | None) -> np.ndarray | None:
        """Do the ``work`` that adds a solution to ``x``: all at once if there is a ``reach``, and else in turn.

        Return the outflow at the end of a ring, if that has yet to be closed.
        """
        if reach is not None:
            self._follow(x, work(None), reach)
            return None
        outflow = self.in_turn(work)
        return outflow if self.chains.periodic else None

    def _follow(self, x: np.ndarray, outflow: np.ndarray, reach: int) -> None:
        """All the members have done their work at once, with no inflow. Add to ``x`` what the ``outflow`` of each
        causes in the steps that follow, as far as ``reach``. In a ring the first steps follow the last.
        """
        source, target = self._neighbours(self.chains.periodic)
        shortest = self.chains.length // self.members.size
        while reach > 0:
            inflow = np.zeros(self.flux_shape)
            self.members.Sendrecv(outflow, target, recvbuf=inflow, source=source)
            count = reach if reach <= shortest else None
            outflow = inflow if source == MPI.PROC_NULL else self.run(x, None, inflow, count)
            reach -= shortest

    def reach(self) -> int | None:
        """The steps in which a disturbance fades; ``None`` if to follow it would take longer than turns do."""
        chains = self.chains
        shortest = chains.length // self.members.size
        longest = chains.length if chains.periodic else chains.length - shortest - 1
        if longest < 1:
            return None
        steps = 0.0
        for _ in range(FIRST_PROBES if self._slowest is None else 1):
            steps = max(steps, self._fading())
            if steps > longest:
                break
        steps = chains.members.allreduce(steps, MPI.MAX)
        return math.ceil(steps) if steps <= longest else None

    def _fading(self) -> float:
        """The same, forwards. Beyond this member's steps it is extrapolated."""
        blocks = self.blocks
        comm = blocks.numbering.comm
        weights = blocks.numbering.weights[blocks.entries] * blocks.is_state
        self.links.update()
        # The mean gives it smooth modes. The noise keeps it from vanishing.
        noise = np.random.default_rng(comm.rank).standard_normal(self.shape[2])
        flux = np.broadcast_to((noise + 1) * blocks.is_state, self.flux_shape)
        if self._slowest is not None:
            flux = self._slowest + FADED**2 * flux
        sizes: list[float] = []
        for k in range(self.length):
            _, flux = self._step(k, None, flux)
            with np.errstate(over="ignore", invalid="ignore"):
                sizes.append(math.sqrt(total(weights * flux[:, -1] ** 2, comm)))
            if not math.isfinite(sizes[-1]):
                return math.inf
            if sizes[-1] <= FADED * max(sizes):
                break
        if sizes[-1]:
            self._slowest = flux * math.sqrt(total(weights, comm)) / sizes[-1]
        if sizes[-1] <= FADED * max(sizes):
            return len(sizes)
        left = sizes[-1] / max(sizes)
        return len(sizes) * math.log(FADED) / math.log(left) if left < 1 else math.inf
