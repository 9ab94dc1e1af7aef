"""The steps in which Firedrake labels and numbers a mesh, on whole arrays where Firedrake goes point by point.

They are for a refined DMPlex with one type of cell. ``private.mesh_steps`` puts each in the place of Firedrake's own.
"""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control._accelerate import plex_arrays
from fem_control.linalg.native import Int, Library
from fem_control.linalg.ordering import SWEEP
from fem_control.linalg.parallel import broadcast, first_index, index_set

CLASSES = ("pyop2_core", "pyop2_owned", "pyop2_ghost")


class Plex:
    """``strata[d]`` is the range of the points of dimension d, and ``cones[d]`` has a row for each of them."""

    def __init__(self, dm: PETSc.DMPlex) -> None:
        self.dm = dm
        self.comm = dm.comm.tompi4py()
        self.size = dm.getChart()[1]
        self.dimension = dm.getDimension()
        self.strata = [slice(*dm.getDepthStratum(d)) for d in range(self.dimension + 1)]

        counts = np.array([stratum.stop - stratum.start for stratum in self.strata])
        starts = np.array([stratum.start for stratum in self.strata])
        widths = np.array([dm.getConeSize(start) if count else 1 for start, count in zip(starts, counts, strict=True)])
        sizes = counts * widths
        self.entries = plex_arrays.cones(dm, sizes.sum())
        self.cones = []
        for d in range(self.dimension + 1):
            first = sizes[starts < starts[d]].sum()
            entries = self.entries[first : first + sizes[d]]
            self.cones.append(entries.reshape(counts[d], widths[d]))

    def pointers(self) -> np.ndarray:
        """Where each point's cone starts among the ``entries``."""
        widths = np.zeros(self.size + 1, dtype=Int)
        for stratum, cones in zip(self.strata, self.cones, strict=True):
            widths[1:][stratum] = cones.shape[1]
        return np.cumsum(widths, dtype=Int)

    def offsets(self, section: PETSc.Section, d: int) -> np.ndarray:
        return plex_arrays.offsets(section, self.strata[d], self.comm)

    def coordinates(self) -> np.ndarray:
        """Of the vertices."""
        stored = self.dm.getCoordinatesLocal().array_r.reshape(-1, self.dm.getCoordinateDim())
        return stored[self.offsets(self.dm.getCoordinateSection(), 0) // stored.shape[1]]

    def points(self, label: str, value: int = 1) -> np.ndarray:
        if not self.dm.getStratumSize(label, value):
            return np.zeros(0, Int)
        return self.dm.getStratumIS(label, value).indices

    def mask(self, label: str, value: int = 1) -> np.ndarray:
        mask = np.zeros(self.size, dtype=bool)
        mask[self.points(label, value)] = True
        return mask

    def set_label(self, label: str, mask: np.ndarray, value: int = 1) -> None:
        self.dm.createLabel(label)
        if mask.any():
            self.dm.getLabel(label).setStratumIS(value, index_set(np.flatnonzero(mask)))

    def close(self, mask: np.ndarray) -> np.ndarray:
        """Add the closures of the points."""
        for stratum, cones in zip(self.strata[:0:-1], self.cones[:0:-1], strict=True):
            mask[cones.compress(mask[stratum], axis=0).ravel()] = True
        return mask

    def classes(self) -> np.ndarray:
        """0 for the core, 1 for the owned points beside the ghosts, and 2 for those."""
        classes = np.zeros(self.size, dtype=Int)
        for k in (1, 2):
            classes[self.points(CLASSES[k])] = k
        return classes


def sweep(dm: PETSc.DMPlex) -> np.ndarray:
    """The cells, in the order in which a moving plane meets them.

    Reverse Cuthill-McKee takes longer, and starts in another corner on each rank. ILU feels the order, so its
    iterations would depend on the partition.
    """
    plex = Plex(dm)
    x = plex.coordinates()
    distance = np.zeros(plex.size)
    distance[plex.strata[0]] = x @ np.resize(SWEEP, x.shape[1])
    for stratum, cones in zip(plex.strata[1:], plex.cones[1:], strict=True):
        distance[stratum] = sum(distance[column] for column in cones.T)
    return np.argsort(distance[plex.strata[-1]]).astype(Int)


def global_vertices(plex: Plex, numbering: PETSc.Section) -> np.ndarray:
    """The global number of each vertex. A rank's own come first in its ``numbering``."""
    numbers = np.zeros(plex.size, dtype=Int)
    numbers[plex.strata[0]] = plex.offsets(numbering, 0)
    if plex.comm.size > 1:
        owned = ~plex.mask(CLASSES[2])[plex.strata[0]]
        numbers[plex.strata[0]] += first_index(int(owned.sum()), plex.comm)
        broadcast(plex.dm.getPointSF(), numbers)
    return numbers[plex.strata[0]]


def validate_mesh(dm: PETSc.DMPlex) -> None:
    """Refinement leaves no point outside the cells."""


def label_facets(dm: PETSc.DMPlex) -> None:
    """Firedrake asks for this twice, and then for ``complete_facet_labels``, which does it."""


def complete_facet_labels(dm: PETSc.DMPlex) -> None:
    """The other labels are inherited from the coarse mesh, where they are complete."""
    plex = Plex(dm)
    interior = np.zeros(plex.size, dtype=bool)
    interior[plex.strata[-2]] = ~plex.mask("exterior_facets")[plex.strata[-2]]
    plex.close(interior)
    if plex.comm.size > 1:  # a point may be on an interior facet that only another rank has
        forest = dm.getPointSF()
        shared = interior.astype(np.int32)
        to_owners = (MPI.INT, shared.copy(), shared, MPI.MAX)
        forest.reduceBegin(*to_owners)
        forest.reduceEnd(*to_owners)
        from_owners = (MPI.INT, shared.copy(), shared, MPI.MAX)
        forest.bcastBegin(*from_owners)
        forest.bcastEnd(*from_owners)
        interior = shared > 0
    plex.set_label("interior_facets", interior)


def get_entity_classes(dm: PETSc.DMPlex) -> np.ndarray:
    """For each dimension, the number of points up to each class."""
    plex = Plex(dm)
    classes = plex.classes()
    return np.array([_up_to_each(classes[stratum]) for stratum in plex.strata], dtype=Int)


def _up_to_each(classes: np.ndarray) -> list[int]:
    return [int(np.count_nonzero(classes <= k)) for k in range(len(CLASSES))]


def plex_renumbering(dm: PETSc.DMPlex, counts: np.ndarray, reordering: np.ndarray | None) -> PETSc.IS:
    """The points class by class, in the order in which the cells meet them."""
    plex = Plex(dm)
    if reordering is None:
        cells = np.arange(len(plex.cones[-1]), dtype=Int)
    else:
        cells = reordering[plex.strata[-1]]
    starts = np.append(0, counts.sum(axis=0)).astype(Int)
    order = np.empty(plex.size, dtype=Int)
    library = Library("_accelerate/plex", plex.comm)
    library("renumber", len(cells), cells, plex.pointers(), plex.entries, plex.classes(), starts, order)
    return index_set(order, plex.comm)


def get_facets_by_class(dm: PETSc.DMPlex, label: str, ordering: np.ndarray) -> tuple[np.ndarray, list[int]]:
    """The ``ordering`` is by class already."""
    plex = Plex(dm)
    facets = ordering[plex.mask(label)[ordering]]
    return facets, _up_to_each(plex.classes()[facets])


STEPS = (validate_mesh, label_facets, complete_facet_labels, get_entity_classes, plex_renumbering, get_facets_by_class)
