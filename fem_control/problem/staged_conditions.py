"""The boundary conditions and the null space of a step with stages."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, EquationBC, Function, MixedVectorSpaceBasis, TestFunction, VectorSpaceBasis

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Condition, Expr, Space
from fem_control.problem.control_problem import boundary_value
from fem_control.problem.functions import is_mixed, is_real, parts, write
from fem_control.problem.integrators import END, Place, RungeKutta, Track
from fem_control.problem.orders import data_in, fields_of
from fem_control.problem.stages import Stages, own_copy
from fem_control.problem.substitution import Substitution, rows_of


@dataclass
class Copy:
    """A condition of the step, which stands for the user's ``original``, with its first ``value``, at a place."""

    original: DirichletBC
    value: Expr | None
    bc: DirichletBC
    place: Place


class StagedConditions:
    """Known values hold at the nodes, and so at the end of each step. A control's hold at its stages.

    :arg damping: in a period, a step's share of it. It is ``None`` for a horizon that is not periodic.
    :ivar subjects: the step's state or control that each of the ``bcs`` acts on, by its ``id``.
    """

    def __init__(self, substitution: Substitution, damping: Constant | None) -> None:
        self.substitution = substitution
        self.stages = substitution.stages
        self.integrator = substitution.integrator
        self.damping = damping
        self.bcs: list[Condition] = []
        self.subjects: dict[int, Function] = {}
        self._copies: list[Copy] = []
        problem = self.stages.problem
        for bc in problem.conditions():
            if not isinstance(bc, DirichletBC):
                self._add_equation(bc)
            elif problem.subject(bc) is problem.state:
                self._add_on_the_state(bc)
            else:
                self._add_on_a_control(bc, problem.subject(bc))

    def _add(self, original: DirichletBC, subject: Function, field: int, value: Expr) -> DirichletBC:
        space = _subspace(subject, field, original.function_space().component)
        bc = DirichletBC(space, _fit(value, space), original.sub_domain)
        bc.nodes = original.nodes
        self.bcs.append(bc)
        self.subjects[id(bc)] = subject
        return bc

    def _add_copy(self, original: DirichletBC, subject: Function, field: int, value: Expr, place: Place) -> None:
        bc = self._add(original, subject, field, value)
        self._copies.append(Copy(original, boundary_value(original), bc, place))

    def _add_on_a_control(self, bc: DirichletBC, control: Function) -> None:
        stages = self.stages
        pairs = [(control, END)]
        if control in stages.now:
            pairs = list(zip(stages.now[control], self.integrator.places(stages.orders[control][0]), strict=True))
        for subject, place in pairs:
            self._add_copy(bc, subject, _field(bc), self.substitution.at(_value(bc), place), place)

    def _add_on_the_state(self, bc: DirichletBC) -> None:
        stages = self.stages
        i = _field(bc)
        order = stages.orders[stages.problem.state][i]
        places = [END] if i in stages.lasting else self.integrator.places(order)
        values = []
        for j, place in enumerate(places):
            values.append(self._at_a_node(bc, j) if order else self.substitution.at(_value(bc), place))
            self._add_copy(bc, stages.state, stages.numbers[j - len(places)][i], values[-1], place)
        if order == 2 and self.damping is not None:
            self._add(bc, stages.state, stages.rate_numbers[i], self._periodic_rate(bc, self.damping))

    def _at_a_node(self, bc: DirichletBC, j: int) -> Expr:
        """The value for a field with a derivative, component by component if a control sets some."""
        substitution = self.substitution
        integrator = self.integrator
        value = _value(bc)
        known = substitution.at(value, integrator.nodes[j])
        if not isinstance(integrator, RungeKutta) or substitution.places(value) is not integrator.stages:
            return known
        if not integrator.tableau.is_regular:
            raise ProblemError(
                f"The scheme {integrator.name} does not suit a Dirichlet control: its matrix A is singular. "
                "Choose one such as RadauIIA(2)."
            )
        at_stages = [substitution.at(value, stage) for stage in integrator.stages]
        if integrator.tableau.is_stiffly_accurate:
            return at_stages[j]
        controlled = integrator.through_stages(at_stages, self._track(bc).past[0], j)
        if self.damping is not None and abs(integrator.tableau.at_infinity or 0) == 1:
            # The end follows from the start by a factor of ±1, which would leave it undetermined in a period. Any
            # other pull than the least would be a control that costs nothing.
            smooth = integrator.value(Track(0, at_stages, ()), END, self.stages.lengths)
            end = integrator.through_stages(at_stages, self._track(bc).past[0], -1)
            controlled += self.damping * integrator.with_the_end(j) * (smooth - end)
        pieces = []
        for k, piece in enumerate(forms.components(value)):
            chosen = controlled if substitution.places(piece) is integrator.stages else known
            pieces.append(forms.components(chosen)[k])
        return forms.shaped(pieces, value.ufl_shape)

    def _track(self, bc: DirichletBC) -> Track:
        """That of the field, or the component, on which a condition acts."""
        track = self.substitution.tracks[self.stages.problem.state][_field(bc)]
        k = bc.function_space().component
        if k is None:
            return track
        now, past, rates = ([forms.components(value)[k] for value in values] for values in track[1:])
        return Track(track.order, now, past, rates)

    def _periodic_rate(self, bc: DirichletBC, share: Constant) -> Expr:
        """The scheme's formula, which has the same factor of ±1, with too little damping to change its order."""
        stages = self.stages
        integrator = self.integrator
        if not any(stages.varies(datum) or stages.views.unknowns_of(datum) for datum in data_in(_value(bc))):
            return 0 * _value(bc)
        factor = integrator.tableau.at_infinity if isinstance(integrator, RungeKutta) else 0
        if factor == 1 and any(map(stages.views.unknowns_of, data_in(_value(bc)))):
            raise ProblemError(
                f"The scheme {integrator.name} does not suit a Dirichlet control of a periodic wave: the velocity on "
                'the boundary would not come round. Choose one such as "midpoint" or RadauIIA(3).'
            )
        track = self._track(bc)
        if factor is not None and abs(factor) != 1:
            return integrator.last_rate(track, stages.lengths)
        damping = share ** min(len(integrator.stages) + 1, 3)
        smooth = integrator.slope(track.now, track.past, END, stages.lengths)
        return (1 - damping) * integrator.last_rate(track, stages.lengths) + damping * smooth

    def _add_equation(self, bc: EquationBC) -> None:
        stages = self.stages
        state = stages.problem.state
        V = bc.function_space()
        (test,) = bc.f.arguments()
        tests = fields_of(TestFunction(stages.state.function_space()), stages.state)
        for i in range(len(V)) if len(V) > 1 else [_field(bc)]:
            places = self.substitution.places(bc.f)
            if len(places) < len(stages.numbers) and i not in stages.lasting:
                places = self.integrator.nodes
            for j, place in enumerate(places):
                number = stages.numbers[j - len(places)][i]
                form = self.substitution.at(bc.f, place)
                if test.function_space() == state.function_space():
                    form = rows_of(form, state, {i: tests[number]})
                else:
                    own = tests[number] if V.component is None else forms.components(tests[number])[V.component]
                    form = ufl.replace(form, {test: own})
                space = _subspace(stages.state, number, V.component)
                self.bcs.append(EquationBC(form == 0, stages.state, bc.sub_domain, V=space))

    def written(self) -> list[ufl.Form | Expr]:
        """The value or the form of each condition."""
        return [_value(bc) if isinstance(bc, DirichletBC) else bc.f for whole in self.bcs for bc in whole]

    def tasks(self) -> Iterator[tuple[float, Callable[[], None]]]:
        """For ``Stages.visit``: the user may give a condition another value."""
        for copy in self._copies:
            yield copy.place.theta if self.stages.updated else 1.0, partial(self._follow, copy)

    def _follow(self, copy: Copy) -> None:
        value = boundary_value(copy.original)
        if value is copy.value:
            return
        problem = self.stages.problem
        needs_stages = not self.stages.updated and any(map(self.stages.varies, data_in(ufl.as_ufl(value))))
        if needs_stages or any(problem.holds_unknowns(each) for each in (value, copy.value) if each is not None):
            raise ProblemError(
                f"With the scheme {self.integrator.name}, a condition's value in the unknowns or in t cannot be "
                "replaced. Change a Constant in it, or make a new Horizon or TimeStepper."
            )
        copy.value = None
        known = copy.original.function_arg
        if isinstance(known, Function):
            known = _fit(own_copy(known), copy.bc.function_space())
        copy.bc.function_arg = known


