"""Whether the gradient that the check of optimality has judged is that of the user's own forms.

The Lagrangian is summed from plain Firedrake's values of those forms. Its difference quotient must be our slope.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fem_control.kkt.protocols import Layout, Role
from fem_control.linalg.parallel import total

SHARE = 1e-3  # of the slopes of the Lagrangian's terms: far above a quotient's error, and far below a missing term
STEPS = 1e-6, 1e-4, 1e-8  # relative: a long one is spoilt by a jump in the forms, and a short one by rounding
ROUNDING = 1e-13  # of the terms themselves
BENT = 10  # times the second difference: what curvature, a kink or noise may do to the first


def slopes_that_differ(
    terms: Callable[[np.ndarray], np.ndarray], layout: Layout, z: np.ndarray, gradient: np.ndarray, moved: np.ndarray
) -> tuple[float, float] | None:
    """Their slope and ours along one direction, unless the two agree.

    ``terms`` gives those of the Lagrangian that hold the ``moved`` entries.
    """
    direction = z * moved * (layout.role <= Role.CONTROL) * np.cos(layout.group)  # each field by a factor of its own
    ours = total(gradient[direction != 0] @ direction[direction != 0], layout.comm)
    here = terms(z)
    for step in STEPS:
        ahead = (terms(z + step * direction) - here) / step
        allowed = SHARE * np.abs(ahead).sum() + ROUNDING * np.abs(here).sum() / step
        if not abs(ahead.sum() - ours) > allowed:
            return None
        behind = (here - terms(z - step * direction)) / step
        if not abs(ahead.sum() - ours) > allowed + BENT * abs((ahead - behind).sum()):
            return None
    return float(ahead.sum()), ours
