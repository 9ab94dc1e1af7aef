"""The derivatives of the Lagrangian, field by field.

Each block is a form of its own, so that one that cannot change is assembled once, one that is another's transpose
is not assembled at all, and one that vanishes takes no room.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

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
from fem_control.problem.functions import is_real
from fem_control.problem.sums import Terms


@dataclass(frozen=True)
class Variable:
    """What a form is differentiated by: a field, a component of a Real field, or an interpolant of a field."""

    field: Field
    function: Function
    component: int = 0
    interpolant: Interpolant | None = None

    def direction(self, number: int) -> Any:
        if not is_real(self.function):
            return Argument(self.function.function_space(), number)
        unit = np.eye(self.field.width)[self.component].reshape(self.function.ufl_shape)
        return ufl.as_tensor(unit.tolist()) if unit.ndim else ufl.as_ufl(1.0)


def variables(model: Model) -> list[Variable]:
    found = [
        Variable(field, field.function, i) for field in model.fields for i in range(field.width if field.real else 1)
    ]
    return found + [Variable(i.source, i.function, interpolant=i) for i in model.interpolants if i.varies]


class Gradient:
    """A contribution to the equations that face ``row``. ``exact`` says that it is a derivative of the Lagrangian."""

    def __init__(self, row: Variable, assembly: Assembly, exact: bool = True) -> None:
        self.row, self.assembly, self.exact = row, assembly, exact

    @property
    def form(self) -> ufl.Form:
        return self.assembly.form

    def __call__(self) -> np.ndarray:
        return _on_field(self.assembly(), self.row)


def _on_field(values: Any, variable: Variable) -> np.ndarray:
    field = variable.field
    if field.real:
        return values * (np.arange(field.size) == variable.component)
    return product(variable.interpolant.matrix, values, transpose=True) if variable.interpolant else values


class Block:
    """The derivative of a gradient by ``column``. If ``mirrored``, its transpose is a block too."""

    def __init__(
        self, row: Variable, column: Variable, assembly: Assembly, mirrored: bool, storage: dict[Any, PETSc.Mat]
    ) -> None:
        self.row, self.column, self.assembly, self.mirrored = row, column, assembly, mirrored
        self.data, self._storage = assembly.data, storage

    @property
    def form(self) -> ufl.Form:
        return self.assembly.form

    @cached_property
    def local(self) -> bool:
        """Whether each rank assembles its own cells into a matrix of its own, and so waits for no other."""
        row, column = self.row, self.column
        return not (
            row.field.real or column.field.real or row.interpolant or column.interpolant or self.assembly.loops is None
        )

    @cached_property
    def pattern(self) -> Any:
        """Equal for blocks that take turns in one matrix."""
        loops = self.assembly.loops
        return (loops.spaces, loops.regions) if loops and self.local else object()

    def assemble(self) -> PETSc.Mat:
        """The block, by the degrees of freedom of the two fields. The next block of its pattern overwrites it.

        A ``local`` block gives only this rank's part of the sum. ``times`` multiplies by the whole.
        """
        row, column = self.row, self.column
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
        matrix, row, column = self.assemble(), self.row.field, self.column.field
        if not self.local:
            return [product(matrix, x) for x in vectors]
        sums = [product(matrix, column.with_halo(x)) for x in vectors]
        for y in sums:
            np.add.at(y, row.halo.asked, row.halo.send(y[row.size :]))
        return [y[: row.size] for y in sums]


class NullVector:
    """The term μ Nᵀy of the Lagrangian for one field y, in the guise of a constant block."""

    mirrored, local = True, False

    def __init__(self, state: Field, multiplier: Field, vector: np.ndarray) -> None:
        self.pattern = object()
        self.row, self.column = Variable(state, state.function), Variable(multiplier, multiplier.function)
        self.data: set[Any] = set()
        self.matrix = _single_column(vector, self.column)

    def assemble(self) -> PETSc.Mat:
        return self.matrix


def _single_column(values: np.ndarray, column: Variable) -> PETSc.Mat:
    n, field = len(values), column.field
    rows = sp.csr_array((values, np.full(n, column.component), np.arange(n + 1)), shape=(n, field.width))
    return from_rows(rows, field.size, field.function.comm)


def gradients(functional: ufl.Form, rows: list[Variable], affine: bool, exact: bool = True) -> list[Gradient]:
    scalars = [row.function for row in rows if row.field.real]
    parts = [Terms(part, scalars) for part in subdomains.apart(functional)]
    derived = (
        (
            row,
            forms.derivative(
                part.holding(row.function) if row.field.real else part.form, row.function, row.direction(0)
            ),
        )
        for row in rows
        for part in parts
    )
    return [Gradient(row, Assembly(form, affine), exact) for row, form in derived if not form.empty()]


def blocks(terms: list[Gradient], columns: list[Variable], affine: bool) -> list[Block]:
    """The Jacobian of the terms. Of a symmetric pair of blocks only the lower one is derived."""
    found: list[Block] = []
    storage: dict[Any, Any] = {}
    places: dict[Any, list[int]] = {}
    for j, column in enumerate(columns):
        places.setdefault(column.function, []).append(j)
    order, scalars = {column: j for j, column in enumerate(columns)}, [c.function for c in columns if c.field.real]
    for term in terms:
        symmetric, sums = term.exact and term.row in order, None
        for j in sorted(j for function in term.assembly.data for j in places.get(function, ())):
            if symmetric and j > order[term.row]:
                continue
            form, column = term.form, columns[j]
            if column.field.real:
                sums = sums or Terms(form, scalars)
                form = sums.holding(column.function)
            form = forms.derivative(form, column.function, column.direction(len(term.form.arguments())))
            if not form.empty():
                mirrored = symmetric and column != term.row
                found.append(Block(term.row, column, Assembly(form, affine), mirrored, storage))
    return found
