"""What the preconditioners share."""

from __future__ import annotations

from firedrake.petsc import PETSc

from fem_control.kkt.system import System, system_of


class Preconditioner:
    """Calls ``initialize`` once, and ``update`` whenever the matrix has changed, the first time too."""

    system: System
    prefix: str
    options: PETSc.Options

    def setUp(self, pc: PETSc.PC) -> None:
        if not hasattr(self, "system"):
            self.prefix = pc.getOptionsPrefix() or ""
            self.options = PETSc.Options(self.prefix)
            self.system = system_of(pc)
            try:
                self.initialize(pc)
            except Exception:
                del self.system
                raise
        self.update(pc)

    def initialize(self, pc: PETSc.PC) -> None:
        raise NotImplementedError

    def update(self, pc: PETSc.PC) -> None:
        raise NotImplementedError

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if hasattr(self, "system") and viewer.getType() == PETSc.Viewer.Type.ASCII:
            self.describe(viewer)

    def describe(self, viewer: PETSc.Viewer) -> None:
        raise NotImplementedError
