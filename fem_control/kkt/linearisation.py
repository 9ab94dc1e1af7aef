"""A Jacobian that is assembled."""

from __future__ import annotations

import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from firedrake.petsc import PETSc

from fem_control.kkt.bases import Owner
from fem_control.kkt.protocols import Below, Layout, Linearisation, Role, Traits
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import product
from fem_control.linalg.scaling import name_fields
from fem_control.linalg.split_matrix import SplitMatrix
from fem_control.linalg.submatrix import submatrix


class Assembled(Owner):
    """The protocol ``Linearisation``, for an AIJ matrix. ``origin`` is the one of which it is a modified copy."""

    def __init__(self, layout: Layout, traits: Traits, entries: SplitMatrix, origin: Assembled | None = None) -> None:
        self.layout = layout
        self.traits = traits
        self.matrix = entries.mat
        self._origin = origin
        self.entries: SplitMatrix | None = entries
        self.below: Below | None = None
        self.held: np.ndarray | None = None
        self._shared: dict[object, Any] = {}
        self._hessian: PETSc.Mat = None
        self._hessian_state: int | None = None
        self.matrix.setAttr("linearisation", weakref.ref(self))
        name_fields(self.matrix, layout.group, layout.group[layout.row])
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRIC, traits.exact and not layout.paired)
        self.matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)

    @property
    def origin(self) -> Linearisation:
        return self._origin or self

    def apply(self, z: np.ndarray) -> np.ndarray:
        return product(self.matrix, z)[self.layout.row]

    def hessian_times(self, z: np.ndarray) -> np.ndarray:
        """A fit takes hundreds of these, so it keeps the Hessian apart from the equations, which are most of K."""
        if not self.traits.fitting:
            return self.apply(z)
        primal = self.share("primal", lambda: self.layout.where(Role.STATE, Role.CONTROL))
        if self._hessian_state != self.matrix.stateGet():
            self._hessian = self.block(primal, primal, self._hessian)
            self._hessian_state = self.matrix.stateGet()
        result = np.zeros(len(z))
        result[primal] = product(self._hessian, z[primal])
        return result

    def block(self, rows: np.ndarray, columns: np.ndarray, reuse: PETSc.Mat | None = None) -> PETSc.Mat:
        return submatrix(self.matrix, self.layout.rows(rows), self.layout.columns(columns), reuse)

    def assembled(self) -> PETSc.Mat:
        return self.matrix

    def regularisation(self, entries: np.ndarray) -> PETSc.Mat:
        assert self._origin is not None
        return self._origin.regularisation(entries)

    def hessians(self) -> Iterator[PETSc.Mat | None]:
        primal = self.layout.where(Role.STATE, Role.CONTROL)
        yield self.block(primal, primal)

    def modified(self, held: np.ndarray | None = None, shift: np.ndarray | None = None) -> Linearisation:
        layout = self.layout
        entries = self.entries
        assert entries is not None
        copy = self.share(Assembled, lambda: Assembled(layout, self.traits, entries.copy(), self))
        assert copy.entries is not None
        copy.entries.values[:] = entries.values
        copy.held = held
        if shift is not None:
            places = self.share("diagonal", lambda: entries.places(layout.row))
            shifted = np.flatnonzero(shift)
            assert (places[shifted] >= 0).all(), "the pattern has no room for this shift"
            copy.entries.values[places[shifted]] += shift[shifted]
        copy.entries.changed()
        if held is not None:
            rows = layout.start + np.flatnonzero(held)
            copy.matrix.zeroRowsColumns(rows.astype(Int), 1.0)
        if self.below is not None:
            transfer, coarse = self.below
            mask = None if held is None else transfer.coarse_mask(held)
            diagonal = None if shift is None else transfer.coarse_diagonal(shift)
            copy.below = Below(transfer, coarse.modified(mask, diagonal))
        return copy
