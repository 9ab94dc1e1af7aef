"""The values that a study's keys take in each scenario."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import TypeAlias

import numpy as np
import numpy.typing as npt
import ufl
from firedrake import Cofunction, Constant, Function, assemble
from pyadjoint import stop_annotating
from ufl import classes

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Expr
from fem_control.problem.functions import copy_values, is_real

Key: TypeAlias = Function | Constant | Cofunction
Given: TypeAlias = Expr | ufl.BaseForm | npt.ArrayLike


def name_of(key: Key) -> str:
    return "a Constant" if isinstance(key, Constant) else key.name()


def listed(values: object) -> dict[Key, list[Given]]:
    """The user's dictionary, with lists of one length."""
    if not isinstance(values, Mapping) or not values:
        raise ProblemError(
            "The second argument of Scenarios must be a dictionary, such as {source: [f0, f1]}, from Functions and "
            "Constants of the problem to their values in each scenario."
        )
    lists = {}
    for key, given in values.items():
        if not isinstance(key, Function | Constant | Cofunction):
            raise ProblemError(
                f"A key of the scenarios is a {type(key).__name__}. Each must be a Function or a Constant. "
                "Write a datum that differs as one of those in the forms."
            )
        if not isinstance(given, Iterable) or isinstance(given, str | Mapping | set | classes.Expr):
            raise ProblemError(f"The values of {name_of(key)} must be a list, with one for each scenario.")
        lists[key] = list(given)
    lengths = {len(each) for each in lists.values()}
    if len(lengths) > 1:
        counts = ", ".join(f"{len(each)} for {name_of(key)}" for key, each in lists.items())
        raise ProblemError(f"The lists of values have unequal lengths: {counts}. Give each one value a scenario.")
    if lengths == {0}:
        raise ProblemError("The lists of values are empty. A study needs at least one scenario.")
    return lists


def checked(key: Key, given: Given) -> Expr | ufl.BaseForm | np.ndarray:
    """One value, as numbers or as UFL of the key's shape."""
    if isinstance(key, Cofunction):
        if not isinstance(given, ufl.BaseForm) or [a.function_space() for a in given.arguments()] != [_primal(key)]:
            raise ProblemError(f"The value of {name_of(key)} must be a Cofunction or a 1-form on its space.")
        return given
    value = given if isinstance(given, classes.Expr) else _numbers_or_tensor(key, given)
    shape = value.shape if isinstance(value, np.ndarray) else value.ufl_shape
    if shape != key.ufl_shape and not (isinstance(value, np.ndarray) and not shape):
        raise ProblemError(f"The value of {name_of(key)} has the shape {shape}, where {key.ufl_shape} is needed.")
    return value


def _primal(key: Cofunction) -> object:
    return key.function_space().dual()


def _numbers_or_tensor(key: Key, given: Given) -> Expr | np.ndarray:
    entries = np.array(given, dtype=object).ravel() if not isinstance(given, list | tuple) else given
    try:
        if any(isinstance(entry, classes.Expr) for entry in entries):
            return ufl.as_tensor(given)
        if given is not None and not isinstance(given, str):
            return np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        pass
    raise ProblemError(
        f"The value of {name_of(key)} is {given!r:.40}. Give a number, a Function or an expression of its shape."
    )


def assign(key: Key, given: Given) -> None:
    """Give a key one of its values."""
    value = checked(key, given)
    with stop_annotating():
        if isinstance(key, Cofunction):
            copy_values(assemble(value), key)
        elif isinstance(value, np.ndarray):
            _assign_numbers(key, value)
        elif isinstance(value, Constant):
            _assign_numbers(key, value.dat.data_ro.reshape(value.ufl_shape))
        elif isinstance(key, Constant) or is_real(key):
            _assign_numbers(key, _evaluated(key, value))
        elif isinstance(value, Function) and value.function_space() == key.function_space():
            copy_values(value, key)
        else:
            key.interpolate(without_numbers(value))


def _assign_numbers(key: Function | Constant, numbers: np.ndarray) -> None:
    numbers = np.broadcast_to(numbers, key.ufl_shape)
    if isinstance(key, Constant) or is_real(key):
        key.dat.data[...] = numbers.reshape(key.dat.data_ro.shape)
    elif not numbers.any():
        key.zero()
    else:
        key.interpolate(Constant(numbers))


def _evaluated(key: Key, value: Expr) -> np.ndarray:
    """An expression that is the same at every point."""
    reals = {f: Constant(f.dat.data_ro.reshape(f.ufl_shape)) for f in forms.data_of(value) if _is_uniform(f)}
    value = ufl.replace(value, reals)
    if any(isinstance(t, Function | classes.GeometricQuantity) for t in forms.terminals(value)):
        raise ProblemError(f"The value of {name_of(key)} varies in space, which {name_of(key)} cannot. Give numbers.")
    return np.reshape([float(component) for component in forms.components(value)], value.ufl_shape)


def _is_uniform(datum: Function | Constant) -> bool:
    return isinstance(datum, Function) and is_real(datum)


def without_numbers(expression: Expr) -> Expr:
    """With a ``Constant`` for each number. So cos(2x), cos(3x) and so on share one kernel."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if isinstance(node, classes.RealValue):
            return Constant(float(node))  # each its own, since two that are equal here may differ in the next
        if isinstance(node, classes.Terminal | classes.Derivative | classes.Variable | ufl.BaseForm):
            return node
        if id(node) not in done:
            done[id(node)] = rebuilt(node)
        return done[id(node)]

    def rebuilt(node: Expr) -> Expr:
        if isinstance(node, classes.BesselFunction):  # its order must be a number
            return type(node)(node.ufl_operands[0], visit(node.ufl_operands[1]))
        return type(node)(*map(visit, node.ufl_operands))

    return visit(expression)
