"""The derivatives of a Lagrangian on a coarser mesh, moved there and not derived again."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import ufl

from fem_control.kkt import terms
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.levels.coarsening import CoarseModel


class CoarseAssembly(Assembly):
    """A finer mesh's form on a coarse model's. Where the same kernels serve, the form itself is never rebuilt."""

    def __init__(self, finer: Assembly, model: CoarseModel) -> None:
        self.finer, self.model = finer, model
        self.affine, self.diagonal, self.rank, self._tensor = model.affine, finer.diagonal, finer.rank, None

    @cached_property
    def form(self) -> ufl.Form:
        return self.model.move(self.finer.form)

    @cached_property
    def data(self) -> set[Any]:
        return set(map(self.model.counterpart, self.finer.data))

    @cached_property
    def one_component(self) -> Assembly | None:
        theirs = self.finer.one_component
        return None if theirs is None else CoarseAssembly(theirs, self.model)

    @cached_property
    def loops(self) -> Any:
        theirs, model = self.finer.loops, self.model
        if (
            theirs is None
            or theirs.restricted
            or theirs.mesh is not model.finer.mesh
            or self.affine != self.finer.affine
        ):
            return super().loops
        spaces, data = tuple(map(model.space, theirs.spaces)), list(map(model.counterpart, theirs.data))
        return theirs.moved(model.mesh, spaces, data)


class CoarseLagrangian(Lagrangian):
    model: CoarseModel

    def __init__(self, finer: Lagrangian, model: CoarseModel) -> None:
        super().__init__(model, finer.approach)
        self.finer, self.objective = finer, CoarseAssembly(finer.objective, model)
        self._of = dict(zip(terms.variables(finer.model), terms.variables(model), strict=True))

    @cached_property
    def gradients(self) -> list[terms.Gradient]:
        of, model = self._of, self.model
        return [terms.Gradient(of[g.row], CoarseAssembly(g.assembly, model), g.exact) for g in self.finer.gradients]

    @cached_property
    def blocks(self) -> list[terms.Block]:
        of, storage = self._of, dict[Any, Any]()
        return [
            terms.Block(
                of[block.row], of[block.column], CoarseAssembly(block.assembly, self.model), block.mirrored, storage
            )
            for block in self.finer.blocks
        ]


def coarsen(finer: Lagrangian, mesh: Any) -> Lagrangian:
    """The same on a coarser mesh of the hierarchy. Its model is to be refreshed after the finer one."""
    model = CoarseModel(finer.model, mesh)
    # The continuous adjoint makes functions of its own on the mesh.
    return Lagrangian(model, "otd") if finer.approach == "otd" else CoarseLagrangian(finer, model)
