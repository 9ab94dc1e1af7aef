"""UFL algebra: quadrature degrees, derivatives, and moving a form to another mesh."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.linalg.parallel import anywhere
from fem_control.problem import quadrature, subdomains
from fem_control.problem.quadrature import ESTIMATED

NOT_POLYNOMIAL = (
    classes.MathFunction,
    classes.BesselFunction,
    classes.Atan2,
    classes.Conditional,
    classes.Abs,
    classes.MinValue,
    classes.MaxValue,
)


def add(forms: Iterable[ufl.Form]) -> ufl.Form:
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def integrands(item: Any) -> list[Any]:
    """Of a form; of an expression, itself."""
    return [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]


def pin_quadrature(form: ufl.Form, affine: bool = False) -> ufl.Form:
    """Record the degree that Firedrake would choose for each integral, so that every derivative uses it too.

    The derivatives are then exact for the discrete Lagrangian, and their degrees cannot explode.
    """
    if not any(map(quadrature.is_open, form.integrals())):
        return form
    rules, pinned = quadrature.Rules(form), []
    used = dict.fromkeys((subdomains.kind(i), m) for i in form.integrals() for m in subdomains.markers(i))
    for i in form.integrals():
        if not quadrature.is_open(i):
            pinned.append(i)
        elif subdomains.markers(i):
            pinned += [i.reconstruct(subdomain_id=m, metadata=rules.metadata(i, m)) for m in subdomains.markers(i)]
        else:
            usual = rules.metadata(i, None)
            pinned.append(i.reconstruct(metadata=usual))
            for marker in (m for kind, m in used if kind == subdomains.kind(i)):  # there it may get another rule
                special = rules.metadata(i, marker)
                if special != usual and not (affine and ESTIMATED in special and is_exact(i)):
                    pinned.append(i.reconstruct(subdomain_id=marker, metadata=special))
                    pinned.append(i.reconstruct(-i.integrand(), subdomain_id=marker, metadata=usual))
    return ufl.Form(pinned)


def is_exact(integral: ufl.Integral) -> bool:
    """Whether, on affine cells, a higher degree than Firedrake's would change nothing."""
    limited = "max_quadrature_degree" in firedrake.parameters["form_compiler"] | integral.metadata()
    return not limited and is_polynomial(_lowered(integral.integrand()))


def finalise(form: ufl.Form, affine: bool) -> ufl.Form:
    """Set the recorded degrees, or a lower one where that is exact: for a polynomial on affine cells."""
    integrals = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        degree = metadata.pop(ESTIMATED, None)
        if degree is not None:
            if affine and "quadrature_rule" not in metadata and is_polynomial(plain := _lowered(integral.integrand())):
                # Gauss rules have odd degrees, and integrals of equal degree share a loop.
                exact = estimate_total_polynomial_degree(plain)
                degree = min(degree, exact if integral.ufl_domain().ufl_cell().is_simplex else exact | 1)
            metadata["quadrature_degree"] = degree
        integrals.append(integral.reconstruct(metadata=metadata))
    return compilable(ufl.Form(integrals))


def compilable(form: ufl.Form) -> ufl.Form:
    """The same form, safe from two habits of Firedrake.

    Its caches do not see the shape of a ``Constant``, so that goes into the metadata. It takes no Real function of
    another mesh, so that gets a twin with the same memory.
    """
    data = sorted(data_of(form), key=lambda datum: datum.count())
    shapes = [d.ufl_shape for d in data if isinstance(d, firedrake.Constant) and d.ufl_shape]
    scalars = [d for d in data if isinstance(d, firedrake.Function) and d.ufl_element().family() == "Real"]
    integrals = []
    for i in form.integrals():
        mesh = i.ufl_domain()
        twins = {
            c: firedrake.Function(c.function_space().reconstruct(mesh=mesh), val=c.dat)
            for c in scalars
            if c.function_space().mesh() is not mesh
        }
        i = i.reconstruct(ufl.replace(i.integrand(), twins)) if twins else i
        integrals.append(i.reconstruct(metadata={**i.metadata(), "constant_shapes": str(shapes)}) if shapes else i)
    return form if all(a is b for a, b in zip(integrals, form.integrals(), strict=True)) else ufl.Form(integrals)


