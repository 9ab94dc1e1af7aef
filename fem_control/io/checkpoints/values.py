"""What a checkpoint keeps for each cell: a function's degrees of freedom, and marks on parts of the mesh."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake import (
    Cofunction,
    Constant,
    FiniteElement,
    Function,
    FunctionSpace,
    LinearSolver,
    TensorElement,
    TestFunction,
    TrialFunction,
    VectorElement,
    assemble,
)

from fem_control.io.checkpoints import reference
from fem_control.io.checkpoints.arrays import Arrays, layer
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.pairing import NeedsSameRanks, Pairing
from fem_control.linalg.parallel import anywhere, largest

RTOL = 1e-6  # data that come from an iterative solve differ a little with the number of ranks
LARGE = 1e-3  # of a field's largest value: values above this show how noisy it is
NOISE_MARGIN = 1e3  # the small values may be this many times as noisy as the large ones
ROUNDING = 1e-14  # of a field's largest value

POINT_VALUES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "TensorProductElement")

Source: TypeAlias = Constant | Function | Cofunction


class Part(NamedTuple):
    """A field of a function, or with no ``space`` the numbers of a ``Constant`` or of a Real field."""

    space: Any
    dat: Any
    dual: bool = False


def parts_of(datum: Source) -> list[Part]:
    if isinstance(datum, Constant):
        return [Part(None, datum.dat)]
    dual = isinstance(datum, Cofunction)
    whole = datum.function_space().dual() if dual else datum.function_space()
    return [
        Part(None if space.ufl_element().family() == "Real" else space.collapse(), dat, dual)
        for space, dat in zip(whole, datum.dat, strict=True)
    ]


def same_sums(ours: Sequence[float], theirs: Sequence[float]) -> bool:
    """For the results of ``sums``."""
    return len(ours) == len(theirs) and bool(np.allclose(ours, theirs, rtol=0, atol=RTOL * ours[0]))


class Geometry:
    """The coordinates of a mesh, which its ``Cells`` have kept."""

    def __init__(self, cells: Cells) -> None:
        self.cells = cells

    def store(self, arrays: Arrays) -> dict[str, Any]:
        return {"mesh": self.cells.store(arrays)}

    def sums(self) -> list[float]:
        return self.cells.sums(self.cells.corners())

    def agrees(self, pairing: Pairing, record: dict[str, Any]) -> bool:
        cells = self.cells
        theirs = pairing.in_space(pairing.coordinates, cells.space)
        return _close(cells.coordinates[cells.nodes(cells.space)], theirs, cells.comm)


class Field:
    """The present values in a space that is neither mixed nor Real. With ``dual`` they are a ``Cofunction``'s."""

    def __init__(self, cells: Cells, space: Any, dat: Any, dual: bool = False) -> None:
        self.cells, self.space, self.dual = cells, space, dual
        self.values = dat.data_ro_with_halos.reshape(-1, space.block_size).copy()
        self._owned = self.values[: space.node_set.size]
        self._samples = self._sampled() if reference.depends_on_geometry(reference.element_of(space)) else None

    def _sampled(self) -> Field:
        function = Cofunction(self.space.dual()) if self.dual else Function(self.space)
        function.dat.data_wo.flat[:] = self._owned
        samples = Function(_sample_space(self.space))
        samples.interpolate(function.riesz_representation() if self.dual else function)
        return Field(self.cells, samples.function_space(), samples.dat)

    def sums(self) -> list[float]:
        """A few numbers that tell it from other fields, on any number of ranks."""
        element = self.space.ufl_element()
        moments = "integral" in (element.variant() or "") or element.mapping() not in ("identity", "symmetries")
        at_points = element.family() in POINT_VALUES and not moments and not self._samples
        if at_points or "Quadrature" in element.family() or reference.is_trace(reference.element_of(self.space)):
            return self.cells.sums(self.values[self.cells.nodes(self.space)])
        return (self._samples or self._sampled()).sums()  # its degrees of freedom change as a cell turns

    @staticmethod
    def store_series(fields: Sequence[Field], arrays: Arrays) -> dict[str, Any]:
        """One record for many fields of one space. ``of_series`` gives that of each."""
        cells, space = fields[0].cells, fields[0].space
        record = {
            "mesh": cells.store(arrays),
            "nodes": arrays.add(cells.table(space)),
            "values": arrays.stack([field._owned for field in fields]),
        }
        samples = [field._samples for field in fields if field._samples]
        return record | ({"samples": Field.store_series(samples, arrays)} if samples else {})

    @staticmethod
    def of_series(record: dict[str, Any], n: int) -> dict[str, Any]:
        samples = {"samples": Field.of_series(record["samples"], n)} if "samples" in record else {}
        return record | {"values": layer(record["values"], n)} | samples

    def store(self, arrays: Arrays) -> dict[str, Any]:
        record = {
            "mesh": self.cells.store(arrays),
            "nodes": arrays.add(self.cells.table(self.space)),
            "values": arrays.add(self._owned),
        }
        return record | ({"samples": self._samples.store(arrays)} if self._samples else {})

    def _stored(self, pairing: Pairing, record: dict[str, Any]) -> np.ndarray:
        values = pairing.stored.rows(record["values"], pairing.stored.rows(record["nodes"], pairing.rows))
        return pairing.in_space(values, self.space, self.dual)

    def agrees(self, pairing: Pairing, record: dict[str, Any]) -> bool:
        if self._samples and not pairing.unturned:
            return self._samples.agrees(pairing, record["samples"])
        return _close(self.values[self.cells.nodes(self.space)], self._stored(pairing, record), self.cells.comm)

    def load(self, pairing: Pairing, record: dict[str, Any]) -> np.ndarray:
        """The stored values of the nodes that this rank owns."""
        if self._samples and not pairing.unturned:
            if "samples" not in record:
                raise NeedsSameRanks(f"the element {self.space.ufl_element()} on a mesh that has moved")
            samples = Function(self._samples.space)
            samples.dat.data_wo.flat[:] = self._samples.load(pairing, record["samples"])
            function = _fit(self.space, samples)
            return (function.riesz_representation() if self.dual else function).dat.data_ro
        values = self.values.copy()
        values[self.cells.nodes(self.space)] = self._stored(pairing, record)
        return values[: len(self._owned)]


