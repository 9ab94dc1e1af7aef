"""The derivative of an optimum by a parameter p: K dz/dp = -∂(∇L)/∂p, with the active set held."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, assemble

from fem_control.analysis.optimum import Optimum, Values, function, holding, present
from fem_control.analysis.tangent import Tangent, is_zero
from fem_control.errors import ProblemError
from fem_control.kkt.assembly import Assembly
from fem_control.kkt.model import Interpolant
from fem_control.kkt.protocols import Role
from fem_control.kkt.terms import Gradient
from fem_control.linalg.parallel import anywhere, largest, product, total
from fem_control.problem import forms
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import is_real, named_like, parts, read

EPSILON = float(np.finfo(float).eps)


@dataclass(repr=False)
class Sensitivity:
    """The derivatives of what a ``Result`` has under the same names."""

    objective: float
    state: Function
    controls: tuple[Function, ...]
    adjoint: Function | None
    multipliers: list[float]

    def __repr__(self) -> str:
        return f"The optimal value changes at the rate {self.objective:.10g}"


class Derivative:
    """Of an optimum, by ``parameter`` along ``direction``."""

    def __init__(self, optimum: Optimum, parameter: Any, direction: Any = None) -> None:
        self.optimum, self.system, self.layout = optimum, optimum.system, optimum.layout
        model = self.model = optimum.model
        self.data = Tangent(model.mesh, {parameter: _direction(optimum, parameter, direction)})
        for q in model.auxiliary.integrals:
            if q not in model.conditions.translation.integrals and not (slope := self.data.of_form(q.form)).empty():
                self.data |= {q: Constant(assemble(slope))}
        self._operators: dict[
            Interpolant | None, list[Interpolant]
        ] = {}  # for each interpolant w = T f, the terms of ∂T/∂p
        for interpolant in model.interpolants:
            self._follow(interpolant)

    def _follow(self, interpolant: Interpolant) -> None:
        slope = self.data.of(interpolant.operand)
        if interpolant.varies:
            terms = [] if is_zero(slope) else [replace(interpolant, operand=slope)]
            terms += [replace(interpolant, inner=inner) for inner in self._operators.get(interpolant.inner, ())]
            self._operators[interpolant] = terms
            for term in terms:
                term.build()
        elif not is_zero(slope):
            moved = replace(interpolant, operand=slope, function=Function(interpolant.function.function_space()))
            moved.build()
            self.data |= {interpolant.function: moved.function}

    def values(self, rtol: float | None = None) -> Values | None:
        """dz/dp at every degree of freedom. With ``rtol`` it is a guess, which may fail."""
        optimum, layout = self.optimum, self.layout
        fixed = self._boundary_values()
        force = self._force(fixed)
        held, shift, start = self._active_set()
        whole = jacobian = optimum.linearise()
        if self.system.traits.bounded:
            jacobian = whole.modified(held, shift if self.system.traits.needs_barrier else None)
        rhs = np.where(held, 0, -force - whole.apply(start))
        step = optimum.solve(jacobian, rhs) if rtol is None else optimum.guess(jacobian, rhs, rtol)
        if step is None:
            return None
        with holding(self.model, fixed):
            layout.scatter(start + step * ~held)
            return present(self.model)

    def sensitivity(self) -> Sensitivity:
        model, problem, slopes = self.model, self.model.problem, self.values()
        assert slopes is not None
        objective = Assembly(self._along(slopes).of_form(model.objective), model.affine)()
        for field, slope in self.optimum.sparsity(self._slope).items():
            u = self.optimum.values[field]
            density = slope * abs(u) + field.sparsity * np.sign(u) * slopes[field]
            objective += total(model.masses.lumped(field) * density, model.comm)
        with holding(model, slopes):
            self.system.gauge.project()
            state, *controls = (model.export(f, named_like(f)) for f in (problem.state, *problem.controls))
            if not self.system.traits.optimising:
                return Sensitivity(objective, state, tuple(controls), None, [])
            multipliers = [total(mu.values, model.comm) for mu in model.multipliers]
            return Sensitivity(objective, state, tuple(controls), model.adjoint(), multipliers)

    def _slope(self, value: Any) -> Any:
        return 0.0 if is_zero(slope := self.data.of(value)) else slope

    def _boundary_values(self) -> Values:
        """The derivatives of the fixed degrees of freedom."""
        with holding(self.model, {}):
            for bc, field, fixed, _ in self.model.conditions.imposed:
                slope = self.data.of(boundary_value(bc))
                field.set(0.0 if is_zero(slope) else _imposed(bc, slope)[fixed], fixed)
            self.layout.tie()
            return present(self.model)

    def _along(self, slopes: Values) -> Tangent:
        """The derivative as the data move, and the fields with them."""
        moving = [field for field in slopes if anywhere(slopes[field].any(), self.model.comm)]
        directions = {field.function: function(field.space, [slopes[field]]) for field in moving}
        for interpolant, terms in self._operators.items():
            if interpolant and (terms or interpolant.source in moving):
                slope = product(interpolant.matrix, slopes[interpolant.source])
                slope += sum(product(term.matrix, self.optimum.values[interpolant.source]) for term in terms)
                directions[interpolant.function] = function(interpolant.function.function_space(), [slope])
        return self.data | directions

    def _force(self, fixed: Values) -> np.ndarray:
        """∂(∇L)/∂p, with the unknowns at rest."""
        layout, tangent, force = self.layout, self._along(fixed), np.zeros(self.layout.size)
        for term in self.system.lagrangian.gradients:
            if not (slope := tangent.of_form(term.form)).empty():
                layout.add(force, term.row.field, Gradient(term.row, Assembly(slope, self.model.affine))())
            for operator in self._operators.get(term.row.interpolant, ()):
                layout.add(force, term.row.field, product(operator.matrix, term.assembly(), transpose=True))
        for field, slope in self.optimum.sparsity(self._slope).items() if self.system.traits.optimising else ():
            layout.add(force, field, slope * self.model.masses.lumped(field) * np.sign(self.optimum.values[field]))
        return force

    def _active_set(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries that are held, a diagonal term of the matrix, and how the nearest bound of each entry moves.

        The barrier leaves a state just off its bound. Complementarity, slack × force = μ, holds it there by a spring
        of stiffness force/slack, which is huge on the active set and vanishes off it.
        """
        optimum, layout, z, comm = self.optimum, self.layout, self.optimum.z, self.model.comm
        held, shift, start = optimum.held(), np.zeros(layout.size), np.zeros(layout.size)
        if not self.system.traits.bounded:
            return held, shift, start
        limits, force = self.system.limits(), np.abs(self.system.evaluate(z).gradient)
        slacks = z - limits[0], limits[1] - z
        sprung = (layout.role == Role.STATE) & np.isfinite(np.minimum(*slacks))
        for side in (0, 1):
            near = (held & (slacks[side] <= 0)) | (sprung & (slacks[side] <= slacks[1 - side]))
            for field, slope in optimum.bounds(side, self._slope).items():
                assert field.bounds is not None
                dofs = np.flatnonzero(layout.index[field] >= 0)
                entries = layout.index[field][dofs]
                own = near[entries] & (field.bounds[side][dofs] == limits[side][entries])  # of controls that meet
                start[entries[own]] = slope[dofs[own]]
        for field in layout.having(Role.STATE):
            entries = layout.index[field][layout.index[field] >= 0]
            entries, least = entries[sprung[entries]], EPSILON * (largest(np.abs(z[entries]), comm) or 1)
            shift[entries] = force[entries] / np.maximum(np.minimum(*slacks)[entries], least)
        scalar = (layout.role == Role.CONSTRAINT) & np.isfinite(limits[0])  # here the multiplier is the unknown
        held = held | (scalar & (z <= 0))
        shift[scalar & ~held] = -force[scalar & ~held] / z[scalar & ~held]
        return held, shift, start


