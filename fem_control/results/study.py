"""A solution for each scenario of a study."""

from __future__ import annotations

from dataclasses import dataclass

from fem_control import display
from fem_control.problem.chains import Chains
from fem_control.results.elsewhere import Elsewhere, received
from fem_control.results.result import Result, Row, finite
from fem_control.results.solution import Solution

IN_THE_TAIL = 1e-6  # of the largest weight: a multiplier that is smaller is that of an inequality which is not active


@dataclass(kw_only=True, repr=False)
class StudySolution(Solution):
    """``objective`` is that of the whole study. The functions are the first scenario's.

    :ivar scenarios: each one's solution, whose objective is its own Jₖ. Those of a horizon have ``at``.
    :ivar weights: the qₖ in Σ qₖ Jₖ + ``once``, which is the objective. Under a risk they are zero outside its tail.
    :ivar chains: says which member of an ensemble holds each scenario.
    """

    scenarios: list[Solution]
    weights: list[float]
    chains: Chains

    @property
    def objectives(self) -> list[float | None]:
        """The Jₖ."""
        return [scenario.objective for scenario in self.scenarios]

    @property
    def tail(self) -> list[int]:
        """The numbers of the scenarios that the objective depends on."""
        least = IN_THE_TAIL * max(self.weights)
        return [k for k, weight in enumerate(self.weights) if weight > least]

    def fetch(self, k: int) -> Solution:
        """``scenarios[k]``, on every member of an ensemble, whichever holds it. All the ranks must call it together."""
        k = range(len(self.scenarios))[k]
        scenario = self.scenarios[k]
        if isinstance(scenario, Elsewhere):
            scenario = self.scenarios[self.chains.own_chains.start]
        return received(scenario, self.chains.members, self.chains.owner(k, 0))


@dataclass(kw_only=True, repr=False)
class StudyResult(StudySolution, Result):
    """The ``Result`` of ``Scenarios``."""

    def to_dict(self) -> Row:
        return super().to_dict() | finite({"objectives": self.objectives, "weights": self.weights, "tail": self.tail})

    def _facts(self) -> dict[str, str]:
        count = len(self.scenarios)
        tail = len(self.tail)
        scenarios = f"{count:,}" if tail == count else f"{count:,}, of which {tail:,} count"
        return super()._facts() | {"scenarios": scenarios}

    def _repr_html_(self) -> str:
        rows = zip(range(len(self.scenarios)), self.objectives, self.weights, strict=True)
        return super()._repr_html_() + display.table("scenarios", ["k", "J", "weight"], rows, folded=True)
