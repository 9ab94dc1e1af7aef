"""A ring of steps with the mean of their matrices, which a Fourier transform in time makes block diagonal.

With Cₖ the sum over all the steps of the block that reaches k steps back, the harmonic of frequency ω has the matrix
Σ Cₖ exp(-iωk). All of them together solve a ring whose steps are alike (ParaDiag). The mean alone, ω = 0, solves for
what takes many periods to settle without oscillating.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from functools import partial

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.blocks import factors
from fem_control.blocks.diagonal import Block
from fem_control.blocks.links import depth_of, numbered
from fem_control.blocks.solvers import BlockSolver, BlockSolvers
from fem_control.kkt.horizon.batches import Numbers, renumbered
from fem_control.kkt.horizon.jacobian import add_to_hessian
from fem_control.kkt.horizon.parts import Part
from fem_control.linalg.parallel import first_index, from_rows, product, total, with_diagonal
from fem_control.linalg.scaling import name_fields

RECOVERED = 1e-2  # the relative error of a solve with a matrix that is regular, however badly conditioned
IMAGINARY_UNIT = np.array([[0.0, -1.0], [1.0, 0.0]])


class Harmonics:
    """Of the ring of the blocks that some ``solvers`` have. The members of an ensemble share the harmonics out.

    :ivar count: how many are wanted: the mean, the one that alternates, and then the lowest.
    """

    def __init__(self, solvers: BlockSolvers, count: int) -> None:
        self.solvers = solvers
        self.blocks = solvers.blocks
        self.jacobian = self.blocks.jacobian
        self.layout = self.jacobian.layout
        self.chains = self.layout.chains
        self.count = count
        self._members = self.chains.members if self.chains.shares_steps else MPI.COMM_SELF
        self._of_chains: list[dict[int, BlockSolver]] | None = None

    def forget(self) -> None:
        """The Jacobian has moved, or the ``count`` has changed."""
        self._of_chains = None

    @property
    def _parts(self) -> list[Part]:
        if self.blocks.whole:
            return self.jacobian.parts
        return [part for part in self.jacobian.parts if part.kind.equation and not part.kind.coupling]

    def _is_real(self, k: int) -> bool:
        return 2 * k % self.chains.length == 0

    def _wanted(self) -> list[int]:
        """This member's, by their numbers of waves in a period. Multigrid takes only the real ones."""
        half = self.chains.length // 2
        wanted = list(dict.fromkeys([0, half, *range(1, half)]))[: self.count]
        wanted = [k for k in wanted if self._is_real(k) or not self.solvers.by_multigrid]
        return wanted[self._members.rank :: self._members.size]

    def _set_up(self) -> list[dict[int, BlockSolver]]:
        """Chains with equal steps share their solvers."""
        known: dict[Hashable, dict[int, BlockSolver]] = {}
        found = []
        spent = 0.0
        for chain in range(len(self.chains.own_chains)):
            copies = self.chains.copies(chain)
            key = tuple(self.jacobian.step_key(n, self._parts) for n in copies)
            if key not in known or self.blocks.are_modified:
                terms = self._terms(copies)
                known[key] = {}
                for k in self._wanted():
                    if not (self._is_real(k) or self._has_room(spent)):
                        break
                    solver = self._solver(terms, k, copies)
                    if solver is not None:
                        known[key][k] = solver
                        spent += solver.bytes
            found.append(known[key])
        return found

    def _has_room(self, spent: float) -> bool:
        return self.jacobian.budget.allows(spent) and factors.by_mumps(self.solvers.comm) < factors.MOST

    def _terms(self, copies: range) -> list[sp.csr_array]:
        """The Cₖ, without the chain's weight. The whole KKT matrix has only their sum."""
        layout = self.layout
        blocks = self.blocks
        ages = [range(k, k + 1) for k in range(depth_of(layout) + 1)]
        rows = [numbered(layout, blocks.rows, age) for age in ages]
        columns = [numbered(layout, blocks.entries, age) for age in ages]
        if blocks.whole:
            rows, columns = ([_merged(each)] for each in (rows, columns))
        sums = list(self._sums(copies))
        terms = [renumbered(sums, layout.step, rows[0], each) for each in columns]
        return [self._members.allreduce(term) / self.chains.weight(copies.start) for term in terms]

    def _sums(self, copies: range) -> Iterator[PETSc.Mat]:
        """Of each part, over this member's copies of a chain."""
        path = self.jacobian.path
        for part in self._parts:
            weights: dict[Hashable, tuple[int, float]] = {}
            for n in copies:
                if factor := path.factors(n).get(part.kind.cost):
                    weights[part.keys[n]] = n, factor + weights.get(part.keys[n], (n, 0.0))[1]
            found = None
            for n, weight in weights.values():
                matrix = part.matrix(n, partial(path.load, n))
                found = found or matrix.duplicate()
                found.axpy(weight, matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            if found is not None:
                yield found

    def _solver(self, terms: list[sp.csr_array], k: int, copies: range) -> BlockSolver | None:
        """``None`` if the harmonic is singular."""
        blocks = self.blocks
        width = 1 if self._is_real(k) else 2
        phases = np.exp(-2j * np.pi * k * np.arange(len(terms)) / self.chains.length)
        rotations = [(phase.real * np.eye(2) + phase.imag * IMAGINARY_UNIT)[:width, :width] for phase in phases]
        terms = [sp.csr_array(sp.kron(term, rotation, "csr")) for term, rotation in zip(terms, rotations, strict=True)]
        comm = self.solvers.comm
        size = terms[0].shape[0]
        matrix = from_rows(with_diagonal(sum(terms[1:], terms[0]), first_index(size, comm)), size, comm)
        group = blocks.numbering.group
        name_fields(matrix, np.repeat(group[blocks.entries], width), np.repeat(group[blocks.rows], width))
        solver = self.solvers.another()
        solver.update(self._modified(matrix, copies, width))
        return solver if solver.regular and (blocks.whole or self._recovers(solver, terms)) else None

    def _modified(self, matrix: PETSc.Mat, copies: range, width: int) -> Block:
        """A control is held if most of the steps hold it."""
        jacobian = self.jacobian
        nodes = np.repeat(self.blocks.nodes, width)
        if not self.blocks.whole:
            return Block(matrix, None, None, nodes)

        def summed(values: np.ndarray) -> np.ndarray:
            return self._members.allreduce(self.layout.blocks(values)[copies.start : copies.stop].sum(axis=0))

        if jacobian.shift is not None:
            shift = summed(jacobian.shift) / self.chains.weight(copies.start)
            add_to_hessian(matrix, self.blocks.layout.partner, shift)
        held = None if jacobian.held is None else 2 * summed(jacobian.held) > self.chains.length
        return Block(matrix, None, held, nodes)

    def _recovers(self, solver: BlockSolver, terms: list[sp.csr_array]) -> bool:
        """A solution from its image. The terms are applied apart, as their sum may be nothing but rounding errors."""
        comm = self.solvers.comm
        size = terms[0].shape[0]
        x = solver.solve(np.random.default_rng(comm.rank).uniform(1, 2, size))
        image = np.sum([product(from_rows(term, size, comm), x) for term in terms], axis=0)
        with np.errstate(over="ignore", invalid="ignore"):
            return total((solver.solve(image) - x) ** 2, comm) <= RECOVERED**2 * total(x**2, comm)

    def solve(self, loads: np.ndarray, sources: range, targets: range, transpose: bool = False) -> np.ndarray:
        """The part of the solution that these harmonics have, in the steps ``targets``.

        :arg loads: for each chain, a right-hand side in each of the steps ``sources``. All members give the same.
        """
        if self._of_chains is None:
            self._of_chains = self._set_up()
        found = np.zeros((len(loads), len(targets), loads.shape[2]))
        for chain, solvers in enumerate(self._of_chains):
            weight = self.chains.weight(self.chains.copies(chain).start)
            for k, solver in solvers.items():
                frequency = 2 * np.pi * k / self.chains.length
                rhs = np.exp(-1j * frequency * np.array(sources)) @ loads[chain] / weight
                if self._is_real(k):
                    amplitude = solver.solve(rhs.real, transpose)
                else:  # with its conjugate
                    amplitude = 2 * solver.solve(rhs.view(float), transpose).view(complex)
                found[chain] += np.outer(np.exp(1j * frequency * np.array(targets)), amplitude).real
        return self._members.allreduce(found)

    def mean(self, rhs: np.ndarray) -> np.ndarray:
        """The solution that is the same in all the steps, for a right-hand side in each of this member's."""
        return self.solve(self._members.allreduce(rhs.sum(axis=1, keepdims=True)), range(1), range(1))


def _merged(ages: list[Numbers]) -> Numbers:
    """One number for an unknown and for its past values."""
    return Numbers(np.max([numbers.of for numbers in ages], axis=0), ages[0].size)
