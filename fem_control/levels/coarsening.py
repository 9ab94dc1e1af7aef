"""The same model on a coarser mesh: its forms are rebuilt there, and its data and conditions are injected."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake import Argument, CellNormal, Function, FunctionSpace, Mesh, VectorFunctionSpace
from firedrake.mesh import CellOrientationsRuntimeError
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field, Link
from fem_control.kkt.model import Interpolant, Model
from fem_control.levels.transfer import NOISE, MeshTransfer
from fem_control.linalg.parallel import from_rows, largest, to_rows
from fem_control.problem import forms, nodes
from fem_control.problem.functions import parts, read, write


@dataclass(eq=False)
class _Measurement(Interpolant):
    """Values at points that belong to no level: those of the field's interpolant on the finer mesh."""

    finer: Any = None
    transfer: Any = None

    def build(self) -> None:
        source = self.finer.source
        P = self.transfer.interpolation(source.space)
        blocked = from_rows(sp.csr_array(sp.kron(to_rows(P.matrix), sp.eye(source.width))), self.source.size, P.comm)
        self.matrix = self.finer.matrix.matMult(blocked)


class CoarseModel(Model):
    def __init__(self, finer: Model, mesh: Any) -> None:
        self.finer, self.transfer = finer, MeshTransfer(mesh, finer.mesh)
        for field in finer.fields:
            if field.space.mesh() is not finer.mesh:
                raise ProblemError('A control on points cannot move to a coarser mesh. Use method="direct".')
            if not field.real:
                self.transfer.interpolation(field.space)  # which refuses what it cannot move
        mesh = self._following(mesh)
        super().__init__(mesh)
        self.of: dict[Field, Field] = {}
        self._spaces: dict[Any, Any] = {}
        for field in finer.fields:
            coarse = self.of[field] = Field(self.space(field.space), field.role, field.state and self.of[field.state])
            coarse.fixed = self.transfer.inject_mask(field.space, field.fixed)
        self.fields = list(self.of.values())
        self.links = [
            Link(
                self.of[link.state],
                link.state_component,
                self.of[link.control],
                link.control_component,
                self.transfer.inject_mask(
                    FunctionSpace(finer.mesh, nodes.scalar_element(link.state.space)), link.nodes
                ),
            )
            for link in finer.links
        ]
        self.nullspace = [
            {self.of[field]: self.transfer.inject(field.space, values) for field, values in vector.items()}
            for vector in finer.nullspace
        ]

        known = [f for f in finer.data if isinstance(f, Function) and f is not finer.mesh.coordinates]
        self._copies = {f: Function(self.space(f.function_space())) for f in known if self._is_on_finer(f)}
        mapping = {field.function: coarse.function for field, coarse in self.of.items()}
        mapping |= self._copies | {finer.mesh.coordinates: mesh.coordinates}
        self._views = [
            pair
            for f, copy in self._copies.items()
            for pair in zip([f] * len(f.dat), parts(f), parts(copy), strict=True)
        ]
        self.interpolants = []
        counterparts: dict[Interpolant | None, Interpolant | None] = {None: None}
        for interpolant in finer.interpolants:
            W, source = interpolant.function.function_space(), self.of[interpolant.source]
            moved = forms.move(interpolant.operand, mapping, finer.mesh, mesh)
            if self._is_on_finer(interpolant.function):
                if "subset" in interpolant.options or interpolant.inner not in counterparts:
                    raise ProblemError(
                        'interpolate(...) with a subset, or from another mesh, has no coarser form. Use "direct".'
                    )
                inner, only = counterparts[interpolant.inner], interpolant.only and self.of[interpolant.only]
                w = Function(self.space(W))
                self.interpolants.append(
                    type(interpolant)(w, source, moved, inner=inner, only=only, options=interpolant.options)
                )
                counterparts[interpolant] = self.interpolants[-1]
            elif interpolant.varies:
                self.interpolants.append(_Measurement(Function(W), source, moved, None, interpolant, self.transfer))
            else:
                continue
            mapping[interpolant.function] = self.interpolants[-1].function
        self.objective = forms.move(finer.objective, mapping, finer.mesh, mesh)
        self.equations = forms.move(finer.equations, mapping, finer.mesh, mesh)
        self._first, self._mapping = True, mapping

    def _following(self, mesh: Any) -> Any:
        """The mesh itself, or if the finer one has moved away from it or has oriented cells, a twin that follows."""
        V, comm = self.finer.mesh.coordinates.function_space(), mesh.comm
        x = self.transfer.inject(V, read(self.finer.mesh.coordinates))
        normals = self._normals()
        if V.ufl_element() == mesh.coordinates.ufl_element() and normals is None:
            points = x.reshape(-1, V.block_size)
            extent = max(largest(axis, comm, -np.inf) + largest(-axis, comm, -np.inf) for axis in points.T)
            if largest(np.abs(x - read(mesh.coordinates)), comm) <= NOISE * extent:
                return mesh
        with stop_annotating():
            coordinates = Function(FunctionSpace(mesh, V.ufl_element()))
            write(coordinates, x)
            twin = Mesh(coordinates)
            if normals is not None:
                direction = Function(VectorFunctionSpace(twin, "DG", 0))
                write(direction, self.transfer.inject(normals.function_space(), read(normals)))
                twin.init_cell_orientations(direction)
            return twin

    def _normals(self) -> Function | None:
        """Of the finer mesh's cells, if they are oriented."""
        mesh = self.finer.mesh
        try:
            mesh.cell_orientations()
        except CellOrientationsRuntimeError:
            return None
        if mesh.geometric_dimension != mesh.topological_dimension + 1:
            raise ProblemError(
                'The orientation of a curve in space cannot move to a coarser mesh. Use method="direct".'
            )
        with stop_annotating():
            return Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(CellNormal(mesh))

    def move(self, form: Any) -> Any:
        """A form of the finer model on this mesh."""
        spaces = [(a, a.function_space()) for a in form.arguments()]
        arguments = {a: Argument(self.space(V), a.number()) for a, V in spaces if V.mesh() is self.finer.mesh}
        return forms.move(form, self._mapping | arguments, self.finer.mesh, self.mesh)

    def counterpart(self, datum: Any) -> Any:
        """What stands here for a ``Function`` or a ``Constant`` of the finer model's forms."""
        return self._mapping.get(datum, datum)

    def _is_on_finer(self, function: Function) -> bool:
        return function.function_space()[0].mesh() is self.finer.mesh

    def space(self, space: Any) -> Any:
        """The same element on this mesh."""
        if space.ufl_element().family().endswith("Quadrature"):
            raise ProblemError(
                'Data in a quadrature space cannot move to a coarser mesh. Interpolate it to a "DG" '
                'space, or use method="direct".'
            )
        element = space.ufl_element()
        if element not in self._spaces:
            self._spaces[element] = FunctionSpace(self.mesh, element)
        return self._spaces[element]

    def inject(self) -> None:
        """Take the finer model's values of the fields."""
        for field, coarse in self.of.items():
            values = self.transfer.inject(field.space, field.values)
            coarse.set(values if field.primal else np.where(coarse.fixed, 0, values))

    def refresh(self) -> set[Any]:
        for original, part, copy in self._views:
            if self._first or original in self.finer.changed:
                write(copy, self.transfer.inject(part.function_space(), read(part)))
        self._first = False
        self.inject()
        for field, coarse in self.of.items():
            if field.bounds is not None:
                lower, upper = (self.transfer.average(field.space, bound) for bound in field.bounds)
                coarse.bounds = lower, np.maximum(lower, upper)
            if field.sparsity is not None:
                coarse.sparsity = self.transfer.average(field.space, field.sparsity)
        return self.note_changes()
