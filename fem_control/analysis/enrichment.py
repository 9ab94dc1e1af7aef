"""The same problem on the same mesh, in spaces of one degree more."""

from __future__ import annotations

from typing import NoReturn

import ufl
from finat.ufl import FiniteElement, MixedElement, TensorElement, VectorElement
from firedrake import Function, FunctionSpace, TestFunction

from fem_control.errors import ProblemError
from fem_control.problem import forms, interpolants
from fem_control.problem.aliases import Element, Space
from fem_control.problem.control_problem import ControlProblem, boundary_value
from fem_control.problem.functions import is_mixed, is_real
from fem_control.problem.rewriting import Rewriting, obstacle
from fem_control.problem.unknowns import holds_any

#: The families in which each degree's space holds the one before.
NESTED = {
    *("Lagrange", "Q", "Discontinuous Lagrange", "DQ", "Raviart-Thomas", "Brezzi-Douglas-Marini"),
    *("Nedelec 1st kind H(curl)", "Nedelec 2nd kind H(curl)", "RTCF", "RTCE", "NCF", "NCE"),
}


def refuse(what: str) -> NoReturn:
    raise ProblemError(f"The error cannot be estimated soundly with {what}. Compare meshes with convergence().")


def enriched(problem: ControlProblem) -> ControlProblem:
    """With new unknowns, which are zero."""
    _check(problem)
    new = {problem.state: Function(_space(problem.state, False), name=problem.state.name())}
    for u, pair in zip(problem.controls, problem.bounds, strict=True):
        has_bounds = any(bound is not None for bound in pair)
        is_trace = any(holds_any(boundary_value(bc), (u,)) for bc in problem.bcs)  # it then follows the state's space
        new[u] = Function(_space(u, has_bounds and not is_trace), name=u.name())

    def space(f: Function, i: int) -> Space:
        return new[f].function_space().sub(i) if is_mixed(f) else new[f].function_space()

    state = new[problem.state]
    degree = max(f.ufl_element().embedded_superdegree for f in new.values())
    rewriting = Rewriting(problem, new, TestFunction(state.function_space()), space)

    def rewritten(form: ufl.Form) -> ufl.Form:
        return ufl.Form([_finer_rule(integral, degree) for integral in rewriting(form).integrals()])

    richer = ControlProblem(
        rewritten(problem.J),
        rewritten(problem.F),
        state=state,
        control=[new[u] for u in problem.controls],
        bcs=rewriting.conditions(),
        bounds=list(problem.bounds),
        constraints=list(map(rewritten, problem.constraints)),
        inequalities=list(map(rewritten, problem.inequalities)),
        nullspace=rewriting.nullspace(state),
    )
    for q in set(richer.integrals()) - set(problem.integrals()):
        q.form = ufl.Form([_finer_rule(integral, degree) for integral in q.form.integrals()])
    richer.doubts = []  # the user has heard them
    return richer


def _check(problem: ControlProblem) -> None:
    what = obstacle(problem)
    if what:
        refuse(what)
    if problem.mesh.extruded:
        refuse("an extruded mesh")
    # Nodes of a higher degree do not hold these between the nodes any better, and the multipliers are measures.
    if any(bound is not None for pair in problem.state_bounds for bound in pair):
        refuse("state_bounds")
    if not all(isinstance(g, ufl.Form) for g in problem.inequalities):
        refuse("an inequality at the nodes")
    if any(weight is not None for weight in problem.sparsity):
        refuse("sparsity")
    unknowns = problem.state, *problem.controls
    integrals = [i for form in (problem.J, problem.F, *problem.constraints) for i in form.integrals()]
    for operator in interpolants.operators(ufl.Form(integrals)):
        at_points = not operator.target_space.mesh().topological_dimension
        if not at_points and problem.holds_unknowns(operator.ufl_operands[0]):
            refuse("an unknown that a form interpolates into a space of the mesh")
    # A scheme of finite volumes has no terms for the gradients in the cells, which a higher degree would need.
    flat = {f for f in unknowns if not is_real(f) and f.ufl_element().embedded_superdegree == 0}
    on_facets = [i for i in integrals if i.integral_type() == "interior_facet"]
    if any(forms.terminals(i.integrand()) & flat for i in on_facets):
        refuse("a piecewise constant unknown on interior facets")


def _space(f: Function, bounded: bool) -> Space:
    mesh = f.function_space()[0].mesh()
    if not mesh.topological_dimension:
        return f.function_space()
    return FunctionSpace(mesh, _element(f.ufl_element(), bounded))


def _element(element: Element, bounded: bool) -> Element:
    if isinstance(element, VectorElement | TensorElement):
        return element.reconstruct(sub_element=_element(element.sub_elements[0], bounded))
    if isinstance(element, MixedElement):
        return MixedElement([_element(each, bounded) for each in element.sub_elements])
    if element.family() == "Real":
        return element
    variant = element.variant() or ""
    if type(element) is not FiniteElement or element.family() not in NESTED or "iso" in variant or "alfeld" in variant:
        refuse(f"the element {element}")
    # Bounds at the nodes must bound the function, or the richer optimum gains by breaking them in between.
    if bounded and element.family() == "Lagrange" and element.degree() == 1 and element.cell.topological_dimension > 1:
        return element.reconstruct(variant="iso")
    if bounded and element.degree() == 0:
        return element.reconstruct(degree=1, variant="equispaced")
    return element.reconstruct(degree=element.degree() + 1)


def _finer_rule(integral: ufl.Integral, degree: int) -> ufl.Integral:
    """A rule that the user chose would not do for the richer spaces, and its error belongs to the estimate."""
    metadata = dict(integral.metadata())
    if not integral.ufl_domain().topological_dimension:
        return integral
    metadata.pop("quadrature_rule", None)
    if "quadrature_degree" in metadata:
        given = metadata["quadrature_degree"]
        highest = max(given) if isinstance(given, tuple) else given
        metadata["quadrature_degree"] = max(highest + 2, 2 * degree)
    return integral.reconstruct(metadata=metadata)
