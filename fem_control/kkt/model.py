"""The Lagrangian on one mesh, written in fields of its own: L = J + Σ ⟨λ, C⟩."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from firedrake import Function, FunctionSpace, MixedVectorSpaceBasis, TrialFunction, assemble, interpolate
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_base_form_operators

from fem_control._accelerate import private
from fem_control.errors import ProblemError
from fem_control.kkt.conditions import Conditions, evaluate
from fem_control.kkt.fields import Field, Link, Role
from fem_control.linalg.parallel import anywhere, product
from fem_control.problem import forms, nodes
from fem_control.problem.control_problem import ControlProblem, aliases
from fem_control.problem.functions import fingerprint, parts, read, write


@dataclass(eq=False)
class Image:
    """``interpolate(operand, space)`` inside a form, as a function w = T f of the one field f in the operand."""

    function: Function
    source: Field
    operand: Any
    matrix: PETSc.Mat | None = None

    @property
    def varies(self) -> bool:
        """Whether the operand holds a field, and not only data."""
        return self.source.function in forms.terminals(self.operand)

    def build(self) -> None:
        operand = ufl.replace(self.operand, {self.source.function: TrialFunction(self.source.space)})
        self.matrix = assemble(interpolate(operand, self.function.function_space()), mat_type="aij").petscmat

    def update(self) -> None:
        write(self.function, product(self.matrix, self.source.values))


class Model:
    """Fields, forms and conditions. ``objective`` is J, and ``equations`` is Σ ⟨λ, C⟩."""

    mesh: Any
    fields: list[Field]
    objective: ufl.Form
    equations: ufl.Form
    links: list[Link]
    images: list[Image]
    nullspace: list[dict[Field, np.ndarray]]

    def __init__(self, mesh: Any) -> None:
        self.mesh, self.comm = mesh, mesh.comm
        self.changed: set[Any] = set()
        self._fingerprints: dict[Any, int] = {}

    def having(self, *roles: Role) -> list[Field]:
        return [field for field in self.fields if field.role in roles]

    def has_one_state_element(self) -> bool:
        return len({nodes.scalar_element(field.space) for field in self.having(Role.STATE) if not field.real}) == 1

    def walls(self) -> list[Field]:
        """The multipliers of the equations that take F's place on the boundary. F's own come last."""
        return self.having(Role.ADJOINT)[: -len(self.having(Role.STATE))]

    @cached_property
    def data(self) -> list[Any]:
        """The known ``Function``s and ``Constant``s, in the same order on every rank."""
        found = forms.data_of(self.objective) | forms.data_of(self.equations) | {self.mesh.coordinates}
        found = found.union(*(forms.data_of(image.operand) for image in self.images))
        found -= {field.function for field in self.fields} | {image.function for image in self.images}
        return sorted(found, key=lambda datum: (isinstance(datum, Function), datum.count()))

    def note_changes(self) -> set[Any]:
        """Find the data whose values differ from those at the last call, and rebuild the images that hold them."""
        old, self._fingerprints = self._fingerprints, {datum: fingerprint(datum) for datum in self.data}
        differs = np.array([old.get(datum) != value for datum, value in self._fingerprints.items()], dtype=int)
        self.changed = {d for d, count in zip(self._fingerprints, self.comm.allreduce(differs), strict=True) if count}
        for image in self.images:
            if self.changed & {self.mesh.coordinates, *forms.data_of(image.operand)}:
                image.build()
                self.changed |= {image.function}
        return self.changed

    def refresh(self) -> set[Any]:
        """Read the initial guess, the boundary values and the bounds, and return the data that changed."""
        raise NotImplementedError


class UserModel(Model):
    """The model on the user's mesh. The user's functions are only read, until ``export``."""

    def __init__(self, problem: ControlProblem) -> None:
        super().__init__(problem.mesh)
        self.problem, self.images = problem, []
        self.groups: dict[Function, list[Field]] = {}
        self._views: dict[Field, Function] = {}
        self._own: dict[Any, Any] = {}
        for function in (problem.state, *problem.controls):
            role = Role.STATE if function is problem.state else Role.CONTROL
            views = {Field(view.function_space(), role): view for view in parts(function)}
            self.groups[function] = list(views)
            self._views |= views
            self._own |= {alias: _pick(function, list(views), path) for path, alias in aliases(function)}
        self.fields = list(self._views)
        self.states = self.groups[problem.state]
        self.objective = self.translate(problem.J)
        self.conditions = Conditions(self)
        self.links = self.conditions.links
        self.multipliers = [Field(FunctionSpace(self.mesh, "R", 0), Role.CONSTRAINT) for _ in problem.constraints]
        self.fields += self.multipliers
        self.equations = forms.add(
            [
                *self.conditions.equations,
                *(mu.function * self.translate(c) for mu, c in zip(self.multipliers, problem.constraints, strict=True)),
            ]
        )
        self.nullspace = self._null_vectors()

    def own(self, expression: Any) -> Any:
        """An expression of the user's, in this model's fields."""
        return ufl.replace(expression, self._own)

    def translate(self, form: ufl.Form, adjoints: dict[int, Field] | None = None) -> ufl.Form:
        """A form of the user's in this model's fields, with the adjoints in place of the test function."""
        mapping = dict(self._own)
        for test in form.arguments():
            assert adjoints is not None
            pieces = [
                adjoints[i].function if i in adjoints else ufl.zero(*state.function.ufl_shape)
                for i, state in enumerate(self.states)
            ]
            V = test.function_space()
            if V == self.problem.state.function_space():
                mapping[test] = _join(self.problem.state, pieces)
            else:  # an EquationBC that is tested in one field, or in one component of it
                (adjoint,) = adjoints.values()
                mapping[test] = (
                    adjoint.function if V.component is None else forms.components(adjoint.function)[V.component]
                )
        if ufl.algorithms.analysis.has_exact_type(form, ufl.classes.CoefficientDerivative):
            form = expand_derivatives(form)
        for operator in extract_base_form_operators(form):
            mapping[operator] = self._image(operator, mapping)
        return forms.pin_quadrature(ufl.replace(form, mapping))

    def _image(self, operator: Any, mapping: dict[Any, Any]) -> Any:
        if not isinstance(operator, ufl.Interpolate):
            raise ProblemError(
                f"A form holds a {type(operator).__name__}, which cannot be differentiated twice. "
                "Write that term in plain UFL."
            )
        operand = expand_derivatives(ufl.replace(operator.ufl_operands[0], mapping))
        sources = [field for field in self.fields if field.function in forms.terminals(operand)]
        W = operator.target_space
        if not sources:
            self.images.append(_Known(Function(W), self.states[0], operand))
            return self.images[-1].function
        if len(sources) > 1 or sources[0].real or not _is_linear(operand, sources[0]):
            raise ProblemError(
                "interpolate(...) inside a form must be linear in one field, as interpolate(y, P) is. "
                "Interpolate each field by itself, and combine the results in the form."
            )
        self.images.append(Image(Function(W), sources[0], operand))
        return self.images[-1].function

    def _null_vectors(self) -> list[dict[Field, np.ndarray]]:
        nullspace = self.problem.nullspace
        if nullspace is None:
            return []
        bases = (
            [([state], basis) for state, basis in zip(self.states, nullspace, strict=True)]
            if isinstance(nullspace, MixedVectorSpaceBasis)
            else [(self.states, nullspace)]
        )
        vectors = []
        for states, basis in bases:
            if hasattr(basis, "orthonormalize"):  # else a field with no null space
                constant, functions = private.basis_vectors(basis)
                vectors += [{state: np.ones(state.size) for state in states}] * constant
                vectors += [{s: read(part).copy() for s, part in zip(states, parts(f), strict=True)} for f in functions]
        return [{state: vector.get(state, np.zeros(state.size)) for state in self.states} for vector in vectors]

    def refresh(self) -> set[Any]:
        for field, view in self._views.items():
            field.set(read(view))
        self.conditions.apply()
        suspects = [
            (f"The function {d.name()}" if isinstance(d, Function) else "A Constant", dat.data_ro)
            for d in self.data
            for dat in d.dat
        ]
        suspects += [("The initial guess, or a boundary value,", field.values) for field in self._views]
        for name, values in suspects:
            if anywhere(not np.isfinite(values).all(), self.comm):
                raise ProblemError(f"{name} holds NaN or infinity. Give it finite values.")
        self._read_bounds()
        return self.note_changes()

    def _read_bounds(self) -> None:
        for control, pair in zip(self.problem.controls, self.problem.bounds, strict=True):
            if all(bound is None for bound in pair):
                continue
            lowers, uppers = (
                evaluate(default if bound is None else bound, control)
                for bound, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
            for field, lower, upper in zip(self.groups[control], lowers, uppers, strict=True):
                if anywhere(not (lower <= upper).all(), self.comm):
                    raise ProblemError(
                        f"The lower bound on {control.name()} is above the upper bound, or one of them "
                        "is NaN, at some nodes. Give bounds as (lower, upper), with lower <= upper."
                    )
                field.bounds = lower, upper

    def holds(self, values: dict[Field, np.ndarray]) -> bool:
        """Whether the user's functions still hold these values."""
        return not anywhere(
            any(not np.array_equal(read(self._views[field]), values[field]) for field in values), self.comm
        )

    def export(self, function: Function, target: Function) -> Function:
        """Write the fields that stand for the user's ``function`` into ``target``."""
        for field, view in zip(self.groups[function], parts(target), strict=True):
            write(view, field.values)
        return target

    def adjoint(self) -> Function:
        """The multiplier of the state equation. Where an ``EquationBC`` holds, it is that equation's."""
        adjoint = Function(self.problem.state.function_space(), name="adjoint")
        for state, view in zip(self.states, parts(adjoint), strict=True):
            write(view, sum(field.values for field in self.fields if field.state is state))
        return adjoint


