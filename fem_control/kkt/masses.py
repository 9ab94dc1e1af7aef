"""The diagonals of the fields' mass matrices, which weigh every norm."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from firedrake import FunctionSpace, TestFunction, TrialFunction

from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.problem import forms, nodes


class Masses:
    """For one position of a mesh."""

    def __init__(self, mesh: Any, affine: bool) -> None:
        self.mesh, self.affine = mesh, affine
        self._diagonals: dict[Any, np.ndarray] = {}

    def of(self, field: Field) -> np.ndarray:
        if field.real:
            return np.ones(field.size)
        element = nodes.scalar_element(field.space)
        if element not in self._diagonals:
            V = FunctionSpace(self.mesh, element)
            mass = forms.pin_quadrature(ufl.inner(TrialFunction(V), TestFunction(V)) * ufl.dx)
            self._diagonals[element] = Assembly(mass, self.affine, diagonal=True)()
        return np.repeat(self._diagonals[element], field.width)
