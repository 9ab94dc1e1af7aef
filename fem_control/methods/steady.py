"""The methods for a steady problem."""

from __future__ import annotations

from fem_control.kkt.system import SteadySystem
from fem_control.linalg.options import Parameters
from fem_control.methods import heuristics, tables
from fem_control.methods.base import Methods
from fem_control.problem.aliases import Mesh

COARSE_RTOL = 1e-4  # a first guess need not be much better than its discretisation error
COARSE_STEPS = 50  # a level that needs more Newton steps does not resolve the problem


class SteadyMethods(Methods):
    own_options = heuristics.OPTIONS

    def __init__(self, system: SteadySystem) -> None:
        self.system = system

    def candidates(self, given: Parameters) -> tuple[tuple[str, ...], str]:
        return heuristics.candidates(self.system, given)

    def completed(self, method: str, given: Parameters, auto: bool) -> dict[str, object]:
        options = dict(given)
        if method == "schur" and auto:
            options = heuristics.fastest_schur(self.system) | options
        if method == "multilevel":
            options |= heuristics.coarsening(self.system, options)
        if method == "multilevel" and auto:
            options = heuristics.fastest_multilevel(self.system, options) | options
        return options

    def options(self, method: str, given: Parameters) -> dict[str, object]:
        options = tables.merge(method, given, self.system.traits)
        heuristics.check(self.system, options)
        return options

    def coarse_options(
        self, method: str, given: Parameters, special: Parameters, mesh: Mesh, coarsest: bool
    ) -> dict[str, object]:
        traits = self.system.traits
        options = tables.merge(method, {**given, **special}, traits)
        if coarsest:
            options = heuristics.coarsest(options, special, self.system, mesh)
        if options["snes_type"] == "python":
            options["snes_rtol"] = COARSE_RTOL
            if not (traits.fitting or traits.needs_barrier):
                options["snes_max_it"] = COARSE_STEPS
        return options | dict(special)

    def regret(self, methods: tuple[str, ...], given: Parameters, iterations: list[int]) -> str | None:
        if methods != ("schur", "direct") or not self.system.traits.optimising:
            return None
        if not heuristics.schur_lost(self.system, given, iterations):
            return None
        return f"schur took {sum(iterations)} iterations, which cost more than factorisations"
