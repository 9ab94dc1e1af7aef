"""Regular refinement of a DMPlex with its halo, on whole arrays.

The children of a point are those that PETSc gives a reference cell of its shape. Each rank refines all that it has,
and then thins the halo to one layer again. Only the numbers of the shared points travel.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control._accelerate import plex_arrays
from fem_control._accelerate.topology import CLASSES, Plex
from fem_control.linalg.native import Int, Library
from fem_control.linalg.parallel import broadcast

Type = PETSc.DM.PolytopeType
CORNERS = {
    Type.SEGMENT: [[0], [1]],
    Type.TRIANGLE: [[0, 0], [1, 0], [0, 1]],
    Type.QUADRILATERAL: [[0, 0], [1, 0], [1, 1], [0, 1]],
    Type.TETRAHEDRON: [[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1]],
}
SHAPES = {  # of the points of each dimension
    "triangle": (Type.POINT, Type.SEGMENT, Type.TRIANGLE),
    "quadrilateral": (Type.POINT, Type.SEGMENT, Type.QUADRILATERAL),
    "tetrahedron": (Type.POINT, Type.SEGMENT, Type.TRIANGLE, Type.TETRAHEDRON),
}
DERIVED = ("depth", "celltype", "interior_facets", *CLASSES)  # labels that are made afresh


@dataclass
class Rule:
    """``children[d]`` has a row for each child of dimension d: the parents of its vertices, as places in the closure.

    ``facets`` has a row for each facet: its vertices, as places among the cell's.
    """

    closure: int
    corners: int
    children: list[np.ndarray]
    facets: np.ndarray


@cache
def _rule(shape: int) -> Rule:
    if shape == Type.POINT:
        return Rule(1, 1, [np.zeros((1, 1), Int)], np.zeros((0, 0), Int))
    corners = np.array(CORNERS[shape], dtype=float)
    dimension = corners.shape[1]
    cell = PETSc.DMPlex().createFromCellList(dimension, [range(len(corners))], corners, comm=MPI.COMM_SELF)
    transform = PETSc.DMPlexTransform().create(MPI.COMM_SELF)
    transform.setType("refine_regular")
    transform.setDM(cell)
    transform.setUp()
    fine = transform.apply(cell)
    closure = list(cell.getTransitiveClosure(0)[0])

    def vertices(dm: PETSc.DMPlex, point: int) -> list[int]:
        return [p for p in dm.getTransitiveClosure(point)[0] if not dm.getConeSize(p)]

    def parent(point: int) -> int:
        return closure.index(transform.getSourcePoint(point)[0])

    children = []
    for d in range(dimension + 1):
        inside = [point for point in range(*fine.getDepthStratum(d)) if parent(point) == 0]
        rows = [[parent(vertex) for vertex in vertices(fine, point)] for point in inside]
        children.append(np.array(rows, dtype=Int))
    facets = [[vertices(cell, 0).index(v) for v in vertices(cell, f)] for f in cell.getCone(0)]
    return Rule(len(closure), len(corners), children, np.array(facets))


class Refinement:
    """``dm`` is the fine plex, and ``parents`` holds the coarse point that each of its points lies in.

    Until they are ``_number``ed, the fine points of each dimension count from zero, parent by parent.
    """

    def __init__(self, dm: PETSc.DMPlex, cell: str) -> None:
        self.coarse = Plex(dm)
        self.shapes = SHAPES[cell]
        self.rules = [_rule(shape) for shape in self.shapes]
        self._divide()
        self._connect()
        self._number()
        self.dm = self._create()
        if self.coarse.comm.size > 1:
            self._share()
        self._label()

    def _divide(self) -> None:
        """Each fine point's parent and vertices, and the coordinates of those."""
        coarse = self.coarse
        x = coarse.coordinates()
        centre = np.zeros(coarse.size, dtype=Int)  # the fine vertex in each coarse point
        count = 0
        coordinates = []
        vertices: list[list[np.ndarray]] = [[] for _ in self.rules]
        parents: list[list[np.ndarray]] = [[] for _ in self.rules]
        for stratum, rule in zip(coarse.strata, self.rules, strict=True):
            closures = plex_arrays.closures(coarse.dm, stratum, rule.closure, coarse.comm)
            if len(rule.children[0]):
                centre[stratum] = np.arange(count, count + len(closures))
                count += len(closures)
                corners = closures[:, -rule.corners :] - coarse.strata[0].start
                coordinates.append(sum(x[column] for column in corners.T) / rule.corners)
            centres = centre[closures]
            for d, children in enumerate(rule.children):
                vertices[d].append(centres.take(children.ravel(), axis=1).reshape(-1, self.rules[d].corners))
                parents[d].append(np.repeat(closures[:, 0], len(children)))
        self.vertices = [np.concatenate(pieces) for pieces in vertices]
        self.sources = [np.concatenate(pieces) for pieces in parents]
        self.coordinates = np.concatenate(coordinates)

    def _connect(self) -> None:
        """The cones, with their orientations."""
        self.cones = [self.vertices[0][:, :0], self.vertices[1]]
        self.orientations = [np.zeros_like(cones) for cones in self.cones]
        library = Library("_accelerate/plex", self.coarse.comm)
        for known, vertices, rule in zip(self.vertices[1:], self.vertices[2:], self.rules[2:], strict=False):
            cones, orientations = np.empty((2, len(vertices), len(rule.facets)), dtype=Int)
            sizes = len(self.coordinates), known.shape[1], len(known)
            wanted = vertices.take(rule.facets.ravel(), axis=1)
            lost = library("find", *sizes, known, cones.size, wanted, cones, orientations)
            assert not lost, "a refined cell's facet is missing"
            self.cones.append(cones)
            self.orientations.append(orientations)

    def _needed(self) -> list[np.ndarray]:
        """The closures of this rank's cells, and of those that share a facet with them."""
        coarse = self.coarse
        mine = np.zeros(coarse.size, dtype=bool)
        mine[coarse.strata[-1]] = ~coarse.mask(CLASSES[2])[coarse.strata[-1]]
        coarse.close(mine)
        needed = [mine[sources] for sources in self.sources]
        points = np.flatnonzero(~needed[-1])
        points = points[needed[-2][self.cones[-1][points]].any(axis=1)]
        for mask, cones in zip(needed[::-1], self.cones[::-1], strict=True):
            mask[points] = True
            points = cones[points].ravel()
        return needed

    def _number(self) -> None:
        """In PETSc's order: cells, vertices, faces and edges. A point that is not needed gets -1."""
        top = len(self.rules) - 1
        self.order = [top, 0, *range(top - 1, 0, -1)]
        if self.coarse.comm.size > 1:
            needed = self._needed()
        else:
            needed = [np.ones(len(sources), dtype=bool) for sources in self.sources]
        self.needed = needed
        self.counts = np.array([np.count_nonzero(mask) for mask in needed], dtype=Int)
        self.numbers = {}
        count = 0
        for d in self.order:
            self.numbers[d] = np.full(len(needed[d]), -1, dtype=Int)
            self.numbers[d][needed[d]] = np.arange(count, count + self.counts[d], dtype=Int)
            count += self.counts[d]
        self.parents = np.concatenate([self.sources[d][needed[d]] for d in self.order])

    def _create(self) -> PETSc.DMPlex:
        dm = PETSc.DMPlex().create(self.coarse.comm)
        dm.setName(self.coarse.dm.getName())
        dm.setDimension(self.coarse.dimension)
        dm.setCoordinateDim(self.coordinates.shape[1])
        dm.createLabel("celltype")  # PETSc would put each point in a hash table
        for d, start in zip(self.order, np.cumsum([0, *self.counts[self.order]]), strict=False):
            if self.counts[d]:
                points = PETSc.IS().createStride(self.counts[d], start, 1, comm=MPI.COMM_SELF)
                dm.getLabel("celltype").setStratumIS(self.shapes[d], points)

        cones = []
        orientations = []
        for d in self.order:
            if d > 0:
                facets = self.cones[d].compress(self.needed[d], axis=0)
                cones.append(self.numbers[d - 1][facets.ravel()])
                orientations.append(self.orientations[d].compress(self.needed[d], axis=0).ravel())
        widths = np.array([self.cones[d].shape[1] for d in self.order], dtype=Int)
        plex_arrays.create_from_dag(
            dm,
            self.counts,
            np.repeat(widths, self.counts[self.order]),
            np.concatenate(cones),
            np.concatenate(orientations),
            self.coordinates[self.needed[0]].astype(PETSc.ScalarType),
        )
        return dm

    def _share(self) -> None:
        """A point belongs to its parent's owner, where it has the same place among that parent's children."""
        forest = self.coarse.dm.getPointSF()
        size = self.coarse.size
        _, ghosts, roots = forest.getGraph()
        owners = np.full(size, -1, dtype=Int)
        owners[ghosts] = roots.reshape(-1, 2)[:, 0]
        leaves = []
        for d in self.order:
            sources = self.sources[d]
            numbers = self.numbers[d]
            eldest = np.flatnonzero(np.diff(sources, prepend=-1))
            first = np.zeros(size, dtype=Int)
            first[sources[eldest]] = eldest
            theirs = np.zeros(size, dtype=Int)  # an owner needs all the children, so their numbers are consecutive
            theirs[sources[eldest]] = numbers[eldest]
            broadcast(forest, theirs)
            shared = np.flatnonzero((owners[sources] >= 0) & self.needed[d])
            parents = sources[shared]
            remote = theirs[parents] + shared - first[parents]
            leaves.append(np.column_stack([numbers[shared], owners[parents], remote]))
        table = np.concatenate(leaves).astype(Int)
        fine = PETSc.SF().create(self.coarse.comm)
        fine.setGraph(len(self.parents), table[:, 0].copy(), table[:, 1:].ravel())
        self.dm.setPointSF(fine)
        self.dm.getCoordinateDM().setPointSF(fine)

    def _label(self) -> None:
        """A fine point has the markers of its parent."""
        coarse = self.coarse
        fine = Plex(self.dm)
        for label in map(coarse.dm.getLabelName, range(coarse.dm.getNumLabels())):
            if label not in DERIVED:
                self.dm.createLabel(label)
                for value in coarse.dm.getLabelIdIS(label).indices:
                    fine.set_label(label, coarse.mask(label, value)[self.parents], value)
