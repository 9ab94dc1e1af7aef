"""UFL algebra: quadrature degrees, derivatives, and moving a form to another mesh."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping

import firedrake
import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_arguments
from ufl.algorithms.analysis import extract_type
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.linalg.parallel import anywhere
from fem_control.problem import quadrature, subdomains, submeshes
from fem_control.problem.aliases import Datum, Expr, Mesh, Value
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
TWIST = 1e-11  # of the longest edge: a cell that differs less from a parallelepiped is one


def add(forms: Iterable[ufl.Form]) -> ufl.Form:
    return ufl.Form([integral for form in forms for integral in form.integrals()])


def integrands(item: ufl.Form | Expr) -> list[Expr]:
    """Of a form; of an expression, itself."""
    return [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]


def pin_quadrature(form: ufl.Form, affine: bool = False) -> ufl.Form:
    """Record the degree that Firedrake would choose for each integral, so that every derivative uses it too.

    The derivatives are then exact for the discrete Lagrangian, and their degrees cannot explode.
    """
    if not any(map(quadrature.is_open, form.integrals())):
        return form
    rules = quadrature.Rules(form)
    used = dict.fromkeys((subdomains.group(i), marker) for i in form.integrals() for marker in subdomains.markers(i))
    pinned = []
    for integral in form.integrals():
        if not quadrature.is_open(integral):
            pinned.append(integral)
        elif subdomains.markers(integral):
            for marker in subdomains.markers(integral):
                pinned.append(integral.reconstruct(subdomain_id=marker, metadata=rules.metadata(integral, marker)))
        else:
            markers = [marker for kind, marker in used if kind == subdomains.group(integral)]
            pinned += _pin_everywhere(integral, rules, markers, affine)
    return ufl.Form(pinned)


def _pin_everywhere(
    integral: ufl.Integral, rules: quadrature.Rules, markers: list[int], affine: bool
) -> list[ufl.Integral]:
    """An integral over the whole mesh, and its corrections on those ``markers`` where it gets another rule."""
    usual = rules.metadata(integral, None)
    pinned = [integral.reconstruct(metadata=usual)]
    for marker in markers:
        special = rules.metadata(integral, marker)
        if special == usual or (affine and ESTIMATED in special and is_exact(integral)):
            continue
        pinned.append(integral.reconstruct(subdomain_id=marker, metadata=special))
        pinned.append(integral.reconstruct(-integral.integrand(), subdomain_id=marker, metadata=usual))
    return pinned


def is_exact(integral: ufl.Integral) -> bool:
    """Whether, on affine cells, a higher degree than Firedrake's would change nothing."""
    metadata = firedrake.parameters["form_compiler"] | integral.metadata()
    return "max_quadrature_degree" not in metadata and is_polynomial(_lowered(integral.integrand()))


def finalise(form: ufl.Form, affine: bool) -> ufl.Form:
    """Set the recorded degrees, or a lower one where that is exact: for a polynomial on affine cells."""
    integrals = []
    for integral in form.integrals():
        metadata = dict(integral.metadata())
        degree = metadata.pop(ESTIMATED, None)
        if degree is not None:
            if affine and "quadrature_rule" not in metadata:
                degree = _sufficient_degree(integral, degree)
            metadata["quadrature_degree"] = degree
        integrals.append(integral.reconstruct(metadata=metadata))
    return compilable(ufl.Form(integrals))


def _sufficient_degree(integral: ufl.Integral, degree: int) -> int:
    """On affine cells, the least that gives the same value as ``degree``."""
    integrand = _lowered(integral.integrand())
    if not is_polynomial(integrand):
        return degree
    exact = estimate_total_polynomial_degree(integrand)
    if not integral.ufl_domain().ufl_cell().is_simplex:
        exact |= 1  # Gauss rules have odd degrees, and integrals of equal degree share a loop
    return min(degree, exact)


