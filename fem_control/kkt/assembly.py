"""A form that is assembled again and again, on its own mesh or on a coarser one."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import ufl
from firedrake.assemble import get_assembler

from fem_control._accelerate.loops import Loops
from fem_control.levels.coarsening import CoarseModel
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
    def loops(self) -> Loops | None:
        return None if self.form.empty() else Loops.of(forms.finalise(self.form, self.affine), self.diagonal)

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


class CoarseAssembly(Assembly):
    """A finer mesh's form on a coarse model's. Where the same kernels serve, the form itself is never rebuilt."""

    def __init__(self, finer: Assembly, model: CoarseModel, affine: bool) -> None:
        self.finer, self.model, self.affine, self.diagonal, self.rank = finer, model, affine, finer.diagonal, finer.rank
        self._tensor = None

    @cached_property
    def form(self) -> ufl.Form:
        return self.model.move(self.finer.form)

    @cached_property
    def data(self) -> set[Any]:
        return set(map(self.model.counterpart, self.finer.data))

    @cached_property
    def loops(self) -> Loops | None:
        theirs, model = self.finer.loops, self.model
        if (
            theirs is None
            or theirs.restricted
            or theirs.mesh is not model.finer.mesh
            or self.affine != self.finer.affine
            or model.mesh.ufl_coordinate_element() != theirs.mesh.ufl_coordinate_element()
        ):
            return super().loops
        spaces, data = tuple(map(model.space, theirs.spaces)), list(map(model.counterpart, theirs.data))
        return Loops(theirs.kernels, model.mesh, spaces, data)
