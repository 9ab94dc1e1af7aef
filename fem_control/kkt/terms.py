"""The derivatives of the Lagrangian, field by field.

Each block is a form of its own, so that one that cannot change is assembled once, one that is another's transpose
is not assembled at all, and one that vanishes takes no room.
"""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import ufl
from firedrake import Argument, Function
from firedrake.petsc import PETSc

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Interpolant, Model
from fem_control.linalg.parallel import from_rows, product, transposed
from fem_control.problem import forms, subdomains
from fem_control.problem.aliases import Datum, Expr
from fem_control.problem.functions import is_real
from fem_control.problem.sums import Terms


@dataclass(frozen=True)
class Variable:
    """What a form is differentiated by: a field, a component of a Real field, or an interpolant of a field."""

    field: Field
    function: Function
    component: int = 0
    interpolant: Interpolant | None = None

    def direction(self, number: int) -> Expr:
        """To differentiate in: the argument of this number, or for a Real field the component's unit vector."""
        if not is_real(self.function):
            return Argument(self.function.function_space(), number)
        unit = np.eye(self.field.width)[self.component].reshape(self.function.ufl_shape)
        return ufl.as_tensor(unit.tolist()) if unit.ndim else ufl.as_ufl(1.0)


def variables(model: Model) -> list[Variable]:
    found = []
    for field in model.fields:
        count = field.width if field.real else 1
        found += [Variable(field, field.function, k) for k in range(count)]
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

    def __call__(self) -> np.ndarray:
        return _on_field(self.assembly(), self.row)


def _on_field(values: np.ndarray, variable: Variable) -> np.ndarray:
    """From a derivative by a variable, that by its field's degrees of freedom."""
    field = variable.field
    if field.real:
        return values * (np.arange(field.size) == variable.component)
    if variable.interpolant:
        return product(variable.interpolant.matrix, values, transpose=True)
    return values


class Block:
    """The derivative of a gradient by ``column``. If ``mirrored``, its transpose is a block too.

    ``storage`` holds one matrix for each pattern, in which the blocks take turns.
    """

    def __init__(
        self, row: Variable, column: Variable, assembly: Assembly, mirrored: bool, storage: dict[Hashable, PETSc.Mat]
    ) -> None:
        self.row = row
        self.column = column
        self.assembly = assembly
        self.mirrored = mirrored
        self.data = assembly.data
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

    @cached_property
    def pattern(self) -> Hashable:
        """Equal for blocks that take turns in one matrix."""
        loops = self.assembly.loops
        return (loops.spaces, loops.regions) if loops and self.local else object()

    def assemble(self) -> PETSc.Mat:
        """The block, by the degrees of freedom of the two fields. The next block of its pattern overwrites it.

        A ``local`` block gives only this rank's part of the sum. ``times`` multiplies by the whole.
        """
        row = self.row
        column = self.column
        if column.field.real:
            return _single_column(_on_field(self.assembly(), row), column)
        if row.field.real:
            return transposed(_single_column(_on_field(self.assembly(), column), row))
        loops = self.assembly.loops
        matrix = self.assembly() if loops is None else loops.matrix(self._storage, self.local)
        if column.interpolant:
            matrix = matrix.matMult(column.interpolant.matrix)
        if row.interpolant:
            matrix = transposed(row.interpolant.matrix).matMult(matrix)
        return matrix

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
        self.matrix = _single_column(vector, self.column)

    def assemble(self) -> PETSc.Mat:
        return self.matrix


def _single_column(values: np.ndarray, column: Variable) -> PETSc.Mat:
    """The block of a Real field, with values in the column of one component."""
    n = len(values)
    field = column.field
    rows = sp.csr_array((values, np.full(n, column.component), np.arange(n + 1)), shape=(n, field.width))
    return from_rows(rows, field.size, field.function.comm)


def gradients(functional: ufl.Form, rows: list[Variable], affine: bool, exact: bool = True) -> list[Gradient]:
    """The derivatives of a 0-form by some variables, without those that vanish."""
    scalars = [row.function for row in rows if row.field.real]
    parts = [Terms(part, scalars) for part in subdomains.apart(functional)]
    found = []
    for row in rows:
        for part in parts:
            form = part.holding(row.function) if row.field.real else part.form
            slope = forms.derivative(form, row.function, row.direction(0))
            if not slope.empty():
                found.append(Gradient(row, Assembly(slope, affine), exact))
    return found


def blocks(terms: list[Gradient], columns: list[Variable], affine: bool) -> list[Block]:
    """The Jacobian of the terms. Of a symmetric pair of blocks only the lower one is derived."""
    order = {column: j for j, column in enumerate(columns)}
    places: dict[Function, list[int]] = {}
    for j, column in enumerate(columns):
        places.setdefault(column.function, []).append(j)
    scalars = [column.function for column in columns if column.field.real]

    found = []
    storage: dict[Hashable, PETSc.Mat] = {}
    for term in terms:
        symmetric = term.exact and term.row in order
        present = sorted(j for function in term.assembly.data for j in places.get(function, ()))
        sums = None
        for j in present:
            if symmetric and j > order[term.row]:
                continue
            column = columns[j]
            form = term.form
            if column.field.real:
                sums = sums or Terms(form, scalars)
                form = sums.holding(column.function)
            direction = column.direction(len(term.form.arguments()))
            slope = forms.derivative(form, column.function, direction)
            if not slope.empty():
                mirrored = symmetric and column != term.row
                found.append(Block(term.row, column, Assembly(slope, affine), mirrored, storage))
    return found
