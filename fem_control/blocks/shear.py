"""A change of variables that parts a distributed control from the rest of one step's KKT matrix.

If the control enters an equation as c times what regularises it, as in β/2 u² and -u v, then u' = u + cλ has an
equation of its own. For a scalar state that leaves five ninths of the factors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.numbering import Numbering
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import fetch, first_index, from_rows, index_set, largest, to_rows

CANCELLED = 1e-11  # of the largest entry that joins a control to a multiplier: a smaller one is a zero, rounded


class Shear(NamedTuple):
    """x = T x', with x[controls] = x'[controls] - c x'[adjoints]. The equations, in paired rows, take the transpose."""

    controls: np.ndarray
    adjoints: np.ndarray
    equations: np.ndarray
    c: np.ndarray

    def before(self, rhs: np.ndarray) -> np.ndarray:
        rhs = rhs.copy()
        rhs[self.equations] -= self.c * rhs[self.controls]
        return rhs

    def after(self, x: np.ndarray) -> np.ndarray:
        x[self.controls] -= self.c * x[self.adjoints]
        return x


def sheared(matrix: PETSc.Mat, layout: Numbering, entries: np.ndarray) -> tuple[PETSc.Mat, Shear] | None:
    """For the block of a step's own ``entries``; ``None`` if the change would not part them."""
    comm, n, place = layout.comm, len(entries), np.full(layout.size + 1, -1)
    place[entries], start = np.arange(n), first_index(n, comm)
    alike = [
        (place[layout.index[u]], place[layout.index[a]])
        for u in layout.having(Role.CONTROL)
        for a in layout.having(Role.ADJOINT)[::-1]
        if not u.real and u.space.ufl_element() == a.space.ufl_element() and u.space.mesh() is a.space.mesh()
        if not (u.space.boundary_set or a.space.boundary_set)
    ]
    if not alike:
        return None
    u, a = (each[(alike[0][0] >= 0) & (alike[0][1] >= 0)] for each in alike[0])
    equations = place[layout.partner[entries[a]]]
    coupling = matrix.createSubMatrix(index_set(start + equations, comm), index_set(start + u, comm))
    B, R = coupling.getDiagonal().array_r.copy(), matrix.getDiagonal().array_r[u]
    shear = Shear(u, a, equations, np.divide(B, R, out=np.zeros(len(u)), where=R != 0))

    def identity_less(rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
        places = np.append(np.arange(n), rows), start + np.append(np.arange(n), columns)
        return from_rows(sp.csr_array((np.append(np.ones(n), -shear.c), places), (n, matrix.size[1])), n, comm)

    kind = np.zeros((2, n), dtype=np.int32)  # of the rows and of the columns: 1 for the control, 2 for the multiplier
    kind[:, alike[0][0][alike[0][0] >= 0]], kind[0, equations], kind[1, a] = 1, 2, 2

    def joining(rows: sp.coo_array) -> np.ndarray:
        return kind[0, rows.row] * fetch(kind[1], rows.col, comm) == 2

    old, new = (
        to_rows(m).tocoo() for m in (matrix, identity_less(equations, u).matMult(matrix).matMult(identity_less(u, a)))
    )
    kept = ~joining(new)
    if not largest(np.abs(new.data[~kept]), comm) < CANCELLED * largest(np.abs(old.data[joining(old)]), comm):
        return None
    return from_rows(sp.csr_array((new.data[kept], (new.row[kept], new.col[kept])), new.shape), n, comm), shear
