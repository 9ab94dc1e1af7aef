"""The derivatives of the Lagrangian, field by field.

Each block is a form of its own, so that one that cannot change is assembled once, one that is another's transpose
is not assembled at all, and one that vanishes takes no room. Many scalars that meet in one term share their
forms, as ``scalars`` explains.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator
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
from fem_control.problem import forms, subdomains
from fem_control.problem.aliases import Datum, Expr, Mesh
from fem_control.problem.functions import is_real
from fem_control.problem.sums import Terms

MANY = 5  # scalars in one term. Fewer have few enough forms of their own, which show each derivative that vanishes.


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


def gradients(functional: ufl.Form, rows: list[Variable], affine: bool, exact: bool = True) -> list[Gradient]:
    """The derivatives of a 0-form by some variables, without those that vanish."""
    parts = [_Part(part, rows, affine) for part in subdomains.apart(functional)]
    return [Gradient(row, assembly, exact) for row in rows for part in parts for assembly in part.slopes(row)]


class _Part:
    """A 0-form. The scalars that are ``meeting`` in it have ``shared`` derivatives of its ``joint`` integrals."""

    def __init__(self, form: ufl.Form, rows: list[Variable], affine: bool) -> None:
        self.affine = affine
        self.sums = Terms(form, [row.function for row in rows if row.field.real])
        self.joint: list[ufl.Integral] = []
        self.shared: list[tuple[Assembly, set[int]]] = []  # one for each mesh, with the axes that it holds

        # Where a measure intersects other meshes, a restriction need not be one of the test function's.
        integrals = [integral for integral in form.integrals() if not integral.extra_domain_integral_type_map()]
        controls = {row.function: row.scalars for row in rows if row.scalars}
        meetings = [self.sums.meeting(integral, controls, MANY) for integral in integrals]
        self.meeting: set[Function] = set().union(*meetings)
        if not self.meeting:
            return

        scalars = next(iter(controls.values()))
        direction = scalars.direction()
        fields = {row.function for row in rows if not row.field.real}
        slopes: dict[Mesh, list[ufl.Form]] = {}
        for integral, meeting in zip(integrals, meetings, strict=True):
            slope = scalars.derivative(ufl.Form([integral]), self.meeting, direction)
            # A field's block costs n assemblies of a shared form, and only one of each scalar's own terms.
            if not slope.empty() and (meeting or fields.isdisjoint(forms.data_of(slope))):
                self.joint.append(integral)
                slopes.setdefault(integral.ufl_domain(), []).append(slope)
        for slope in map(forms.add, slopes.values()):
            self.shared.append((Assembly(scalars.tested(slope, direction), affine), scalars.axes(slope, direction)))

    def slopes(self, row: Variable) -> Iterator[Assembly]:
        form = self.sums.form
        meets = row.function in self.meeting
        if meets and row.component == 0:
            yield from (assembly for assembly, axes in self.shared if not axes.isdisjoint(row.axes))
        if row.field.real:
            form = self.sums.holding((row.function, row.component), without=self.joint if meets else ())
        slope = forms.derivative(form, row.function, row.direction(0))
        if not slope.empty():
            yield Assembly(slope, self.affine)


def blocks(terms: list[Gradient], columns: list[Variable], affine: bool) -> list[Block]:
    """The Jacobian of the terms. Of a symmetric pair of blocks only the lower one is derived."""
    order = {column: j for j, column in enumerate(columns)}
    places: dict[Function, list[int]] = {}
    for j, column in enumerate(columns):
        places.setdefault(column.function, []).append(j)

    found = []
    storage: dict[Hashable, PETSc.Mat] = {}
    shared: dict[ufl.Form, _Slopes] = {}
    for term in terms:
        row = term.row
        if not term.is_shared:
            slopes = _Slopes(term, columns, affine)
        elif term.form in shared:
            slopes = shared[term.form]
        else:
            slopes = shared[term.form] = _Slopes(term, columns, affine)
        symmetric = term.exact and row in order
        for j in sorted(j for function in term.assembly.data for j in places.get(function, ())):
            column = columns[j]
            diagonal = column.function is row.function if term.is_shared else column == row
            if symmetric and j > order[row] and not diagonal:
                continue
            assembly = slopes.by(row, column)
            if assembly is not None:
                found.append(Block(row, column, assembly, symmetric and not diagonal, storage))
    return found


class _Slopes:
    """The derivatives of a gradient's form. Each is derived once, for all the rows that share the form."""

    def __init__(self, term: Gradient, columns: list[Variable], affine: bool) -> None:
        self.term = term
        self.columns = columns
        self.affine = affine
        self._derived: dict[Variable | None, tuple[Assembly | None, set[int]]] = {}  # ``None`` for all that meet
        self._axes: set[int] = set()  # of those that meet, the ones that their derivative holds

    @cached_property
    def _sums(self) -> Terms:
        return Terms(self.term.form, [column.function for column in self.columns if column.field.real])

    @cached_property
    def _meeting(self) -> set[Function]:
        controls = {column.function for column in self.columns if column.scalars}
        if self.term.is_shared:
            return controls
        found = set().union(*(self._sums.meeting(each, controls, MANY) for each in self.term.form.integrals()))
        return found - {self.term.row.function}  # one component's row is mirrored component by component

    def by(self, row: Variable, column: Variable) -> Assembly | None:
        """``None`` if the block vanishes, or if it is a part of that of the column's first component."""
        if column.scalars is None or column.function not in self._meeting:
            if column not in self._derived:
                self._derived[column] = self._by_one(column)
            assembly, rows = self._derived[column]
        else:
            if None not in self._derived:
                self._derived[None] = self._by_many(column.scalars)
            assembly, rows = self._derived[None]
            if column.component or self._axes.isdisjoint(column.axes):
                return None
        return None if self.term.is_shared and rows.isdisjoint(row.axes) else assembly

    def _by_many(self, scalars: Scalars) -> tuple[Assembly | None, set[int]]:
        direction = scalars.direction()
        slope = scalars.derivative(self.term.form, self._meeting, direction)
        self._axes = scalars.axes(slope, direction)
        return self._with_rows(slope, *self.term.form.arguments())

    def _by_one(self, column: Variable) -> tuple[Assembly | None, set[int]]:
        form = self.term.form
        rows = form.arguments()
        if column.field.real:
            form = self._sums.holding((column.function, column.component))
        elif self.term.is_shared:  # a vector for each row takes less room than a row for each cell
            assert self.term.row.scalars is not None
            direction = self.term.row.scalars.direction()
            form = ufl.replace(form, dict.fromkeys(rows, direction))
            return self._with_rows(forms.derivative(form, column.function, column.direction(0)), direction)
        return self._with_rows(forms.derivative(form, column.function, column.direction(len(rows))), *rows)

    def _with_rows(self, slope: ufl.Form, rows: Expr | None = None) -> tuple[Assembly | None, set[int]]:
        """With the axes of the scalars whose rows a shared form has. ``rows`` is the vector that picks them."""
        if slope.empty():
            return None, set()
        scalars = self.term.row.scalars
        return Assembly(slope, self.affine), scalars.axes(slope, rows) if scalars and self.term.is_shared else set()