def compilable(form: ufl.Form) -> ufl.Form:
    """The same form, safe from some habits of Firedrake.

    Its caches do not see the shape of a ``Constant``, so that goes into the metadata. It takes no Real function of
    another mesh, so that gets a twin with the same memory. For measures that intersect, see ``subdomains``.
    """
    data = sorted(data_of(form), key=lambda datum: datum.count())
    shapes = [d.ufl_shape for d in data if isinstance(d, firedrake.Constant) and d.ufl_shape]
    scalars = [d for d in data if isinstance(d, firedrake.Function) and d.ufl_element().family() == "Real"]
    integrals = []
    for integral in form.integrals():
        mesh = integral.ufl_domain()
        twins = {}
        for scalar in scalars:
            V = scalar.function_space()
            if V.mesh() is not mesh:
                twins[scalar] = firedrake.Function(V.reconstruct(mesh=mesh), val=scalar.dat)
        if twins:
            integral = integral.reconstruct(ufl.replace(integral.integrand(), twins))
        if shapes:
            integral = integral.reconstruct(metadata={**integral.metadata(), "constant_shapes": str(shapes)})
        integrals.append(submeshes.trimmed(integral))
    integrals = subdomains.completed(integrals)
    unchanged = list(map(id, integrals)) == list(map(id, form.integrals()))
    return form if unchanged else ufl.Form(integrals)


