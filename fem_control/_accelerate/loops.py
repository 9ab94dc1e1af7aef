"""A form's kernels, run over this rank's part of a mesh."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import firedrake
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import MeshGeometry, MeshTopology
from firedrake.petsc import PETSc
from pyop2 import op2

from fem_control._accelerate import kernels, sparsity
from fem_control._accelerate.kernels import Datum, Input, Kernel
from fem_control.linalg.parallel import total

GEOMETRY = {
    "CoordinatesKernelArg": lambda mesh: mesh.coordinates,
    "CellOrientationsKernelArg": lambda mesh: mesh.cell_orientations(),
    "CellSizesKernelArg": lambda mesh: mesh.cell_sizes,
}
TOPOLOGY = {
    "ExteriorFacetKernelArg": lambda mesh: mesh.exterior_facets.local_facet_dat,
    "InteriorFacetKernelArg": lambda mesh: mesh.interior_facets.local_facet_dat,
    "OrientationsCellKernelArg": lambda mesh: mesh.local_cell_orientation_dat,
    "OrientationsExteriorFacetKernelArg": lambda mesh: mesh.exterior_facets.local_facet_orientation_dat,
    "OrientationsInteriorFacetKernelArg": lambda mesh: mesh.interior_facets.local_facet_orientation_dat,
}


@dataclass
class Loops:
    """``spaces`` are those of the result's axes. With another mesh, its spaces and its data, it is the form there."""

    kernels: list[Kernel]
    mesh: MeshGeometry
    spaces: tuple[WithGeometry, ...]
    data: list[Datum]

    @classmethod
    def of(cls, form: ufl.Form, diagonal: bool = False) -> Loops | None:
        """``None`` if the form needs more of Firedrake's assembler than plain loops over one mesh."""
        mesh, *others = ufl.domain.extract_domains(form)
        spaces = tuple(argument.function_space() for argument in form.arguments())
        if (
            others
            or type(mesh.topology) is not MeshTopology
            or firedrake.parameters["form_compiler"].get("add_petsc_events")
            or any(integral.subdomain_data() is not None for integral in form.integrals())
            or any(len(V) > 1 for V in spaces)
            or any(f.dat.dtype != PETSc.ScalarType for f in form.coefficients())
        ):
            return None
        # The kernels get a copy of a component, such as f.sub(0), and so need not know its place in the whole.
        parts = {
            firedrake.Function(f.function_space().collapse()): f
            for f in form.coefficients()
            if f.function_space().component is not None
        }
        if parts:
            form = ufl.replace(form, {f: copy for copy, f in parts.items()})
        data = [parts.get(datum, datum) for datum in kernels.data(form)]
        axes = spaces[1:] if diagonal else spaces
        return cls(kernels.kernels(mesh.comm, form, diagonal), mesh, axes, data)

    @property
    def restricted(self) -> bool:
        """Whether a space has a numbering of its own, and the kernels so take one more map."""
        return any(kernels.restrictions(self.spaces, self.data))

    @cached_property
    def regions(self) -> frozenset[sparsity.Region]:
        """Where the kernels put entries."""
        found = {(kernel.kind, kernel.subdomain) for kernel in self.kernels}
        if found & {("cell", "otherwise"), ("cell", "everywhere")}:
            # Only an interior facet couples nodes that no cell does.
            found = {(kind, subdomain) for kind, subdomain in found if kind == "interior_facet"}
            found.add(("cell", "everywhere"))
        return frozenset(found)

    def _input(self, name: Input) -> tuple[op2.Dat | op2.Global, WithGeometry | None]:
        """The values, and the space if its nodes lead to them."""
        if name in TOPOLOGY:
            return TOPOLOGY[str(name)](self.mesh), None
        if isinstance(name, str):
            datum = GEOMETRY[name](self.mesh)
            field = 0
        else:
            number, field = name
            datum = self.data[number]
        if isinstance(datum, firedrake.Constant) or datum.ufl_element().family() == "Real":
            return datum.dat, None
        return tuple(datum.dat)[field], datum.function_space()[field]

    @cached_property
    def _bound(self) -> list[tuple[op2.Set, list[op2.Dat], list[op2.Map]]]:
        """For each kernel: what it runs over, its inputs, and the maps to their nodes, each once."""
        found = []
        for kernel in self.kernels:
            inputs = [self._input(name) for name in kernel.inputs]
            dats = [dat for dat, _ in inputs]
            spaces = [*self.spaces, *(V for _, V in inputs if V is not None)]
            maps = [getattr(V, f"{kernel.kind}_node_map")() for V in spaces]
            distinct = {id(each): each for each in maps if each is not None}
            entities = self.mesh.measure_set(kernel.kind, kernel.subdomain, kernel.markers)
            found.append((entities, dats, list(distinct.values())))
        return found

    @PETSc.Log.EventDecorator("fem_control.loops")
    def run(self, result: int) -> None:
        """Add this rank's part to the array at an address, or to the PETSc matrix with that handle."""
        # The halos first, so that no rank waits between two kernels.
        inputs = [[np.ascontiguousarray(dat.data_ro_with_halos) for dat in dats] for _, dats, _ in self._bound]
        for kernel, (entities, _, maps), arrays in zip(self.kernels, self._bound, inputs, strict=True):
            pointers = [entities.indices.ctypes.data] if isinstance(entities, op2.Subset) else []
            pointers.append(result)
            pointers += [array.ctypes.data for array in arrays]
            pointers += [each.values_with_halo.ctypes.data for each in maps]
            expected = kernel.call.argtypes  # type: ignore[attr-defined]
            assert len(pointers) + 2 == len(expected), "a kernel expects other arguments"
            kernel.call(0, entities.size, *pointers)

    def number(self) -> float:
        part = np.zeros(1)
        self.run(part.ctypes.data)
        return total(part[0], self.mesh.comm)

    def matrix(self, storage: dict[Hashable, PETSc.Mat], local: bool) -> PETSc.Mat:
        """In the one matrix of its pattern in ``storage``. A ``local`` one is the sum over this rank's cells alone."""
        key = self.spaces, self.regions, local
        if key in storage:
            storage[key].zeroEntries()
        else:
            storage[key] = sparsity.allocate(self.spaces, self.regions, local)
        self.run(storage[key].handle)
        storage[key].assemble()
        return storage[key]

    def moved(self, mesh: MeshGeometry, spaces: tuple[WithGeometry, ...], data: list[Datum]) -> Loops:
        return Loops(self.kernels, mesh, spaces, data)

    @cached_property
    def _sums(self) -> op2.Dat:
        return op2.Dat(self.spaces[0].dof_dset, dtype=PETSc.ScalarType)

    def vector(self) -> np.ndarray:
        """The entries that this rank owns. The next call overwrites them."""
        values = self._sums.data_wo_with_halos
        values[...] = 0
        self.run(values.ctypes.data)
        self._sums.local_to_global_begin(op2.INC)
        self._sums.local_to_global_end(op2.INC)
        return np.asarray(self._sums.data_ro).reshape(-1)
