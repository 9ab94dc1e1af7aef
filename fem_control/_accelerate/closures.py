"""The vertices, edges and faces of a refined mesh's cells in the reference cell's order, with their orientations."""

from __future__ import annotations

from typing import Any

import numpy as np
from FIAT import ufc_cell

from fem_control._accelerate import plex_arrays
from fem_control._accelerate.topology import Plex
from fem_control.linalg.native import Int, Library


def of_simplices(plex: Plex, numbers: np.ndarray, cells: np.ndarray, shape: Any) -> tuple[np.ndarray, np.ndarray]:
    """The vertices go by their global ``numbers``, and each edge or face by the vertices that it lacks."""
    # With w the sum of a point's vertices, w(p) - w(q) is the vertex of p opposite its facet q.
    w = np.arange(plex.size, dtype=np.int64)
    for d in range(1, plex.dimension + 1):
        w[plex.strata[d]] = sum(w[column] for column in plex.cones[d].T) // d
    closure = np.empty((len(cells), 2 ** (plex.dimension + 1) - 1), dtype=Int)
    for piece in (slice(k, k + 10_000) for k in range(0, len(cells), 10_000)):  # that stay in the cache
        facets = plex.cones[-1].take(cells[piece], axis=0)
        vertices = w[cells[piece], None] - w[facets]
        order = numbers[vertices - plex.strata[0].start].argsort(axis=1)
        order += order.shape[1] * np.arange(len(order))[:, None]
        vertices, facets, edges = vertices.take(order), facets.take(order), []
        for i in range(3 if plex.dimension == 3 else 0):
            around = plex.cones[2].take(facets[:, i] - plex.strata[2].start, axis=0)
            opposite = w[facets[:, i], None] - w[around]
            edges += [around[opposite == vertices[:, j, None]] for j in range(i + 1, 4)]
        closure[piece] = np.column_stack([vertices, *edges, facets, cells[piece]])

    cell, orientations = ufc_cell(shape), np.empty_like(closure)
    cones: list[list[int]] = [[] for _ in cell.topology[0]]
    for d in range(plex.dimension):
        first = len(cones) - len(cell.topology[d])
        cones += [[first + k for k in cone] for cone in cell.connectivity[d + 1, d]]
    reference = np.cumsum([0, *map(len, cones)], dtype=Int), np.array(sum(cones, []), dtype=Int)
    Library("_accelerate/plex", plex.comm)(
        "orient", *closure.shape, closure, plex.pointers(), plex.entries, *reference, orientations
    )
    return closure, orientations


def of_quadrilaterals(plex: Plex, cells: np.ndarray, coarse: Any, parents: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Neighbours must agree on the direction of their edge, and they do if each is turned as its parent is.

    ``parents`` are rows of the ``coarse`` mesh's closure.
    """
    theirs = coarse.cell_closure
    plain = plex_arrays.closures(coarse.topology_dm, slice(0, len(theirs)), 9, plex.comm)[theirs[:, -1]]
    turns = (theirs[:, :, None] == plain[:, None, :]).argmax(axis=2)
    closure = plex_arrays.closures(plex.dm, plex.strata[-1], 9, plex.comm).take(9 * cells[:, None] + turns[parents])
    orientations = np.zeros_like(closure)
    tails = plex.cones[1][:, 0][closure[:, 4:8] - plex.strata[1].start]
    orientations[:, 4:8] = tails != closure[:, [0, 2, 0, 1]]
    orientations[:, 8] = coarse.entity_orientations[parents, 8]
    return closure, orientations
