"""The unknowns of a KKT matrix's coarser levels, and the interpolations between them, from those of each family."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.kkt.bases import Entries
from fem_control.kkt.protocols import Layout, Linearisation, Role
from fem_control.levels.families import Family, Modes, of_controls, of_states
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import Routes, anywhere, fetch, first_index, from_rows, to_rows, transposed

NEGLIGIBLE = 1e-12  # in a column of norm one. An aggregate with fewer free unknowns than modes leaves such columns.


class CoarseLayout(Entries):
    """The protocol ``Layout`` for a level with no mesh: family by family and node by node, and then the ``carried``.

    :arg finer: the layout of the level above, whose ``carried`` entries go down as they are.
    :arg nodes: for each family, its role and the ascending node of each of its unknowns.
    :arg optimising: whether each state has a multiplier. That is in the same node.

    ``entries`` has each family's, and ``slot`` each entry's place in its node.
    """

    def __init__(
        self, finer: Layout, carried: np.ndarray, nodes: list[tuple[Role, np.ndarray]], optimising: bool
    ) -> None:
        self.comm = finer.comm
        self.paired = finer.paired
        copies = [2 if optimising and role == Role.STATE else 1 for role, _ in nodes]
        self.size = sum(n * len(node) for n, (_, node) in zip(copies, nodes, strict=True)) + len(carried)
        self.start = first_index(self.size, self.comm)
        self.global_size = self.comm.allreduce(self.size)
        self.role = np.zeros(self.size, dtype=np.int8)
        self.partner = np.arange(self.size, dtype=Int)
        self.slot = np.zeros(self.size, dtype=Int)
        self.entries: list[np.ndarray] = []
        first = 0
        for n, (role, node) in zip(copies, nodes, strict=True):
            self.entries.append(self._number(first, role, node, n))
            first += n * len(node)
        self.carried = np.arange(first, self.size)
        self.is_global = np.arange(self.size) >= first
        self.role[first:] = finer.role[carried]
        self.partner[first:] = first + np.searchsorted(carried, finer.partner[carried])
        self.group = self.role.astype(np.int16)
        self.row = self.partner if self.paired else np.arange(self.size, dtype=Int)

    def _number(self, first: int, role: Role, node: np.ndarray, copies: int) -> np.ndarray:
        """Give a family the entries from ``first`` on. With two ``copies``, the second is for its multipliers."""
        counts = np.bincount(node)
        before = (np.cumsum(counts) - counts)[node]
        slot = np.arange(len(node)) - before
        own = first + copies * before + slot
        self.role[own] = role
        self.slot[own] = slot
        if copies == 2:
            multipliers = own + counts[node]
            self.role[multipliers] = Role.ADJOINT
            self.slot[multipliers] = slot + counts[node]
            self.partner[own] = multipliers
            self.partner[multipliers] = own
        return own

    @property
    def weights(self) -> np.ndarray:
        return np.ones(self.size)

    def vector(self) -> PETSc.Vec:
        return PETSc.Vec().createMPI((self.size, self.global_size), comm=self.comm)


class CoarseSpaces:
    """The ``layouts`` below a matrix, and the interpolation P and the restriction Pᵀ of each, the finest first.

    They serve any matrix of the same layout and of much the same state operator.

    :arg modes: the state operator's near null space, if it is known.
    :arg prefix: that of GAMG's options.
    :arg geometric: whether the state takes the coarser meshes of its hierarchy in place of aggregates.

    The ``followers`` are the controls that have no coarse unknowns, and get zero. If there are any controls, they are
    ``controlled``, and the finest level has no restriction here.
    """

    def __init__(self, jacobian: Linearisation, modes: Modes, prefix: str, geometric: bool = False) -> None:
        states = of_states(jacobian, modes, prefix, geometric)
        controls, self.followers = of_controls(jacobian, prefix)
        self.has_coarse_controls = bool(controls)
        self.controlled = anywhere(len(self.followers) or controls, jacobian.layout.comm)
        self.layouts: list[CoarseLayout] = []
        self.transfers: list[tuple[PETSc.Mat, PETSc.Mat]] = []
        for layout, P in _levels(jacobian, states + controls, self.followers):
            restricts = self.layouts or not self.controlled
            self.transfers.append((P, transposed(P) if restricts else None))
            self.layouts.append(layout)


class _Step(NamedTuple):
    """A family's ``interpolation`` from one level lower: which of this rank's columns are ``used``, and their nodes."""

    interpolation: sp.coo_array
    used: np.ndarray
    nodes: np.ndarray


def _levels(
    jacobian: Linearisation, families: list[Family], followers: np.ndarray
) -> list[tuple[CoarseLayout, PETSc.Mat]]:
    """Each coarser level's layout and the interpolation from it. Unknowns of no family are carried down as they are."""
    finer = jacobian.layout
    comm = finer.comm
    optimising = jacobian.traits.optimising
    # For each row of a family's next interpolation, the entry; or -1 if nothing on the finest level depends on it.
    places = [family.entries for family in families]
    nodes = [np.arange(len(place)) for place in places]
    taken = np.concatenate([followers, *places])
    left_over = np.ones(finer.size, dtype=bool)
    left_over[taken] = False
    left_over[finer.partner[taken]] = False
    carried = np.flatnonzero(left_over)
    found = []
    for depth in range(max(len(families[0].spaces), 1) if families else 1):
        steps = [_step(*each, depth, comm) for each in zip(families, places, nodes, strict=True)]
        kept = [(family.role, step.nodes[step.used]) for family, step in zip(families, steps, strict=True)]
        coarse = CoarseLayout(finer, carried, kept, optimising)
        triplets = [(np.ones(len(carried)), carried, coarse.start + coarse.carried)]
        for number, step in enumerate(steps):
            rows = places[number]
            columns = np.full(len(step.used), -1)
            columns[step.used] = coarse.entries[number]
            triplets.append(_placed(step.interpolation, rows, coarse.start + columns, comm))
            if optimising and families[number].role == Role.STATE:
                multipliers = coarse.start + _partners(coarse, columns)
                triplets.append(_placed(step.interpolation, _partners(finer, rows), multipliers, comm))
            places[number] = columns
            nodes[number] = step.nodes
        values, i, j = map(np.concatenate, zip(*triplets, strict=True))
        P = sp.csr_array((values, (i.astype(Int), j.astype(Int))), shape=(finer.size, coarse.global_size))
        found.append((coarse, from_rows(P, coarse.size, comm)))
        finer = coarse
        carried = coarse.carried
    return found


