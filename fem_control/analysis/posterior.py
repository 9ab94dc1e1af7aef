"""The Laplace approximation: a Gaussian at the optimum, whose covariance is the inverse of the reduced Hessian."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral, Real

import numpy as np
import ufl
from firedrake import Function

from fem_control import display
from fem_control.analysis.covariance import Covariance
from fem_control.analysis.duals import Operand, duals
from fem_control.analysis.optimum import Optimum
from fem_control.analysis.prior import Prior, Reported, prior_hessian, read_prior
from fem_control.analysis.response import Response, gradient_of
from fem_control.analysis.scalars import undetermined
from fem_control.discretisation.copies import Copies
from fem_control.errors import ProblemError
from fem_control.kkt import functional
from fem_control.kkt.fields import Role
from fem_control.linalg.parallel import anywhere, total
from fem_control.problem.aliases import Expr
from fem_control.problem.integrals import as_form
from fem_control.problem.loads import as_integrals
from fem_control.reduced.space import ReducedSpace

Context = Callable[[], AbstractContextManager[None]]

INFORMED = 1.0  # above this eigenvalue the data say more of a direction than the prior does


@dataclass
class Gaussian:
    """What the posteriors at all times share. ``context`` is the one in which the solver works."""

    copies: Copies
    covariance: Covariance
    controls: list[Reported]
    variance_rtol: float
    context: Context


class Posterior:
    """The Laplace approximation. Of a horizon it tells of the last step, and ``at`` gives the others.
    Of a study it tells of the first scenario, and ``scenario`` gives the others.

    Call and read everything on every rank.
    """

    def __init__(self, gaussian: Gaussian, n: int, scenario: int | None = None) -> None:
        self._gaussian = gaussian
        self._copies = gaussian.copies
        self._covariance = gaussian.covariance
        self._comm = gaussian.covariance.space.comm
        self._n = n
        self._scenario = scenario
        self._place = gaussian.copies.place(n, scenario)
        self._others: dict[int, Posterior] = {}

    @property
    def eigenvalues(self) -> np.ndarray:
        """The λ of H v = λ R v, largest first, where R is the prior's Hessian and H the rest of the reduced one."""
        return self._covariance.eigenvalues

    @property
    def omitted(self) -> float:
        """About the largest in size of the other eigenvalues."""
        return self._covariance.omitted

    @property
    def solves(self) -> int:
        """The number of those with the state operator or its transpose, so far."""
        return self._covariance.solves

    def at(self, time: float) -> Posterior:
        """The same at the end of a step of a horizon, or at its start."""
        n = self._copies.find(time)
        if n == self._n:
            return self
        return self._others.setdefault(n, Posterior(self._gaussian, n, self._scenario))

    def scenario(self, k: int) -> Posterior:
        """The same with the local controls and the state of one of a study's scenarios."""
        return Posterior(self._gaussian, self._n, k)

    @cached_property
    def eigenvectors(self) -> list[tuple[Function, ...]]:
        """For each eigenvalue, its v as a function for each control. They are orthonormal in R."""
        with self._working():
            vectors = self._covariance.eigenvectors()
            if not vectors.shape[1]:
                return []
            return [self._controls.functions(column) for column in self._controls.forth(vectors).T]

    @cached_property
    def variance(self) -> tuple[Function, ...]:
        """That of each degree of freedom of each control."""
        self._warn()
        with self._working():
            return self._variances(self._controls)

    @cached_property
    def state_variance(self) -> Function:
        """The same of the state, through the linearised state equation."""
        model = self._copies.model
        if model.nullspace:
            raise ProblemError("A state with a nullspace has no variance: only its normalisation would set that.")
        self._warn()
        state = self._copies.state
        fields = model.states[: len(state.function_space())]
        with self._working():
            (variance,) = self._variances(self._response([Reported(state, fields)]))
        return variance

    def sample(self, rng: np.random.Generator | int | None = None) -> tuple[Function, ...]:
        """A draw of each control. Rank 0's generator, or seed, decides it. One seed gives one draw at all times."""
        if not isinstance(rng, np.random.Generator | Integral | None):
            raise ProblemError(f"sample takes a numpy.random.Generator or a seed, not a {type(rng).__name__}.")
        seed = self._comm.bcast(np.random.default_rng(rng).integers(2**63))
        self._warn()
        with self._working():
            controls = self._controls
            deviation = controls.forth(self._covariance.sample(seed))
            return controls.functions(controls.mean() + deviation[:, 0])

    def covariance(self, f: Operand | Sequence[Operand]) -> tuple[Function, ...]:
        """The covariance of each control with ∫ f u, which is the covariance operator of L² applied to f.

        :arg f: a ``Function`` or an expression; or a ``Cofunction`` or a 1-form, which takes the place of ∫ f v. For a
            scalar control it is a plain factor. Several controls take a tuple of these, with ``None`` for zero.
        """
        with self._gaussian.context():
            derivatives = duals(f, self._gaussian.controls)
        with self._working():
            controls = self._controls
            return controls.functions(self._apply(controls, controls.joined(derivatives)))

    @cached_property
    def covariance_matrix(self) -> np.ndarray:
        """That of the scalar controls, in their order, with a row for each component. Every rank has it whole."""
        fields = [field for control in self._gaussian.controls for field in control.fields if field.real]
        if not fields:
            raise ProblemError("There is no scalar control. For a field, use covariance(f) or variance.")
        count = sum(field.width for field in fields)
        with self._working():
            scalars = self._response([Reported(field.function, [field]) for field in fields])
            columns = [self._apply(scalars, unit[: scalars.rows]) for unit in np.eye(count)]
        matrix = self._comm.bcast(np.array(columns))  # rank 0 owns the scalars
        return (matrix + matrix.T) / 2

    def variance_of(self, form: ufl.Form | Expr, time: float | None = None) -> float:
        """That of a 0-form in the state and the controls, linearised at the optimum. It does not depend on the rank.

        :arg time: for a horizon, as for ``at``.
        """
        if time is not None:
            return self.at(time).variance_of(form)
        copies = self._copies
        form = as_integrals(as_form(form))
        if not isinstance(form, ufl.Form) or form.arguments():
            raise ProblemError("variance_of takes a 0-form, such as y*dx, or a function of integrals and scalars.")
        with self._gaussian.context(), copies.visiting(self._place.n):
            derivatives = functional.gradient(copies.model, copies.in_the_block(form))
        if not derivatives:
            raise ProblemError(
                "That form depends on neither the state nor a control. Write it in the problem's own functions, "
                "and not in the copies that a result has."
            )
        if anywhere(not all(np.isfinite(each).all() for each in derivatives.values()), self._comm):
            raise ProblemError("That form has no finite derivative at the optimum.")
        functional.check_invariance(copies.model, derivatives)
        with self._working():
            reduced = self._covariance.reduce(gradient_of(copies, self._place, derivatives))
            variance = total(reduced @ self._covariance.times(reduced), self._comm)
        return max(variance, 0.0)  # that of a constraint is rounding errors

    def __repr__(self) -> str:
        values = self.eigenvalues
        if not len(values):
            return "Laplace approximation of scalars that have no prior"
        return (
            f"Laplace approximation of rank {len(values)}: eigenvalues from {values[0]:.4g} to {values[-1]:.4g}, "
            f"{np.sum(values > INFORMED)} of them above {INFORMED:g}; the others are up to about {self.omitted:.2g}"
        )

    def _repr_html_(self) -> str:
        return display.facts(str(self), {}) + display.table("eigenvalues", ("", "λ"), enumerate(self.eigenvalues, 1))

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._gaussian.context(), self._copies.working():
            yield

    def _warn(self) -> None:
        if self.omitted > INFORMED:
            warnings.warn(
                f"An eigenvalue of about {self.omitted:.3g} is left out, so the variance is too large. Raise the rank.",
                stacklevel=3,
            )

    def _response(self, reported: Sequence[Reported]) -> Response:
        return Response(self._covariance, self._copies, self._place, reported)

    @cached_property
    def _controls(self) -> Response:
        return self._response(self._gaussian.controls)

    def _variances(self, response: Response) -> tuple[Function, ...]:
        rtol = self._gaussian.variance_rtol
        return response.functions(self._covariance.variances(response.forth, response.back, response.rows, rtol))

    def _apply(self, response: Response, column: np.ndarray) -> np.ndarray:
        """M Γ Mᵀ times a column."""
        x = self._covariance.times(response.back(column[:, None])[:, 0])
        return response.forth(x[:, None])[:, 0]


