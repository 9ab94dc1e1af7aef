"""Firedrake's own values of the user's own forms at a result, which must agree with ours."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
import ufl
from firedrake import Cofunction, DirichletBC, Function, assemble, interpolate
from ufl.algorithms import expand_derivatives

from fem_control import _accelerate
from fem_control.discretisation.slope import slopes_that_differ
from fem_control.errors import ProblemError
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.fields import Field
from fem_control.kkt.protocols import Layout, Linearisation, Role, System
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.parallel import anywhere, largest, total
from fem_control.problem import forms, interpolants, support
from fem_control.problem.aliases import Expr, Space
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import copy_values, parts, write
from fem_control.problem.unknowns import holds_any

AGREEMENT = 1e-10  # relative to the terms of a sum: far above its rounding errors, and far below any mistake
SHAKES = 3  # one random change of the unknowns may happen to leave a sum as it is
BOUNDARY = 1e-6  # relative: Firedrake finds some boundary values by an iterative projection
CURED = 1e-3  # what Firedrake's boundary values may leave of our conditions' defect, if both mean the same


class Plain:
    """A form of the user's, for Firedrake's assembler."""

    def __init__(self, form: ufl.Form, test: Function | None = None) -> None:
        """``test`` takes the place of the test function."""
        self._interpolants: list[tuple[ufl.Interpolate, Function]] = []
        views = (f for f in form.coefficients() if f.function_space().component is not None)
        self._copies = {f: Function(f.function_space().collapse()) for f in views}  # a component has no halo of its own
        mapping = self._copies | ({} if test is None else dict.fromkeys(form.arguments(), test))
        mapping |= interpolants.stand_ins(form, mapping, self._stand_in)
        self._assembler = _accelerate.assembler(forms.compilable(ufl.replace(form, mapping) if mapping else form))
        self._vector: Cofunction | None = None

    def _stand_in(self, operand: Expr, space: Space, options: dict[str, object]) -> Function:
        self._interpolants.append((interpolate(forms.by_fields(operand, parts), space, **options), Function(space)))
        return self._interpolants[-1][1]

    def __call__(self) -> float | Cofunction:
        for view, copy in self._copies.items():
            copy_values(view, copy)
        for expression, function in self._interpolants:
            copy_values(assemble(expression), function)
        value = self._assembler.assemble(tensor=self._vector)
        self._vector = None if np.isscalar(value) else value
        return value


class Residual:
    """The equations of a form of the user's, summed with weights, field by field."""

    def __init__(self, form: ufl.Form, adjoints: dict[int, Field], state: Function) -> None:
        (test,) = form.arguments()
        self.adjoints = adjoints
        self._probe = None
        V = self._space = test.function_space()
        # Firedrake cannot assemble the interpolant of a test function, but it can that of the weights.
        if V != state.function_space() or any(test in forms.terminals(o) for o in interpolants.operators(form)):
            self._probe = Function(V if len(V) > 1 else V.collapse())
        self._plain = Plain(form, self._probe)

    def __call__(self, weights: dict[Field, np.ndarray]) -> list[float]:
        if self._probe is None:
            dats = tuple(cast(Cofunction, self._plain()).dat)
            rows = ((weights[a], dats[i].data_ro.reshape(-1)[: a.size]) for i, a in self.adjoints.items())
            return [total(w[w != 0] @ values[w != 0], self._space.comm) for w, values in rows]
        views = parts(self._probe)
        component = self._space.component
        sums = []
        for i, adjoint in self.adjoints.items():
            own = weights[adjoint] if component is None else weights[adjoint][component :: adjoint.width]
            for k, view in enumerate(views):
                write(view, own if k == i or len(views) == 1 else 0.0)
            sums.append(float(self._plain()))
        return sums


