"""A form that is assembled again and again."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import ufl
from firedrake import Cofunction
from firedrake.assemble import FormAssembler
from firedrake.matrix import Matrix

from fem_control import _accelerate
from fem_control.kkt import componentwise
from fem_control.kkt.scalars import Direction, Totals
from fem_control.problem import forms
from fem_control.problem.aliases import Datum

if TYPE_CHECKING:
    from fem_control._accelerate import Loops


class Assembly:
    """
    :arg affine: whether the mesh's cells are affine, so that a polynomial may get a lower degree of quadrature.
    :arg diagonal: whether only the diagonal of a bilinear form is wanted.
    """

    def __init__(self, form: ufl.Form, affine: bool, diagonal: bool = False) -> None:
        self._form = form
        self.affine = affine
        self.diagonal = diagonal
        self.rank = 1 if diagonal else len(form.arguments())
        self._tensor: Cofunction | Matrix = None

    @property
    def form(self) -> ufl.Form:
        return self._form

    @cached_property
    def data(self) -> set[Datum]:
        return forms.data_of(self.form)

    @cached_property
    def direction(self) -> Direction | None:
        """If the form is a derivative by many scalars."""
        return next((datum for datum in self.data if isinstance(datum, Direction)), None)

    @cached_property
    def totals(self) -> Totals:
        return Totals(self.data)

    @cached_property
    def loops(self) -> Loops | None:
        """The compiled kernels, or ``None`` if Firedrake's assembler takes the form."""
        if self.form.empty():
            return None
        return _accelerate.compiled(forms.finalise(self.form, self.affine), self.diagonal)

    @cached_property
    def one_component(self) -> Assembly | None:
        """The scalar form that each component has, if the form is a sum of those."""
        form = componentwise.one_component(self.form)
        return None if form is None else Assembly(form, self.affine)

    @cached_property
    def _assembler(self) -> FormAssembler:
        form = forms.finalise(self.form, self.affine)
        return _accelerate.assembler(form, diagonal=self.diagonal, mat_type="aij", is_base_form_preprocessed=True)

    def __call__(self) -> Any:
        """A number, this rank's entries of a vector, or a PETSc matrix. The next call overwrites the last two."""
        if self.loops is not None and self.rank < 2:
            return self.loops.vector() if self.rank else self.loops.number()
        if self.rank == 0:
            return 0.0 if self.form.empty() else float(self._assembler.assemble())
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        if self.rank == 2:
            return self._tensor.petscmat
        return self._tensor.dat.data_ro.reshape(-1)
