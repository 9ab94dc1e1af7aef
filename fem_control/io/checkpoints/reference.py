"""How degrees of freedom change when a cell lists its corners in another order, as it does on other ranks.

An ``order`` says, for each corner of a cell, which corner it was. A matrix takes a cell's old numbers to its new ones.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import gem
import numpy as np
import scipy.sparse as sp
from FIAT.reference_element import Cell, make_lattice
from finat.finiteelementbase import FiniteElementBase
from finat.physically_mapped import NeedsCoordinateMappingElement
from finat.point_set import PointSet
from finat.quadrature_element import QuadratureElement
from gem.interpreter import evaluate

from fem_control.problem.aliases import Space

ROUNDING = 1e-10  # on the reference cell, where points and bases are of size 1

# For each axis of a value, whether it is mapped as a normal (True) or as a tangent (False).
PIOLA = {
    "identity": (),
    "symmetries": (),
    "L2 Piola": (),
    "contravariant Piola": (True,),
    "covariant Piola": (False,),
    "double contravariant Piola": (True, True),
    "double covariant Piola": (False, False),
    "covariant contravariant Piola": (False, True),
}

Order = tuple[int, ...]
Dimension = int | tuple[int, ...]  # of an entity; in a product of cells, one for each


def element_of(space: Space) -> FiniteElementBase:
    """That of one component, in a space of vectors or tensors."""
    return getattr(space.finat_element, "base_element", space.finat_element)


def corners(cell: Cell) -> np.ndarray:
    return np.array(cell.get_vertices(), dtype=float)


def centre(cell: Cell, dimension: Dimension, entity: int) -> np.ndarray:
    return corners(cell)[list(cell.get_topology()[dimension][entity])].mean(axis=0)


def depends_on_geometry(element: object) -> bool:
    """Whether a cell's basis is no image of the reference cell's, as for Argyris. Then it has no matrix here."""
    if isinstance(element, tuple | list):
        return any(map(depends_on_geometry, element))
    return isinstance(element, NeedsCoordinateMappingElement) or any(
        depends_on_geometry(getattr(element, name))
        for name in ("elements", "element", "factors", "product", "wrappee")
        if hasattr(element, name)
    )


def sample_points(element: FiniteElementBase) -> np.ndarray:
    """Points inside the cell, as symmetric as it is, whose values determine a function of the element."""
    return _lattice(element.complex, _degree(element))


def _degree(element: FiniteElementBase) -> int:
    return int(np.max(element.degree)) + 1  # some elements have a few functions beyond their nominal degree


def _lattice(cell: Cell, degree: int) -> np.ndarray:
    cell = getattr(cell, "product", cell)
    if hasattr(cell, "cells"):
        return np.array([np.concatenate(point) for point in product(*(_lattice(c, degree) for c in cell.cells))])
    dimension = cell.get_spatial_dimension()
    if not dimension:
        return np.empty((1, 0))
    pieces = cell.get_topology()[dimension].values()  # several, for a macro element
    return np.concatenate([make_lattice(cell.get_vertices_of_subcomplex(p), degree, variant="gl") for p in pieces])


def _affine(sources: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The matrix that takes rows (x, 1) of the sources to the targets, by least squares."""
    return np.linalg.lstsq(_with_ones(sources), targets, rcond=None)[0]


def _with_ones(points: np.ndarray) -> np.ndarray:
    return np.column_stack([points, np.ones(len(points))])


def _symmetry(cell: Cell, order: Order) -> np.ndarray:
    return _affine(corners(cell), corners(cell)[list(order)])


def is_symmetry(cell: Cell, order: Order) -> bool:
    images = _with_ones(corners(cell)) @ _symmetry(cell, order)
    return len(set(order)) == len(order) and bool(abs(images - corners(cell)[list(order)]).max() < ROUNDING)


