"""The incompressible Navier-Stokes equations."""

from __future__ import annotations

from typing import Any

import ufl
from firedrake import EquationBC, Function, TestFunctions
from ufl import curl, div, dot, grad, inner, split

from fem_control.errors import ProblemError
from fem_control.problem.time_derivative import Dt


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
    ``unsteady`` adds ∂v/∂t. ``force_dx`` confines the force to a part of the domain.
    """
    (v, p), (w, q) = split(state), TestFunctions(state.function_space())
    F = inner(grad(v), grad(w)) / reynolds * dx + inner(dot(grad(v), v), w) * dx - p * div(w) * dx - q * div(v) * dx
    if unsteady:
        F += inner(Dt(v), w) * dx
    return F if force is None else F - inner(force, w) * (force_dx or dx)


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
