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
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from fem_control.kkt import forms, sparsity
from fem_control.kkt.coarsening import CoarseModel
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Image, Model
from fem_control.parallel import from_rows, product, transposed
from fem_control.problem import is_real


@dataclass(frozen=True)
class Variable:
    """What a form is differentiated by: a field, a component of a Real field, or an image of a field."""

    field: Field
    function: Function
    component: int = 0
    image: Image | None = None

    def direction(self, number: int) -> Any:
        if not is_real(self.function):
            return Argument(self.function.function_space(), number)
        unit = np.eye(self.field.width)[self.component].reshape(self.function.ufl_shape)
        return ufl.as_tensor(unit.tolist()) if unit.ndim else ufl.as_ufl(1.0)


def variables(model: Model) -> list[Variable]:
    found = [
        Variable(field, field.function, i) for field in model.fields for i in range(field.width if field.real else 1)
    ]
    return found + [Variable(i.source, i.function, image=i) for i in model.images if i.varies]


class Assembly:
    """A form, and the storage that it is assembled into again and again."""

    def __init__(self, form: ufl.Form, affine: bool) -> None:
        self.form, self._affine = form, affine
        self._tensor = None

    @cached_property
    def assembler(self) -> Any:
        return get_assembler(forms.finalise(self.form, self._affine), mat_type="aij", is_base_form_preprocessed=True)

    def __call__(self) -> Any:
        if self.form.empty():
            return 0.0
        if not self.form.arguments():
            return float(self.assembler.assemble())
        self._tensor = self.assembler.assemble(tensor=self._tensor)
        return self._tensor


class Gradient:
    """A contribution to the equations that face ``row``. ``exact`` says that it is a derivative of the Lagrangian."""

    def __init__(self, row: Variable, form: ufl.Form, affine: bool, exact: bool = True) -> None:
        self.row, self.form, self.exact = row, form, exact
        self._assembly = Assembly(form, affine)

    def __call__(self) -> np.ndarray:
        return _on_field(self._assembly(), self.row)


def _on_field(tensor: Any, variable: Variable) -> np.ndarray:
    field = variable.field
    if field.real:
        return tensor * (np.arange(field.size) == variable.component)
    values = tensor.dat.data_ro.reshape(-1)
    return product(variable.image.matrix, values, transpose=True) if variable.image else values


class Block:
    """The derivative of a gradient by ``column``. If ``mirrored``, its transpose is a block too."""

    def __init__(
        self, row: Variable, column: Variable, form: ufl.Form, affine: bool, mirrored: bool, storage: dict[Any, Any]
    ) -> None:
        self.row, self.column, self.form, self.mirrored = row, column, form, mirrored
        self.data = forms.data_of(form)
        self._assembly, self._storage = Assembly(form, affine), storage

    @cached_property
    def _regions(self) -> Any:
        return sparsity.regions(self.form, self._assembly.assembler)

    @cached_property
    def local(self) -> bool:
        """Whether each rank assembles its own cells into a matrix of its own, and so waits for no other."""
        row, column = self.row, self.column
        return not (row.field.real or column.field.real or row.image or column.image or self._regions is None)

    @cached_property
    def pattern(self) -> Any:
        """Equal for blocks that take turns in one matrix."""
        return (self.form.arguments(), self._regions) if self.local else object()

    def assemble(self) -> PETSc.Mat:
        """The block, by the degrees of freedom of the two fields. The next block of its pattern overwrites it.

        A ``local`` block gives only this rank's part of the sum. ``times`` multiplies by the whole.
        """
        row, column = self.row, self.column
        if column.field.real:
            return _single_column(_on_field(self._assembly(), row), column)
        if row.field.real:
            return transposed(_single_column(_on_field(self._assembly(), column), row))
        if self._regions is None:
            matrix = self._assembly().petscmat
        else:
            key = self.form.arguments(), self._regions, self.local
            if key in self._storage:
                self._assembly.assembler.assemble(tensor=self._storage[key])
            else:
                self._storage[key] = sparsity.assemble(self.form, self._assembly.assembler, self._regions, self.local)
            matrix = self._storage[key].petscmat
        if column.image:
            matrix = matrix.matMult(column.image.matrix)
        if row.image:
            matrix = transposed(row.image.matrix).matMult(matrix)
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
    derived = ((row, forms.derivative(functional, row.function, row.direction(0))) for row in rows)
    return [Gradient(row, form, affine, exact) for row, form in derived if not form.empty()]


def blocks(terms: list[Gradient], columns: list[Variable], affine: bool) -> list[Block]:
    """The Jacobian of the terms. Of a symmetric pair of blocks only the lower one is derived."""
    found: list[Block] = []
    storage: dict[Any, Any] = {}
    for term in terms:
        for j, column in enumerate(columns):
            symmetric = term.exact and term.row in columns
            if symmetric and j > columns.index(term.row):
                continue
            form = forms.derivative(term.form, column.function, column.direction(len(term.form.arguments())))
            if not form.empty():
                found.append(Block(term.row, column, form, affine, symmetric and column != term.row, storage))
    return found


def moved(gradients: list[Gradient], blocks: list[Block], model: CoarseModel, affine: bool) -> tuple[list, list]:
    """The finer model's gradients and blocks, for a coarser one. To derive them again takes four times as long."""
    coarse = dict(zip(variables(model.finer), variables(model), strict=True))
    storage: dict[Any, Any] = {}
    return (
        [Gradient(coarse[g.row], model.move(g.form), affine, g.exact) for g in gradients],
        [Block(coarse[b.row], coarse[b.column], model.move(b.form), affine, b.mirrored, storage) for b in blocks],
    )
