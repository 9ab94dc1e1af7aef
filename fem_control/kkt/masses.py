"""The diagonals of the fields' mass matrices, which weigh every norm."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace, RestrictedFunctionSpace, TestFunction, TrialFunction, assemble

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.linalg.parallel import anywhere, total
from fem_control.problem import forms, nodes, quadrature

POSITIVE = 1e-8  # of ∫ φᵢ²: a smaller ∫ φᵢ is a zero, rounded


class Masses:
    """For one position of a mesh."""

    def __init__(self, mesh: Any, affine: bool) -> None:
        self.mesh, self.affine = mesh, affine
        self._diagonals: dict[Any, np.ndarray] = {}
        self._lumped: dict[Any, np.ndarray] = {}

    def lumped(self, field: Field) -> np.ndarray:
        """The weights of nodal quadrature: ∫ φᵢ, or where those are not all positive, the diagonal scaled to |Ω|."""
        kind, comm, V = nodes.kind(field.space), self.mesh.comm, _scalar_space(field)
        if kind not in self._lumped:
            volume = float(assemble(quadrature.mass(ufl.as_ufl(1.0), ufl.as_ufl(1.0), V)))
            weights = np.full(field.size // field.width, volume)
            if not field.real:
                weights = diagonal = self.of(field)[:: field.width]
                if not V.value_shape:
                    weights = assemble(quadrature.mass(ufl.as_ufl(1.0), TestFunction(V), V)).dat.data_ro.copy()
                    if anywhere((weights < POSITIVE * diagonal).any(), comm):
                        weights = diagonal * volume / total(diagonal, comm)
            self._lumped[kind] = weights
        return np.repeat(self._lumped[kind], field.width)

    def of(self, field: Field) -> np.ndarray:
        if field.real:
            return np.ones(field.size)
        kind = nodes.kind(field.space)
        if kind not in self._diagonals:
            V = _scalar_space(field)
            mass = forms.pin_quadrature(quadrature.mass(TrialFunction(V), TestFunction(V), V))
            self._diagonals[kind] = Assembly(mass, self.affine, diagonal=True)()
        return np.repeat(self._diagonals[kind], field.width)


def _scalar_space(field: Field) -> Any:
    """With the field's own nodes."""
    V = FunctionSpace(field.space.mesh(), nodes.scalar_element(field.space))
    return RestrictedFunctionSpace(V, field.space.boundary_set) if field.space.boundary_set else V
