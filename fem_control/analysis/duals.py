"""What a user applies a covariance to, as a derivative by the degrees of freedom of each control."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import ufl
from firedrake import Cofunction, Constant, Function, TestFunction, assemble

from fem_control.analysis.prior import Reported
from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field
from fem_control.kkt.values import Values
from fem_control.linalg.parallel import anywhere
from fem_control.problem.aliases import Expr, Space
from fem_control.problem.functions import is_real

Operand: TypeAlias = Expr | ufl.BaseForm | npt.ArrayLike | None  # for one control


def duals(given: Operand | Sequence[Operand], controls: Sequence[Reported]) -> Values:
    """A function f of a field stands for ∫ f v, and the value of a scalar for itself."""
    found: Values = {}
    for operand, control in zip(_one_each(given, controls), controls, strict=True):
        if operand is not None:
            found |= _dual(operand, control)
    comm = controls[0].function.comm
    if anywhere(not all(np.isfinite(values).all() for values in found.values()), comm):
        raise ProblemError("What covariance was given holds NaN or infinity. Give it finite values.")
    return found


def _one_each(given: Operand | Sequence[Operand], controls: Sequence[Reported]) -> Sequence[Operand]:
    if isinstance(given, list | tuple) and len(given) == len(controls):
        return given
    if len(controls) == 1:
        return [given]
    space = _space_of(given)
    fits = [space is not None and space == control.function.function_space() for control in controls]
    if sum(fits) != 1:
        raise ProblemError(
            f"There are {len(controls)} controls. Give covariance a tuple with an entry for each, which may be None."
        )
    return [given if fit else None for fit in fits]


def _space_of(operand: object) -> Space | None:
    if isinstance(operand, Function):
        return operand.function_space()
    if isinstance(operand, ufl.BaseForm) and len(operand.arguments()) == 1:
        return operand.arguments()[0].function_space()
    return None


def _dual(operand: Operand, control: Reported) -> Values:
    like, fields = control
    V = like.function_space()
    if isinstance(operand, ufl.BaseForm) and not isinstance(operand, Function):
        if _space_of(operand) != V:
            raise ProblemError(f"A Cofunction or a 1-form for {like.name()} must be tested in its space.")
        return _by_field(operand if isinstance(operand, Cofunction) else assemble(operand), fields)
    if is_real(like):
        (field,) = fields
        return {field: _numbers(operand, like)[: field.size]}
    try:
        expression = ufl.as_ufl(operand)
    except ValueError:
        expression = None
    if expression is None or expression.ufl_shape != like.ufl_shape:
        raise ProblemError(
            f"For {like.name()}, covariance takes a Function or an expression of the shape {like.ufl_shape}, "
            "a Cofunction or a 1-form."
        )
    if isinstance(expression, ufl.classes.Zero):
        return {}
    return _by_field(assemble(ufl.inner(expression, TestFunction(V)) * ufl.dx(fields[0].space.mesh())), fields)


def _by_field(cofunction: Cofunction, fields: list[Field]) -> Values:
    """Rank 0 alone has the values of a scalar."""
    return {field: dat.data_ro.reshape(-1)[: field.size] for field, dat in zip(fields, cofunction.dat, strict=True)}


def _numbers(operand: Operand, like: Function) -> np.ndarray:
    if isinstance(operand, Constant) or (isinstance(operand, Function) and is_real(operand)):
        operand = operand.dat.data_ro
    try:
        numbers = np.zeros(0) if isinstance(operand, ufl.core.expr.Expr) else np.array(operand, dtype=float).reshape(-1)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if len(numbers) != like.function_space().value_size:
        raise ProblemError(f"For {like.name()}, covariance takes a Real Function, or numbers of its shape.")
    return numbers
