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
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.linalg.parallel import anywhere

ESTIMATED = "estimated_degree"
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


def pin_quadrature(form: ufl.Form) -> ufl.Form:
    """Record the degree that Firedrake would choose for each integral, so that every derivative uses it too.

    The derivatives are then exact for the discrete Lagrangian, and their degrees cannot explode.
    """
    defaults = firedrake.parameters["form_compiler"]
    if defaults.get("quadrature_degree", "auto") != "auto" or any(
        f.ufl_element().family().endswith("Quadrature") for f in form.coefficients()
    ):
        return form

    def group(integral: ufl.Integral) -> tuple[Any, ...]:
        return integral.ufl_domain(), integral.integral_type(), integral.subdomain_id(), str(integral.metadata())

    degrees: dict[Any, Any] = {}
    for integral in form.integrals():
        metadata = integral.metadata()
        if "quadrature_degree" not in metadata and isinstance(metadata.get("quadrature_rule", ""), str):
            degree = np.add(
                estimate_total_polynomial_degree(expand_derivatives(integral.integrand())),
                compute_integrand_scaling_factor(integral)[1],
            )
            degree = np.minimum(
                degree, metadata.get("max_quadrature_degree", defaults.get("max_quadrature_degree", degree))
            )
            degrees[group(integral)] = np.maximum(degree, degrees.get(group(integral), 0))
    return ufl.Form(
        [
            i.reconstruct(metadata={**i.metadata(), ESTIMATED: _plain(degrees[group(i)])}) if group(i) in degrees else i
            for i in form.integrals()
        ]
    )


def _plain(degree: np.ndarray) -> Any:
    return int(degree) if np.ndim(degree) == 0 else tuple(map(int, degree))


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
    return ufl.Form(integrals)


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
    corners = mesh.coordinates.dat.data_ro_with_halos[V.cell_node_list].reshape(-1, *(2,) * dimension, V.block_size)
    size = np.abs(np.diff(corners, axis=1)).max(initial=0)
    twists = (np.diff(np.diff(corners, axis=i + 1), axis=j + 1) for i in range(dimension) for j in range(i))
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
    integrands = [i.integrand() for i in form.integrals()] if isinstance(form, ufl.Form) else [form]
    return {t for e in integrands for t in terminals(e) if isinstance(t, firedrake.Function | firedrake.Constant)}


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
