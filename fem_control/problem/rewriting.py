"""A problem's forms and conditions, written in other unknowns."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, Function, MixedVectorSpaceBasis, VectorSpaceBasis

from fem_control.linalg.parallel import anywhere
from fem_control.problem import forms, integrals
from fem_control.problem.control_problem import ControlProblem, boundary_value
from fem_control.problem.functions import is_mixed, is_real, parts, write
from fem_control.problem.loads import Load


def obstacle(problem: ControlProblem) -> str | None:
    """What ties a problem to the degrees of freedom of its own spaces, if anything does."""
    if any(not isinstance(bc, DirichletBC) for bc in problem.bcs):
        return "an EquationBC"
    if problem.containers():
        return "an unknown that is a part of a larger Function"
    if any(V.boundary_set for f in (problem.state, *problem.controls) for V in f.function_space()):
        return "a restricted space"
    if any(isinstance(f, Load) for form in (problem.J, problem.F) for f in form.coefficients()):
        return "an assembled Cofunction"
    for bc in problem.bcs:
        if type(bc) is not DirichletBC or anywhere(
            not np.array_equal(bc.nodes, DirichletBC(bc.function_space(), 0, bc.sub_domain).nodes), problem.mesh.comm
        ):
            return "a DirichletBC with nodes of its own"
    return None


class Rewriting:
    """
    :arg unknowns: the new expression for the state, and for each control that has one.
    :arg test: that for the test function.
    :arg space: gives the new space of an unknown's field, from the unknown and the field's number.
    """

    def __init__(
        self, problem: ControlProblem, unknowns: dict[Function, Any], test: Any, space: Callable[[Function, int], Any]
    ) -> None:
        self.problem, self.space = problem, space
        self.mapping = dict.fromkeys(problem.F.arguments(), test)
        for old, new in unknowns.items():
            self.mapping |= {view: part_of(old, new, view, path) for view, path in problem.aliases(old).items()}

    def __call__(self, item: Any) -> Any:
        return integrals.replace(item, self.mapping)

    def conditions(self) -> list[DirichletBC]:
        found = []
        for bc in self.problem.bcs:
            V, value = bc.function_space(), self(ufl.as_ufl(boundary_value(bc)))
            W = self.space(self.problem.subject(bc), (V if V.component is None else V.parent).index or 0)
            W = W if V.component is None else W.sub(V.component)
            if isinstance(value, Function) and not is_real(value) and value.function_space() != W:
                value = Constant(1) * value  # Firedrake interpolates an expression, but no Function of another space
            found.append(DirichletBC(W, value, bc.sub_domain))
        return found

    def nullspace(self, state: Function) -> Any:
        """The same null vectors, for a new state whose first fields are the old one's."""
        old, Z = self.problem.nullspace, state.function_space()
        if not isinstance(old, MixedVectorSpaceBasis):
            fields = len(self.problem.state.function_space())
            if old is None or fields == len(Z):
                return old and _basis(old, self.problem.state.function_space(), Z)
            if fields > 1:
                return _basis(old, self.problem.state.function_space(), Z)
            old = [old]
        bases = [Z.sub(i) for i in range(len(Z))]
        for i, basis in enumerate(old):
            if isinstance(basis, VectorSpaceBasis):
                bases[i] = _basis(basis, self.problem.state.function_space()[i].collapse(), Z[i].collapse())
        return MixedVectorSpaceBasis(Z, bases)


def part_of(old: Function, new: Any, view: Function, path: tuple[int, ...]) -> Any:
    """What ``view`` is of ``old``, of ``new``."""
    if not path:
        return new
    before = old.function_space().subspaces[: path[0]] if is_mixed(old) else ()
    start = sum(V.value_size for V in before) + sum(path[is_mixed(old) :])
    return forms.shaped(forms.components(new)[start : start + int(np.prod(view.ufl_shape))], view.ufl_shape)


def _basis(basis: VectorSpaceBasis, V: Any, W: Any) -> VectorSpaceBasis:
    """A basis in V, in W."""
    null, vectors = basis.nullspace(), []
    if null.hasConstant() and len(V) == len(W) and not null.getVecs():
        return VectorSpaceBasis(constant=True, comm=W.comm)
    for vector in [None] * null.hasConstant() + list(null.getVecs()):
        old, new = Function(V), Function(W)
        with old.dat.vec_wo as values:
            values.array[:] = 1.0 if vector is None else vector.array_r
        for source, target in zip(parts(old), parts(new), strict=False):
            write(target, Function(target.function_space()).interpolate(source).dat.data_ro.reshape(-1))
        vectors.append(new)
    found = VectorSpaceBasis(vectors, comm=W.comm)
    found.orthonormalize()
    return found
