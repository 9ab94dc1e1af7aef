"""A mesh as a list of cells, and the nodes of each."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property

import numpy as np
from firedrake import Function, FunctionSpace

from fem_control.io.checkpoints import reference, words
from fem_control.io.checkpoints.arrays import Arrays, Record
from fem_control.io.origins import original_numbers
from fem_control.linalg.parallel import first_index, largest
from fem_control.problem.aliases import Mesh, Space
from fem_control.problem.nodes import global_nodes

WAVE_NUMBERS = np.array([[2, 7, 23], [3, -11, 17], [5, 13, -19]])  # by axis and wave, across the mesh
THINNEST = 1e-6  # of the largest coordinate: the least width of a mesh


class Cells:
    """This rank's cells, where they are now: the ``owned`` ones and then the halo. A column is a cell a layer."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.space = mesh.coordinates.function_space()
        self.shape = reference.element_of(self.space).cell
        self._heights = np.ones(mesh.cell_set.total_size, dtype=np.int64)
        if mesh.extruded:
            self._heights[:] = np.diff(mesh.cell_set.layers_array).ravel() - 1
        self.columns = np.repeat(np.arange(len(self._heights)), self._heights)
        bottoms = np.cumsum(self._heights) - self._heights
        self._layers = np.arange(len(self.columns)) - bottoms[self.columns]
        self.owned = int(self._heights[: mesh.cell_set.size].sum())
        self._tables: dict[Hashable, np.ndarray] = {}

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

    def nodes(self, space: Space) -> np.ndarray:
        """Each cell's nodes, in this rank's numbering."""
        nodes = space.cell_node_list[self.columns]
        if not self.mesh.extruded:
            return nodes
        steps = self._layers[:, None]
        if space.offset_quotient is not None:  # the top of a periodic column is its bottom
            heights = self._heights[self.columns, None]
            steps = (steps + space.offset_quotient) % heights - space.offset_quotient % heights
        return nodes + steps * space.offset

    def table(self, space: Space) -> np.ndarray:
        """Each owned cell's nodes, in the numbering of all ranks."""
        key = space.ufl_element(), frozenset(space.boundary_set)
        if key not in self._tables:
            table = global_nodes(space)[self.nodes(space)[: self.owned]]
            count = self.comm.allreduce(space.node_set.size)
            self._tables[key] = table.astype(np.min_scalar_type(count))
        return self._tables[key]

    @cached_property
    def vertices(self) -> Space:
        """The space with a node at each vertex, which shows how the cells hang together."""
        if not self.mesh.topological_dimension:
            return FunctionSpace(self.mesh, "DG", 0)
        return FunctionSpace(self.mesh, "CG", 1)

    def _numbers(self) -> np.ndarray:
        """Each cell's number before the mesh was distributed. A mesh that was refined since has other numbers."""
        if not self.mesh.topological_dimension:
            return self._numbers_of_points()
        height = int(largest(self._heights, self.comm, 1))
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

    def store(self, arrays: Arrays) -> Record:
        kept = self._kept | {"nodes": self.table(self.space), "vertices": self.table(self.vertices)}
        return {name: arrays.add(rows) for name, rows in kept.items()} | {"kind": self.kinds[0]}

    @cached_property
    def kinds(self) -> list[str]:
        """What two meshes must share before their cells can be paired: as it is written, and as format 2 had it."""
        size = f"{self.comm.allreduce(self.owned)} cells, {self.vertices.dim()} vertices"
        return [f"{size}, {element}" for element in (words.of_element(self.space), repr(self.space.ufl_element()))]

    @cached_property
    def waves(self) -> np.ndarray:
        """For each owned cell, a few smooth functions of its place, which no symmetry of a mesh leaves as they are."""
        centres = self._kept["centres"]
        low = np.array([-largest(-axis, self.comm, -np.inf) for axis in centres.T])
        high = np.array([largest(axis, self.comm, -np.inf) for axis in centres.T])
        # Centres that differ only by rounding must give the same waves.
        width = max((high - low).max(), THINNEST * abs(np.r_[low, high]).max()) or 1.0
        return np.cos(1 + (centres - low) / width @ WAVE_NUMBERS[: len(low)])

    def sums(self, values: np.ndarray) -> list[float]:
        """Of values by cell, node and component, whatever the order of the cells and of their nodes.

        The first is the sum of their sizes, which bounds the others.
        """
        values = np.nan_to_num(values[: self.owned].astype(float), posinf=0, neginf=0)
        weights = np.cos(np.arange(values.shape[2]))
        sizes = abs(values).sum(axis=(1, 2))
        signed = values.sum(axis=1) @ weights
        own = np.r_[sizes.sum(), sizes @ self.waves[:, 0], signed @ self.waves]
        return self.comm.allreduce(own).tolist()
