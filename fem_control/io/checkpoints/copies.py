"""Copies of a checkpoint's functions for Firedrake's ``load_function``. Only format 1 resumes from them."""

from __future__ import annotations

import pickle
from collections.abc import Mapping

import numpy as np
from firedrake import CheckpointFile, Function
from firedrake.embedding import get_embedding_element_for_checkpointing

from fem_control.io.checkpoints import reference
from fem_control.problem.aliases import Mesh

NATIVE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")  # Firedrake stores others in a discontinuous space
NUMBER = 8  # bytes, at most
PER_POINT = 20  # numbers for a point of a plex: its cone with orientations, its owner, its place in the permutation
PER_POINT_AND_SPACE = 3  # those of a section


def savable(functions: Mapping[str, Function], mesh: Mesh) -> dict[str, Function]:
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


def save(file: CheckpointFile, mesh: Mesh, functions: Mapping[str, Function]) -> None:
    if functions:
        file.save_mesh(mesh)
    for name, function in functions.items():
        file.save_function(function, name=name)


class InertFile(CheckpointFile):
    """Loads the copies of some ``functions``, and runs nothing that the file holds.

    Firedrake would evaluate the text of each element, and unpickle its tables of names. Here it never sees either: the
    elements are those of the present functions, and the tables follow from the file's groups.
    """

    def __init__(self, filename: str, mesh: Mesh, functions: Mapping[str, Function]) -> None:
        super().__init__(filename, "r", comm=mesh.comm)
        self._coordinate_element = mesh.coordinates.ufl_element()
        self._elements = {name: f.ufl_element() for name, f in functions.items()}
        for name, f in functions.items():
            embedding = get_embedding_element_for_checkpointing(f.ufl_element(), f.ufl_shape)
            self._elements[f"firedrake_embedded_{name}"] = embedding

    def has_attr(self, path: str, key: str) -> bool:
        if key.endswith("_radial_coordinates") or key.startswith("firedrake_mixed"):  # resuming needs neither
            return False
        return key.endswith(("_repr", "_map")) or bool(super().has_attr(path, key))

    def get_attr(self, path: str, key: str) -> object:
        group = self.h5pyfile[path]
        if key.endswith("_map"):
            inner = "firedrake_meshes" if key.endswith("topology_name_map") else "firedrake_functions"
            outer = group if key.endswith("topology_name_map") else group["firedrake_function_spaces"]
            return np.void(pickle.dumps({name: owner for owner in outer for name in outer[owner].get(inner, ())}))
        if key == "firedrake_coordinate_element_repr":
            return repr(self._coordinate_element)
        if key.endswith("_repr"):
            return repr(self._elements[min(self._elements.keys() & set(group["firedrake_functions"]))])
        value = group.attrs[key]
        if isinstance(value, np.void) or (key.endswith("_base_mesh") and "firedrake_meshes" in path):
            raise KeyError(key)  # Firedrake does without the coordinates of a column's base
        return value


def size_bound(mesh: Mesh, functions: Mapping[str, Function], cells: int) -> int:
    """More bytes than ``save`` writes, HDF5's own bookkeeping aside. This rank owns that many ``cells``."""
    if not functions:
        return 0
    plex = mesh.topology_dm
    spaces = [f.function_space() for f in (mesh.coordinates, *functions.values())]
    points = plex.getChart()[1]
    labelled = sum(
        plex.getStratumSize(name, value)
        for name in map(plex.getLabelName, range(plex.getNumLabels()))
        for value in plex.getLabelIdIS(name).indices
    )
    sections = len({V.ufl_element() for V in spaces}) + 2
    numbers = points * (PER_POINT + PER_POINT_AND_SPACE * sections) + labelled
    numbers += 2 * mesh.coordinates.dat.data_ro.size  # the plex has its own, and a column has its base's
    for V in spaces:
        if V.ufl_element().family() in NATIVE:
            numbers += V.node_set.size * V.block_size
        else:
            degree = max(np.max(V.ufl_element().embedded_superdegree), np.max(reference.element_of(V).degree))
            numbers += cells * V.value_size * (int(degree) + 1) ** mesh.topological_dimension
    return NUMBER * int(mesh.comm.allreduce(numbers))