class SecondOpinion:
    """It costs one assembly of J and of F. Only where that leaves a doubt are ours assembled too."""

    def __init__(self, model: UserModel, system: SteadySystem) -> None:
        self.model = model
        self.system = system
        self.comm = model.comm
        self._random = np.random.default_rng(model.comm.rank)
        self._draws: dict[tuple[Field | None, int], np.ndarray] = {}
        self._magnitudes: dict[Field | None, Assembly] = {}
        self._available: bool | None = None
        self._slope_agrees = False

    @cached_property
    def _objective(self) -> Plain:
        return Plain(self.model.problem.J)

    @cached_property
    def _residuals(self) -> list[Residual]:
        return [Residual(form, adjoints, self.model.problem.state) for form, adjoints in self.model.conditions.tested]

    @cached_property
    def _constraints(self) -> dict[Field, Plain]:
        pairs = zip(self.model.multipliers, self.model.problem.constraints, strict=False)
        return {mu: Plain(form) for mu, form in pairs if self.system.traits.optimising}

    @cached_property
    def _conditions(self) -> list[tuple[DirichletBC, Field, np.ndarray, Function]]:
        """Each Dirichlet control, with the degrees of freedom where no other condition meets it."""
        controlled = self.model.conditions.controlled
        found = []
        for bc, field, dofs in controlled:
            others = [mask for other, same, mask in controlled if same is field and other is not bc]
            if not holds_any(boundary_value(bc), [self.model.problem.state]):
                alone = dofs & ~np.any([field.fixed, *others], axis=0)
                found.append((bc, field, alone, Function(bc.parent_function_space)))
        return found

    def _draw(self, key: Field | None, size: int) -> np.ndarray:
        if (key, size) not in self._draws:
            self._draws[key, size] = self._random.standard_normal(size)
        return self._draws[key, size]

    def check(self, objective: float, jacobian: Linearisation, z: np.ndarray) -> None:
        """The model's fields hold the result, whose entries are ``z``. The Jacobian only gives the equations' sizes.

        ``objective`` spares an assembly if it is J.
        """
        if not np.isfinite(objective):
            raise ProblemError(
                f"J is {objective} where its derivative vanishes. Look for a log, sqrt, power or division that is "
                "undefined there, and keep away from it by bounds or by another initial guess."
            )
        if self._available is False:
            return
        index = self.system.layout.index
        rows = [
            *(a for _, adjoints in self.model.conditions.tested for a in adjoints.values()),
            *self.model.multipliers,
        ]
        weights = {row: self._draw(row, row.size) * (index[row] >= 0) for row in rows if row in index}
        with self.model.shown():
            try:
                theirs = 0.0 if self.model.problem.J.empty() else float(self._objective())
                sums = self._sums(weights)
            except Exception as error:
                if self._available or isinstance(error, MemoryError):
                    raise
                self._available = False
                warnings.warn(f"The result has no second opinion: Firedrake's assemble says {error!r}.", stacklevel=3)
                return
            for bc, _, _, scratch in self._conditions:
                bc.apply(scratch)
        self._available = True
        if not abs(theirs - objective) <= AGREEMENT * abs(objective):
            self._settle("J", theirs, self.system.lagrangian.objective, None, np.zeros(0))
        primal = self.system.layout.role <= Role.CONTROL
        sizes = np.append(jacobian.apply(self._draw(None, len(z)) * z * primal), 0.0)
        for row, value in sums.items():
            tolerance = AGREEMENT * np.sqrt(total((weights[row] * sizes[index[row]]) ** 2, self.comm))
            if not abs(value) <= tolerance:  # else it solves Firedrake's equations, whatever ours are

                def ours(row: Field = row) -> float:
                    return total(weights[row] * np.where(weights[row], self._rows(row), 0), self.comm)

                if not abs(value - ours()) <= tolerance:
                    name = "a constraint" if row.role == Role.CONSTRAINT else "a weighted sum of the equations"
                    self._settle(name, value, ours, row, weights[row])
        for bc, field, dofs, scratch in self._conditions:
            given = scratch.dat[self.model.states.index(field)].data_ro.reshape(-1)
            self._check_condition(bc, field, dofs, given)

    def check_slope(self, values: dict[Field, np.ndarray], gradient: np.ndarray) -> None:
        """At a result with these values of the fields. Once is enough, as the forms stay what they are."""
        saved = {field: field.values.copy() for field in self.model.fields}

        def terms(z: np.ndarray) -> np.ndarray:
            self.system.load(z)
            return np.array([*self._terms(), untested_terms(self.system, z, untested)])

        if self._wants_slope(self.system):
            untested = self._untested_entries()
            for field, each in values.items():
                field.set(each)
            layout = self.system.layout
            self._compare_slopes(terms, layout, layout.gather(), gradient, np.ones(len(gradient)))
            for field, each in saved.items():
                field.set(each)
            self.model.update_interpolants()

    def _wants_slope(self, system: System) -> bool:
        return bool(self._available) and system.traits.exact and not self._slope_agrees

    def _compare_slopes(
        self,
        terms: Callable[[np.ndarray], np.ndarray],
        layout: Layout,
        z: np.ndarray,
        gradient: np.ndarray,
        moved: np.ndarray,
    ) -> None:
        with np.errstate(all="ignore"):
            slopes = slopes_that_differ(terms, layout, z, gradient, moved)
        if slopes:
            finding = "the Lagrangian has the slope {:.6g} by Firedrake's assemble, and {:.6g} by fem_control"
            raise _disagreement(finding.format(*slopes))
        self._slope_agrees = True

    @property
    def _tested(self) -> list[Field]:
        """The multipliers of the equations that Firedrake assembles."""
        return [*(a for _, adjoints in self.model.conditions.tested for a in adjoints.values()), *self._constraints]

    def _untested_entries(self) -> np.ndarray:
        """Those of the other multipliers."""
        layout = self.system.layout
        tested = layout.gather({field: np.ones(field.size) for field in self._tested})
        return (layout.role > Role.CONTROL) & (tested == 0)

    def _terms(self) -> list[float]:
        """J, and each of those equations times its multiplier, at the fields' values."""
        with self.model.shown():
            objective = 0.0 if self.model.problem.J.empty() else float(self._objective())
            return [objective, *self._sums({field: field.values for field in self._tested}).values()]

    def _sums(self, weights: dict[Field, np.ndarray]) -> dict[Field, float]:
        sums = {mu: float(plain()) * total(weights[mu], self.comm) for mu, plain in self._constraints.items()}
        for residual in self._residuals:
            sums |= dict(zip(residual.adjoints.values(), residual(weights), strict=True))
        return sums

    def _rows(self, row: Field) -> np.ndarray:
        return sum((term() for term in self.system.lagrangian.gradients if term.row.field is row), np.zeros(row.size))

    def _settle(self, name: str, theirs: float, ours: Callable[[], float], row: Field | None, w: np.ndarray) -> None:
        """Raise, unless rounding errors in the unknowns, or in the terms of the sum, explain the difference."""
        value = ours()
        model = self.model
        if abs(theirs - value) <= AGREEMENT * abs(value):
            return
        saved = {field: field.values.copy() for field in model.fields}
        try:
            for _ in range(SHAKES):
                for field in model.having(Role.STATE, Role.CONTROL):
                    field.set(saved[field] * (1 + AGREEMENT * self._random.uniform(-1, 1, field.size)))
                model.update_interpolants()
                if abs(theirs - value) <= abs(ours() - value):
                    return
            for field, values in saved.items():
                field.set(values if field.primal else 0.0)
            if row is not None:
                row.set(w)
            model.update_interpolants()
            if row not in self._magnitudes:
                form = expand_derivatives(model.objective if row is None else model.equations)
                self._magnitudes[row] = Assembly(support.magnitude(form), model.affine)
            if abs(theirs - value) <= AGREEMENT * self._magnitudes[row]():
                return
        finally:
            for field, values in saved.items():
                field.set(values)
            model.update_interpolants()
        raise _disagreement(f"{name} is {theirs:.12g} by Firedrake's assemble, and {value:.12g} by fem_control")

    def _check_condition(self, bc: DirichletBC, state: Field, dofs: np.ndarray, given: np.ndarray) -> None:
        values = state.values.copy()
        defect = largest(np.abs(given - values)[dofs], self.comm)
        if defect <= BOUNDARY * largest(np.abs(values), self.comm):
            return
        walls = [field for field in self.model.having(Role.ADJOINT) if field.state is state][:-1]

        def ours(values: np.ndarray) -> float:
            state.set(values)
            self.model.update_interpolants()
            return sum(largest(np.abs(self._rows(wall))[dofs & ~wall.fixed], self.comm) for wall in walls)

        cured = ours(np.where(dofs, given, values))
        before = ours(values)
        if not cured < CURED * before:  # else Newton's method has merely stopped there
            raise _disagreement(f"the state differs by {defect:.3g} from the condition on {bc.sub_domain}")


def untested_terms(system: System, z: np.ndarray, entries: np.ndarray) -> float:
    """The terms of the Lagrangian for equations that are no form of the user's, such as that of an integral."""
    if not anywhere(entries.any(), system.layout.comm):
        return 0.0
    return total(z[entries] @ system.evaluate(z).gradient[entries], system.layout.comm)


def _disagreement(finding: str) -> ProblemError:
    return ProblemError(
        f"The second opinion disagrees: at the result, {finding}. So another problem was solved than the one written. "
        "Look for data that share memory with the state or a control. If there are none, please report this. "
        'The option "second_opinion": False skips the check.'
    )
