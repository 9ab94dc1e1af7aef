"""The diagonals of the fields' mass matrices, which weigh every norm."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import ufl
from firedrake import FunctionSpace, RestrictedFunctionSpace, TestFunction, TrialFunction

from fem_control._accelerate import assembler
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.linalg.parallel import anywhere, total
from fem_control.problem import forms, nodes, quadrature
from fem_control.problem.aliases import Mesh, Space

POSITIVE = 1e-8  # of ∫ φᵢ²: a smaller ∫ φᵢ is a zero, rounded


class Masses:
    """For one position of a mesh."""

    def __init__(self, mesh: Mesh, affine: bool) -> None:
        self.mesh = mesh
        self.affine = affine
        self._diagonals: dict[Hashable, np.ndarray] = {}
        self._lumped: dict[Hashable, np.ndarray] = {}

    def lumped(self, field: Field) -> np.ndarray:
        """The weights of nodal quadrature: ∫ φᵢ, or where those are not all positive, the diagonal scaled to |Ω|."""
        kind = nodes.kind(field.space)
        if kind not in self._lumped:
            self._lumped[kind] = self._nodal_weights(field)
        return np.repeat(self._lumped[kind], field.width)

    def _nodal_weights(self, field: Field) -> np.ndarray:
        V = _scalar_space(field)
        one = ufl.as_ufl(1.0)
        volume = float(assembler(quadrature.mass(one, one, V)).assemble())
        if field.real:
            return np.full(field.size // field.width, volume)
        diagonal = self.of(field)[field.component(0)]
        if V.value_shape:
            return diagonal
        weights = assembler(quadrature.mass(one, TestFunction(V), V)).assemble().dat.data_ro.copy()
        if anywhere((weights < POSITIVE * diagonal).any(), self.mesh.comm):
            return diagonal * volume / total(diagonal, self.mesh.comm)
        return weights

    def of(self, field: Field) -> np.ndarray:
        """The diagonal ∫ φᵢ². It is one for a Real field."""
        if field.real:
            return np.ones(field.size)
        kind = nodes.kind(field.space)
        if kind not in self._diagonals:
            V = _scalar_space(field)
            mass = forms.pin_quadrature(quadrature.mass(TrialFunction(V), TestFunction(V), V))
            self._diagonals[kind] = Assembly(mass, self.affine, diagonal=True)()
        return np.repeat(self._diagonals[kind], field.width)


def _scalar_space(field: Field) -> Space:
    """With the field's own nodes."""
    V = FunctionSpace(field.space.mesh(), nodes.scalar_element(field.space))
    if field.space.boundary_set:
        return RestrictedFunctionSpace(V, field.space.boundary_set)
    return V
