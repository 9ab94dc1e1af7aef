"""The multipliers of the constraints that hold once in a horizon."""

from __future__ import annotations

import numpy as np

from fem_control.discretisation.unpacking import Forces
from fem_control.kkt.horizon.step import Step
from fem_control.linalg.parallel import total
from fem_control.results.horizon import HorizonSolution


def add_multipliers(solution: HorizonSolution, step: Step, gradient: np.ndarray | None) -> None:
    """From the fields' values, which are those of the last step.

    :arg gradient: that step's part of the Lagrangian's; ``None`` unless the point is a solution.
    """
    model = step.finest.model
    for constraint, field in model.once.items():
        if not constraint.is_inequality:
            equalities = solution.final_multipliers if constraint.is_final else solution.total_multipliers
            equalities.append(total(field.values, model.comm))
        elif gradient is None:
            continue
        elif constraint.is_final:
            solution.final_inequality_multipliers.append(Forces(step, model, gradient).of_inequality(field))
        else:
            solution.total_inequality_multipliers.append(total(field.values, model.comm))
