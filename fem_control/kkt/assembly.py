"""A form that is assembled again and again."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import ufl
from firedrake.assemble import get_assembler

from fem_control import _accelerate
from fem_control.kkt import componentwise
from fem_control.problem import forms


class Assembly:
    def __init__(self, form: ufl.Form, affine: bool, diagonal: bool = False) -> None:
        self._form, self.affine, self.diagonal = form, affine, diagonal
        self.rank = len(form.arguments()) - diagonal
        self._tensor: Any = None

    @property
    def form(self) -> ufl.Form:
        return self._form

    @cached_property
    def data(self) -> set[Any]:
        return forms.data_of(self.form)

    @cached_property
    def loops(self) -> Any:
        """The compiled kernels, or ``None`` if Firedrake's assembler takes the form."""
        return (
            None if self.form.empty() else _accelerate.compiled(forms.finalise(self.form, self.affine), self.diagonal)
        )

    @cached_property
    def one_component(self) -> Assembly | None:
        """The scalar form that each component has, if the form is a sum of those."""
        form = componentwise.one_component(self.form)
        return None if form is None else Assembly(form, self.affine)

    @cached_property
    def _assembler(self) -> Any:
        form = forms.finalise(self.form, self.affine)
        return get_assembler(form, diagonal=self.diagonal, mat_type="aij", is_base_form_preprocessed=True)

    def __call__(self) -> Any:
        """A number, this rank's entries of a vector, or a PETSc matrix. The next call overwrites the last two."""
        if self.loops is not None and self.rank < 2:
            return self.loops.vector() if self.rank else self.loops.number()
        if not self.rank:
            return 0.0 if self.form.empty() else float(self._assembler.assemble())
        self._tensor = self._assembler.assemble(tensor=self._tensor)
        return self._tensor.petscmat if self.rank == 2 else self._tensor.dat.data_ro.reshape(-1)