def permutation(cell: Cell, points: np.ndarray, order: Order) -> sp.csr_array | None:
    """The matrix for values at these points of the reference cell, or ``None`` if they lack the symmetry."""
    images = _with_ones(points) @ _symmetry(cell, order)
    same = abs(images[:, None] - points).max(axis=2, initial=0) < ROUNDING
    return sp.csr_array(same.astype(float)) if (same.sum(axis=1) == 1).all() else None


@lru_cache(256)
def change_of_basis(element: FiniteElementBase, mapping: str, order: Order) -> sp.csr_array | None:
    """The matrix for an element's degrees of freedom, or ``None`` if its space lacks the symmetry."""
    if isinstance(element, QuadratureElement):
        return permutation(element.cell, np.array(element.dual_basis[1].points), order)
    if mapping not in PIOLA:
        return None
    symmetry = _symmetry(element.cell, order)
    jacobian = symmetry[:-1].T
    new = []
    old = []
    for table, image in _tables(element, symmetry):
        for axis, normal in enumerate(PIOLA[mapping], 2):
            factor = np.linalg.det(jacobian) * np.linalg.inv(jacobian) if normal else jacobian.T
            image = np.moveaxis(np.tensordot(factor, image, (1, axis)), 0, axis)
        if mapping == "L2 Piola":
            image = np.linalg.det(jacobian) * image
        new.append(table.reshape(len(table), -1))
        old.append(image.reshape(len(table), -1))
    basis = np.hstack(new).T
    images = np.hstack(old).T
    matrix, _, rank, _ = np.linalg.lstsq(basis, images, rcond=None)
    if rank < len(matrix) or abs(basis @ matrix - images).max() > ROUNDING * abs(images).max():
        return None
    # Most elements only permute their degrees of freedom and change signs, which then loses no bit.
    return sp.csr_array(np.where(abs(matrix - matrix.round()) < ROUNDING, matrix.round(), matrix))


def _tables(element: FiniteElementBase, symmetry: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The basis at some points, and at their images: in the cell or, for a trace, on each facet."""
    cell = element.cell
    if not is_trace(element):
        points = sample_points(element)
        yield tabulate(element, points), tabulate(element, _with_ones(points) @ symmetry)
        return
    facets = [
        (dimension, number)
        for dimension, entities in cell.get_topology().items()
        for number in entities
        if np.sum(dimension) == cell.get_spatial_dimension() - 1
    ]
    centres = np.array([centre(cell, *facet) for facet in facets])
    for facet, image in zip(facets, _with_ones(centres) @ symmetry, strict=True):
        other = facets[abs(centres - image).max(axis=1).argmin()]
        points = _lattice(cell.construct_subelement(facet[0]), _degree(element))
        here, there = (np.array([cell.get_entity_transform(*f)(point) for point in points]) for f in (facet, other))
        images = _with_ones(_with_ones(here) @ symmetry) @ _affine(there, points)
        yield tabulate(element, points, facet), tabulate(element, images, other)


def is_trace(element: FiniteElementBase) -> bool:
    """Whether the element has no values inside the cell."""
    if depends_on_geometry(element):
        return False
    inside = element.cell.get_dimension(), 0
    (table,) = element.basis_evaluation(0, PointSet(sample_points(element)[:1]), inside).values()
    return any(isinstance(node, gem.Failure) for node in gem.node.traversal([table]))


def tabulate(element: FiniteElementBase, points: np.ndarray, entity: tuple[Dimension, int] | None = None) -> np.ndarray:
    """The basis on the reference cell or one of its entities, by function, point and component."""
    point_set = PointSet(points)
    (table,) = element.basis_evaluation(0, point_set, entity).values()
    (result,) = evaluate([table])
    shape = len(points), element.space_dimension(), *element.value_shape
    values = result.arr if result.fids else np.broadcast_to(result.arr, (len(points), *result.arr.shape))
    return np.swapaxes(values.reshape(shape), 0, 1)
