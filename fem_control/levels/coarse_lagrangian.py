"""The derivatives of a Lagrangian on a coarser mesh, moved there and not derived again."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cache, cached_property, partial
from typing import TYPE_CHECKING

import ufl
from firedrake.petsc import PETSc

from fem_control.kkt import terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.levels.coarsening import CoarseModel
from fem_control.problem.aliases import Datum, Mesh

if TYPE_CHECKING:
    from fem_control._accelerate import Loops


class CoarseAssembly(Assembly):
    """A finer mesh's form on a coarse model's. Where the same kernels serve, the form itself is never rebuilt."""

    def __init__(self, finer: Assembly, model: CoarseModel) -> None:
        self.finer = finer
        self.model = model
        self.affine = model.affine
        self.diagonal = finer.diagonal
        self.rank = finer.rank
        self._tensor = None

    @cached_property
    def form(self) -> ufl.Form:
        return self.model.move(self.finer.form)

    @cached_property
    def data(self) -> set[Datum]:
        return set(map(self.model.counterpart, self.finer.data))

    @cached_property
    def one_component(self) -> Assembly | None:
        theirs = self.finer.one_component
        return None if theirs is None else CoarseAssembly(theirs, self.model)

    @cached_property
    def loops(self) -> Loops | None:
        theirs = self.finer.loops
        model = self.model
        if theirs is None or theirs.restricted:
            return super().loops
        if theirs.mesh not in model.meshes or self.affine != self.finer.affine:
            return super().loops
        spaces = tuple(map(model.space, theirs.spaces))
        data = list(map(model.counterpart, theirs.data))
        return theirs.moved(model.meshes[theirs.mesh], spaces, data)


class CoarseLagrangian(Lagrangian):
    model: CoarseModel

    def __init__(self, finer: Lagrangian, model: CoarseModel) -> None:
        super().__init__(model, finer.approach)
        self.finer = finer
        self.objective = CoarseAssembly(finer.objective, model)
        self._of = dict(zip(terms.variables(finer.model), terms.variables(model), strict=True))
        self._moved = cache(partial(CoarseAssembly, model=model))  # terms that share a form do so here too

    @cached_property
    def gradients(self) -> list[terms.Gradient]:
        return [
            terms.Gradient(self._of[term.row], self._moved(term.assembly), term.exact) for term in self.finer.gradients
        ]

    @cached_property
    def blocks(self) -> list[terms.Block]:
        storage: dict[Hashable, PETSc.Mat] = {}  # blocks of one pattern share a matrix
        found = []
        for block in self.finer.blocks:
            assembly = self._moved(block.assembly)
            found.append(terms.Block(self._of[block.row], self._of[block.column], assembly, block.mirrored, storage))
        return found


def coarsen(finer: Lagrangian, mesh: Mesh) -> Lagrangian:
    """The same on a coarser mesh of the hierarchy. Its model is to be refreshed after the finer one."""
    model = CoarseModel(finer.model, mesh)
    # The continuous adjoint makes functions of its own on the mesh.
    return Lagrangian(model, "otd") if finer.approach == "otd" else CoarseLagrangian(finer, model)
