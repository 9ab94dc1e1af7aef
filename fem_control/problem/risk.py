"""Measures of risk: what a study minimises in place of the sum of its scenarios' objectives."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Literal, TypeAlias

import numpy as np

from fem_control.errors import ProblemError

FILLED = 1e-12  # of the tail's probability: a smaller remainder is rounding errors


@dataclass(frozen=True)
class CVaR:
    """The conditional value at risk: the mean of the worst 1 - ``level`` of the scenarios.

    It is the least τ + E[max(J - τ, 0)] / (1 - level) over all τ (Rockafellar and Uryasev, "Optimization of conditional
    value-at-risk"). Level 0 gives the mean, and a level near 1 the worst.
    """

    level: float

    def __post_init__(self) -> None:
        if isinstance(self.level, bool) or not isinstance(self.level, Real) or not 0 <= self.level < 1:
            raise ProblemError(
                f'The level of a CVaR is {self.level!r}. Give a number from 0 to below 1, such as 0.9, or risk="worst".'
            )


Risk: TypeAlias = CVaR | Literal["worst"] | None


def check_risk(risk: object) -> None:
    if not (risk is None or isinstance(risk, CVaR) or (isinstance(risk, str) and risk == "worst")):
        raise ProblemError(f'risk is {risk!r}. Give fem_control.CVaR(level) or "worst"; or leave it out, for the sum.')


def tail_probability(risk: Risk, probabilities: Sequence[float]) -> float:
    """The risk is the mean over the worst scenarios that are so probable together. It is 0 for the worst alone."""
    tail = 1 - risk.level if isinstance(risk, CVaR) else 0.0
    return tail if tail > min(p for p in probabilities if p) else 0.0


def tail_weights(risk: Risk, probabilities: Sequence[float], objectives: Sequence[float]) -> np.ndarray:
    """The qₖ for which the risk is Σ qₖ Jₖ. Of scenarios that tie, the first are taken."""
    tail = tail_probability(risk, probabilities) or min(p for p in probabilities if p)
    order = np.argsort(np.negative(objectives), kind="stable")
    shares = np.take(probabilities, order) / tail
    left = 1 - (np.cumsum(shares) - shares)
    weights = np.zeros(len(order))
    weights[order] = np.where(left > FILLED, np.minimum(shares, left), 0)
    return weights
