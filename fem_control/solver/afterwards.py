"""What a ``ControlSolver`` can say of the optimum that it has found."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import numpy as np
import numpy.typing as npt
from firedrake import Constant

from fem_control.analysis.carrying import carried_values
from fem_control.analysis.estimate import ErrorEstimate, estimate
from fem_control.analysis.optimum import Optimum
from fem_control.analysis.posterior import Posterior, approximate
from fem_control.analysis.prior import Prior
from fem_control.analysis.sensitivity import Derivative
from fem_control.discretisation.base import UserDiscretisation
from fem_control.discretisation.copies import Copies
from fem_control.discretisation.kinds import Problem
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.kkt.protocols import Layout
from fem_control.kkt.user_model import UserModel
from fem_control.kkt.values import Values
from fem_control.linalg.options import Options, Parameters
from fem_control.optimise.metric import Metric
from fem_control.problem.aliases import Datum
from fem_control.reduced.curvature import Curvature
from fem_control.results.solution import Solution
from fem_control.solver.context import at_work
from fem_control.solver.level import Level

PREDICTOR_RTOL = 1e-3  # the step's second-order error is larger
#: The options of a solver that has a better first guess than its coarser levels would give.
WARM = {"multilevel_sequencing": False}


class Slope(NamedTuple):
    """The derivative of the unknowns by a parameter, in one numbering of them."""

    layout: Layout
    values: np.ndarray


class AfterTheOptimum:
    """The part of ``ControlSolver`` that reads its last solution."""

    problem: Problem
    discretisation: UserDiscretisation
    on_guess: Callable[[np.ndarray], bool] | None
    _finest: Level | None
    _interrupted: bool

    @property
    def finest(self) -> Level:
        if self._finest is None:
            raise ProblemError("The plan depends on data that only a solve reads. Call solve() first.")
        return self._finest

    def check_minimum(self, max_iterations: int = 50) -> Curvature:
        """Whether the point that the last ``solve`` found is a minimum, by Lanczos on the reduced Hessian."""
        with self._at_optimum("check_minimum", exact=True) as optimum:
            return optimum.curvature(max_iterations)

    def estimate_error(self, method: str = "auto", *, solver_parameters: Parameters | None = None) -> ErrorEstimate:
        """The true optimal value less the computed one, by dual-weighted residuals, and each cell's share.

        The weights come from the optimum in spaces of one degree more. A horizon's error in time comes from the optimum
        with steps of half the length. The arguments are for those solves, whose options have the prefix ``estimate_``.
        """
        with self._at_optimum("estimate_error", exact=True) as optimum:
            refinement = self.discretisation.refinement(optimum.copies)
        parameters = WARM | {"second_opinion": False} | dict(solver_parameters or {})
        with at_work():
            return estimate(refinement, partial(self._finer_optimum, method, parameters))

    def _finer_optimum(
        self,
        method: str,
        parameters: Parameters,
        problem: Problem,
        guess: Callable[[UserModel], Sequence[Values]],
        how: str,
    ) -> Copies:
        solver: Callable = type(self)
        finer = solver(problem, method, solver_parameters=parameters, options_prefix="estimate_", verbose=False)
        discretisation = finer.discretisation
        discretisation.require("estimate_error")
        discretisation.start_at(guess(discretisation.model))
        try:
            finer.solve()
        except ConvergenceError as error:
            message = f"The error cannot be estimated, as the solve {how} failed: {error}"
            raise ConvergenceError(message, error.result) from error
        return discretisation.optimum()

    def sensitivity(self, constant: Datum, direction: npt.ArrayLike | Constant | None = None) -> Solution:
        """The optimum's derivatives by a ``Constant`` of the problem, under the names that its ``Result`` has.

        The active set is held. A ``Constant`` with a shape needs a ``direction`` of that shape.
        """
        with self._at_optimum("sensitivity") as optimum:
            return Derivative(optimum, constant, direction).solution()

    def posterior(
        self, prior: Prior = None, rank: int = 50, *, gauss_newton: bool = False, variance_rtol: float = 0.05
    ) -> Posterior:
        """The Laplace approximation of the density exp(-J), as an update of the prior in ``rank`` directions.

        :arg prior: J's terms that are the prior's: a 0-form in the controls, a ``MaternPrior``, or a list of these.
            Scalar controls need none, if the data determine them.
        :arg gauss_newton: whether to leave the state equation's second derivatives out of the Hessian.
        :arg variance_rtol: the sampling error that the variance may have at a node.
        """
        with self._at_optimum("posterior", exact=True) as optimum:
            context = partial(_working, self.finest.options)
            return approximate(optimum, prior, rank, bool(gauss_newton), variance_rtol, context)

    def slope(self, parameter: Datum) -> Slope | None:
        """The last solution's derivative by a parameter, roughly, if ``predicting`` can use it.

        Coarser levels predict better than a tangent, a barrier starts afresh, and some methods solve no KKT system.
        """
        finest = self.finest
        sequenced = finest.plan.sequencing and finest.transfer is not None
        if sequenced or finest.system.traits.needs_barrier or finest.plan.parameters.get("pc_type") == "none":
            return None
        try:
            with self._at_optimum("continuation") as optimum:
                values = Derivative(optimum, parameter).of_the_unknowns(PREDICTOR_RTOL)
        except ProblemError:  # the parameter may act in a way that no form shows
            return None
        return None if values is None else Slope(optimum.layout, values)

    @contextmanager
    def predicting(self, slope: Slope | None, step: float) -> Iterator[None]:
        """A solve in here starts a ``step`` of the parameter along the ``slope``, if the residual is smaller there."""
        if slope is None or self.on_guess is not None:
            yield
            return
        self.on_guess = partial(self._predict, slope, step)
        try:
            yield
        finally:
            self.on_guess = None

    def _predict(self, slope: Slope, step: float, guess: np.ndarray) -> bool:
        discretisation = self.discretisation
        system = discretisation.system
        discretisation.resume(guess)
        if discretisation.is_warm and system.layout is slope.layout:
            metric = Metric(system)

            def residual(z: np.ndarray) -> float:
                point = system.evaluate(metric.clip(z))
                return metric.point(point.z, point.gradient, point.objective).residual

            predicted = guess + step * slope.values
            if residual(predicted) < residual(guess):
                guess[:] = predicted
        return discretisation.is_warm

    @contextmanager
    def _at_optimum(self, call: str, exact: bool = False) -> Iterator[Optimum]:
        """The last solution, if it is that of the problem as it stands. An ``exact`` one is that of a Lagrangian."""
        self.discretisation.require(call)
        finest = self._finest
        copies = None if self._interrupted else self.discretisation.optimum()
        if finest is None or copies is None:
            raise ProblemError(f"{call} needs a converged solve. Call solve() first.")
        if exact and not copies.system.traits.exact:
            raise ProblemError(f'{call} needs a minimum: that of a ControlSolver with approach="dto".')
        with _working(finest.options):
            if copies.is_outdated():
                raise ProblemError(f"The problem's data have changed since the solve. Call solve() before {call}.")
            yield Optimum(copies, finest)

    def _start_from(self, other: AfterTheOptimum) -> None:
        """Let the next solve start from the optimum of the same problem in other spaces, or on another mesh."""
        other.discretisation.require("adapt")
        theirs = other.discretisation.optimum()
        assert theirs is not None
        with at_work():
            values = carried_values([theirs.values(0)], theirs.model, self.discretisation.model)
            self.discretisation.start_at(list(values))


@contextmanager
def _working(options: Options) -> Iterator[None]:
    with at_work(), options.inserted():
        yield
