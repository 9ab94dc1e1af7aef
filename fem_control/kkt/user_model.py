"""The model on the user's mesh."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from firedrake import Function, FunctionSpace, MixedVectorSpaceBasis

from fem_control.errors import ProblemError
from fem_control.kkt.auxiliary import Auxiliary
from fem_control.kkt.conditions import Conditions, check_within_bounds, evaluate
from fem_control.kkt.fields import Field
from fem_control.kkt.model import Model
from fem_control.kkt.protocols import Role
from fem_control.kkt.translation import Translation
from fem_control.linalg.parallel import anywhere
from fem_control.problem import ControlProblem, forms
from fem_control.problem.functions import parts, read, write
from fem_control.problem.loads import Load


class UserModel(Model):
    """The user's functions are only read, until ``export``."""

    def __init__(self, problem: ControlProblem) -> None:
        super().__init__(problem.mesh)
        self.problem, translation = problem, Translation(problem, self.affine)
        self.groups, self.states, self._views = translation.groups, translation.states, translation.views
        self.fields, self.interpolants = translation.fields, translation.interpolants
        self._stand_for = translation.stand_for()
        self.objective = translation.translate(problem.J)
        self.conditions = Conditions(translation)
        self.links = self.conditions.links
        self.multipliers = [Field(FunctionSpace(self.mesh, "R", 0), Role.CONSTRAINT) for _ in problem.constraints]
        self.fields += self.multipliers
        pairs = zip(self.multipliers, problem.constraints, strict=True)
        constraints = [mu.function * translation.translate(c) for mu, c in pairs]
        self.auxiliary, self._integrals = Auxiliary(translation), translation.integrals
        self.equations = forms.add([*self.conditions.equations, *constraints, *self.auxiliary.equations])
        self.nullspace = self._null_vectors()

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
                space, ends = basis.nullspace(), np.cumsum([state.size for state in states])[:-1]
                if anywhere(any(v.local_size != sum(y.size for y in states) for v in space.getVecs()), self.comm):
                    raise ProblemError("A vector of the nullspace is not in the state's space. Build it there.")
                vectors += [{state: np.ones(state.size) for state in states}] * space.hasConstant()
                vectors += [dict(zip(states, np.split(v.array_r.copy(), ends), strict=True)) for v in space.getVecs()]
        return [{state: vector.get(state, np.zeros(state.size)) for state in self.states} for vector in vectors]

    def refresh(self) -> set[Any]:
        for field, view in self._views.items():
            field.set(read(view))
        self.update_integrals()
        for q, field in self._integrals.items():
            field.set(np.nan_to_num(read(q), posinf=0, neginf=0))
        self.conditions.apply()
        for datum in self.data:
            if isinstance(datum, Load):
                datum.follow()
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

    def update_integrals(self) -> None:
        for q in self.auxiliary.integrals:
            q.update()

    def _read_bounds(self) -> None:
        problem = self.problem
        fields = [self.groups[control] for control in problem.controls] + [[state] for state in self.states]
        functions = [*problem.controls, *(self._views[state] for state in self.states)]
        for function, group, pair in zip(functions, fields, problem.bounds + problem.state_bounds, strict=True):
            if all(bound is None for bound in pair):
                continue
            lowers, uppers = (
                evaluate(default if bound is None else bound, function)
                for bound, default in zip(pair, (-np.inf, np.inf), strict=True)
            )
            for field, lower, upper in zip(group, lowers, uppers, strict=True):
                if anywhere(not (lower <= upper).all(), self.comm):
                    raise ProblemError(
                        f"The lower bound on {function.name()} is above the upper bound, or one of them "
                        "is NaN, at some nodes. Give bounds as (lower, upper), with lower <= upper."
                    )
                field.bounds = lower, upper
        for control, weight in zip(problem.controls, problem.sparsity, strict=True):
            if weight is not None:
                for field, values in zip(self.groups[control], evaluate(weight, control), strict=True):
                    if anywhere(not ((values >= 0) & np.isfinite(values)).all(), self.comm):
                        raise ProblemError(f"The sparsity of {control.name()} must be finite, and not negative.")
                    field.sparsity = values

    def check_fixed_values(self) -> None:
        for control in self.problem.controls:
            for field in self.groups[control]:
                if field.bounds is not None:
                    check_within_bounds(control.name(), field, self.links)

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

    @contextmanager
    def shown(self) -> Iterator[None]:
        """Let the user's functions hold the fields' values, for a while."""
        saved = [read(function).copy() for function in self._stand_for.values()]
        try:
            for field, function in self._stand_for.items():
                write(function, field.values)
            yield
        finally:
            for function, values in zip(self._stand_for.values(), saved, strict=True):
                write(function, values)

    def adjoint(self) -> Function:
        """The multiplier of the state equation. Where an ``EquationBC`` holds, it is that equation's."""
        adjoint = Function(self.problem.state.function_space(), name="adjoint")
        for state, view in zip(self.states, parts(adjoint), strict=True):
            write(view, sum(field.values for field in self.fields if field.state is state))
        return adjoint