def _step(family: Family, place: np.ndarray, nodes: np.ndarray, depth: int, comm: MPI.Comm) -> _Step:
    """A family that can go no further keeps its unknowns, and their ``nodes``."""
    if depth >= len(family.spaces):
        size = len(place)
        own = np.arange(size)
        diagonal = np.ones(size), (own, first_index(size, comm) + own)
        return _Step(sp.coo_array(diagonal, shape=(size, comm.allreduce(size))), place >= 0, nodes)
    matrix, width = family.spaces[depth]
    rows = to_rows(matrix)
    rows.data *= np.repeat(place >= 0, np.diff(rows.indptr)) & (abs(rows.data) > NEGLIGIBLE)
    rows.eliminate_zeros()
    used = np.zeros(matrix.local_size[1], dtype=bool)
    start, end = matrix.getOwnershipRangeColumn()
    is_own = (start <= rows.indices) & (rows.indices < end)
    used[rows.indices[is_own] - start] = True
    used[Routes(len(used), np.unique(rows.indices[~is_own]), comm).asked] = True
    return _Step(rows.tocoo(), used, np.arange(len(used)) // width)


def _partners(layout: Layout, entries: np.ndarray) -> np.ndarray:
    """-1 stays -1."""
    return np.append(layout.partner, -1)[entries]


def _placed(
    block: sp.coo_array, rows: np.ndarray, columns: np.ndarray, comm: MPI.Comm
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The values of a block, and their new rows and columns. Those in row -1 are left out."""
    i = rows[block.row]
    j = fetch(columns, block.col, comm)
    kept = i >= 0
    return block.data[kept], i[kept], j[kept]
