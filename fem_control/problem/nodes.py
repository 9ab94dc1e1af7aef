"""The nodes of Lagrange-like spaces: where they are, and which spaces share them."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np
from FIAT.tensor_product import FlattenedDimensions, TensorProductElement
from pyop2 import op2

from fem_control.linalg.native import Int
from fem_control.linalg.parallel import first_index


def scalar_element(space: Any) -> Any:
    element = space.ufl_element()
    return element.sub_elements[0] if space.rank else element


def kind(space: Any) -> Any:
    """Spaces have the same nodes, in the same order, if and only if this is the same."""
    return space.mesh(), scalar_element(space), frozenset(space.boundary_set)


def _fiat(space: Any) -> Any:
    return _as_fiat(getattr(space.finat_element, "base_element", space.finat_element), space.mesh().ufl_cell().cellname)


@lru_cache(64)
def _as_fiat(element: Any, cell: str) -> Any:
    if cell != "hexahedron":
        return element.fiat_equivalent

    def factors(element: Any) -> list[Any]:  # FInAT converts products of two factors only
        element = getattr(element, "product", element)
        return (
            [f for part in element.factors for f in factors(part)]
            if hasattr(element, "factors")
            else [element.fiat_equivalent]
        )

    a, b, c = factors(element)
    return FlattenedDimensions(TensorProductElement(FlattenedDimensions(TensorProductElement(a, b)), c))


def reference_points(space: Any) -> np.ndarray | None:
    """The nodes on the reference cell, or ``None`` if the degrees of freedom are not values at points."""
    if not space.mesh().topological_dimension:
        return None
    if space.mesh().extruded or scalar_element(space).family() not in (
        "Lagrange",
        "Q",
        "Discontinuous Lagrange",
        "DQ",
        "Gauss-Lobatto-Legendre",
        "Gauss-Legendre",
    ):
        return None
    duals = _fiat(space).dual_basis()
    if any(len(dual.pt_dict) != 1 for dual in duals):
        return None
    return np.array([next(iter(dual.pt_dict)) for dual in duals], dtype=float)


def tabulate(space: Any, points: np.ndarray) -> np.ndarray:
    """The scalar basis functions at points of the reference cell, a row for each point."""
    return _table(_fiat(space), tuple(map(tuple, points))).copy()


@lru_cache(256)  # each level of a hierarchy asks for the same
def _table(element: Any, points: tuple[tuple[float, ...], ...]) -> np.ndarray:
    table = element.tabulate(0, np.array(points))[(0,) * len(points[0])].T
    return np.where(np.abs(table) < 1e-12, 0.0, table)


def cell_nodes(space: Any) -> np.ndarray:
    """The nodes of each owned cell, in this rank's numbering: the owned nodes, then the halo."""
    return np.asarray(space.cell_node_list[: space.mesh().cell_set.size])


def global_nodes(space: Any) -> np.ndarray:
    """The global number of each node of this rank, the halo included. Firedrake's map visits all the mesh's points."""
    numbers, owned = op2.Dat(space.node_set, dtype=Int), space.node_set.size
    numbers.data_wo[:] = first_index(owned, space.comm) + np.arange(owned)
    return np.asarray(numbers.data_ro_with_halos)


def home_cells(space: Any) -> tuple[np.ndarray, np.ndarray]:
    """For each owned node, the first owned cell that holds it and its place in that cell."""
    nodes = cell_nodes(space)
    home = np.zeros(space.node_set.total_size, dtype=np.int64)
    home[nodes.ravel()[::-1]] = np.arange(nodes.size - 1, -1, -1)
    return np.divmod(home[: space.node_set.size], nodes.shape[1])


def cell_points(mesh: Any, points: np.ndarray, cells: Any) -> np.ndarray:
    """The images of reference points in cells, by cell, point and coordinate."""
    V = mesh.coordinates.function_space()
    x = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, V.block_size)
    table, nodes = tabulate(V, points), cell_nodes(V)[cells]
    return np.stack([x[:, i][nodes] @ table.T for i in range(V.block_size)], axis=-1)


def coordinates(space: Any) -> np.ndarray | None:
    """The positions of the owned nodes, or ``None`` if they have none."""
    points, mesh = reference_points(space), space.mesh()
    if points is None:
        return None
    if scalar_element(space) == scalar_element(mesh.coordinates.function_space()):
        return np.asarray(mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension))
    x = np.zeros((space.node_set.total_size, mesh.geometric_dimension))
    x[cell_nodes(space)] = cell_points(mesh, points, slice(None))
    return x[: space.node_set.size]
