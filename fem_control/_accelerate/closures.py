"""The vertices, edges and faces of a refined mesh's simplices in the reference cell's order, and their orientations."""

from __future__ import annotations

import numpy as np
import ufl
from FIAT import ufc_cell

from fem_control._accelerate.topology import Plex
from fem_control.linalg.native import Int, Library

BATCH = 10_000  # cells at a time, whose arrays stay in the cache


def closures(plex: Plex, numbers: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """A row for each of the cells: its vertices by their global ``numbers``, its edges, its faces, and itself.

    Each edge or face goes by the vertices that it lacks.
    """
    # With w the sum of a point's vertices, w(p) - w(q) is the vertex of p opposite its facet q.
    w = np.arange(plex.size, dtype=np.int64)
    for d in range(1, plex.dimension + 1):
        w[plex.strata[d]] = sum(w[column] for column in plex.cones[d].T) // d

    width = 2 ** (plex.dimension + 1) - 1
    table = np.empty((len(cells), width), dtype=Int)
    for start in range(0, len(cells), BATCH):
        batch = cells[start : start + BATCH]
        facets = plex.cones[-1].take(batch, axis=0)
        vertices = w[batch, None] - w[facets]
        order = numbers[vertices - plex.strata[0].start].argsort(axis=1)
        order += order.shape[1] * np.arange(len(order))[:, None]
        vertices = vertices.take(order)
        facets = facets.take(order)
        edges = _edges(plex, w, vertices, facets) if plex.dimension == 3 else []
        table[start : start + BATCH] = np.column_stack([vertices, *edges, facets, batch])
    return table


def _edges(plex: Plex, w: np.ndarray, vertices: np.ndarray, faces: np.ndarray) -> list[np.ndarray]:
    """The six edges of tetrahedra. That which lacks the vertices i and j is opposite j in face i."""
    edges = []
    for i in range(3):
        around = plex.cones[2].take(faces[:, i] - plex.strata[2].start, axis=0)
        opposite = w[faces[:, i], None] - w[around]
        for j in range(i + 1, 4):
            edges.append(around[opposite == vertices[:, j, None]])
    return edges


def orientations(plex: Plex, table: np.ndarray, shape: ufl.Cell) -> np.ndarray:
    """Of each point in a ``table`` of closures."""
    cell = ufc_cell(shape)
    cones: list[list[int]] = [[] for _ in cell.topology[0]]  # in the reference cell, as places in its closure
    for d in range(plex.dimension):
        first = len(cones) - len(cell.topology[d])
        for cone in cell.connectivity[d + 1, d]:
            cones.append([first + k for k in cone])
    pointers = np.cumsum([0, *map(len, cones)], dtype=Int)
    entries = np.array(sum(cones, []), dtype=Int)

    found = np.empty_like(table)
    library = Library("_accelerate/plex", plex.comm)
    library("orient", *table.shape, table, plex.pointers(), plex.entries, pointers, entries, found)
    return found
