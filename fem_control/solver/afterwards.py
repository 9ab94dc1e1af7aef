"""What a ``ControlSolver`` can say of the optimum that it has found."""

from __future__ import annotations

from typing import Any

from fem_control.errors import ProblemError
from fem_control.kkt.system import SteadySystem
from fem_control.optimise.metric import Metric
from fem_control.reduced.curvature import Curvature, lowest_curvature
from fem_control.reduced.space import ReducedSpace
from fem_control.solver.context import at_work
from fem_control.solver.level import Level


class AfterTheOptimum:
    """The part of ``ControlSolver`` that reads its last solution."""

    _fine: Level
    _system: SteadySystem
    _solutions: dict[Level, Any]

    def check_minimum(self, max_iterations: int = 50) -> Curvature:
        """Whether the point that the last ``solve`` found is a minimum, by Lanczos on the reduced Hessian."""
        fine, system = self._fine, self._system
        if self._solutions.get(fine) is None or not system.traits.exact:
            raise ProblemError('check_minimum needs a converged solve with approach="dto". Call solve() first.')
        with at_work(), fine.options.inserted():
            z = system.layout.gather(self._solutions[fine])
            space = ReducedSpace.of(fine.linearise(z), fine.options.prefix)
            space.update()
            if system.traits.kinked:
                raise ProblemError(
                    "With inequalities, state_bounds or sparsity the solve itself looks at the curvature, and "
                    "check_minimum cannot. Read result.minimum."
                )
            if system.traits.bounded:
                space.hold(Metric(system).binding(z, system.evaluate(z).gradient)[space.u])
            return lowest_curvature(space, max_iterations)
