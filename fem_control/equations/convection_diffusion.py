"""The convection-diffusion equation."""

from __future__ import annotations

import ufl
from firedrake import Function
from ufl import dot, grad, inner

from fem_control.equations.stabilisation import Wind, local_projection, supg, transported
from fem_control.errors import ProblemError
from fem_control.problem.aliases import Value

STABILISATIONS = ("lps", "supg", "none")


def convection_diffusion(
    state: Function,
    wind: Wind,
    diffusion: Value,
    source: Value | None = None,
    *,
    stabilisation: str = "lps",
    dx: ufl.Measure = ufl.dx,
) -> ufl.Form:
    """-div(ε ∇y) + w·∇y = f. Where y has no condition, its normal derivative is zero.

    :arg state: y, a scalar in a continuous space.
    :arg wind: w.
    :arg diffusion: ε.
    :arg source: f, which may hold the control.
    :arg stabilisation: ``"lps"`` adds ``local_projection``, ``"supg"`` adds ``supg``, and ``"none"`` nothing.
    :arg dx: the measure of the Galerkin terms.
    """
    if stabilisation not in STABILISATIONS:
        raise ProblemError(f"Unknown stabilisation {stabilisation!r}. Choose one of: {', '.join(STABILISATIONS)}.")
    y, v, _, w = transported(state, wind, diffusion, None)
    F = (diffusion * inner(grad(y), grad(v)) + dot(w, grad(y)) * v) * dx
    if source is not None:
        F -= source * v * dx
    if stabilisation == "lps":
        return F + local_projection(state, w, diffusion)
    if stabilisation == "supg":
        return F + supg(F, state, w, diffusion)
    return F
