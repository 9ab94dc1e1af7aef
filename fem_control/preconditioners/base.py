"""What the preconditioners share."""

from __future__ import annotations

from firedrake.petsc import PETSc
from petsctools import PCBase

from fem_control.errors import ProblemError
from fem_control.kkt.protocols import Linearisation, NodalLayout, linearisation_of


class Preconditioner(PCBase):
    """``initialize`` is called once, and ``update`` whenever the matrix has changed, the first time too.

    ``jacobian`` is the linearisation whose matrix it is given, and ``options`` are those under its prefix.
    """

    prefix = ""
    jacobian: Linearisation
    options: PETSc.Options

    def setUp(self, pc: PETSc.PC) -> None:
        with PETSc.Log.Event(f"fem_control.{type(self).__name__}"):
            if not self.initialized:
                self.jacobian = linearisation_of(pc)
                self.options = PETSc.Options(pc.getOptionsPrefix() or "")
                super().setUp(pc)
            self.update(pc)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer | None = None) -> None:
        if self.initialized and viewer is not None and viewer.getType() == PETSc.Viewer.Type.ASCII:
            self.describe(viewer)

    def describe(self, viewer: PETSc.Viewer) -> None:
        """Its lines in ``-snes_view``."""


def nodal(jacobian: Linearisation) -> NodalLayout:
    """The layout, for a preconditioner that needs the mesh."""
    if not isinstance(jacobian.layout, NodalLayout):
        raise ProblemError("This preconditioner needs unknowns that belong to the nodes of one mesh.")
    return jacobian.layout
