"""A solution in other spaces, or on another mesh of the same domain."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values, function
from fem_control.problem.functions import is_real, parts, read


def carried(f: Function, space: Any) -> Function:
    """The interpolant of a function. Where its mesh does not reach, that is zero."""
    pairs = zip(parts(f), space, strict=True)
    return function(space, [interpolated(part.function_space(), read(part), W.collapse()) for part, W in pairs])


def interpolated(V: Any, values: np.ndarray, W: Any) -> np.ndarray:
    """From the degrees of freedom of one field to those of another."""
    source = function(V, [values])
    if V == W or is_real(source):
        return values.copy()
    if V.mesh() is W.mesh():
        return read(Function(W).interpolate(source)).copy()
    if not V.mesh().topological_dimension:  # the same points, in the order of another mesh
        given = Function(V.reconstruct(mesh=V.mesh().input_ordering)).interpolate(source)
        source = function(W.reconstruct(mesh=W.mesh().input_ordering), [read(given)])
    return read(Function(W).interpolate(source, allow_missing_dofs=True, default_missing_val=0.0)).copy()


def counterparts(old: UserModel, new: UserModel) -> dict[Field, Field]:
    """The old field for each new one. The multipliers of conditions and inequalities at the nodes have none."""

    def fields(model: UserModel) -> list[Field]:
        own = [field for group in model.groups.values() for field in group]
        adjoints = [[field for field in model.having(Role.ADJOINT) if field.state is y][-1] for y in model.states]
        return own + adjoints + [field for field in model.fields if field.real and field not in own + adjoints]

    def kinds(model: UserModel) -> list[Any]:
        return [(field.role, field.real, field.space.value_shape) for field in fields(model)]

    if kinds(old) != kinds(new):
        raise ProblemError("The problems on two meshes have different unknowns. Build the same problem on each.")
    return dict(zip(fields(new), fields(old), strict=True))


def carried_values(values: Values, old: UserModel, new: UserModel) -> Values:
    found = {field: np.zeros(field.size) for field in new.fields}
    for field, source in counterparts(old, new).items():
        found[field] = interpolated(source.space, values[source], field.space)
        if field.role == Role.ADJOINT:
            found[field][field.fixed] = 0
    return found
