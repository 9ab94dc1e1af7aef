"""Where the points of a distributed mesh came from."""

from typing import Any

import numpy as np

from fem_control.linalg.parallel import first_index


def original_numbers(mesh: Any) -> np.ndarray:
    """For each point of this rank's plex, its number before Firedrake distributed the mesh."""
    count = mesh.topology_dm.getChart()[1]
    if not (forest := getattr(mesh.topology, "sfBC", None)):
        return first_index(count, mesh.comm) + np.arange(count)
    roots, leaves, origins = forest.getGraph()
    ranks, places = np.reshape(origins, (-1, 2)).T
    numbers = np.zeros(count, dtype=np.int64)
    numbers[leaves] = np.cumsum([0, *mesh.comm.allgather(roots)])[ranks] + places
    return numbers
