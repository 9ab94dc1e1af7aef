"""The modes on which a user says that the state operator nearly vanishes."""

from __future__ import annotations

import numpy as np
from firedrake import MixedVectorSpaceBasis, VectorSpaceBasis

from fem_control.errors import ProblemError
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.model import Model
from fem_control.linalg.parallel import anywhere


def modes_of(basis: object, model: Model) -> list[dict[Field, np.ndarray]]:
    """Each vector of a basis, as Firedrake's solvers take it for ``near_nullspace``, by the state's fields."""
    if basis is None:
        return []
    if not isinstance(basis, VectorSpaceBasis | MixedVectorSpaceBasis):
        raise ProblemError("near_nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis.")
    states = getattr(model, "states", model.having(Role.STATE))
    if isinstance(basis, VectorSpaceBasis):
        modes = _vectors(basis, states, model)
    elif len(basis) != len(states):
        raise ProblemError(f"near_nullspace has {len(basis)} parts, and the state has {len(states)}.")
    else:
        modes = []
        for state, part in zip(states, basis, strict=True):
            if isinstance(part, VectorSpaceBasis):  # else the field has no modes
                modes += _vectors(part, [state], model)
    return [{state: mode.get(state, np.zeros(state.size)) for state in model.having(Role.STATE)} for mode in modes]


def _vectors(basis: VectorSpaceBasis, fields: list[Field], model: Model) -> list[dict[Field, np.ndarray]]:
    """Those of a basis whose vectors hold these fields, one after another."""
    space = basis.nullspace()
    ends = np.cumsum([field.size for field in fields])
    vectors = [vector.array_r.copy() for vector in space.getVecs()]
    if anywhere(any(len(vector) != ends[-1] for vector in vectors), model.comm):
        raise ProblemError("The vectors of near_nullspace must be in the state's space.")
    if space.hasConstant():
        vectors.insert(0, np.ones(ends[-1]))
    return [dict(zip(fields, np.split(vector, ends[:-1]), strict=True)) for vector in vectors]
