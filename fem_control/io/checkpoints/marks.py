"""The parts of a mesh that a marker, a subset or a condition selects."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt
from firedrake import Function

from fem_control.io.checkpoints import reference
from fem_control.io.checkpoints.arrays import Arrays, Record
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.pairing import Pairing
from fem_control.linalg.parallel import anywhere
from fem_control.problem.aliases import Space


class Marks:
    """A small whole number for each cell and each of some ``points`` of the reference cell."""

    def __init__(self, cells: Cells, points: npt.ArrayLike, values: np.ndarray) -> None:
        self.cells = cells
        self._points = np.array(points)
        self._owned = values[: cells.owned].astype(np.uint8)

    @classmethod
    def of_marker(cls, cells: Cells, marker: int, facets: bool) -> Marks:
        """Which cells, or which of their facets, have the marker."""
        mesh = cells.mesh
        shape = cells.shape.cells[0] if mesh.extruded else cells.shape
        dimension = shape.get_spatial_dimension() - int(facets)
        points = [reference.centre(shape, dimension, entity) for entity in shape.get_topology()[dimension]]
        # A cell's closure ends with its facets, and then the cell itself.
        places = slice(-1 - len(points), -1) if facets else slice(-1, None)
        entities = mesh.cell_closure[cells.columns, places]
        if mesh.extruded:
            points = [np.append(point, 0.5) for point in points]
        plex = mesh.topology_dm
        label = "Face Sets" if facets else "Cell Sets"
        marked = plex.getStratumIS(label, marker).indices if plex.getStratumSize(label, marker) > 0 else []
        return cls(cells, points, np.isin(entities, marked))

    @classmethod
    def of_columns(cls, cells: Cells, columns: np.ndarray) -> Marks:
        """Which cells are in a list."""
        return cls(cells, [reference.corners(cells.shape).mean(axis=0)], np.isin(cells.columns, columns)[:, None])

    @classmethod
    def of_nodes(cls, cells: Cells, space: Space, nodes: np.ndarray) -> Marks:
        """How many of the nodes lie on each vertex, edge and face, and inside."""
        chosen = Function(space).dat
        chosen.data_wo[nodes[nodes < space.node_set.size]] = 1  # a rank may not see that a node of its halo is one
        marked = chosen.data_ro_with_halos.reshape(-1, space.block_size)[:, 0][cells.nodes(space)]
        places = [
            (reference.centre(cells.shape, dimension, entity), marked[:, dofs].sum(axis=1))
            for dimension, entities in reference.element_of(space).entity_dofs().items()
            for entity, dofs in entities.items()
            if len(dofs)
        ]
        return cls(cells, [point for point, _ in places], np.column_stack([counts for _, counts in places]))

    def store(self, arrays: Arrays) -> Record:
        return {"mesh": self.cells.store(arrays), "values": arrays.add(self._owned)}

    def sums(self) -> list[float]:
        return self.cells.sums(self._owned[..., None])

    def agrees(self, pairing: Pairing, record: Record) -> bool:
        theirs = pairing.at_points(pairing.stored.rows(record["values"], pairing.rows), self._points)
        return not anywhere((theirs[: self.cells.owned] != self._owned).any(), self.cells.comm)
