"""The multipliers of bounds, inequalities and sparsity: what is left of the Lagrangian's gradient at the optimum.

One at the nodes is a density m, which stands for the term Σ mᵢ xᵢ ∫φᵢ. It is positive at an upper bound.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from firedrake import Function

from fem_control.kkt.fields import Field
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.parallel import total
from fem_control.problem.functions import parts, write


def from_gradient(system: SteadySystem, model: UserModel, gradient: np.ndarray) -> dict[str, Any]:
    """By their names in ``Result``, at the fields' values."""
    problem, force = model.problem, np.append(-gradient, 0)

    def density(field: Field) -> np.ndarray:
        return force[system.layout.index[field]] / model.masses.lumped(field)

    def of_sparsity(field: Field) -> np.ndarray:
        gamma = 0.0 if field.sparsity is None else field.sparsity
        return np.where(field.values == 0, np.clip(density(field), -gamma, gamma), gamma * np.sign(field.values))

    def of_control(field: Field) -> np.ndarray:
        assert field.bounds is not None
        active = (field.values <= field.bounds[0]) | (field.values >= field.bounds[1])
        return np.where(active, density(field) - of_sparsity(field), 0)

    def function(like: Function, values: Any) -> Function:
        result = Function(like.function_space(), name="multiplier")
        for part, each in zip(parts(result), values, strict=True):
            write(part, each)
        return result

    groups = [(control, model.groups[control]) for control in problem.controls]
    limited = any(state.bounds is not None for state in model.states)
    return {
        "bound_multipliers": tuple(
            None if fields[0].bounds is None else function(u, map(of_control, fields)) for u, fields in groups
        ),
        "sparsity_multipliers": tuple(
            None if fields[0].sparsity is None else function(u, map(of_sparsity, fields)) for u, fields in groups
        ),
        "state_bound_multiplier": function(problem.state, (density(y) * (y.bounds is not None) for y in model.states))
        if limited
        else None,
        "inequality_multipliers": [
            total(field.values, model.comm) if field.real else function(field.function, [density(field)])
            for field in model.auxiliary.inequalities
        ],
    }
