"""From the solutions of a member's own scenarios, that of the whole study."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import fields
from typing import TypeVar

from fem_control.problem.scenarios import Scenarios
from fem_control.results.elsewhere import Elsewhere, received
from fem_control.results.solution import Solution
from fem_control.results.study import StudySolution

T = TypeVar("T")


def of_all(study: Scenarios, own: Iterable[T]) -> list[T]:
    """From a number for each of this member's scenarios, that of each scenario."""
    return list(itertools.chain.from_iterable(study.chains.members.allgather(list(own))))


def weighted_sum(weights: Iterable[float], objectives: Iterable[float]) -> float:
    """A scenario of weight zero may have any objective, even one that is not finite."""
    return math.fsum(weight * value for weight, value in zip(weights, objectives, strict=True) if weight)


def joined(study: Scenarios, own: list[Solution], weights: Iterable[float], objective: float) -> StudySolution:
    """Every member gets the first scenario, and the objectives of all."""
    chains = study.chains
    scenarios: list[Solution] = []
    for k, value in enumerate(of_all(study, (solution.objective for solution in own))):
        scenarios.append(Elsewhere(value, None, chains.owner(k, 0), f"result.fetch({k})"))
    scenarios[0] = first = received(own[0], chains.members, 0)
    scenarios[study.own.start : study.own.stop] = own
    functions = {field.name: getattr(first, field.name) for field in fields(Solution)}
    functions |= {"objective": objective, "time": None}
    return StudySolution(**functions, scenarios=scenarios, weights=list(map(float, weights)), chains=chains)
