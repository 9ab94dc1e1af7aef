"""The Laplace approximation: a Gaussian at the optimum, whose covariance is the inverse of the reduced Hessian.

That Hessian is R + H, with R the prior's. If H v = λ R v and Vᵀ R V = I, the covariance is R⁻¹ - V diag(λ/(1 + λ)) Vᵀ,
and only the few directions that the data inform have a λ that matters.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import cached_property
from numbers import Integral, Real
from typing import Any

import numpy as np
import ufl
from firedrake import Function
from firedrake.petsc import PETSc

from fem_control import display
from fem_control.analysis.optimum import Optimum, function, holding
from fem_control.analysis.precision import Basis, Precision
from fem_control.analysis.spectrum import dominant
from fem_control.errors import ProblemError
from fem_control.kkt import terms
from fem_control.kkt.fields import Field, Role
from fem_control.kkt.matrix import MergedMatrix
from fem_control.linalg.parallel import anywhere, largest, products, total
from fem_control.problem import forms
from fem_control.problem.functions import view_path
from fem_control.problem.integrals import as_form
from fem_control.problem.priors import MaternPrior
from fem_control.reduced.space import ReducedSpace

INFORMED = 1.0  # above this eigenvalue the data say more of a direction than the prior does
BATCH = 128  # columns at a time
MODES = 256  # directions whose part of the variance is summed, and not sampled
STANDARD_ERRORS = 4.0  # a node in 16,000 is further from its mean


class Posterior:
    """``eigenvalues`` are the λ, largest first, and ``omitted`` is about the largest in size of the others.

    ``solves`` counts those with the state operator or its transpose so far. Call everything on every rank.
    """

    def __init__(
        self,
        optimum: Optimum,
        prior: Any,
        rank: int,
        gauss_newton: bool,
        rtol: float,
        prefix: str,
        context: Callable[[], AbstractContextManager[Any]],
    ) -> None:
        _check(optimum, rank, rtol)
        model, system, layout = optimum.model, optimum.system, optimum.layout
        self._values, self._layout, self._comm = optimum.values, layout, model.comm
        self._rtol, self._context, self.solves = rtol, context, 0
        form, self._controls = _read(optimum, prior)
        self._state = (model.problem.state, model.states) if not model.nullspace else None
        self._precision = Precision(_hessian(optimum, form))
        below = optimum.linearise().below
        with holding(model, optimum.values):  # a matrix of our own, which later solves leave alone
            z = np.where(gauss_newton & (layout.role > Role.CONTROL), 0, optimum.z)
            space = self._space = ReducedSpace.of(system.linearise(z, None, below), prefix)
        space.update()
        if not space.regular:
            raise ProblemError("The state operator is singular at this optimum, so it has no reduced Hessian.")
        basis = Basis(self._precision)
        if space.constraints:
            basis.extend(self._precision.solve(np.column_stack(space.normals)))
        normals = basis.columns
        if not basis.room:
            raise ProblemError("The constraints leave the controls no freedom, so nothing is uncertain.")
        self.eigenvalues, vectors, self.omitted = dominant(self._misfit, basis, rank)
        if not self.eigenvalues[-1] > -1:
            raise ProblemError(
                f"The reduced Hessian is not positive definite: an eigenvalue is {self.eigenvalues[-1]:.3g}, and none "
                "may reach -1. This point is no minimum, or the prior is not a part of J."
            )
        self._informed = np.hstack([normals, vectors])
        #: The variance along each of those, as a fraction of the prior's. Across a constraint there is none.
        self._kept = np.append(np.zeros(normals.shape[1]), 1 / (1 + self.eigenvalues))

    def __str__(self) -> str:
        values = self.eigenvalues
        return (
            f"Laplace approximation of rank {len(values)}: eigenvalues from {values[0]:.4g} to {values[-1]:.4g}, "
            f"{np.sum(values > INFORMED)} of them above {INFORMED:g}; the others are up to about {self.omitted:.2g}"
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return display.facts(str(self), {}) + display.table("eigenvalues", ("", "λ"), enumerate(self.eigenvalues, 1))

    @cached_property
    def variance(self) -> tuple[Function, ...]:
        """That of each degree of freedom of each control."""
        return self._variances(self._controls)

    @cached_property
    def state_variance(self) -> Function:
        """The same of the state, through the linearised state equation."""
        if self._state is None:
            raise ProblemError("A state with a nullspace has no variance: only its normalisation would set that.")
        return self._variances([self._state])[0]

    def sample(self, rng: np.random.Generator | int | None = None) -> tuple[Function, ...]:
        """A draw of each control. Rank 0's generator, or seed, decides it."""
        if not isinstance(rng, np.random.Generator | Integral | None):
            raise ProblemError(f"sample takes a numpy.random.Generator or a seed, not a {type(rng).__name__}.")
        seed = self._comm.bcast(np.random.default_rng(rng).integers(2**63))
        white = np.random.default_rng([seed, self._comm.rank]).standard_normal((self._precision.rows, 1))
        with self._context():
            self._warn()
            x, informed = self._precision.root(white), Basis(self._precision, self._informed)
            x -= informed.columns @ ((1 - np.sqrt(self._kept))[:, None] * informed.coordinates(x))
            entries = self._entries(self._controls)
            return self._functions(self._controls, entries, self._lift(x, entries)[:, 0], about_the_mean=True)

    def _warn(self) -> None:
        if self.omitted > INFORMED:
            warnings.warn(
                f"An eigenvalue of about {self.omitted:.3g} is left out, so the variance is too large. Raise the rank.",
                stacklevel=3,
            )

    def _checked(self, columns: np.ndarray) -> np.ndarray:
        if anywhere(not np.isfinite(columns).all(), self._comm):
            raise ProblemError('A solve with the state operator failed. Use the option "forward_solves": "exact".')
        return columns

    def _misfit(self, X: np.ndarray) -> np.ndarray:
        """H X."""
        self.solves += 2 * X.shape[1]
        return self._checked(np.column_stack([self._space.hessian(x) for x in X.T])) - self._precision.times(X)

    def _entries(self, groups: list[tuple[Function, list[Field]]]) -> np.ndarray:
        entries = np.unique(np.concatenate([self._layout.index[field] for _, fields in groups for field in fields]))
        return entries[entries >= 0]

    def _needs_states(self, entries: np.ndarray) -> bool:
        return anywhere((self._layout.role[entries] == Role.STATE).any(), self._comm)

    def _lift(self, X: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Z X: how some unknowns change with the controls."""
        space, Y = self._space, np.zeros((len(entries), X.shape[1]))
        state = self._layout.role[entries] == Role.STATE
        Y[~state] = X[np.searchsorted(space.u, entries[~state])]
        if self._needs_states(entries):
            self.solves, rhs = self.solves + X.shape[1], products(space.B, -X)
            exact = space.forward.is_exact
            states = space.forward.solve_many(rhs) if exact else np.column_stack([*map(space.state_solve, rhs.T)])
            Y[state] = self._checked(states)[np.searchsorted(space.s, entries[state])]
        return Y

    def _reduce(self, y: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """Zᵀ y."""
        g = np.zeros(self._layout.size)
        g[entries], self.solves = y, self.solves + self._needs_states(entries)
        return self._space.reduce(g)

    def _variances(self, groups: list[tuple[Function, list[Field]]]) -> tuple[Function, ...]:
        with self._context():
            self._warn()
            entries = self._entries(groups)
            return self._functions(groups, entries, self._diagonal(entries), about_the_mean=False)

    def _diagonal(self, entries: np.ndarray) -> np.ndarray:
        """The variance of some unknowns, as a sum of positive terms, so that no error grows by cancellation.

        The informed directions, and the prior's that matter most, are summed. The rest is sampled.
        """
        precision, basis = self._precision, Basis(self._precision, self._informed)

        def summed(columns: np.ndarray, weights: Any = 1.0) -> np.ndarray:
            weighted = columns * np.sqrt(weights)
            batches = (weighted[:, i : i + BATCH] for i in range(0, columns.shape[1], BATCH))
            return sum((np.sum(self._lift(batch, entries) ** 2, axis=1) for batch in batches), np.zeros(len(entries)))

        def draws() -> np.ndarray:
            return self._lift(basis.remainder(precision.root(precision.noise(BATCH))), entries)

        known = summed(basis.columns, self._kept)
        if basis.room <= 2 * MODES:
            return known + (summed(basis.extend(precision.anything(basis.room))) if basis.room else 0)
        for _ in range(MODES // BATCH):  # a step of the power method, in which each node counts by its own variance
            Y = draws()
            rough = known + np.mean(Y**2, axis=1)
            weighted = Y / np.where(rough > 0, rough, 1)[:, None]
            modes = precision.solve(np.column_stack([self._reduce(y, entries) for y in weighted.T]))
            known += summed(basis.extend(self._checked(modes)))
        count, moments = 0, np.zeros((2, len(entries)))
        while True:
            squares, count = draws() ** 2, count + BATCH
            moments += squares.sum(axis=1), (squares**2).sum(axis=1)
            mean, second = moments / count
            error = np.sqrt(np.maximum(second - mean**2, 0) / count)
            if largest(error / np.where(mean > 0, known + mean, 1), self._comm) * STANDARD_ERRORS <= self._rtol:
                return known + mean

    def _functions(
        self, groups: list[tuple[Function, list[Field]]], entries: np.ndarray, values: np.ndarray, about_the_mean: bool
    ) -> tuple[Function, ...]:
        z = np.zeros(self._layout.size + 1)  # the last is for the degrees of freedom that are fixed
        z[entries] = values
        return tuple(
            function(
                f.function_space(),
                [z[self._layout.index[field]] + about_the_mean * self._values[field] for field in fields],
                f.name(),
            )
            for f, fields in groups
        )


def _check(optimum: Optimum, rank: Any, rtol: Any) -> None:
    if not isinstance(rank, Integral) or rank < 1:
        raise ProblemError(f"rank is {rank!r}. Give a whole number, 1 or more.")
    if not isinstance(rtol, Real) or not 0 < float(rtol) < 1:
        raise ProblemError(f"variance_rtol is {rtol!r}. Give a number between 0 and 1.")
    if optimum.system.traits.needs_barrier or total(optimum.held(), optimum.model.comm):
        raise ProblemError(
            "No Gaussian approximates a posterior with active bounds, inequalities, state_bounds or sparsity. Remove "
            "them, or change the variable: exp(m) is positive with no bound."
        )


def _read(optimum: Optimum, prior: Any) -> tuple[ufl.Form, list[tuple[Function, list[Field]]]]:
    """The prior's form, and the function that is reported for each control, with its fields."""
    model, problem = optimum.model, optimum.model.problem
    shown, terms = {u: (u, model.groups[u]) for u in problem.controls}, []
    for term in prior if isinstance(prior, list | tuple) else [prior]:
        if isinstance(term, MaternPrior):
            path = view_path(term.field, problem.state)
            if term.noise not in shown or not path:
                raise ProblemError("This MaternPrior is not in the problem. Solve prior.added_to(problem).")
            shown[term.noise] = term.field, [model.states[path[0]]]
        terms.append(term.form if isinstance(term, MaternPrior) else as_form(term))
    if not terms or not all(isinstance(term, ufl.Form) and not term.arguments() for term in terms):
        raise ProblemError("The prior must be a 0-form in the controls, a MaternPrior, or a list of these.")
    return forms.add(terms), list(shown.values())


def _hessian(optimum: Optimum, form: ufl.Form) -> PETSc.Mat:
    """R, by the controls' entries."""
    model, layout, known = optimum.model, optimum.layout, len(optimum.model.interpolants)
    try:
        own = model.conditions.translation.translate(form)
        for interpolant in model.interpolants[known:]:
            interpolant.build()
        model.update_interpolants()
        variables, present = terms.variables(model), forms.data_of(own)
    finally:
        del model.interpolants[known:]
    if any(v.function in present for v in variables if v.field.role != Role.CONTROL):
        raise ProblemError(
            "The prior holds the state, or an integral of the unknowns. Give only J's terms in the controls alone."
        )
    controls = [v for v in variables if v.field.role == Role.CONTROL]
    blocks = terms.blocks(terms.gradients(own, controls, model.affine), controls, model.affine)
    if not blocks:
        raise ProblemError("The prior has no second derivative by a control. Give J's quadratic terms in the controls.")
    entries = layout.where(Role.CONTROL)
    return MergedMatrix(layout, blocks, blocks).entries.mat.createSubMatrix(
        layout.rows(entries), layout.columns(entries)
    )
