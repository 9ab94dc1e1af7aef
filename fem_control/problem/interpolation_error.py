"""How far values at nodes may be from the data that they interpolate, judged from the values alone."""

from __future__ import annotations

import numpy as np
from firedrake import FunctionSpace
from firedrake.functionspaceimpl import WithGeometry

from fem_control.problem import nodes

CURVED = 0.5  # of a linear fit's misfit, h² g''/4: above the mean error h² g''/12 of linear elements
JUMP = 0.25  # of its height: the misfit at a jump
CONSTANT = 0.25  # of a step between two piecewise constant values: the data may jump anywhere between their centres
RIDGE = 1e-10  # keeps a fit regular where the nodes lie in a plane, as on a boundary


def interpolation_error(space: WithGeometry, values: np.ndarray, given: np.ndarray) -> np.ndarray:
    """An estimate for each owned degree of freedom; zero for H(div) and H(curl), which keep their fluxes.

    Around each vertex a linear function is fitted to the ``given`` values. With its misfit s, and their range o, the
    estimate is s (CURVED + min(1, s/(JUMP o))²). Beyond degree one the first term goes. Without the nodes'
    positions it is CONSTANT o. Both arrays include the halo.
    """
    width = space.block_size
    errors = np.zeros((space.node_set.total_size, width))
    mesh = space.mesh()
    if nodes.scalar_element(space).mapping() == "identity" and not (mesh.extruded and mesh.variable_layers):
        points = nodes.reference_points(space)
        degree = 0 if points is None else space.ufl_element().embedded_superdegree
        cells = _cell_nodes(space)
        corners = _cell_nodes(FunctionSpace(mesh, "CG", 1))
        x = np.zeros((*cells.shape, 0)) if points is None else nodes.cell_points(mesh, points, slice(None))
        for k in range(width):
            cell, place = np.nonzero(given[k::width][cells])
            node = cells[cell, place]
            # A row for each vertex of each cell at each node.
            count = corners.shape[1]
            _, patch = np.unique(corners[cell].ravel(), return_inverse=True)
            g = np.repeat(values[k::width][node], count)
            estimate = _estimate(patch, np.repeat(x[cell, place], count, axis=0), g, degree)
            np.maximum.at(errors[:, k], np.repeat(node, count), estimate[patch])
    return errors[: space.node_set.size].ravel()


def _cell_nodes(space: WithGeometry) -> np.ndarray:
    """On an extruded mesh, in every layer; if it is periodic, in all but the one that closes it."""
    cells, mesh = nodes.cell_nodes(space), space.mesh()
    if not mesh.extruded:
        return cells
    layers = np.arange(mesh.layers - 1 - mesh.extruded_periodic)
    return (cells[:, None] + layers[:, None] * space.offset).reshape(-1, cells.shape[1])


def _estimate(patch: np.ndarray, x: np.ndarray, g: np.ndarray, degree: int) -> np.ndarray:
    """For each patch."""
    sizes = np.bincount(patch)

    def mean(values: np.ndarray) -> np.ndarray:
        return np.bincount(patch, values) / sizes

    highest = np.full(len(sizes), -np.inf)
    lowest = np.full(len(sizes), np.inf)
    np.maximum.at(highest, patch, g)
    np.minimum.at(lowest, patch, g)
    spread = highest - lowest
    if not degree or not len(g):
        return CONSTANT * spread

    g = g - mean(g)[patch]
    offsets = np.array([each - mean(each)[patch] for each in x.T])
    radius = np.sqrt(mean((offsets**2).sum(axis=0)))
    offsets /= np.where(radius > 0, radius, 1)[patch]
    gram = np.array([[mean(a * b) for a in offsets] for b in offsets]).T + RIDGE * np.eye(len(offsets))
    moments = np.array([mean(a * g) for a in offsets]).T
    slopes = np.linalg.solve(gram, moments[..., None])[..., 0]
    misfit = np.sqrt(mean((g - (slopes[patch].T * offsets).sum(axis=0)) ** 2))
    roughness = np.minimum(1, misfit / (JUMP * np.where(spread > 0, spread, 1)))
    return misfit * (CURVED * (degree == 1) + roughness**2)
