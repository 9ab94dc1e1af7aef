"""What a ``ControlSolver`` can say of the optimum that it has found."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, cast

from fem_control.analysis import enrichment
from fem_control.analysis.carrying import carried_values
from fem_control.analysis.estimate import ErrorEstimate, estimate
from fem_control.analysis.optimum import Optimum, Values, load
from fem_control.analysis.posterior import Posterior
from fem_control.analysis.sensitivity import Derivative, Sensitivity
from fem_control.discretisation.base import UserDiscretisation
from fem_control.discretisation.kinds import Problem
from fem_control.discretisation.steady import SteadyDiscretisation
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.linalg.options import Options
from fem_control.optimise.metric import Metric
from fem_control.problem.functions import parts, read, write
from fem_control.reduced.curvature import Curvature, lowest_curvature
from fem_control.reduced.space import ReducedSpace
from fem_control.solver.context import at_work
from fem_control.solver.level import Level

PREDICTOR_RTOL = 1e-3  # the step's second-order error is larger
#: The options of a solver that has a better first guess than its coarser levels would give.
WARM = {"multilevel_sequencing": False}


class AfterTheOptimum:
    """The part of ``ControlSolver`` that reads its last solution."""

    problem: Problem
    discretisation: UserDiscretisation
    _finest: Level | None
    _interrupted: bool

    @property
    def finest(self) -> Level:
        if self._finest is None:
            raise ProblemError("The plan depends on data that only a solve reads. Call solve() first.")
        return self._finest

    def _steady(self, call: str) -> SteadyDiscretisation:
        self.discretisation.require(call)
        return cast(SteadyDiscretisation, self.discretisation)

    def check_minimum(self, max_iterations: int = 50) -> Curvature:
        """Whether the point that the last ``solve`` found is a minimum, by Lanczos on the reduced Hessian."""
        steady = self._steady("check_minimum")
        fine, system = self.finest, steady.system
        if steady.solution is None or not system.traits.exact:
            raise ProblemError('check_minimum needs a converged solve with approach="dto". Call solve() first.')
        with at_work(), fine.options.inserted():
            z = system.layout.gather(steady.solution)
            space = ReducedSpace(fine.linearise(z), fine.options.prefix)
            space.renew_inner_product()
            space.update()
            if system.traits.needs_barrier:
                raise ProblemError(
                    "With inequalities, state_bounds or sparsity the solve itself looks at the curvature, and "
                    "check_minimum cannot. Read result.minimum."
                )
            if system.traits.bounded:
                space.hold(Metric(system).binding(z, system.evaluate(z).gradient)[space.u])
            return lowest_curvature(space, max_iterations)

    def estimate_error(
        self, method: str = "auto", *, solver_parameters: Mapping[str, Any] | None = None
    ) -> ErrorEstimate:
        """The true optimal value less the computed one, by dual-weighted residuals, and each cell's share.

        The weights come from the optimum in spaces of one degree more. The arguments are for that solve, whose
        options have the prefix ``estimate_``.
        """
        with self._at_optimum("estimate_error", exact=True) as optimum:
            if optimum.system.gauge.borders:
                enrichment.refuse("an objective that depends on how the nullspace is normalised")
            problem = enrichment.enriched(optimum.model.problem)
        solver: Any = type(self)
        parameters = WARM | {"second_opinion": False} | dict(solver_parameters or {})
        richer = solver(problem, method, solver_parameters=parameters, options_prefix="estimate_", verbose=False)
        start = richer._start_from(self)
        try:
            richer.solve()
        except ConvergenceError as error:
            message = f"The error cannot be estimated, as the solve in richer spaces failed: {error}"
            raise ConvergenceError(message, error.result) from error
        with richer._at_optimum("estimate_error") as better:
            return estimate(optimum, better, start)

    def sensitivity(self, constant: Any, direction: Any = None) -> Sensitivity:
        """The optimum's derivatives by a ``Constant`` of the forms, the conditions or the bounds.

        The active set is held. A ``Constant`` with a shape needs a ``direction`` of that shape.
        """
        with self._at_optimum("sensitivity") as optimum:
            return Derivative(optimum, constant, direction).sensitivity()

    def posterior(
        self, prior: Any, rank: int = 50, *, gauss_newton: bool = False, variance_rtol: float = 0.05
    ) -> Posterior:
        """The Laplace approximation of the density exp(-J), as an update of the prior in ``rank`` directions.

        :arg prior: J's terms that are the prior's: a 0-form in the controls, a ``MaternPrior``, or a list of these.
        :arg gauss_newton: whether to leave the state equation's second derivatives out of the Hessian.
        :arg variance_rtol: the sampling error that the variance may have at a node.
        """
        with self._at_optimum("posterior", exact=True) as optimum:
            options = self.finest.options
            return Posterior(
                optimum, prior, rank, bool(gauss_newton), variance_rtol, options.prefix, lambda: _working(options)
            )

    @contextmanager
    def _at_optimum(self, name: str, exact: bool = False) -> Iterator[Optimum]:
        """The last solution, if it is that of the problem as it stands. An ``exact`` one is that of a Lagrangian."""
        steady = self._steady(name)
        fine, values = self.finest, steady.solution
        if values is None or self._interrupted or fine.snes is None or fine.snes.getConvergedReason() <= 0:
            raise ProblemError(f"{name} needs a converged solve. Call solve() first.")
        if exact and not steady.system.traits.exact:
            raise ProblemError(f'{name} needs a minimum: that of a ControlSolver with approach="dto".')
        with _working(fine.options):
            optimum = Optimum(steady.model, steady.system, fine, values)
            if optimum.is_outdated():
                raise ProblemError(f"The problem's data have changed since the solve. Call solve() before {name}.")
            yield optimum

    def _start_at(self, values: Values) -> None:
        """Let the next solve start from these values, those of the multipliers too."""
        steady = self._steady("continuation")
        load(steady.model, values)
        steady.hand_over(values)

    def _start_from(self, other: AfterTheOptimum) -> Values:
        """The same, from the optimum of the same problem in other spaces or on another mesh."""
        with at_work():
            theirs = other._steady("adapt")
            assert theirs.solution is not None
            values = carried_values(theirs.solution, theirs.model, self.discretisation.model)
            self._start_at(values)
        return values

    def _slopes(self, parameter: Any) -> Values | None:
        """dz/dp roughly, if a predictor can use it.

        Coarser levels predict better than a tangent, a barrier starts afresh, and some methods solve no KKT system.
        """
        plan = self.finest.plan
        if plan.sequencing or self.finest.system.traits.needs_barrier or plan.parameters.get("pc_type") == "none":
            return None
        try:
            with self._at_optimum("continuation") as optimum:
                return Derivative(optimum, parameter).values(PREDICTOR_RTOL)
        except ProblemError:  # the parameter may act in a way that no form shows
            return None

    @contextmanager
    def _predicting(self, slopes: Values | None, step: float) -> Iterator[None]:
        """Start a step along the tangent, if the residual is smaller there. An exception takes that back."""
        steady = cast(SteadyDiscretisation, self.discretisation)
        if slopes is None or steady.solution is None:
            yield
            return
        fine, model, system, solution, written = (
            self.finest,
            steady.model,
            steady.system,
            steady.solution,
            steady.written,
        )
        saved = [(part, read(part).copy()) for f in steady.unknowns for part in parts(f)]
        with at_work():
            fine.refresh()
            old = solution | written
            new = {field: values + step * slopes[field] for field, values in old.items()}
            metric = Metric(system)
            points = (system.evaluate(metric.clip(system.layout.gather(values))) for values in (old, new))
            before, after = (metric.point(point.z, point.gradient, point.objective).residual for point in points)
            if after < before:
                self._start_at(new)
        try:
            yield
        except BaseException:
            for part, values in saved:
                write(part, values)
            if steady.model is model:
                steady.solution, steady.written = solution, written
            raise


@contextmanager
def _working(options: Options) -> Iterator[None]:
    with at_work(), options.inserted():
        yield
