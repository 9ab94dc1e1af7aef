"""What a checkpoint keeps for each cell: its coordinates, and a function's degrees of freedom."""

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
from mpi4py import MPI

from fem_control.io.checkpoints import reference
from fem_control.io.checkpoints.arrays import Arrays, Record
from fem_control.io.checkpoints.cells import Cells
from fem_control.io.checkpoints.pairing import NeedsSameRanks, Pairing
from fem_control.linalg.parallel import anywhere, largest
from fem_control.problem.aliases import Space

RTOL = 1e-6  # data that come from an iterative solve differ a little with the number of ranks
LARGE = 1e-3  # of a field's largest value: values above this show how noisy it is
NOISE_MARGIN = 1e3  # the small values may be this many times as noisy as the large ones
ROUNDING = 1e-14  # of a field's largest value

POINT_VALUES = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "TensorProductElement")

Source: TypeAlias = Constant | Function | Cofunction


class Part(NamedTuple):
    """A field of a function, or with no ``space`` the numbers of a ``Constant`` or of a Real field."""

    space: Space | None
    dat: Any  # the storage, whose class is PyOP2's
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

    def store(self, arrays: Arrays) -> Record:
        return {"mesh": self.cells.store(arrays)}

    def sums(self) -> list[float]:
        return self.cells.sums(self.cells.corners())

    def agrees(self, pairing: Pairing, record: Record) -> bool:
        cells = self.cells
        theirs = pairing.in_space(pairing.coordinates, cells.space)
        return _close(cells.coordinates[cells.nodes(cells.space)], theirs, cells.comm)


class Field:
    """The present values in a space that is neither mixed nor Real. With ``dual`` they are a ``Cofunction``'s.

    If the basis depends on the cell's shape, ``samples`` has the values at points that determine the function.
    """

    def __init__(self, cells: Cells, space: Space, dat: Any, dual: bool = False) -> None:
        self.cells = cells
        self.space = space
        self.dual = dual
        self.values = dat.data_ro_with_halos.reshape(-1, space.block_size).copy()
        self.owned = self.values[: space.node_set.size]
        self.samples = self._sampled() if reference.depends_on_geometry(reference.element_of(space)) else None

    def _sampled(self) -> Field:
        function = Cofunction(self.space.dual()) if self.dual else Function(self.space)
        function.dat.data_wo.flat[:] = self.owned
        samples = Function(_sample_space(self.space))
        samples.interpolate(function.riesz_representation() if self.dual else function)
        return Field(self.cells, samples.function_space(), samples.dat)

    def sums(self) -> list[float]:
        """A few numbers that tell it from other fields, on any number of ranks."""
        element = self.space.ufl_element()
        moments = "integral" in (element.variant() or "") or element.mapping() not in ("identity", "symmetries")
        at_points = element.family() in POINT_VALUES and not moments and not self.samples
        if at_points or "Quadrature" in element.family() or reference.is_trace(reference.element_of(self.space)):
            return self.cells.sums(self.values[self.cells.nodes(self.space)])
        return (self.samples or self._sampled()).sums()  # its degrees of freedom change as a cell turns

    def store(self, arrays: Arrays) -> Record:
        record = {
            "mesh": self.cells.store(arrays),
            "nodes": arrays.add(self.cells.table(self.space)),
            "values": arrays.add(self.owned),
        }
        return record | ({"samples": self.samples.store(arrays)} if self.samples else {})

    def _stored(self, pairing: Pairing, record: Record) -> np.ndarray:
        values = pairing.stored.rows(record["values"], pairing.stored.rows(record["nodes"], pairing.rows))
        return pairing.in_space(values, self.space, self.dual)

    def agrees(self, pairing: Pairing, record: Record) -> bool:
        if self.samples and not pairing.unturned:
            return self.samples.agrees(pairing, record["samples"])
        return _close(self.values[self.cells.nodes(self.space)], self._stored(pairing, record), self.cells.comm)

    def load(self, pairing: Pairing, record: Record) -> np.ndarray:
        """The stored values of the nodes that this rank owns."""
        if self.samples and not pairing.unturned:
            if "samples" not in record:
                raise NeedsSameRanks(f"the element {self.space.ufl_element()} on a mesh that has moved")
            samples = Function(self.samples.space)
            samples.dat.data_wo.flat[:] = self.samples.load(pairing, record["samples"])
            function = _fit(self.space, samples)
            return (function.riesz_representation() if self.dual else function).dat.data_ro
        values = self.values.copy()
        values[self.cells.nodes(self.space)] = self._stored(pairing, record)
        return values[: len(self.owned)]


def _close(ours: np.ndarray, theirs: np.ndarray, comm: MPI.Comm) -> bool:
    """Whether each value agrees to RTOL, but for the noise that the field's large values show.

    A solve leaves noise where the solution is zero. A coefficient that spans many decades has none, so its small
    values count.
    """
    finite = np.isfinite(ours) & np.isfinite(theirs)
    same = np.array_equal(ours[~finite], theirs[~finite], equal_nan=True)
    size = abs(ours[finite])
    error = abs(ours[finite] - theirs[finite])
    scale = largest(size, comm)
    noise = min(NOISE_MARGIN * largest(error[size >= LARGE * scale], comm), RTOL * scale)
    return not anywhere(not same or (error > RTOL * size + noise + ROUNDING * scale).any(), comm)


def _sample_space(space: Space) -> Space:
    element = reference.element_of(space)
    points = reference.sample_points(element)
    rule = QuadratureRule(PointSet(points), np.ones(len(points)), ref_el=element.cell)
    samples = FiniteElement("Quadrature", space.mesh().ufl_cell(), 0, quad_scheme=rule)
    shape = space.value_shape
    if len(shape) == 1:
        samples = VectorElement(samples, dim=shape[0])
    elif shape:
        samples = TensorElement(samples, shape=shape)
    return FunctionSpace(space.mesh(), samples)


def _fit(space: Space, samples: Function) -> Function:
    """The function that has these values, by least squares."""
    dx = ufl.dx(domain=space.mesh(), scheme=samples.ufl_element().quadrature_scheme())
    function = Function(space)
    change = Function(space)
    test = TestFunction(space)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"Applying str\(\) to a metadata value")  # UFL, of any rule that is an object
        solver = LinearSolver(assemble(ufl.inner(TrialFunction(space), test) * dx))
        for _ in range(2):  # the second wins back the digits that the normal equations lose
            solver.solve(change, assemble(ufl.inner(samples - function, test) * dx))
            function += change
    return function
