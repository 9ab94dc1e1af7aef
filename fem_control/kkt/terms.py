"""The derivatives of the Lagrangian, field by field.

Each block is a form of its own, so that one that cannot change is assembled once, one that is another's transpose
is not assembled at all, and one that vanishes takes no room.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from dataclasses import field as attribute
from functools import cached_property
from typing import cast

import numpy as np
import scipy.sparse as sp
import ufl
from firedrake import Argument, Function
from firedrake.petsc import PETSc

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.model import Interpolant, Model
from fem_control.kkt.scalars import Scalars
from fem_control.linalg.parallel import from_rows, product, transposed
from fem_control.linalg.views import views
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.functions import is_real


@dataclass(frozen=True)
class Variable:
    """What a form is differentiated by: a field, a component of a Real field, or an interpolant of a field.

    A Real control's field starts at this ``place`` among all the model's ``scalars``.
    """

    field: Field
    function: Function
    component: int = 0
    interpolant: Interpolant | None = None
    scalars: Scalars | None = attribute(default=None, compare=False)
    place: int = attribute(default=0, compare=False)

    @property
    def axes(self) -> range:
        """Its field's components among the ``scalars``."""
        return range(self.place, self.place + self.field.width)

    def direction(self, number: int) -> Expr:
        """To differentiate in: the argument of this number, or for a Real field the component's unit vector."""
        if not is_real(self.function):
            return Argument(self.function.function_space(), number)
        unit = np.eye(self.field.width)[self.component].reshape(self.function.ufl_shape)
        return ufl.as_tensor(unit.tolist()) if unit.ndim else ufl.as_ufl(1.0)


def variables(model: Model) -> list[Variable]:
    scalars = Scalars(field.function for field in model.having(Role.CONTROL) if field.real)
    found = []
    for field in model.fields:
        if field.function in scalars.places:
            place = scalars.places[field.function]
            found += [Variable(field, field.function, k, scalars=scalars, place=place) for k in range(field.width)]
        else:
            found += [Variable(field, field.function, k) for k in range(field.width if field.real else 1)]
    for interpolant in model.interpolants:
        if interpolant.varies:
            found.append(Variable(interpolant.source, interpolant.function, interpolant=interpolant))
    return found


class Gradient:
    """A contribution to the equations that face ``row``. ``exact`` says that it is a derivative of the Lagrangian."""

    def __init__(self, row: Variable, assembly: Assembly, exact: bool = True) -> None:
        self.row = row
        self.assembly = assembly
        self.exact = exact

    @property
    def form(self) -> ufl.Form:
        return self.assembly.form

    @property
    def is_shared(self) -> bool:
        """Whether the form has the derivatives by many scalars. ``row`` then stands for its whole field."""
        return self.row.field.real and self.assembly.rank == 1

    def __call__(self) -> np.ndarray:
        return _on_field(self.assembly, self.row)


def _on_field(assembly: Assembly, variable: Variable, axis: int | None = None) -> np.ndarray:
    """A derivative by a variable, as that by its field's degrees of freedom. ``axis`` is for the form's direction."""

    def assemble() -> np.ndarray:
        if assembly.direction is not None and axis is not None:
            assembly.direction.point_along(axis)
        return cast(np.ndarray, assembly())

    field = variable.field
    if field.real and assembly.rank == 1:
        assert variable.scalars is not None
        totals = assembly.totals.along(axis, variable.scalars, assemble)
        return totals[variable.place : variable.place + field.size].copy()
    values = assemble()
    if field.real:
        return values * (np.arange(field.size) == variable.component)
    if variable.interpolant:
        return product(variable.interpolant.matrix, values, transpose=True)
    return values


