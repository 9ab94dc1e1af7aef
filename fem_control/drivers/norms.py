"""The norms of the errors of a solution, at one time."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import NamedTuple

import ufl
from firedrake import Constant, Function, MixedVectorSpaceBasis, VectorSpaceBasis, assemble

from fem_control.errors import ProblemError
from fem_control.problem import forms
from fem_control.problem.aliases import Expr, Mesh
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import is_mixed, is_real

EXTRA_DEGREE = 4  # of the rule for an error's square, above that for the function's own


class Errors(NamedTuple):
    """The computed solution less the true one, on ``mesh``, as expressions. Where no truth is given, ``None``."""

    mesh: Mesh
    state: Expr | None
    controls: tuple[Expr | None, ...]
    adjoint: Expr | None


Norms = Mapping[str, Callable[[Errors], ufl.Form]]
Squares = dict[str, float]  # by the name of a column


class Squared:
    """The squares of the norms, for the unknowns of a problem as it is ``written``.

    :arg block: the steady problem that is solved. It has a horizon's costs, and a state that holds all the stages.
    """

    def __init__(self, written: ControlProblem, block: ControlProblem) -> None:
        self._state = written.state
        self._controls = written.controls
        self._floating = _floating(written)
        self._measures = [_measure(written, block, u) for u in written.controls]

    def of_state(self, name: str, error: Expr | None) -> Squares:
        """Or of the adjoint."""
        return _by_field(name, error, self._state, ufl.dx, self._floating)

    def of_control(self, k: int, error: Expr | None) -> Squares:
        name = f"control {k}" if len(self._controls) > 1 else "control"
        return _by_field(name, error, self._controls[k], self._measures[k], [])


def of_the_user(norms: Norms, errors: Errors) -> Squares:
    squares = {}
    for name, norm in norms.items():
        square = norm(errors)
        if not isinstance(square, ufl.Form) or square.arguments():
            raise ProblemError(f"The norm {name!r} must return a 0-form, such as inner(e.state, e.state)*dx.")
        squares[name] = float(assemble(square))
    return squares


def _by_field(name: str, error: Expr | None, f: Function, measure: ufl.Measure, floating: list[int]) -> Squares:
    """In L². The ``floating`` fields are measured without their mean."""
    if error is None:
        return {}
    squares = {}
    rest = forms.components(error)
    for i, V in enumerate(f.function_space()):
        components = rest[: V.value_size]
        rest = rest[V.value_size :]
        degree = 2 * V.ufl_element().embedded_superdegree + EXTRA_DEGREE
        dx = measure(domain=V.mesh(), degree=degree) if V.mesh().topological_dimension else ufl.dx(V.mesh())
        if i in floating:
            components = [e - Constant(assemble(e * dx) / assemble(1 * dx)) for e in components]
        square = assemble(sum(e**2 for e in components) * dx)
        if is_real(f):
            square /= assemble(1 * dx)
        squares[f"{name}[{i}]" if is_mixed(f) else name] = float(square)
    return squares


def _floating(problem: ControlProblem) -> list[int]:
    """The state's fields that are known only up to a constant."""
    if isinstance(problem.nullspace, MixedVectorSpaceBasis):
        bases = list(problem.nullspace)
    else:
        bases = [] if is_mixed(problem.state) else [problem.nullspace]
    return [
        i for i, basis in enumerate(bases) if isinstance(basis, VectorSpaceBasis) and basis.nullspace().hasConstant()
    ]


def _measure(problem: ControlProblem, block: ControlProblem, u: Function) -> ufl.Measure:
    """Where the forms hold a control: on its cells if there are any, or else on its part of the boundary."""
    views = problem.aliases(u).keys() | block.aliases(u).keys()
    costs = [form for form in block.others() if isinstance(form, ufl.Form)]
    integrals = [integral for form in (problem.J, problem.F, *costs) for integral in form.integrals()]
    holding = [integral for integral in integrals if views & forms.terminals(integral.integrand())]
    for kind, measure in (("cell", ufl.dx), ("exterior_facet", ufl.ds)):
        markers: set[int | str] = set()
        for integral in holding:
            if integral.integral_type() == kind:
                place = integral.subdomain_id()
                markers.update(place if isinstance(place, tuple) else [place])
        if markers:
            return measure if "everywhere" in markers or is_real(u) else measure(tuple(sorted(markers)))
    in_conditions = any(views & forms.data_of(ufl.as_ufl(g)) for g in problem.equations()[1:])
    return ufl.ds if in_conditions else ufl.dx
