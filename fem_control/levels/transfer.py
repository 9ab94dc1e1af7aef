"""Assembled transfers of functions between two meshes of a hierarchy."""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake import Function, FunctionSpace, TransferManager
from firedrake.mg.utils import get_level
from firedrake.petsc import PETSc

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import anywhere, from_rows, product, to_rows
from fem_control.problem import nodes
from fem_control.problem.functions import read, write


@dataclass
class Interpolation:
    """The interpolation of one scalar space, from its coarse nodes to its fine ones."""

    rows: sp.csr_array
    coarse_nodes: int
    comm: Any

    @cached_property
    def matrix(self) -> PETSc.Mat:
        return from_rows(self.rows, self.coarse_nodes, self.comm)

    @cached_property
    def injection(self) -> tuple[PETSc.Mat, np.ndarray] | None:
        """Picks the fine nodes that take a coarse node's value, and counts them. ``None`` if some node has none."""
        same = self.rows.copy()
        same.data = (np.abs(same.data - 1) < 1e-10) * np.repeat(np.diff(same.indptr) == 1, np.diff(same.indptr)) * 1.0
        same.eliminate_zeros()
        matrix = from_rows(same, self.coarse_nodes, self.comm)
        counts = product(matrix, np.ones(same.shape[0]), transpose=True)
        return None if anywhere((counts == 0).any(), self.comm) else (matrix, counts)


class Transfer:
    def __init__(self, coarse: Any, fine: Any) -> None:
        self.coarse, self.fine = coarse, fine
        self.kept: dict[str, tuple[Any, ...]] = {}  # what ``interpolation.py`` builds from this
        self._interpolations: dict[Any, Interpolation] = {}

    def _meshes(self) -> list[Any]:
        hierarchy, top = get_level(self.fine)
        return [self.coarse, *hierarchy[int(get_level(self.coarse)[1]) + 1 : int(top)], self.fine]

    def interpolation(self, space: Any) -> Interpolation:
        element = nodes.scalar_element(space)
        if element not in self._interpolations:
            if nodes.reference_points(space) is None:
                raise ProblemError(
                    f"The levels of a hierarchy need Lagrange elements on meshes that are not extruded, "
                    f'not {element}. Use method="direct".'
                )
            steps = [
                _interpolation(*pair) for pair in itertools.pairwise(FunctionSpace(m, element) for m in self._meshes())
            ]
            if len(steps) > 1:
                rows = to_rows(reduce(lambda inner, outer: outer.matMult(inner), (step.matrix for step in steps)))
                rows.data[np.abs(rows.data) < 1e-12] = 0
                rows.eliminate_zeros()
                steps[0] = Interpolation(rows, steps[0].coarse_nodes, space.comm)
            self._interpolations[element] = steps[0]
        return self._interpolations[element]

    def prolong(self, space: Any, values: np.ndarray, transpose: bool = False) -> np.ndarray:
        """From the coarse degrees of freedom to the fine ones. ``space`` is the fine space."""
        if space.ufl_element().family() == "Real":
            return values
        matrix = self.interpolation(space).matrix
        return np.stack(
            [product(matrix, column, transpose) for column in values.reshape(-1, space.block_size).T], axis=1
        ).ravel()

    def restrict(self, space: Any, values: np.ndarray) -> np.ndarray:
        """The transpose of ``prolong``."""
        return self.prolong(space, values, transpose=True)

    def inject(self, space: Any, values: np.ndarray) -> np.ndarray:
        """From the fine degrees of freedom to the coarse ones: point values, or means for piecewise constants."""
        if space.ufl_element().family() == "Real":
            return values
        injection = None if nodes.reference_points(space) is None else self.interpolation(space).injection
        if injection is not None:
            matrix, counts = injection
            columns = values.reshape(-1, space.block_size).T
            return np.stack([product(matrix, column, transpose=True) / counts for column in columns], axis=1).ravel()
        source = Function(space)
        write(source, np.clip(values, -1e30, 1e30))
        for mesh in reversed(self._meshes()[:-1]):
            target = Function(FunctionSpace(mesh, space.ufl_element()))
            TransferManager().inject(source, target)
            source = target
        return read(source).copy()

    def inject_mask(self, space: Any, mask: np.ndarray) -> np.ndarray:
        return np.abs(self.inject(space, mask.astype(float)) - 1) < 1e-8


def _interpolation(coarse: Any, fine: Any) -> Interpolation:
    """Evaluate the coarse basis at the fine nodes, in reference coordinates.

    A child's vertices lie on a lattice in its parent. Matching them by distance also serves a hierarchy whose finer
    meshes follow a curved boundary.
    """
    hierarchy, level = get_level(fine.mesh())
    halvings = hierarchy.refinements_per_level
    cells, places = nodes.home_cells(fine)
    parents = cells
    for k in range(halvings):
        parents = hierarchy.fine_to_coarse_cells[level - Fraction(k, halvings)][parents, 0]

    linear = FunctionSpace(fine.mesh(), "CG", 1)
    corners, points = nodes.reference_points(linear), nodes.reference_points(fine)
    assert corners is not None and points is not None
    lattice = np.array(list(itertools.product(np.linspace(0, 1, 2**halvings + 1), repeat=corners.shape[1])))
    if fine.mesh().ufl_cell().is_simplex:
        lattice = lattice[lattice.sum(axis=1) < 1 + 1e-9]
    candidates = nodes.cell_points(coarse.mesh(), lattice, slice(None))

    coarse_nodes, pieces = nodes.global_nodes(coarse)[nodes.cell_nodes(coarse)], []
    for place, weights in enumerate(nodes.tabulate(linear, points)):
        chosen = np.flatnonzero(places == place)
        if not len(chosen):
            continue
        used = np.flatnonzero(weights)
        vertices = nodes.cell_points(fine.mesh(), corners[used], cells[chosen])
        code = np.concatenate(
            [  # in pieces that stay in the cache
                _nearest(vertices[k : k + 10_000], candidates[parents[chosen[k : k + 10_000]]])
                for k in range(0, len(chosen), 10_000)
            ]
        )
        kinds = np.unique(code)
        at = sum(
            w * lattice[digit]
            for w, digit in zip(weights[used], np.unravel_index(kinds, (len(lattice),) * len(used)), strict=True)
        )
        values = nodes.tabulate(coarse, np.asarray(at))[np.searchsorted(kinds, code)]
        i, j = np.nonzero(values)
        pieces.append((values[i, j], chosen[i], coarse_nodes[parents[chosen[i]], j]))
    shape = (len(cells), coarse.dim())
    if not pieces:
        return Interpolation(sp.csr_array(shape), coarse.node_set.size, fine.comm)
    values, i, j = map(np.concatenate, zip(*pieces, strict=True))
    return Interpolation(sp.csr_array((values, (i, j)), shape=shape), coarse.node_set.size, fine.comm)


def _nearest(vertices: np.ndarray, lattice: np.ndarray) -> np.ndarray:
    """For each row, a number whose digits name the lattice points nearest to its vertices."""
    code = np.zeros(len(vertices), dtype=np.int64)
    for k in range(vertices.shape[1]):
        offset = lattice - vertices[:, k, None]
        code = code * lattice.shape[1] + np.einsum("ijk,ijk->ij", offset, offset).argmin(axis=1)
    return code
