"""Where the points of a distributed mesh came from."""

import numpy as np

from fem_control.linalg.parallel import first_index
from fem_control.problem.aliases import Mesh


def original_numbers(mesh: Mesh) -> np.ndarray:
    """For each point of this rank's plex, its number before Firedrake distributed the mesh."""
    count = mesh.topology_dm.getChart()[1]
    forest = getattr(mesh.topology, "sfBC", None)
    if not forest:
        return first_index(count, mesh.comm) + np.arange(count)
    roots, leaves, origins = forest.getGraph()
    ranks, places = np.reshape(origins, (-1, 2)).T
    numbers = np.zeros(count, dtype=np.int64)
    starts = np.cumsum([0, *mesh.comm.allgather(roots)])
    numbers[leaves] = starts[ranks] + places
    return numbers
