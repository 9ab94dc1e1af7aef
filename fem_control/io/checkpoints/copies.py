"""Copies of a checkpoint's functions for Firedrake's ``load_function``. Resuming does not use them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from firedrake import CheckpointFile, Function

from fem_control.io.checkpoints import reference

NATIVE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")  # Firedrake stores others in a discontinuous space
NUMBER = 8  # bytes, at most
PER_POINT = 20  # numbers for a point of a plex: its cone with orientations, its owner, its place in the permutation
PER_POINT_AND_SPACE = 3  # those of a section


def savable(functions: Mapping[str, Function], mesh: Any) -> dict[str, Function]:
    """Those that Firedrake can store, which excludes values that exist only at some points or on facets."""
    return {
        name: f
        for name, f in functions.items()
        if f.function_space().mesh() is mesh
        and mesh.topological_dimension
        and not f.ufl_element().family().endswith("Quadrature")
        and not reference.is_trace(reference.element_of(f.function_space()))
        and not f.function_space().boundary_set
    }


def save(file: CheckpointFile, mesh: Any, functions: Mapping[str, Function]) -> None:
    if functions:
        file.save_mesh(mesh)
    for name, function in functions.items():
        file.save_function(function, name=name)


def size_bound(mesh: Any, functions: Mapping[str, Function], cells: int) -> int:
    """More bytes than ``save`` writes, HDF5's own bookkeeping aside. This rank owns that many ``cells``."""
    if not functions:
        return 0
    plex, spaces = mesh.topology_dm, [f.function_space() for f in (mesh.coordinates, *functions.values())]
    points = plex.getChart()[1]
    labelled = sum(
        plex.getStratumSize(name, value)
        for name in map(plex.getLabelName, range(plex.getNumLabels()))
        for value in plex.getLabelIdIS(name).indices
    )
    numbers = points * (PER_POINT + PER_POINT_AND_SPACE * (len({V.ufl_element() for V in spaces}) + 2)) + labelled
    numbers += 2 * mesh.coordinates.dat.data_ro.size  # the plex has its own, and a column has its base's
    for V in spaces:
        if V.ufl_element().family() in NATIVE:
            numbers += V.node_set.size * V.block_size
        else:
            degree = max(np.max(V.ufl_element().embedded_superdegree), np.max(reference.element_of(V).degree))
            numbers += cells * V.value_size * (int(degree) + 1) ** mesh.topological_dimension
    return NUMBER * int(mesh.comm.allreduce(numbers))
