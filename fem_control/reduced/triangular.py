"""A state operator whose fields can be solved one after another, as a filter comes before the body that it shapes.

Only the diagonal blocks are factored, and only those that have changed.
"""

from __future__ import annotations

from graphlib import TopologicalSorter

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from scipy.sparse.csgraph import connected_components

from fem_control.blocks.diagonal import Block
from fem_control.blocks.factors import Factor
from fem_control.kkt.protocols import Linearisation, NodalLayout, Role
from fem_control.linalg.parallel import anywhere, fetch, first_index, index_set, product, products, to_rows, total
from fem_control.linalg.scaling import name_fields
from fem_control.linalg.submatrix import submatrix, values_of

SMALL = 40_000  # unknowns of a block in the plane: up to here quicker solves make up for a slower factorisation
ROUNDED = 1e-11  # of an entry: a smaller change is within the accuracy to which a state is solved


class Stage:
    """The equations of some ``entries``, which hold only those and the ``earlier`` ones."""

    def __init__(self, A: PETSc.Mat, entries: np.ndarray, earlier: np.ndarray, nodes: np.ndarray, factor: Factor):
        comm = A.comm.tompi4py()
        start = first_index(A.local_size[0], comm)
        self.entries = entries
        self.earlier = earlier
        self.factor = factor
        self._nodes = nodes
        self._own = index_set(start + entries, comm)
        self._others = index_set(start + earlier, comm) if anywhere(len(earlier), comm) else None
        self._diagonal: PETSc.Mat = None
        self._factored: list[np.ndarray] = []  # its values then
        self.coupling: PETSc.Mat = None

    def update(self, A: PETSc.Mat) -> bool:
        """Return whether the block is regular."""
        if self._others is not None:
            self.coupling = submatrix(A, self._own, self._others, self.coupling)
        self._diagonal = submatrix(A, self._own, self._own, self._diagonal)
        values = values_of(self._diagonal)
        if anywhere(not self._factored or any(map(_differ, values, self._factored)), A.comm.tompi4py()):
            self._factored = [each.copy() for each in values]
            unknowns, equations = A.getAttr("fields")
            copy = name_fields(self._diagonal.copy(), unknowns[self.entries], equations[self.entries])
            self.factor.update(Block(copy, "the same", None, self._nodes))
        return self.factor.regular


def _differ(new: np.ndarray, old: np.ndarray) -> bool:
    """By more than the rounding errors that a filter leaves in the operator which it shapes.

    An entry whose terms cancel is judged beside the smaller of its neighbours.
    """
    changed = np.flatnonzero(~(np.abs(new - old) <= ROUNDED * np.abs(old)))
    beside = np.minimum(np.abs(old.take(changed - 1, mode="clip")), np.abs(old.take(changed + 1, mode="clip")))
    return not (np.abs(new[changed] - old[changed]) <= ROUNDED * beside).all()


class Triangular:
    """LU factors of the diagonal blocks of A. ``of`` gives ``None`` where one factorisation by MUMPS is as quick."""

    def __init__(self, stages: list[Stage], comm: MPI.Comm) -> None:
        self.stages = stages
        self.comm = comm

    @classmethod
    def of(cls, jacobian: Linearisation, A: PETSc.Mat, prefix: str) -> Triangular | None:
        layout = jacobian.layout
        traits = jacobian.traits
        states = layout.where(Role.STATE)
        field = np.where(layout.is_global[states], 0, 1 + layout.group[states].astype(int))  # scalars go together
        sets = _in_order(A, field)

        def is_plain(fields: list[int]) -> bool:
            """A fit takes dozens of solves for each factorisation, and those with no pivots are far quicker."""
            small = total(np.isin(field, fields), layout.comm) <= SMALL
            return traits.fitting and traits.dimension <= 2 and layout.comm.size == 1 and 0 not in fields and small

        if not sets or (len(sets) == 1 and not is_plain(sets[0])):
            return None
        nodes = np.cumsum(layout.slot == 0) if isinstance(layout, NodalLayout) else np.arange(layout.size)
        stages = []
        done = np.zeros(len(field), dtype=bool)
        for fields in sets:
            own = np.isin(field, fields)
            factor = Factor(prefix, traits.lu(), is_plain(fields))
            stages.append(Stage(A, np.flatnonzero(own), np.flatnonzero(done), nodes[states[own]], factor))
            done |= own
        return cls(stages, layout.comm)

    def update(self, A: PETSc.Mat) -> bool:
        """Return whether A is regular. Its pattern must be the first one's."""
        return all([stage.update(A) for stage in self.stages])  # noqa: C419, as each must follow

    def solve(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        x = rhs.copy()
        for stage in self.stages[:: -1 if transpose else 1]:
            if stage.coupling and not transpose:
                x[stage.entries] -= product(stage.coupling, x[stage.earlier])
            if not anywhere(x[stage.entries].any(), self.comm):
                continue
            x[stage.entries] = stage.factor.solve(x[stage.entries], transpose)
            if stage.coupling and transpose:
                x[stage.earlier] -= product(stage.coupling, x[stage.entries], transpose=True)
        return x

    def solve_many(self, columns: np.ndarray, wanted: np.ndarray | None = None) -> np.ndarray:
        """Only the rows of the mask ``wanted`` need be right."""
        X = columns.copy(order="F")
        stages = list(self.stages)
        while wanted is not None and stages and not anywhere(wanted[stages[-1].entries].any(), self.comm):
            stages.pop()
        for stage in stages:
            if stage.coupling:
                X[stage.entries] -= products(stage.coupling, X[stage.earlier])
            X[stage.entries] = stage.factor.solve_many(X[stage.entries].T.copy()).T
        return X

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"LU factors of {len(self.stages)} diagonal blocks\n")


def _in_order(A: PETSc.Mat, field: np.ndarray) -> list[list[int]]:
    """The smallest sets of fields, each of whose equations hold only those and the ones before."""
    comm = A.comm.tompi4py()
    count = 1 + comm.allreduce(int(field.max(initial=0)), max)
    rows = to_rows(A)
    pairs = count * np.repeat(field, np.diff(rows.indptr)) + fetch(field, rows.indices, comm)
    holds = comm.allreduce(np.bincount(pairs, minlength=count * count)).reshape(count, count) > 0
    present = np.flatnonzero(holds.any(axis=1))
    _, component = connected_components(holds, connection="strong")
    needs: dict[int, set[int]] = {component[i]: set() for i in present}
    for i, j in zip(*np.nonzero(holds), strict=True):
        if component[i] != component[j]:
            needs[component[i]].add(component[j])
    return [present[component[present] == each].tolist() for each in TopologicalSorter(needs).static_order()]
