"""The quadrature that Firedrake gives each integral of a form.

It depends on the other integrals: those over the same cells with the same metadata share the highest degree, and a
function in a quadrature space imposes its rule.
"""

from __future__ import annotations

from typing import Any

import firedrake
import numpy as np
import ufl
from finat.ufl import MixedElement
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from fem_control.problem.subdomains import kind, markers

ESTIMATED = "estimated_degree"


def is_open(integral: ufl.Integral) -> bool:
    """Whether the choice is left to the form compiler."""
    metadata = firedrake.parameters["form_compiler"] | integral.metadata()
    return metadata.get("quadrature_degree", "auto") == "auto" and isinstance(metadata.get("quadrature_rule", ""), str)


class Rules:
    def __init__(self, form: ufl.Form) -> None:
        self._degrees: dict[Any, Any] = {}
        self._imposed: dict[Any, dict[str, Any]] = {}
        for integral in form.integrals():
            imposed, degree = _imposed(integral), _estimate(integral) if is_open(integral) else 0
            for marker in markers(integral) or (None,):
                group = kind(integral), marker, str(integral.metadata())
                self._degrees[group] = np.maximum(degree, self._degrees.get(group, 0))
                if imposed:
                    self._imposed[kind(integral), marker] = imposed

    def metadata(self, integral: ufl.Integral, marker: Any) -> dict[str, Any]:
        """For an open integral on the part with a marker; for ``None``, on the rest."""
        where, own = kind(integral), integral.metadata()
        if imposed := self._imposed.get((where, marker)) or self._imposed.get((where, None)):
            return {**own, **imposed}
        degree = np.maximum(*(self._degrees.get((where, m, str(own)), 0) for m in (marker, None)))
        return {**own, ESTIMATED: int(degree) if np.ndim(degree) == 0 else tuple(map(int, degree))}


def _estimate(integral: ufl.Integral) -> Any:
    degree = np.add(
        estimate_total_polynomial_degree(expand_derivatives(integral.integrand())),
        compute_integrand_scaling_factor(integral)[1],
    )
    metadata = firedrake.parameters["form_compiler"] | integral.metadata()
    return np.minimum(degree, metadata.get("max_quadrature_degree", degree))


def _imposed(integral: ufl.Integral) -> dict[str, Any]:
    for function in extract_type(integral, ufl.classes.FormArgument):
        whole = function.ufl_element()
        for element in whole.sub_elements if type(whole) is MixedElement else (whole,):
            if element.family().endswith("Quadrature"):
                scheme = element.quadrature_scheme()
                rule = {"quadrature_rule": scheme} if scheme not in (None, "default") else {}
                return {"quadrature_degree": element.degree(), **rule}
    return {}


def change_by_degree(integrals: list[ufl.Integral], more: int) -> ufl.Form:
    """What some integrals gain by ``more`` degrees than they have been given, where another rule is possible."""
    terms = []
    for integral in integrals:
        metadata = integral.metadata()
        degree = metadata.get(ESTIMATED, metadata.get("quadrature_degree"))
        if "quadrature_rule" in metadata or _imposed(integral) or not integral.ufl_domain().topological_dimension:
            continue
        terms.append(integral.reconstruct(metadata={"quadrature_degree": int(np.max(degree)) + more}))
        terms.append(integral.reconstruct(-integral.integrand()))
    return ufl.Form(terms)


def mass(a: Any, b: Any, space: Any) -> ufl.Form:
    """⟨a, b⟩ over the cells, or over the facets if the space lives on those alone."""
    mesh, product = space.mesh(), ufl.inner(a, b)
    if not any(family in repr(space.ufl_element()) for family in ("HDiv Trace", "Boundary Quadrature")):
        return product * ufl.dx(domain=mesh)
    outer, inner = ((ufl.ds_v, ufl.ds_t, ufl.ds_b), (ufl.dS_v, ufl.dS_h)) if mesh.extruded else ((ufl.ds,), (ufl.dS,))
    return sum(product * m(domain=mesh) for m in outer) + sum(product("+") * m(domain=mesh) for m in inner)
