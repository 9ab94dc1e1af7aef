"""The initial values y₀ = Φ(s): the interpolant of an expression of the static controls, with its derivatives."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import ufl
from firedrake import Function, assemble, interpolate
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from fem_control.kkt import terms
from fem_control.kkt.fields import Field
from fem_control.kkt.horizon.layout import Start
from fem_control.kkt.interpolation_matrix import interpolation_matrix
from fem_control.linalg.parallel import from_rows, product
from fem_control.problem import forms
from fem_control.problem.aliases import Expr
from fem_control.problem.functions import read, write

Slopes = list[tuple[Field, Field, PETSc.Mat]]  # a state's field, a control's, and a derivative of one by the other


class InitialState:
    """All is evaluated at the fields' present values.

    :arg expressions: Φ, for some fields of the state, and for the controls with a free start.
    :arg static: the fields that Φ may hold. Those that it does hold are the ``controls``.
    """

    def __init__(self, expressions: dict[Field, Expr], static: list[Field]) -> None:
        self.expressions = {state: expand_derivatives(e) for state, e in expressions.items()}
        present = set().union(*map(forms.terminals, self.expressions.values()))
        self.controls = [field for field in static if field.function in present]
        self._directions = {field: Function(field.space) for field in self.controls}
        self._trials = {field: Function(field.space) for field in self.controls if not field.real}
        self._changes = {state: self._change(e) for state, e in self.expressions.items()}
        unknowns = {field.function for field in self.controls}
        self.linear = not any(unknowns & forms.terminals(change) for change in self._changes.values())

    def _change(self, expression: Expr) -> Expr:
        """Its derivative along the directions."""
        slopes = (_derivative(expression, u.function, direction) for u, direction in self._directions.items())
        return sum(slopes, 0 * expression)

    def values(self) -> Start:
        return {state: _interpolant(e, state) for state, e in self.expressions.items()}

    def slopes(self) -> Slopes:
        """Φ'."""
        return self._slopes(self.expressions)

    def curvatures(self, direction: dict[Field, np.ndarray]) -> Slopes:
        """Φ''(direction, ·)."""
        for field, function in self._directions.items():
            write(function, direction[field])
        return self._slopes(self._changes)

    def _slopes(self, expressions: dict[Field, Expr]) -> Slopes:
        found = []
        for state, expression in expressions.items():
            present = forms.terminals(expression)
            found += [(state, u, self._slope(expression, state, u)) for u in self.controls if u.function in present]
        return found

    def _slope(self, expression: Expr, state: Field, control: Field) -> PETSc.Mat:
        if not control.real:
            trial = self._trials[control]
            return interpolation_matrix(_derivative(expression, control.function, trial), trial, state.space, {})
        units = (terms.Variable(control, control.function, k).direction(0) for k in range(control.width))
        columns = [_interpolant(_derivative(expression, control.function, unit), state) for unit in units]
        return from_rows(sp.csr_array(np.transpose(columns)), control.size, state.function.comm)


def pulled_back(slopes: Slopes, gradient: Start) -> list[tuple[Field, np.ndarray]]:
    """Contributions to the derivative by each control, of what has this derivative by the initial state."""
    return [(control, product(matrix, gradient[state], transpose=True)) for state, control, matrix in slopes]


def _derivative(expression: Expr, function: Function, direction: Expr) -> Expr:
    if function not in forms.terminals(expression):
        return 0 * expression
    return expand_derivatives(ufl.derivative(expression, function, direction))


def _interpolant(expression: Expr, state: Field) -> np.ndarray:
    if isinstance(expression, Function) and expression.function_space() == state.space:
        return read(expression).copy()
    if isinstance(expression, ufl.classes.Zero):
        return np.zeros(state.size)
    return read(assemble(interpolate(expression, state.space))).copy()