def _lowered(expression: Expr) -> Expr:
    """Without tensor algebra and unexpanded derivatives, whose degrees UFL cannot estimate. Most forms have none."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.Grad) and isinstance(node.ufl_operands[0], classes.Terminal | classes.Grad):
            continue
        if isinstance(node, classes.CompoundTensorOperator | classes.Derivative):
            return expand_derivatives(expression)
    return expression


def is_polynomial(expression: Expr) -> bool:
    """On each cell. Any function of values that are constant there is one."""
    for node in unique_pre_traversal(expression):
        if any(estimate_total_polynomial_degree(operand) for operand in _nonpolynomial_operands(node)):
            return False
    return True


def _nonpolynomial_operands(node: Expr) -> tuple[Expr, ...]:
    """The operands in which a node is no polynomial."""
    if isinstance(node, classes.Division):
        return node.ufl_operands[1:]
    if isinstance(node, classes.Power):
        power = node.ufl_operands[1]
        is_natural = isinstance(power, classes.IntValue) and int(power) >= 0
        return () if is_natural else node.ufl_operands
    if isinstance(node, classes.Conditional):
        return node.ufl_operands[0].ufl_operands
    return node.ufl_operands if isinstance(node, NOT_POLYNOMIAL) else ()


def has_affine_cells(mesh: Mesh) -> bool:
    """Whether every cell is a straight simplex or a parallelepiped."""
    V = mesh.coordinates.function_space()
    if mesh.extruded or V.ufl_element().degree() != 1:
        return False
    if mesh.ufl_cell().is_simplex:
        return True
    dimension = mesh.topological_dimension
    # The cells are the last axis, so that each difference runs over contiguous memory.
    corners = mesh.coordinates.dat.data_ro_with_halos.take(V.cell_node_list.T, axis=0)
    corners = corners.reshape((2,) * dimension + (-1,))
    size = np.abs(np.diff(corners, axis=0)).max(initial=0)
    twists = (np.diff(np.diff(corners, axis=i), axis=j) for i in range(dimension) for j in range(i))
    twisted = any(np.abs(twist).max(initial=0) > TWIST * size for twist in twists)
    return not anywhere(twisted, mesh.comm)


def derivative(form: ufl.Form, function: firedrake.Function, direction: Expr) -> ufl.Form:
    """The Gateaux derivative, expanded, without the integrals that vanish."""
    return derivative_by_several(form, {function: direction})


def derivative_by_several(form: ufl.Form, directions: Mapping[firedrake.Function, Expr]) -> ufl.Form:
    """The same, as each function moves in its direction."""
    form = ufl.Form([i for i in form.integrals() if not terminals(i.integrand()).isdisjoint(directions)])
    if form.empty():
        return form
    arity = len(form.arguments())
    if any(isinstance(direction, classes.Argument) for direction in directions.values()):
        arity += 1
    expanded = expand_derivatives(ufl.derivative(form, tuple(directions), tuple(directions.values())))
    if not isinstance(expanded, ufl.Form):
        return ufl.Form([])
    return ufl.Form([i for i in expanded.integrals() if len(extract_arguments(i)) == arity])


def terminals(expression: Expr) -> set[Expr]:
    return {node for node in unique_pre_traversal(expression) if isinstance(node, classes.Terminal)}


def data_of(form: ufl.Form | Expr) -> set[Datum]:
    """The ``Function``s and ``Constant``s in a form or an expression."""
    leaves = (leaf for integrand in integrands(form) for leaf in terminals(integrand))
    return {leaf for leaf in leaves if isinstance(leaf, Datum)}


def is_continuous(expression: Expr) -> bool:
    """Whether all the cells at a point give an expression the same value there."""
    for node in unique_pre_traversal(expression):
        if isinstance(node, classes.FormArgument):
            if node.ufl_element().family() != "Real" and node.ufl_element() not in ufl.H1:
                return False
        elif isinstance(node, classes.Derivative | classes.GeometricQuantity):
            if not isinstance(node, classes.SpatialCoordinate):
                return False
    return True


def move(form: ufl.Form | Expr, mapping: Mapping[Expr, Expr], meshes: Mapping[Mesh, Mesh]) -> ufl.Form | Expr:
    """A form or an expression of some ``meshes`` on their counterparts, with its coefficients replaced."""
    mapping = dict(mapping)
    for quantity in extract_type(form, classes.GeometricQuantity):
        if (mesh := ufl.domain.extract_unique_domain(quantity)) in meshes:
            mapping[quantity] = type(quantity)(meshes[mesh])
    if not isinstance(form, ufl.Form):
        return ufl.replace(form, mapping)
    integrals = []
    for integral in form.integrals():
        integrand = ufl.replace(integral.integrand(), mapping)
        domain = meshes.get(integral.ufl_domain())
        others = {meshes[mesh]: kind for mesh, kind in integral.extra_domain_integral_type_map().items()}
        integrals.append(integral.reconstruct(integrand, domain=domain, extra_domain_integral_type_map=others))
    return ufl.Form(integrals)


def components(expression: Expr) -> list[Expr]:
    """The scalars of a tensor, row by row."""
    if not expression.ufl_shape:
        return [expression]
    return [expression[index] for index in np.ndindex(expression.ufl_shape)]


def by_fields(expression: Expr, fields: Callable[[Expr], Iterable[Expr]]) -> Expr:
    """With its ``fields`` in place of each function or argument on several meshes, so that the unused ones drop out."""
    mapping = {}
    for whole in extract_type(expression, classes.FormArgument):
        if len(ufl.domain.extract_domains(whole)) > 1:
            mapping[whole] = ufl.as_vector([piece for field in fields(whole) for piece in components(field)])
    return ufl.replace(expression, mapping) if mapping else expression


def shaped(pieces: list[Expr], shape: tuple[int, ...]) -> Expr:
    """The expression with these components."""
    if not shape:
        return pieces[0]
    size = len(pieces) // shape[0]
    rows = [pieces[i * size : (i + 1) * size] for i in range(shape[0])]
    return ufl.as_tensor([shaped(row, shape[1:]) for row in rows])


def is_field(expression: Expr) -> bool:
    """Whether an expression belongs to a mesh, as UFL's spatial derivatives require."""
    return bool(ufl.domain.extract_domains(expression))


def indicator(integral: ufl.Integral) -> Value:
    """One on the cells that a cell integral covers, and zero on the others."""
    if integral.subdomain_id() == "everywhere":
        return 1
    chi = firedrake.Function(firedrake.FunctionSpace(integral.ufl_domain(), "DG", 0))
    subset = integral.ufl_domain().measure_set("cell", integral.subdomain_id())
    return chi.interpolate(ufl.as_ufl(1.0), subset=subset)