class Marks:
    """A small whole number for each cell and each of some ``points`` of the reference cell."""

    def __init__(self, cells: Cells, points: Any, values: np.ndarray) -> None:
        self.cells, self._points, self._owned = cells, np.array(points), values[: cells.owned].astype(np.uint8)

    @classmethod
    def of_marker(cls, cells: Cells, marker: int, facets: bool) -> Marks:
        """Which cells, or which of their facets, have the marker."""
        mesh, label = cells.mesh, "Face Sets" if facets else "Cell Sets"
        shape = cells.shape.cells[0] if mesh.extruded else cells.shape
        dimension = shape.get_spatial_dimension() - facets
        points = [reference.centre(shape, dimension, entity) for entity in shape.get_topology()[dimension]]
        entities = mesh.cell_closure[cells.columns, -1 - facets * len(points) : -1 if facets else None]
        plex = mesh.topology_dm
        marked = plex.getStratumIS(label, marker).indices if plex.getStratumSize(label, marker) > 0 else []
        return cls(cells, [[*point, *[0.5] * mesh.extruded] for point in points], np.isin(entities, marked))

    @classmethod
    def of_columns(cls, cells: Cells, columns: np.ndarray) -> Marks:
        """Which cells are in a list."""
        return cls(cells, [reference.corners(cells.shape).mean(axis=0)], np.isin(cells.columns, columns)[:, None])

    @classmethod
    def of_nodes(cls, cells: Cells, space: Any, nodes: np.ndarray) -> Marks:
        """How many of the nodes lie on each vertex, edge and face, and inside."""
        chosen = Function(space).dat
        chosen.data_wo[nodes[nodes < space.node_set.size]] = 1  # a rank may not see that a node of its halo is one
        marked = chosen.data_ro_with_halos.reshape(-1, space.block_size)[:, 0][cells.nodes(space)]
        places = [
            (reference.centre(cells.shape, dimension, entity), marked[:, dofs].sum(axis=1))
            for dimension, entities in reference.element_of(space).entity_dofs().items()
            for entity, dofs in entities.items()
            if len(dofs)
        ]
        return cls(cells, [point for point, _ in places], np.column_stack([counts for _, counts in places]))

    def store(self, arrays: Arrays) -> dict[str, Any]:
        return {"mesh": self.cells.store(arrays), "values": arrays.add(self._owned)}

    def sums(self) -> list[float]:
        return self.cells.sums(self._owned[..., None])

    def agrees(self, pairing: Pairing, record: dict[str, Any]) -> bool:
        theirs = pairing.at_points(pairing.stored.rows(record["values"], pairing.rows), self._points)
        return not anywhere((theirs[: self.cells.owned] != self._owned).any(), self.cells.comm)


def _close(ours: np.ndarray, theirs: np.ndarray, comm: Any) -> bool:
    """Whether each value agrees to RTOL, but for the noise that the field's large values show.

    A solve leaves noise where the solution is zero. A coefficient that spans many decades has none, so its small
    values count.
    """
    finite = np.isfinite(ours) & np.isfinite(theirs)
    same = np.array_equal(ours[~finite], theirs[~finite], equal_nan=True)
    size, error = abs(ours[finite]), abs(ours[finite] - theirs[finite])
    scale = largest(size, comm)
    noise = min(NOISE_MARGIN * largest(error[size >= LARGE * scale], comm), RTOL * scale)
    return not anywhere(not same or (error > RTOL * size + noise + ROUNDING * scale).any(), comm)


def _sample_space(space: Any) -> Any:
    element = reference.element_of(space)
    points = reference.sample_points(element)
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=element.cell)
    samples = FiniteElement("Quadrature", space.mesh().ufl_cell(), 0, quad_scheme=rule)
    if shape := space.value_shape:
        samples = VectorElement(samples, dim=shape[0]) if len(shape) == 1 else TensorElement(samples, shape=shape)
    return FunctionSpace(space.mesh(), samples)


def _fit(space: Any, samples: Function) -> Function:
    """The function that has these values, by least squares."""
    dx = ufl.dx(domain=space.mesh(), scheme=samples.ufl_element().quadrature_scheme())
    function, change, test = Function(space), Function(space), TestFunction(space)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value")  # UFL, of any rule that is an object
        solver = LinearSolver(assemble(ufl.inner(TrialFunction(space), test) * dx))
        for _ in range(2):  # the second wins back the digits that the normal equations lose
            solver.solve(change, assemble(ufl.inner(samples - function, test) * dx))
            function += change
    return function
