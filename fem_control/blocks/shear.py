"""A change of variables that parts a distributed control from the rest of one step's KKT matrix.

If the control enters an equation as c times what regularises it, as in β/2 u² and -u v, then u' = u + cλ has an
equation of its own. For a scalar state that leaves five ninths of the factors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.fields import Field
from fem_control.kkt.numbering import Numbering
from fem_control.kkt.protocols import Role
from fem_control.linalg.parallel import fetch, first_index, from_rows, index_set, largest, to_rows
from fem_control.linalg.scaling import name_fields

CANCELLED = 1e-11  # of the largest entry that joins a control to a multiplier: a smaller one is a zero, rounded
CONTROL, MULTIPLIER = 1, 2  # marks of rows and columns. Their product is 2 only where an entry joins the two.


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


def _alike(layout: Numbering) -> tuple[Field, Field] | None:
    """The first control that has a multiplier in its own space, and that multiplier."""
    for control in layout.having(Role.CONTROL):
        for adjoint in reversed(layout.having(Role.ADJOINT)):
            U, V = control.space, adjoint.space
            same = U.ufl_element() == V.ufl_element() and U.mesh() is V.mesh()
            if same and not (control.real or U.boundary_set or V.boundary_set):
                return control, adjoint
    return None


def sheared(matrix: PETSc.Mat, layout: Numbering, entries: np.ndarray) -> tuple[PETSc.Mat, Shear] | None:
    """For the block of a step's own ``entries``; ``None`` if the change would not part them."""
    fields = _alike(layout)
    if fields is None:
        return None
    comm = layout.comm
    size = len(entries)
    start = first_index(size, comm)
    own = np.arange(size)
    place = np.full(layout.size + 1, -1)
    place[entries] = own
    all_controls, all_adjoints = (place[layout.index[field]] for field in fields)
    both = (all_controls >= 0) & (all_adjoints >= 0)
    controls = all_controls[both]
    adjoints = all_adjoints[both]
    equations = place[layout.partner[entries[adjoints]]]

    coupling = matrix.createSubMatrix(index_set(start + equations, comm), index_set(start + controls, comm))
    B = coupling.getDiagonal().array_r.copy()
    R = matrix.getDiagonal().array_r[controls]
    c = np.divide(B, R, out=np.zeros(len(controls)), where=R != 0)

    def identity_less_c(rows: np.ndarray, columns: np.ndarray) -> PETSc.Mat:
        places = (np.append(own, rows), start + np.append(own, columns))
        values = np.append(np.ones(size), -c)
        return from_rows(sp.csr_array((values, places), (size, matrix.size[1])), size, comm)

    row_marks = np.zeros(size, dtype=np.int32)
    row_marks[all_controls[all_controls >= 0]] = CONTROL
    column_marks = row_marks.copy()
    row_marks[equations] = MULTIPLIER
    column_marks[adjoints] = MULTIPLIER

    def joining(rows: sp.coo_array) -> np.ndarray:
        return row_marks[rows.row] * fetch(column_marks, rows.col, comm) == CONTROL * MULTIPLIER

    changed = identity_less_c(equations, controls).matMult(matrix).matMult(identity_less_c(controls, adjoints))
    old = to_rows(matrix).tocoo()
    new = to_rows(changed).tocoo()
    kept = ~joining(new)
    left = largest(np.abs(new.data[~kept]), comm)
    if not left < CANCELLED * largest(np.abs(old.data[joining(old)]), comm):
        return None
    rows = sp.csr_array((new.data[kept], (new.row[kept], new.col[kept])), new.shape)
    parted = name_fields(from_rows(rows, size, comm), *matrix.getAttr("fields"))
    return parted, Shear(controls, adjoints, equations, c)
