"""Levenberg and Marquardt's rule for the shift: the next step is to be as long as the last one could be."""

from __future__ import annotations

from fem_control.optimise.quadratic_model import Direction

CUT = 0.25  # of the first length that a search tried: a step that is shorter calls for a larger shift
DEEPEST_CUT = 100.0  # a search that has shortened its step by more says no more about the shift
RELAXED = 4.0  # what the shift is divided by after a step that was not shortened
IDLE = 1e-2  # of a step's curvature: a shift that gave less is dropped
DAMPED = 0.5  # of a step's curvature: a shift that gave more has held the step back
NEGLIGIBLE = 1e-6  # of the metric: a curvature that may be rounding errors


class Damping:
    """``shift`` is the least multiple of the metric that the next step adds to the Hessian."""

    def __init__(self) -> None:
        self.shift = 0.0

    def follow(self, direction: Direction, length: float, first: float) -> bool:
        """Learn from a search that began with the ``first`` length. Return whether the shift had little effect."""
        decrement = abs(direction.decrement)
        share = direction.shift * direction.length / (decrement or 1.0)
        if length < CUT * first:
            curvature = decrement / direction.length
            self.shift = direction.shift + curvature * min(first / length, DEEPEST_CUT) * CUT
        elif not share > IDLE:
            self.shift = 0.0
        elif length == first:
            self.shift = direction.shift / RELAXED
        else:
            self.shift = direction.shift
        return share < DAMPED or direction.shift < NEGLIGIBLE