def _value(bc: DirichletBC) -> Expr:
    value = ufl.as_ufl(boundary_value(bc))
    shape = bc.function_space().value_shape
    if value.ufl_shape == shape:
        return value
    return forms.shaped([value] * int(np.prod(shape)), shape)


def _fit(value: Expr, space: Space) -> Expr:
    """Firedrake interpolates an expression, but no ``Function`` of another space."""
    if isinstance(value, Function) and not is_real(value) and value.function_space() != space:
        return Constant(1) * value
    return value


def _field(bc: Condition) -> int:
    V = bc.function_space()
    return (V if V.component is None else V.parent).index or 0


def _subspace(f: Function, field: int, component: int | None) -> Space:
    V = f.function_space().sub(field) if is_mixed(f) else f.function_space()
    return V if component is None else V.sub(component)


def null_space(stages: Stages) -> VectorSpaceBasis | MixedVectorSpaceBasis | None:
    """The user's, at each node or stage."""
    given = stages.problem.nullspace
    state = stages.problem.state
    if given is None or stages.state is state:
        return given
    Z = stages.state.function_space()
    if isinstance(given, MixedVectorSpaceBasis) or len(state.function_space()) == 1:
        bases = [Z.sub(k) for k in range(len(Z))]
        for i, basis in enumerate(given if isinstance(given, MixedVectorSpaceBasis) else [given]):
            for numbers in stages.numbers if isinstance(basis, VectorSpaceBasis) else ():
                bases[numbers[i]] = basis
        return MixedVectorSpaceBasis(Z, bases)

    null = given.nullspace()
    arrays = [1.0] * null.hasConstant() + [vector.array_r for vector in null.getVecs()]
    vectors = []
    for array in arrays:
        own = Function(state.function_space())
        with own.dat.vec_wo as values:
            values.array[:] = array
        for numbers in stages.numbers:
            vectors.append(Function(Z))
            for number, dat in zip(numbers, own.dat, strict=True):
                write(parts(vectors[-1])[number], dat.data_ro.reshape(-1))
    basis = VectorSpaceBasis(vectors, comm=Z.comm)
    basis.orthonormalize()
    return basis