class _Known(Image):
    """An interpolant of data alone."""

    def build(self) -> None:
        self.function.interpolate(self.operand)

    def update(self) -> None:
        pass


def _join(function: Function, pieces: list[Any]) -> Any:
    if not private.is_mixed(function):
        return pieces[0]
    return ufl.as_vector([component for piece in pieces for component in forms.components(piece)])


def _pick(function: Function, fields: list[Field], path: tuple[int, ...]) -> Any:
    """``function.sub(i).sub(j)`` for the path ``(i, j)``, in the fields."""
    if not path:
        return _join(function, [field.function for field in fields])
    field, path = (fields[path[0]], path[1:]) if private.is_mixed(function) else (fields[0], path)
    return forms.components(field.function)[path[0]] if path else field.function


def _is_linear(operand: Any, field: Field) -> bool:
    slope = expand_derivatives(ufl.derivative(operand, field.function, TrialFunction(field.space)))
    at_zero = expand_derivatives(ufl.replace(operand, {field.function: ufl.zero(*field.function.ufl_shape)}))
    return (
        field.function not in forms.terminals(slope)
        and not forms.data_of(at_zero)
        and not any(
            isinstance(t, ufl.classes.ScalarValue | ufl.classes.GeometricQuantity) for t in forms.terminals(at_zero)
        )
    )
