"""A solution in other spaces, or on another mesh of the same domain."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np
from firedrake import Function

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.interpolation_matrix import interpolation_matrix
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values, function
from fem_control.linalg.parallel import product
from fem_control.problem.aliases import Space
from fem_control.problem.functions import is_real, parts, read


def carried(f: Function, space: Space) -> Function:
    """The interpolant of a function. Where its mesh does not reach, that is zero."""
    pairs = zip(parts(f), space, strict=True)
    return function(space, [interpolated(part.function_space(), read(part), W.collapse()) for part, W in pairs])


def interpolated(V: Space, values: np.ndarray, W: Space) -> np.ndarray:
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


def interpolation(V: Space, W: Space) -> Callable[[np.ndarray], np.ndarray]:
    """The same for many values. On one mesh that is a matrix."""
    source = Function(V)
    if V == W or is_real(source):
        return np.copy
    if V.mesh() is W.mesh():
        return partial(product, interpolation_matrix(source, source, W, {}))
    return lambda values: interpolated(V, values, W)


def counterparts(old: UserModel, new: UserModel) -> dict[Field, Field]:
    """The old field for each new one. The multipliers of conditions and inequalities at the nodes have none."""
    old_fields = _lasting_fields(old)
    new_fields = _lasting_fields(new)
    if list(map(_kind, old_fields)) != list(map(_kind, new_fields)):
        raise ProblemError("The problems on two meshes have different unknowns. Build the same problem on each.")
    pairs = dict(zip(new_fields, old_fields, strict=True))
    pasts = {origin: past for past, origin in old.origins.items()}
    return pairs | {past: pasts[pairs[field], steps] for past, (field, steps) in new.origins.items()}


def _lasting_fields(model: UserModel) -> list[Field]:
    """Those that the same problem has on any mesh: the user's, the multipliers of F, and the scalars."""
    fields = [field for group in model.groups.values() for field in group]
    for state in model.states:
        adjoints = [field for field in model.having(Role.ADJOINT) if field.state is state]
        fields.append(adjoints[-1])
    fields += [field for field in model.fields if field.real and field not in fields]
    return [field for field in fields if field not in model.origins]


def _kind(field: Field) -> tuple[Role, bool, tuple[int, ...]]:
    return field.role, field.real, field.space.value_shape


def carried_values(copies: Iterable[Values], old: UserModel, new: UserModel) -> Iterator[Values]:
    """The values of one model's fields in each of some copies, interpolated to those of another."""
    pairs = counterparts(old, new)
    between = cache(interpolation)
    for values in copies:
        found = {field: np.zeros(field.size) for field in new.fields}
        for field, source in pairs.items():
            found[field] = between(source.space, field.space)(values[source])
            if field.role == Role.ADJOINT:
                found[field][field.fixed] = 0
        yield found
