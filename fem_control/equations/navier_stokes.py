"""The incompressible Navier-Stokes equations."""

from __future__ import annotations

from numbers import Real
from typing import Any

import ufl
from firedrake import EquationBC, Function, TestFunction, TestFunctions
from ufl import curl, div, dot, grad, inner, split

from fem_control.equations.marking import stabilisation_term
from fem_control.equations.stabilisation import spacing
from fem_control.errors import ProblemError
from fem_control.problem import forms, marks
from fem_control.problem.rate import Dt


def velocity_pressure(
    state: Function,
    reynolds: Any,
    force: Any = None,
    *,
    dx: ufl.Measure = ufl.dx,
    unsteady: bool = False,
    force_dx: ufl.Measure | None = None,
) -> ufl.Form:
    """-Δv/Re + v·∇v + ∇p = f and div v = 0, for a state (v, p) in a stable pair of spaces such as Taylor-Hood.

    Where a component of v has no condition, ∂v/∂n / Re - p n is zero in that component: outflow, or a slip wall.
    ``unsteady`` adds ∂v/∂t. ``force_dx`` confines the force to a part of the domain. For a pair of equal degree, add
    ``supg_pspg``.
    """
    (v, p), (w, q) = split(state), TestFunctions(state.function_space())
    F = inner(grad(v), grad(w)) / reynolds * dx + inner(dot(grad(v), v), w) * dx - p * div(w) * dx - q * div(v) * dx
    if unsteady:
        F += inner(Dt(v), w) * dx
    return F if force is None else F - inner(force, w) * (force_dx or dx)


def supg_pspg(F: ufl.Form, state: Function, viscosity: Any) -> ufl.Form:
    """Σ δ ∫ R·(v·∇w ± ∇q) over cells, where R is the strong residual of the momentum equation in ``F``.

    δ = ((2|v|/h)² + (12ν/h²)²)^(-1/2), with h the distance between nodes. The sign is that of q div v in ``F``.
    Under ``approach="otd"`` the adjoint equation gets δ ∫ R*·(-v·∇φ - ∇ψ), with its own strong residual R*.

    :arg F: the residual for a state (v, p), in which the momentum equation holds v·∇v + ∇p.
    """
    Z: Any = state.function_space() if isinstance(state, Function) else ()
    if len(Z) < 2 or Z[0].mesh().extruded or any(Z[i].ufl_element() not in ufl.H1 for i in (0, 1)):
        raise ProblemError("supg_pspg needs a state (v, p) in continuous spaces, on a mesh that is not extruded.")
    mesh, test, d = Z[0].mesh(), TestFunction(Z), Z[0].mesh().geometric_dimension
    if (Z[0].value_shape, Z[1].value_shape) != ((d,), ()):
        raise ProblemError("supg_pspg needs a state whose first two fields are the velocity and the pressure.")
    if not isinstance(F, ufl.Form) or F.arguments() != (test,):
        raise ProblemError("supg_pspg needs the residual F: a form whose one argument is the state's test function.")
    if not (float(viscosity) > 0 if isinstance(viscosity, Real) else getattr(viscosity, "ufl_shape", None) == ()):
        raise ProblemError("The viscosity must be a positive scalar.")

    def padded(pieces: list[Any], before: int) -> Any:
        return ufl.as_vector([0] * before + pieces + [0] * (Z.value_size - before - len(pieces)))

    def residual(field: int, before: int) -> Any:
        own = TestFunction(Z[field].collapse())
        return marks.strong_form(ufl.replace(marks.separate(F)[0], {test: padded(forms.components(own), before)}), own)

    momentum, continuity = residual(0, 0), residual(1, d)
    # Two velocities whose divergences differ by one.
    flows = (padded(forms.components(k / d * ufl.SpatialCoordinate(mesh)), 0) for k in (2, 1))
    more, less = (ufl.replace(continuity, {state: flow}) for flow in flows)
    if more == less:
        raise ProblemError("supg_pspg finds no term in div v in F. Write F in split(state).")
    v, (w, q), h = split(state)[0], TestFunctions(Z)[:2], spacing(Z[0])
    delta = (4 * dot(v, v) / h**2 + (12 * viscosity / h**2) ** 2) ** -0.5
    dx = ufl.dx(mesh, degree=2 * Z[0].ufl_element().degree() + 1)
    return stabilisation_term(
        delta * dot(momentum, dot(grad(w), v) + (more - less) * grad(q)) * dx,
        adjoint=lambda _, tests, residuals: -delta * dot(residuals[0], dot(grad(tests[0]), v) + grad(tests[1])) * dx,
    )


def velocity_vorticity(
    state: Function,
    reynolds: Any,
    force: Any = None,
    *,
    dx: ufl.Measure | None = None,
    unsteady: bool = False,
    force_dx: ufl.Measure | None = None,
) -> ufl.Form:
    """-Δv = curl ω and -Δω + Re div(ω v) = Re curl f, for a state (v, ω) in Q1. It needs ``wall_vorticity`` too.

    Only at the limit of fine meshes is div v zero, so check ‖div v‖. Where a component of v has no condition, its
    normal derivative is zero. ``unsteady`` adds Re ∂ω/∂t. ``force_dx`` confines the force to a part of the domain.
    """
    _check_cells(state)
    dx = dx or ufl.dx(degree=3)
    (v, omega), (w, psi) = split(state), TestFunctions(state.function_space())
    F = (inner(grad(v), grad(w)) - inner(curl(omega), w)) * dx
    F += (inner(grad(omega), grad(psi)) + reynolds * div(omega * v) * psi) * dx
    if unsteady:
        F += reynolds * Dt(omega) * psi * dx
    if force is None:
        return F
    if force_dx is not None:  # by parts, to keep the sheet of curl f where the force ends
        return F - reynolds * inner(force, curl(psi)) * force_dx
    return F - reynolds * curl(force) * psi * dx


def wall_vorticity(state: Function) -> EquationBC:
    """e = ω - curl v vanishes half a cell from the wall: e - h/2 ∂e/∂n = 0, with h the cell's height.

    This is the wall formula of Prudencio, Byrd and Cai. Plainer ones simulate as well, but leave a mode with
    div v of order one, which an optimiser exploits.
    """
    _check_cells(state)
    Z = state.function_space()
    mesh, (v, omega), psi = Z[0].mesh(), split(state), TestFunctions(Z)[1]
    defect, height = omega - curl(v), ufl.CellVolume(mesh) / ufl.FacetArea(mesh)
    wall = (defect - height / 2 * dot(grad(defect), ufl.FacetNormal(mesh))) * psi * ufl.ds(degree=3)
    return EquationBC(wall == 0, state, "on_boundary", V=Z.sub(1))


def _check_cells(state: Function) -> None:
    spaces = state.function_space()
    mesh = spaces[0].mesh()
    elements = [(V.value_shape, V.ufl_element().degree()) for V in spaces]
    if mesh.ufl_cell() != ufl.quadrilateral or elements != [((2,), 1), ((), 1)]:
        raise ProblemError(
            "The velocity-vorticity form converges for a state (v, ω) in Q1 on quadrilaterals, and not "
            "on triangles. Use velocity_pressure with Taylor-Hood elements on other meshes."
        )
