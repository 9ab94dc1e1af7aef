"""ControlProblem: what the user wrote, checked."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import ufl
from firedrake import DirichletBC, EquationBC, Function, MixedVectorSpaceBasis, VectorSpaceBasis
from firedrake.interpolation import Interpolator
from firedrake.petsc import PETSc
from firedrake.projection import ProjectorBase
from ufl.algorithms import extract_coefficients
from ufl.algorithms.analysis import extract_base_form_operators
from ufl.domain import extract_domains

from fem_control.errors import ProblemError
from fem_control.problem import interpolants, noise, restrictions, subdomains
from fem_control.problem.functions import is_mixed, parts, view_path
from fem_control.problem.integrals import Integral, as_form, found_in
from fem_control.problem.loads import as_integrals
from fem_control.problem.rate import derivatives
from fem_control.problem.unknowns import check_bounds, check_coordinates, doubts, holds_any


class ControlProblem:
    """Minimise ``J(state, control)`` subject to ``F(state, control; v) = 0`` for every test function ``v``.

    :arg J: the objective, a 0-form.
    :arg F: the state residual, as ``NonlinearVariationalProblem`` takes it.
    :arg state: a ``Function``, in a plain or a mixed space. Its value is the initial guess.
    :arg control: a ``Function`` or a list of them, in any space.
    :arg bcs: ``DirichletBC`` and ``EquationBC``. A value that depends on a control makes a Dirichlet control.
    :arg bounds: ``(lower, upper)``, each a number, a ``Function`` or ``None``; a list of pairs for a list of controls.
    :arg constraints: 0-forms that must be zero at the optimum.
    :arg nullspace: the state operator's, as Firedrake's solvers take it.
    :arg inequalities: 0-forms that must be at most zero, and conditions such as ``le(u, y/2)`` that hold at the nodes.
    :arg state_bounds: ``(lower, upper)`` at the state's nodes; a list of pairs for a mixed state.
    :arg sparsity: a weight γ, or a list with one a control. It adds γ ∫|u| to J, by nodal quadrature.
    """

    def __init__(
        self,
        J: ufl.Form,
        F: ufl.Form,
        *,
        state: Function,
        control: Function | Sequence[Function],
        bcs: Any = (),
        bounds: Any = None,
        constraints: ufl.Form | Sequence[ufl.Form] = (),
        nullspace: VectorSpaceBasis | MixedVectorSpaceBasis | None = None,
        inequalities: Any = (),
        state_bounds: Any = None,
        sparsity: Any = None,
    ) -> None:
        if np.issubdtype(PETSc.ScalarType, np.complexfloating):
            raise ProblemError(
                "This PETSc is built for complex numbers, and fem-control needs real ones. Use a real build of "
                "Firedrake, and write a complex field as its real and its imaginary part."
            )
        self.J, self.F = as_integrals(as_form(J)), as_integrals(F)
        unsteady = isinstance(self.F, ufl.Form) and bool(derivatives([self.F]))
        if unsteady and (J is None or isinstance(J, Real) and J == 0):  # a Horizon may have no running cost
            self.J = ufl.Form([])
        self.state, self.control, self.nullspace = state, control, nullspace
        self.controls = _as_tuple(control)
        self.bcs = _as_tuple(bcs)
        self.constraints = tuple(as_integrals(as_form(c)) for c in _as_tuple(constraints))
        self.inequalities = tuple(g for each in _as_tuple(inequalities) for g in restrictions.at_most_zero(each))
        _check_unknowns(state, self.controls)
        self.mesh = state.function_space()[0].mesh()
        self.bounds = _pairs(bounds, self.controls)
        self.state_bounds = _pairs(state_bounds, tuple(parts(state)) if is_mixed(state) else (state,), "state_bounds")
        self.sparsity = restrictions.weights(sparsity, len(self.controls))
        if not isinstance(nullspace, VectorSpaceBasis | MixedVectorSpaceBasis | None):
            raise ProblemError("nullspace must be a VectorSpaceBasis or a MixedVectorSpaceBasis.")
        if isinstance(nullspace, MixedVectorSpaceBasis) and len(nullspace) != len(state.function_space()):
            raise ProblemError("nullspace must have one entry for each field of the state.")
        _check_forms(self)
        _check_conditions(self)
        in_costs = _functions([self.J, [q.form for q in found_in([self.J])], self.others()])
        noise.check_equations(in_costs, _functions(self.equations()))
        self.doubts: list[str] = []  # an optimisation warns of these
        if not unsteady:  # else the problem of one step is checked, with all that a Horizon adds
            _check_appearance(self)
        check_bounds(self.controls, self.bounds, state)
        restrictions.refuse_kinks(self.J, {view for control in self.controls for view in self.aliases(control)})

    def integrals(self) -> list[Integral]:
        """Every ``fem_control.integral``, each after those that it holds."""
        return found_in([self.J, *self.constraints, *self.inequalities, *self.equations(), *self.others()])

    def conditions(self) -> Iterator[Any]:
        """Every condition, those nested in an ``EquationBC`` too; of an ``EquationBC``, its residual part."""
        for bc in self.bcs:
            yield from bc

    def equations(self) -> list[Any]:
        """F, and the value or the form of each condition."""
        return [self.F, *(boundary_value(bc) if isinstance(bc, DirichletBC) else bc.f for bc in self.conditions())]

    def aliases(self, function: Function) -> dict[Function, tuple[int, ...]]:
        """The function, and its views ``function.sub(i).sub(j)``, as far as they appear; each with its path."""
        return {f: path for f in self._present() if (path := view_path(f, function)) is not None}

    def containers(self) -> list[Function]:
        """The functions that appear, and of which the state or a control is a part."""
        wholes = (f for f in self._present() if f.ufl_shape)
        return [f for f in wholes if any(view_path(unknown, f) for unknown in (self.state, *self.controls))]

    def holds_unknowns(self, expression: Any) -> bool:
        return holds_any(expression, (self.state, *self.controls))

    def _present(self) -> list[Function]:
        forms = [self.J, self.constraints, self.inequalities, self.equations(), [q.form for q in self.integrals()]]
        return sorted(_functions([*forms, self.others()]), key=Function.count)

    def others(self) -> list[Any]:
        """Forms and expressions that a subclass adds."""
        return []

    def copies_of_state(self) -> list[Function]:
        """Functions that stand for the state in the forms of a subclass."""
        return []

    def subject(self, bc: Any) -> Function:
        """The state or the control that a condition acts on. Where they share a space object, it is the state."""
        space = bc.parent_function_space
        candidates = (self.state, *self.controls)
        matches = [f for f in candidates if f.function_space() is space]
        matches += [f for f in candidates if f.function_space() == space]
        if not matches:
            raise ProblemError(
                "A boundary condition is on a space that is neither the state's nor a control's. "
                "Build it on state.function_space(), or on its .sub(i), and on the same mesh."
            )
        return matches[0]


def boundary_value(bc: DirichletBC) -> Any:
    """The present value, as the user wrote it. Firedrake shows only its interpolant, but keeps what updates that."""
    for attribute in vars(bc).values():
        owner = getattr(attribute.func if isinstance(attribute, partial) else attribute, "__self__", None)
        if isinstance(owner, Interpolator | ProjectorBase):
            return owner.operand if isinstance(owner, Interpolator) else owner.source
    return bc.function_arg


def _functions(items: Iterable[Any]) -> set[Function]:
    """In some forms and expressions, or in lists of them."""
    found: set[Function] = set()
    for item in items:
        if isinstance(item, list | tuple):
            found |= _functions(item)
        elif isinstance(item, ufl.core.expr.Expr | ufl.Form):
            coefficients = item.coefficients() if isinstance(item, ufl.Form) else extract_coefficients(item)
            found.update(f for f in coefficients if isinstance(f, Function))
    return found


def _as_tuple(items: Any) -> tuple[Any, ...]:
    return () if items is None else tuple(items) if isinstance(items, list | tuple) else (items,)


def _check_unknowns(state: Any, controls: tuple[Any, ...]) -> None:
    if not isinstance(state, Function):
        raise ProblemError(
            f"state must be a Function, not a {type(state).__name__}. "
            "For several fields, pass one Function in a mixed space."
        )
    if not controls:
        raise ProblemError("There is no control. Pass a Function, or a list of them.")
    for i, control in enumerate(controls):
        if not isinstance(control, Function):
            raise ProblemError(
                f"A control must be a Function, not a {type(control).__name__}. "
                'For a scalar control use Function(FunctionSpace(mesh, "R", 0)).'
            )
        if any(view_path(control, f) is not None or view_path(f, control) for f in (state, *controls[:i])):
            raise ProblemError(
                f"The control {control.name()} is the state, a part of it, or listed twice. "
                "Give each unknown a Function of its own."
            )
    mesh = state.function_space()[0].mesh()
    meshes = [V.mesh() for V in state.function_space()]
    meshes += [V.mesh() for f in controls for V in f.function_space() if V.mesh().topological_dimension]
    if any(other is not mesh for other in meshes):
        raise ProblemError("The state and the controls are on different meshes. Build their spaces on one mesh.")
    check_coordinates((state, *controls), mesh)


def _pairs(bounds: Any, controls: tuple[Function, ...], name: str = "bounds") -> tuple[tuple[Any, Any], ...]:
    """One ``(lower, upper)`` for each control, or for each field of the state."""
    if bounds is None:
        return ((None, None),) * len(controls)
    pairs = _as_tuple(bounds)
    if len(controls) == 1 and len(pairs) == 2:
        pairs = (pairs,)
    pairs = tuple((None, None) if pair is None else _as_tuple(pair) for pair in pairs)
    if len(pairs) != len(controls) or any(len(pair) != 2 for pair in pairs):
        each = "a control" if name == "bounds" else "a field of the state"
        raise ProblemError(f"{name} must be (lower, upper), or a list of {len(controls)} such pairs, one {each}.")
    for control, pair in zip(controls, pairs, strict=True):
        for bound in pair:
            if not isinstance(bound, Real | ufl.core.expr.Expr | None):
                raise ProblemError(f"A bound must be a number, a Function or None, not a {type(bound).__name__}.")
            if isinstance(bound, ufl.core.expr.Expr) and bound.ufl_shape not in ((), control.ufl_shape):
                raise ProblemError(
                    f"A bound on {control.name()} has shape {bound.ufl_shape}. "
                    f"Give a scalar, or its shape {control.ufl_shape}."
                )
        if all(isinstance(bound, Real) for bound in pair) and pair[0] > pair[1]:
            raise ProblemError(
                f"The lower bound {pair[0]} on {control.name()} is above the upper bound {pair[1]}. "
                "Give bounds as (lower, upper)."
            )
    return pairs


def _check_forms(problem: ControlProblem) -> None:
    scalars = [("J", problem.J), *(("A constraint", c) for c in problem.constraints)]
    scalars += [("A cost", form) for form in problem.others() if isinstance(form, ufl.Form)]
    scalars += [("An inequality", g) for g in problem.inequalities if isinstance(g, ufl.Form)]
    for name, form in scalars:
        if isinstance(form, ufl.classes.Condition) and name != "J":
            raise ProblemError("A constraint is a 0-form that must be zero. Pass a condition as inequalities=.")
        if not isinstance(form, ufl.Form):
            raise ProblemError(
                f"{name} must be a 0-form, not a {type(form).__name__}. "
                "Multiply it by a measure such as dx, and do not assemble it."
            )
        if form.arguments():
            raise ProblemError(
                f"{name} must be a 0-form, but it holds a test or a trial function. "
                "Write it in the state and the control alone."
            )
    F = problem.F
    if not isinstance(F, ufl.Form):
        raise ProblemError(f"F must be a form, not a {type(F).__name__}. Write the equation a == L as F = a - L.")
    numbers = {a.number() for integral in F.integrals() for a in ufl.algorithms.extract_arguments(integral.integrand())}
    if numbers - {0}:
        raise ProblemError("F holds a trial function. Write the state Function in its place.")
    if not all(ufl.algorithms.extract_arguments(integral.integrand()) for integral in F.integrals()) or not numbers:
        raise ProblemError(
            "A term of F has no test function. Multiply every term by a TestFunction of the state's space."
        )
    tests = {a for integral in F.integrals() for a in ufl.algorithms.extract_arguments(integral.integrand())}
    if any(test.function_space() != problem.state.function_space() for test in tests):
        raise ProblemError(
            "F has a test function of another space, or on another mesh, than the state's. "
            "Use TestFunction(state.function_space())."
        )
    for name, form in [*scalars, ("F", F), *(("An integral", q.form) for q in found_in([problem.J, F]))]:
        for integral in form.integrals():
            _check_integral(name, integral, problem.mesh)
        interpolants.check_distinct(name, form)
        subdomains.check_overlap(name, form)


def _check_integral(name: str, integral: ufl.Integral, mesh: Any) -> None:
    domain = integral.ufl_domain()
    images = [o for o in extract_base_form_operators(integral.integrand()) if isinstance(o, ufl.Interpolate)]
    stand_ins = {interpolants.Key(image): ufl.Coefficient(image.target_space) for image in images}
    outside = ufl.replace(integral.integrand(), stand_ins)
    domains = () if extract_base_form_operators(outside) else extract_domains(outside)
    if domain.topological_dimension == 0:
        if any(other is not domain for other in domains):
            raise ProblemError(
                f"{name} has an integral over points that holds a Function or a coordinate of another mesh. "
                "Bring it to the points with interpolate(..., P)."
            )
        return
    if any(other is not mesh for other in (domain, *domains)):
        raise ProblemError(
            f"{name} has a term on a different mesh from the state's. Build every Function, "
            "SpatialCoordinate and measure on one mesh, or interpolate the data to it."
        )
    if not mesh.extruded:
        _check_markers(name, integral.subdomain_id(), mesh, cells=integral.integral_type() == "cell")


def _check_markers(name: str, markers: Any, mesh: Any, cells: bool = False) -> None:
    if isinstance(markers, tuple | list):
        for marker in markers:
            _check_markers(name, marker, mesh, cells)
        return
    if markers in ("everywhere", "otherwise", "on_boundary") or (mesh.extruded and markers in ("top", "bottom")):
        return
    plex, label = mesh.topology_dm, "Cell Sets" if cells else "Face Sets"
    local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
    known = sorted(set(mesh.comm.allreduce(local)))
    if markers not in known:
        kind = "cell" if cells else "boundary"
        raise ProblemError(
            f"{name} uses the {kind} marker {markers!r}, which the mesh lacks. "
            f"Its {kind} markers are: {', '.join(map(str, known)) or 'none'}."
        )


def _check_conditions(problem: ControlProblem) -> None:
    for bc in problem.bcs:
        if not isinstance(bc, DirichletBC | EquationBC):
            raise ProblemError(f"bcs must hold DirichletBC and EquationBC, not a {type(bc).__name__}.")
    for bc in problem.conditions():
        subject = problem.subject(bc)
        _check_markers("A boundary condition", bc.sub_domain, problem.mesh)
        if not isinstance(bc, DirichletBC) and subject is not problem.state:
            raise ProblemError("An EquationBC must be on the state's space. Use a DirichletBC on a control.")


def _check_appearance(problem: ControlProblem) -> None:
    def names(unknown: Function) -> set[Function]:
        return {*problem.aliases(unknown), *(f for f in containers if view_path(unknown, f))}

    containers, in_equations = problem.containers(), _functions(problem.equations())
    if not in_equations & names(problem.state).union(*map(names, problem.copies_of_state())):
        raise ProblemError("The state does not appear in F. Write F in the Function that you pass as state.")
    elsewhere = _functions([problem.constraints, problem.inequalities, [q.form for q in problem.integrals()]])
    elsewhere |= _functions(problem.others())
    controls = {control: names(control) for control in problem.controls}
    for control, own in controls.items():
        if not own:
            raise ProblemError(
                f"The control {control.name()} appears nowhere in J, F or bcs. "
                "Write the forms in the Function that you pass as control."
            )
        if not own & (in_equations | elsewhere) and not problem.integrals():
            problem.doubts += doubts(control, own, names(problem.state).union(*controls.values()) - own, problem.J)
