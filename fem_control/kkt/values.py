"""The values of a model's fields at all their degrees of freedom, the fixed ones too."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

import numpy as np
from firedrake import Function

from fem_control.kkt.bounds import evaluate
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Model
from fem_control.kkt.user_model import UserModel
from fem_control.problem.aliases import Space, Value
from fem_control.problem.functions import parts, write

Values = dict[Field, np.ndarray]  # they outlast a new numbering of the unknowns
Change = Callable[[Value], Value]


def present(model: Model) -> Values:
    return {field: field.values.copy() for field in model.fields}


def load(model: Model, values: Values) -> None:
    """Give the fields these values, and those without any zero."""
    for field in model.fields:
        field.set(values.get(field, 0.0))
    model.update_interpolants()


@contextmanager
def holding(model: Model, values: Values) -> Iterator[None]:
    """The same, for a while."""
    saved = present(model)
    try:
        load(model, values)
        yield
    finally:
        load(model, saved)


def function(space: Space, values: Iterable[np.ndarray], name: str | None = None) -> Function:
    """A new one, with these values in its fields."""
    new = Function(space, name=name)
    for part, each in zip(parts(new), values, strict=True):
        write(part, each)
    return new


def bounds(model: UserModel, side: int, change: Change = lambda bound: bound) -> Values:
    """The lower (0) or the upper (1) bounds as the user wrote them, or a function of those, at the nodes."""
    problem = model.problem
    found: Values = {}
    for control, pair in zip(problem.controls, problem.bounds, strict=True):
        found |= _at_nodes(control, model.groups[control], pair[side], change)
    for state, pair in zip(model.states, problem.state_bounds, strict=True):
        found |= _at_nodes(state.function, [state], pair[side], change)
    return found


def sparsity(model: UserModel, change: Change = lambda weight: weight) -> Values:
    """The same of the weights of sparsity."""
    problem = model.problem
    found: Values = {}
    for control, weight in zip(problem.controls, problem.sparsity, strict=True):
        found |= _at_nodes(control, model.groups[control], weight, change)
    return found


def _at_nodes(like: Function, fields: list[Field], value: Value | None, change: Change) -> Values:
    if value is None:
        return {}
    return dict(zip(fields, evaluate(change(value), like), strict=True))
