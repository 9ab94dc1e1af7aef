"""The bounds and the inequalities that are active at an optimum, and how they move with a parameter."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fem_control.analysis.optimum import Optimum
from fem_control.kkt.protocols import Role
from fem_control.kkt.rates import Rates
from fem_control.linalg.parallel import largest

EPSILON = float(np.finfo(float).eps)


class ActiveSet(NamedTuple):
    """For each unknown: whether it is ``held``, a diagonal term of the matrix, and the ``rate`` of its active bound."""

    held: np.ndarray
    stiffness: np.ndarray
    rate: np.ndarray


def active_set(optimum: Optimum, rates: dict[int, Rates]) -> ActiveSet:
    """A control at a bound is held there.

    The barrier leaves a state just off its bound. Complementarity, slack × force = μ, holds it there by a spring of
    stiffness force/slack, which is huge on the active set and vanishes off it. The same holds a control that the last
    step has failed to put on its bound.
    """
    system = optimum.system
    layout = optimum.layout
    z = optimum.z
    held = optimum.held()
    stiffness = np.zeros(layout.size)
    if not system.traits.bounded:
        return ActiveSet(held, stiffness, np.zeros(layout.size))
    lower, upper = system.limits()
    force = np.abs(system.evaluate(z).gradient + system.sparsity() * np.sign(z))
    slack = np.minimum(z - lower, upper - z)

    sprung = (layout.role <= Role.CONTROL) & np.isfinite(slack) & ~held & system.traits.needs_barrier
    for group in range(int(largest(layout.group, layout.comm)) + 1):
        entries = sprung & (layout.group == group)
        least = EPSILON * (largest(np.abs(z[entries]), layout.comm) or 1)
        stiffness[entries] = force[entries] / np.maximum(slack[entries], least)

    at_lower = (held & (z <= lower)) | (sprung & (z - lower <= upper - z))
    at_upper = (held & (z >= upper)) | (sprung & (upper - z <= z - lower))
    rate = _rate_of_bounds(optimum, rates, (at_lower, at_upper), (lower, upper))

    # Of an inequality that is a 0-form, the multiplier is the unknown, and the gradient the slack.
    multiplier = (layout.role == Role.CONSTRAINT) & np.isfinite(lower)
    positive = multiplier & (z > 0)
    stiffness[positive] = -force[positive] / z[positive]
    return ActiveSet(held | (multiplier & ~positive), stiffness, rate)


def _rate_of_bounds(
    optimum: Optimum,
    rates: dict[int, Rates],
    active: tuple[np.ndarray, np.ndarray],
    limits: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """``active`` and ``limits`` are for the lower side and the upper."""
    copies = optimum.copies
    are_active = [copies.with_halo(mask.astype(float)) > 0 for mask in active]
    bounds = [copies.with_halo(limit) for limit in limits]
    found = copies.zeros()
    givers = copies.zeros()  # several members may give the same rate
    for n, each in rates.items():
        copies.load(n)
        for side in (0, 1):
            for field, rate in each.bounds[side].items():
                assert field.bounds is not None
                entries = copies.entries(field, n)
                dofs = np.flatnonzero(entries >= 0)
                entries = entries[dofs]
                # An unknown that several fields or copies share is at the tightest of their bounds.
                tightest = field.bounds[side][dofs] == bounds[side][entries]
                moved = are_active[side][entries] & tightest
                found[entries[moved]] = rate[dofs[moved]]
                givers[entries[moved]] = 1
    return copies.sum_halo(found) / np.maximum(copies.sum_halo(givers), 1)