class Block:
    """The derivative of a gradient by ``column``. If ``mirrored``, its transpose is a block too.

    ``storage`` holds one matrix for each pattern, in which the blocks take turns. If the form has a direction, the
    block has all the components of a Real field.
    """

    def __init__(
        self, row: Variable, column: Variable, assembly: Assembly, mirrored: bool, storage: dict[Hashable, PETSc.Mat]
    ) -> None:
        self.row = row
        self.column = column
        self.assembly = assembly
        self.mirrored = mirrored
        self.data = assembly.data - {assembly.direction}
        self._storage = storage

    @property
    def form(self) -> ufl.Form:
        return self.assembly.form

    @cached_property
    def local(self) -> bool:
        """Whether each rank assembles its own cells into a matrix of its own, and so waits for no other."""
        if any(variable.field.real or variable.interpolant for variable in (self.row, self.column)):
            return False
        return self.assembly.loops is not None

    @property
    def _is_among_many(self) -> bool:
        """Whether it is one of the n² small blocks between scalars that share a form."""
        real = self.row.field.real and self.column.field.real
        return real and self.assembly.rank == 1 and self.assembly.direction is not None

    @cached_property
    def pattern(self) -> Hashable:
        """Equal for blocks that take turns in one matrix."""
        if self._is_among_many:
            return self.row.field.width, self.column.field.width
        loops = self.assembly.loops
        return (loops.spaces, loops.regions) if loops and self.local else object()

    def assemble(self) -> PETSc.Mat:
        """The block, by the degrees of freedom of the two fields. The next block of its pattern overwrites it.

        A ``local`` block gives only this rank's part of the sum. ``times`` multiplies by the whole.
        """
        row = self.row
        column = self.column
        if self._is_among_many and self.pattern in self._storage:
            return _overwritten(self._storage[self.pattern], self._columns(row, column)[0])
        if column.field.real:
            matrix = _of_columns(*self._columns(row, column), column.field)
            return self._storage.setdefault(self.pattern, matrix) if self._is_among_many else matrix
        if row.field.real:
            return transposed(_of_columns(*self._columns(column, row), row.field))
        loops = self.assembly.loops
        matrix = self.assembly() if loops is None else loops.matrix(self._storage, self.local)
        if column.interpolant:
            matrix = matrix.matMult(column.interpolant.matrix)
        if row.interpolant:
            matrix = transposed(row.interpolant.matrix).matMult(matrix)
        return matrix

    def _columns(self, variable: Variable, scalar: Variable) -> tuple[np.ndarray, list[int]]:
        """The derivatives by a variable and by some components of a Real field, and which components those are."""
        if self.assembly.direction is None:
            return _on_field(self.assembly, variable)[:, None].copy(), [scalar.component]
        columns = [_on_field(self.assembly, variable, axis).copy() for axis in scalar.axes]
        return np.column_stack(columns), list(range(scalar.field.width))

    def times(self, *vectors: np.ndarray) -> list[np.ndarray]:
        """The block times each of some vectors of the column's field."""
        matrix = self.assemble()
        if not self.local:
            return [product(matrix, x) for x in vectors]
        parts = [product(matrix, self.column.field.with_halo(x)) for x in vectors]
        return [self.row.field.sum_halo(part) for part in parts]


class NullVector:
    """The term μ Nᵀy of the Lagrangian for one field y, in the guise of a constant block."""

    mirrored = True
    local = False

    def __init__(self, state: Field, multiplier: Field, vector: np.ndarray) -> None:
        self.pattern = object()
        self.row = Variable(state, state.function)
        self.column = Variable(multiplier, multiplier.function)
        self.data: set[Datum] = set()
        self.matrix = _of_columns(vector[:, None], [0], multiplier)

    def assemble(self) -> PETSc.Mat:
        return self.matrix


def _of_columns(values: np.ndarray, components: list[int], field: Field) -> PETSc.Mat:
    """The block of a Real field, with values in the columns of some components."""
    n, count = values.shape
    entries = values.ravel(), np.tile(components, n), count * np.arange(n + 1)
    return from_rows(sp.csr_array(entries, shape=(n, field.width)), field.size, field.function.comm)


def _overwritten(matrix: PETSc.Mat, values: np.ndarray) -> PETSc.Mat:
    """A full matrix, with new values. The first rank owns all its rows and columns, so it waits for no other."""
    own, _, _ = views(matrix)
    own.values[:] = values.ravel()
    matrix.stateIncrease()
    return matrix
