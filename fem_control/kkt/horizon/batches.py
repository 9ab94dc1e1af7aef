"""Copies in which some parts of Kₙ have the same values. One matrix, cut down to what is wanted, serves them all."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.parts import FEW, Part
from fem_control.kkt.horizon.path import Path
from fem_control.kkt.numbering import Numbering
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import fetch, first_index, from_rows, to_rows

FEWEST = 4  # copies: for fewer, a matrix of their own is not worth its making and its memory
ENTRY_BYTES = 12


class Numbers(NamedTuple):
    """New numbers, below ``size``, ``of`` the entries of a step vector. Those that are left out have -1."""

    of: np.ndarray
    size: int

    def spread(self, values: np.ndarray) -> np.ndarray:
        """From a value for each number, a step vector."""
        return np.append(values, 0.0)[self.of]

    def summed(self, x: np.ndarray) -> np.ndarray:
        """The transpose of ``spread``."""
        return np.bincount(self.of + 1, x, self.size + 1)[1:]


def renumbered(matrices: Iterable[PETSc.Mat], step: Numbering, rows: Numbers, columns: Numbers) -> sp.csr_array:
    """This rank's rows of the sum of some matrices of a step, without their zeros."""
    start = first_index(columns.size, step.comm)
    of_rows = rows.of[step.row].astype(Int)
    of_columns = np.where(columns.of < 0, -1, start + columns.of).astype(Int)
    shape = (rows.size, step.comm.allreduce(columns.size))
    found = sp.csr_array(shape)
    for matrix in matrices:
        entries = to_rows(matrix).tocoo()
        i = of_rows[entries.row]
        j = fetch(of_columns, entries.col, step.comm)
        kept = (i >= 0) & (j >= 0) & (entries.data != 0)
        found += sp.csr_array((entries.data[kept], (i[kept], j[kept])), shape)
    return found


class Batch(NamedTuple):
    """In each of the ``copies``, some parts add up to a factor times the ``matrix``."""

    copies: np.ndarray
    factors: np.ndarray
    matrix: PETSc.Mat


class Batches:
    """The Kₙ of some parts, between some ``rows`` and ``columns``.

    :ivar found: the batches.
    :ivar rest: for each copy, the parts that no batch has.
    """

    def __init__(self, rows: Numbers, columns: Numbers) -> None:
        self.rows = rows
        self.columns = columns
        self.found: list[Batch] = []
        self.rest: list[list[Part]] = []
        self._matrices: dict[Hashable, PETSc.Mat] = {}

    def update(self, path: Path, parts: Sequence[Part], apart: Collection[int] = ()) -> None:
        """Take up the parts' present keys. The copies that are ``apart`` join no batch, if a part is lagged."""
        factors = [path.factors(n) for n in range(path.layout.steps)]
        self.rest = [[part for part in parts if part.kind.cost in each] for each in factors]
        self.found = []
        old = self._matrices
        self._matrices = {}
        size = 0.0
        for signature, copies in self._groups(parts, apart):
            members = [part for part, _ in signature]
            if len(self.found) >= FEW and not members[0].budget.allows(size):
                break
            matrix = old.pop(signature, None) or self._matrix(path, members, copies[0])
            self._matrices[signature] = matrix
            if entries := matrix.getInfo()["nz_used"]:
                size += ENTRY_BYTES * entries
                weights = np.array([factors[n][members[0].kind.cost] for n in copies])
                self.found.append(Batch(np.array(copies), weights, matrix))
            for n in copies:
                self.rest[n] = [part for part in self.rest[n] if part not in members]

    def _groups(self, parts: Sequence[Part], apart: Collection[int]) -> list[tuple[tuple, list[int]]]:
        """Parts of one cost, each with a key, and the copies that have them all. The largest group comes first."""
        counts = {part: Counter(part.keys) for part in parts}
        groups: dict[tuple, list[int]] = {}
        for n, active in enumerate(self.rest):
            common = [part for part in active if counts[part][part.keys[n]] >= FEWEST]
            if n in apart and any(part.kind.lagged for part in common):
                continue
            for cost in dict.fromkeys(part.kind.cost for part in common):
                signature = tuple((part, part.keys[n]) for part in common if part.kind.cost == cost)
                groups.setdefault(signature, []).append(n)
        large = [group for group in groups.items() if len(group[1]) >= FEWEST]
        return sorted(large, key=lambda group: -len(group[1]))

    def _matrix(self, path: Path, parts: Sequence[Part], n: int) -> PETSc.Mat:
        step = path.layout.step
        load: Callable[[], None] = partial(path.load, n)
        rows = renumbered((part.matrix(n, load) for part in parts), step, self.rows, self.columns)
        return from_rows(rows, self.columns.size, step.comm)
