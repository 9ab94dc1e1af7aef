"""A mesh as a list of cells, and the nodes of each."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace
from pyop2 import op2

from fem_control.io.checkpoints import reference
from fem_control.io.checkpoints.arrays import Arrays
from fem_control.io.origins import original_numbers
from fem_control.linalg.parallel import first_index


class Cells:
    """This rank's cells, where they are now: the ``owned`` ones and then the halo. A column is a cell a layer."""

    def __init__(self, mesh: Any) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.space = mesh.coordinates.function_space()
        self.shape = reference.element_of(self.space).cell
        self._heights = np.ones(mesh.cell_set.total_size, dtype=np.int64)
        if mesh.extruded:
            self._heights[:] = np.diff(mesh.cell_set.layers_array).ravel() - 1
        self.columns = np.repeat(np.arange(len(self._heights)), self._heights)
        self._layers = np.arange(len(self.columns)) - (np.cumsum(self._heights) - self._heights)[self.columns]
        self.owned = int(self._heights[: mesh.cell_set.size].sum())
        self._tables: dict[Any, np.ndarray] = {}

        self.coordinates = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension).copy()
        self.numbers = self._numbers()
        self._kept = {
            "numbers": self.numbers[: self.owned],
            "centres": self.corners()[: self.owned].mean(axis=1),
            "coordinates": self.coordinates[: self.space.node_set.size],
        }

    def corners(self, coordinates: np.ndarray | None = None) -> np.ndarray:
        """By cell, corner and axis: of these cells, or of those with other ``coordinates`` at their nodes."""
        if coordinates is None:
            coordinates = self.coordinates[self.nodes(self.space)]
        if not self.mesh.topological_dimension:
            return coordinates
        return reference.tabulate(reference.element_of(self.space), reference.corners(self.shape)).T @ coordinates

    def nodes(self, space: Any) -> np.ndarray:
        """Each cell's nodes, in this rank's numbering."""
        nodes = space.cell_node_list[self.columns]
        if not self.mesh.extruded:
            return nodes
        steps = self._layers[:, None]
        if space.offset_quotient is not None:  # the top of a periodic column is its bottom
            heights = self._heights[self.columns, None]
            steps = (steps + space.offset_quotient) % heights - space.offset_quotient % heights
        return nodes + steps * space.offset

    def table(self, space: Any) -> np.ndarray:
        """Each owned cell's nodes, in the numbering of all ranks."""
        key = space.ufl_element(), frozenset(space.boundary_set)
        if key not in self._tables:
            numbers, count = op2.Dat(space.node_set, dtype=np.int64), space.node_set.size
            numbers.data_wo[:] = first_index(count, self.comm) + np.arange(count)
            table = numbers.data_ro_with_halos[self.nodes(space)[: self.owned]]
            self._tables[key] = table.astype(np.min_scalar_type(self.comm.allreduce(count)))
        return self._tables[key]

    @cached_property
    def vertices(self) -> Any:
        """The space with a node at each vertex, which shows how the cells hang together."""
        return FunctionSpace(self.mesh, *(("CG", 1) if self.mesh.topological_dimension else ("DG", 0)))

    def _numbers(self) -> np.ndarray:
        """Each cell's number before the mesh was distributed. A mesh that was refined since has other numbers."""
        if not self.mesh.topological_dimension:
            return self._numbers_of_points()
        height = max(self.comm.allgather(self._heights.max(initial=1)))
        return original_numbers(self.mesh)[self.mesh.cell_closure[self.columns, -1]] * height + self._layers

    def _numbers_of_points(self) -> np.ndarray:
        """The places in the user's list."""
        if self.mesh.input_ordering is None:
            return first_index(self.owned, self.comm) + np.arange(len(self.columns))
        given = Function(FunctionSpace(self.mesh.input_ordering, "DG", 0))
        count = len(given.dat.data_ro)
        given.dat.data_wo[:] = first_index(count, self.comm) + np.arange(count)
        numbers = Function(self.vertices).interpolate(given).dat.data_ro_with_halos
        return numbers[self.nodes(self.vertices)[:, 0]].astype(np.int64)

    def store(self, arrays: Arrays) -> dict[str, Any]:
        kept = self._kept | {"nodes": self.table(self.space), "vertices": self.table(self.vertices)}
        return {name: arrays.add(rows) for name, rows in kept.items()} | {"kind": self.kind}

    @cached_property
    def kind(self) -> str:
        """What two meshes must share before their cells can be paired."""
        count = self.comm.allreduce(self.owned)
        return f"{count} cells, {self.vertices.dim()} vertices, {self.space.ufl_element()!r}"
