"""The modes on which a user says that the state operator nearly vanishes."""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import MixedVectorSpaceBasis, VectorSpaceBasis

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.model import Model
from fem_control.linalg.parallel import anywhere


def modes_of(basis: Any, model: Model) -> list[dict[Field, np.ndarray]]:
    """Each vector of a basis, as Firedrake's solvers take it for ``near_nullspace``, by the state's fields."""
    if basis is None:
        return []
    if not isinstance(basis, VectorSpaceBasis | MixedVectorSpaceBasis):
        raise ProblemError("near_nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis.")
    states = getattr(model, "states", model.having(Role.STATE))
    mixed, modes = isinstance(basis, MixedVectorSpaceBasis), []
    if mixed and len(basis) != len(states):
        raise ProblemError(f"near_nullspace has {len(basis)} parts, and the state has {len(states)}.")
    for fields, part in zip([[state] for state in states], basis, strict=True) if mixed else [(states, basis)]:
        if not isinstance(part, VectorSpaceBasis):  # a field with no modes
            continue
        space, ends = part.nullspace(), np.cumsum([field.size for field in fields])
        if anywhere(any(vector.local_size != ends[-1] for vector in space.getVecs()), model.comm):
            raise ProblemError("The vectors of near_nullspace must be in the state's space.")
        vectors = [np.ones(ends[-1])] * space.hasConstant() + [vector.array_r.copy() for vector in space.getVecs()]
        modes += [dict(zip(fields, np.split(vector, ends[:-1]), strict=True)) for vector in vectors]
    return [{state: mode.get(state, np.zeros(state.size)) for state in model.having(Role.STATE)} for mode in modes]
