"""Terms for fitting and design."""

from __future__ import annotations

from numbers import Real

import ufl
from firedrake import Constant
from ufl import avg, grad, inner, jump, sqrt, tanh
from ufl.domain import extract_unique_domain

from fem_control.errors import ProblemError
from fem_control.problem.aliases import Element, Expr, Value


def total_variation(u: Expr, smoothing: Value) -> ufl.Form:
    """∫ √(|∇u|² + s), a term for J that lets u keep its edges. The smoothing s has the units of |∇u|².

    A discontinuous u adds ∫ √(|[u]|² + s h²) over the interior facets.
    """
    if isinstance(smoothing, Real | Constant) and not float(smoothing) > 0:
        raise ProblemError(f"The smoothing of a total variation must be positive, and it is {float(smoothing)}.")
    mesh = extract_unique_domain(u)
    elements = [f.ufl_element() for f in ufl.algorithms.extract_coefficients(u)]
    s = Constant(smoothing) if isinstance(smoothing, Real) else smoothing
    cells = sqrt(inner(grad(u), grad(u)) + s) * ufl.dx(domain=mesh)
    if all(map(_has_no_jumps, elements)):
        return cells
    h = avg(ufl.CellVolume(mesh)) / ufl.FacetArea(mesh)
    facets = sqrt(inner(jump(u), jump(u)) + avg(s) * h**2) * ufl.dS(domain=mesh)
    if all(element.embedded_superdegree == 0 for element in elements):
        return facets
    return cells + facets


def _has_no_jumps(element: Element) -> bool:
    """A field of a mixed function is taken to be continuous."""
    return element in ufl.H1 or (bool(element.sub_elements) and element.family() == "Mixed")


def helmholtz_filter(filtered: Expr, density: Expr, test: Expr, radius: Value) -> ufl.Form:
    """The residual of -r²Δρ̃ + ρ̃ = ρ with no flux at the boundary, a term for F in which ρ̃ is a field of the state.

    ρ̃ has the volume of ρ, and no detail much finer than r (Lazarov and Sigmund, "Filters in topology optimization
    based on Helmholtz-type differential equations").
    """
    return (radius**2 * inner(grad(filtered), grad(test)) + inner(filtered - density, test)) * ufl.dx


def smoothed_projection(density: Expr, sharpness: Value, threshold: Value = 0.5) -> Expr:
    """(tanh βη + tanh β(ρ - η)) / (tanh βη + tanh β(1 - η)): it keeps 0 and 1, and tends to a step at η as β grows.

    (Wang, Lazarov and Sigmund, "On projection methods, convergence and robust formulations in topology optimization".)
    """
    offset = tanh(sharpness * threshold)
    rise = offset + tanh(sharpness * (density - threshold))
    whole_rise = offset + tanh(sharpness * (1 - threshold))
    return rise / whole_rise
