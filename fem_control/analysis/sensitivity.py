"""The derivative of an optimum by a parameter p: K dz/dp = -∂(∇L)/∂p, with the active set held."""

from __future__ import annotations

import numpy as np
import numpy.typing as npt
from firedrake import Constant, Function

from fem_control.analysis.active_set import active_set
from fem_control.analysis.optimum import Optimum
from fem_control.discretisation.copies import Copies, Costs
from fem_control.errors import ProblemError
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.rates import Motion, Rates
from fem_control.kkt.terms import Gradient
from fem_control.kkt.values import Values, holding
from fem_control.linalg.parallel import product, total
from fem_control.problem.aliases import Datum
from fem_control.problem.functions import is_real
from fem_control.results.solution import Solution


class Derivative:
    """Of an optimum, by ``parameter`` along ``direction``."""

    def __init__(self, optimum: Optimum, parameter: Datum, direction: npt.ArrayLike | Constant | None = None) -> None:
        self.optimum = optimum
        self.copies = optimum.copies
        self.model = optimum.copies.model
        _check(parameter, self.copies)
        self.rates = self.copies.rates(parameter, _direction(parameter, direction))

    def of_the_unknowns(self, rtol: float | None = None) -> np.ndarray | None:
        """dz/dp. With ``rtol`` it is a guess, which may fail."""
        optimum = self.optimum
        traits = optimum.system.traits
        with self.copies.working():
            force = self._force()
            active = active_set(optimum, self.rates)
            whole = jacobian = optimum.linearise()
            if traits.bounded:
                jacobian = whole.modified(active.held, active.stiffness if traits.needs_barrier else None)
            rhs = np.where(active.held, 0, -force - whole.apply(active.rate))
            step = optimum.solve(jacobian, rhs) if rtol is None else optimum.guess(jacobian, rhs, rtol)
        if step is None:
            return None
        return active.rate + np.where(active.held, 0, step)

    def solution(self) -> Solution:
        """The derivatives of what a ``Result`` has, under the same names."""
        copies = self.copies
        model = self.model
        dz = self.of_the_unknowns()
        assert dz is not None
        motion = Motion(model, self.rates.values(), [field for field in model.fields if field.primal])
        objectives = {
            cost: Assembly(motion.tangent.of_form(objective.form), model.affine)
            for cost, objective in copies.objectives.items()
        }
        dz = copies.with_halo(dz)
        solutions = {}
        costs: Costs = {}
        with copies.working():
            for n, rates in self.rates.items():
                fields = copies.changes(dz, n, model.fields)
                for field, rate in rates.fields.items():
                    fields[field] += rate
                with holding(model, fields):
                    solutions[n] = copies.unpack(n)
                factors = copies.factors(n)
                if factors:
                    copies.load(n)
                    motion.set(rates, fields)
                    costs[n] = {cost: objectives[cost]() for cost in factors}
                    costs[n][copies.running] += self._of_the_sparsity_cost(rates, fields)
                    solutions[n].objective = costs[n][copies.running]
        return copies.join(solutions, costs)

    def _of_the_sparsity_cost(self, rates: Rates, fields: Values) -> float:
        """The derivative of Σ γ ∫|u|, in the copy that is loaded."""
        terms = []
        for u, rate in rates.sparsity.items():
            density = rate * abs(u.values) + u.sparsity * np.sign(u.values) * fields[u]
            terms.append(self.model.masses.lumped(u) @ density)
        return total(terms, self.model.comm)

    def _force(self) -> np.ndarray:
        """∂(∇L)/∂p, with the unknowns at rest."""
        copies = self.copies
        model = self.model
        moving = {field for rates in self.rates.values() for field in rates.fields}
        motion = Motion(model, self.rates.values(), moving)
        slopes = {}
        derived: dict[Assembly, Assembly] = {}  # many scalars may share one
        for term, _ in copies.gradients:
            if term.assembly not in derived:
                derived[term.assembly] = Assembly(motion.tangent.of_form(term.form), model.affine)
            if not derived[term.assembly].form.empty():
                slopes[term] = Gradient(term.row, derived[term.assembly])
        force = copies.zeros()
        for n, rates in self.rates.items():
            copies.load(n)
            motion.set(rates, rates.fields)
            copies.add(self._force_in_a_copy(n, rates, slopes), n, force)
        return copies.sum_halo(force)

    def _force_in_a_copy(self, n: int, rates: Rates, slopes: dict[Gradient, Gradient]) -> Values:
        """By field. ``slopes`` has the derivative of each term of ∇L that changes."""
        factors = self.copies.factors(n)
        pieces = list(rates.gradient.items())
        for term, cost in self.copies.gradients:
            if cost not in factors:
                continue
            row = term.row
            if term in slopes:
                pieces.append((row.field, factors[cost] * slopes[term]()))
            if row.interpolant in rates.operators:
                for operator in rates.operators[row.interpolant]:
                    pulled_back = product(operator.matrix, term.assembly(), transpose=True)
                    pieces.append((row.field, factors[cost] * pulled_back))
        if self.optimum.system.traits.optimising:
            for u, rate in rates.sparsity.items():
                weights = factors[self.copies.running] * self.model.masses.lumped(u)
                pieces.append((u, weights * rate * np.sign(u.values)))
        force: Values = {}
        for field, piece in pieces:
            force[field] = force.get(field, 0.0) + piece
        return force


def _check(parameter: object, copies: Copies) -> None:
    if not (isinstance(parameter, Constant) or isinstance(parameter, Function) and is_real(parameter)):
        raise ProblemError(f"A sensitivity is by a Constant or a Real Function, not a {type(parameter).__name__}.")
    if copies.model.problem.holds_unknowns(parameter):
        raise ProblemError("That is one of the unknowns. A sensitivity is by a datum of the problem.")
    if parameter not in copies.data():
        raise ProblemError(
            "That Constant appears nowhere in the forms, the conditions or the bounds. A Function or a Constant "
            "that was computed from it has forgotten it: write the expression itself."
        )


def _direction(parameter: Datum, direction: npt.ArrayLike | Constant | None) -> Constant:
    """Checked."""
    if isinstance(direction, Constant):
        direction = direction.dat.data_ro.reshape(direction.ufl_shape)
    try:
        numbers = np.asarray(1.0 if direction is None else direction, dtype=float)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if numbers.shape != parameter.ufl_shape or not np.isfinite(numbers).all():
        raise ProblemError(
            f"The Constant has the shape {parameter.ufl_shape}. Give direction=, finite numbers of that shape, "
            "along which to differentiate."
        )
    return Constant(numbers)