def _lowered(expression: Any) -> Any:
    """Without tensor algebra and unexpanded derivatives, whose degrees UFL cannot estimate. Most forms have none."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.CompoundTensorOperator | classes.Derivative) and not (
            isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Terminal | classes.Grad)
        ):
            return expand_derivatives(expression)
    return expression


def is_polynomial(expression: Any) -> bool:
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Division):
            suspects = node.ufl_operands[1:]
        elif isinstance(node, classes.Power):
            power = node.ufl_operands[1]
            suspects = () if isinstance(power, classes.IntValue) and int(power) >= 0 else node.ufl_operands
        elif isinstance(node, classes.Conditional):
            suspects = node.ufl_operands[0].ufl_operands
        else:
            suspects = node.ufl_operands if isinstance(node, NOT_POLYNOMIAL) else ()
        if any(estimate_total_polynomial_degree(suspect) for suspect in suspects):
            return False
    return True


def has_affine_cells(mesh: Any) -> bool:
    """Whether every cell is a straight simplex or a parallelepiped."""
    V = mesh.coordinates.function_space()
    if mesh.extruded or V.ufl_element().degree() != 1:
        return False
    if mesh.ufl_cell().is_simplex:
        return True
    dimension = mesh.topological_dimension
    # The cells are the last axis, so that each difference runs over contiguous memory.
    corners = mesh.coordinates.dat.data_ro_with_halos.take(V.cell_node_list.T, axis=0).reshape(*(2,) * dimension, -1)
    size = np.abs(np.diff(corners, axis=0)).max(initial=0)
    twists = (np.diff(np.diff(corners, axis=i), axis=j) for i in range(dimension) for j in range(i))
    return not anywhere(any(np.abs(twist).max(initial=0) > 1e-11 * size for twist in twists), mesh.comm)


def derivative(form: ufl.Form, function: Any, direction: Any) -> ufl.Form:
    """The Gateaux derivative, expanded, without the integrals that vanish."""
    form = ufl.Form([i for i in form.integrals() if function in terminals(i.integrand())])
    if form.empty():
        return form
    arity = len(form.arguments()) + isinstance(direction, classes.Argument)
    expanded = expand_derivatives(ufl.derivative(form, function, direction))
    if not isinstance(expanded, ufl.Form):
        return ufl.Form([])
    return ufl.Form([i for i in expanded.integrals() if len(extract_arguments(i)) == arity])


def terminals(expression: Any) -> set[Any]:
    return {node for node in unique_pre_traversal(expression) if isinstance(node, classes.Terminal)}


def data_of(form: Any) -> set[Any]:
    """The ``Function``s and ``Constant``s in a form or an expression."""
    return {t for e in integrands(form) for t in terminals(e) if isinstance(t, firedrake.Function | firedrake.Constant)}


def is_continuous(expression: Any) -> bool:
    """Whether all the cells at a point give an expression the same value there."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.FormArgument):
            if node.ufl_element().family() != "Real" and node.ufl_element() not in ufl.H1:
                return False
        elif isinstance(node, classes.Derivative | classes.GeometricQuantity):
            if not isinstance(node, classes.SpatialCoordinate):
                return False
    return True


def move(form: Any, mapping: dict[Any, Any], mesh: Any, target: Any) -> Any:
    """A form or an expression of ``mesh`` on the mesh ``target``, with its coefficients replaced."""
    geometry = {
        g: type(g)(target)
        for g in extract_type(form, classes.GeometricQuantity)
        if ufl.domain.extract_unique_domain(g) is mesh
    }
    if not isinstance(form, ufl.Form):
        return ufl.replace(form, mapping | geometry)
    return ufl.Form(
        [
            i.reconstruct(
                ufl.replace(i.integrand(), mapping | geometry), domain=target if i.ufl_domain() is mesh else None
            )
            for i in form.integrals()
        ]
    )


def components(expression: Any) -> list[Any]:
    return [expression[index] if index else expression for index in np.ndindex(expression.ufl_shape)]


def shaped(pieces: list[Any], shape: tuple[int, ...]) -> Any:
    """The expression with these components."""
    step = len(pieces) // shape[0] if shape else 0
    return (
        ufl.as_tensor([shaped(pieces[i * step :][:step], shape[1:]) for i in range(shape[0])]) if shape else pieces[0]
    )


def is_field(expression: Any) -> bool:
    """Whether an expression belongs to a mesh, as UFL's spatial derivatives require."""
    return bool(ufl.domain.extract_domains(expression))


def indicator(integral: ufl.Integral) -> Any:
    """One on the cells that a cell integral covers, and zero on the others."""
    if integral.subdomain_id() == "everywhere":
        return 1
    chi = firedrake.Function(firedrake.FunctionSpace(integral.ufl_domain(), "DG", 0))
    subset = integral.ufl_domain().measure_set("cell", integral.subdomain_id())
    return chi.interpolate(ufl.as_ufl(1.0), subset=subset)