def _imposed(bc: DirichletBC, value: Any) -> np.ndarray:
    """The degrees of freedom of a condition's field, if it had another value."""
    other, scratch = DirichletBC(bc.function_space(), value, "on_boundary"), Function(bc.parent_function_space)
    other.nodes = bc.nodes
    other.apply(scratch)
    V = bc.function_space()
    return read(parts(scratch)[(V if V.component is None else V.parent).index or 0])


def _direction(optimum: Optimum, parameter: Any, direction: Any) -> Constant:
    """Checked, as is the parameter."""
    problem = optimum.model.problem
    if not (isinstance(parameter, Constant) or isinstance(parameter, Function) and is_real(parameter)):
        raise ProblemError(f"A sensitivity is by a Constant or a Real Function, not a {type(parameter).__name__}.")
    if problem.holds_unknowns(parameter):
        raise ProblemError("That is one of the unknowns. A sensitivity is by a datum of the problem.")
    written = [problem.J, *problem.equations(), *problem.constraints, *problem.inequalities, *problem.sparsity]
    written += [bound for pair in problem.bounds + problem.state_bounds for bound in pair]
    written += [q.form for q in problem.integrals()] + [
        interpolant.operand for interpolant in optimum.model.interpolants
    ]
    if not any(parameter in forms.data_of(each) for each in written if isinstance(each, ufl.Form | ufl.core.expr.Expr)):
        raise ProblemError(
            "That Constant appears nowhere in the forms, the conditions or the bounds. A Function that was "
            "interpolated from it has forgotten it: write the expression itself."
        )
    direction = 1.0 if direction is None else direction
    try:
        numbers = np.asarray(direction.dat.data_ro if isinstance(direction, Constant) else direction, dtype=float)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    numbers = numbers.reshape(direction.ufl_shape) if isinstance(direction, Constant) else numbers
    if numbers.shape != parameter.ufl_shape or not np.isfinite(numbers).all():
        raise ProblemError(
            f"The Constant has the shape {parameter.ufl_shape}. Give direction=, finite numbers of that shape, "
            "along which to differentiate."
        )
    return Constant(numbers)