def approximate(
    optimum: Optimum, prior: Prior, rank: int, gauss_newton: bool, variance_rtol: float, context: Context
) -> Posterior:
    """``ControlSolver.posterior`` explains the arguments. ``context`` is the one in which the solver works."""
    if not isinstance(rank, Integral) or rank < 1:
        raise ProblemError(f"rank is {rank!r}. Give a whole number, 1 or more.")
    if not isinstance(variance_rtol, Real) or not 0 < float(variance_rtol) < 1:
        raise ProblemError(f"variance_rtol is {variance_rtol!r}. Give a number between 0 and 1.")
    copies = optimum.copies
    with copies.working():
        if optimum.system.traits.needs_barrier or total(optimum.held(), optimum.layout.comm):
            raise ProblemError(
                "No Gaussian approximates a posterior with active bounds, inequalities, state_bounds or sparsity. "
                "Remove them, or change the variable: exp(m) is positive with no bound."
            )
        form, controls = read_prior(prior, copies)
        _check_scalars(copies, controls)
        precision = prior_hessian(form, copies)
        covariance = Covariance(_reduced_space(optimum, gauss_newton), precision, rank)
    return Posterior(Gaussian(copies, covariance, controls, variance_rtol, context), copies.last)


def _check_scalars(copies: Copies, controls: list[Reported]) -> None:
    """One on which nothing depends is no unknown, and would seem certain."""
    scalars = [field for control in controls for field in control.fields if field.real]
    idle = [(copies.entries(field, copies.last) < 0).any() for field in scalars]
    if anywhere(any(idle), copies.system.layout.comm):
        raise undetermined()


def _reduced_space(optimum: Optimum, gauss_newton: bool) -> ReducedSpace:
    """With a Jacobian of its own, which later solves leave alone."""
    z = optimum.z
    if gauss_newton:  # the multipliers are the factors of the equations' second derivatives
        z = np.where(optimum.layout.role > Role.CONTROL, 0, z)
    below = optimum.linearise().below
    space = ReducedSpace.of(optimum.system.linearise(z, None, below), optimum.level.options.prefix)
    space.update()
    if not space.regular:
        raise ProblemError("The state operator is singular at this optimum, so it has no reduced Hessian.")
    return space
