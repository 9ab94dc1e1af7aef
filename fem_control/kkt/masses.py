"""The diagonals of the fields' mass matrices, which weigh every norm."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import FunctionSpace, RestrictedFunctionSpace, TestFunction, TrialFunction

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.problem import forms, nodes, quadrature


class Masses:
    """For one position of a mesh."""

    def __init__(self, mesh: Any, affine: bool) -> None:
        self.mesh, self.affine = mesh, affine
        self._diagonals: dict[Any, np.ndarray] = {}

    def of(self, field: Field) -> np.ndarray:
        if field.real:
            return np.ones(field.size)
        kind = nodes.kind(field.space)
        if kind not in self._diagonals:
            V = FunctionSpace(field.space.mesh(), nodes.scalar_element(field.space))
            V = RestrictedFunctionSpace(V, field.space.boundary_set) if field.space.boundary_set else V
            mass = forms.pin_quadrature(quadrature.mass(TrialFunction(V), TestFunction(V), V))
            self._diagonals[kind] = Assembly(mass, self.affine, diagonal=True)()
        return np.repeat(self._diagonals[kind], field.width)
