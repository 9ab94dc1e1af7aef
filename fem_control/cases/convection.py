"""The control of convection-diffusion on [-1, 1]²: problems 1 and 2 of Pearson and Wathen."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from functools import partial
from math import cos, pi, sin

from firedrake import Constant, DirichletBC, Function, FunctionSpace, MeshGeometry, RectangleMesh, norm
from ufl import And, Or, SpatialCoordinate, as_vector, conditional, dx

import fem_control as fc
from fem_control.cases import common
from fem_control.equations import STABILISATIONS, convection_diffusion

# One Krylov solve to 1e-6, as in the paper.
ONE_SOLVE = {"snes_type": "ksponly", "ksp_rtol": 1e-6}


def square(cells: int) -> MeshGeometry:
    return RectangleMesh(cells, cells, 1, 1, originX=-1, originY=-1, quadrilateral=True)


def problem(
    name: str, mesh: MeshGeometry, beta: Constant | float, diffusion: Constant | float, stabilisation: str = "lps"
) -> fc.ControlProblem:
    """With local projection, each cell of ``mesh`` is a patch of four Q1 elements."""
    V = FunctionSpace(mesh, "Q", 1, variant="iso" if stabilisation == "lps" else None)
    y = Function(V, name="state")
    u = Function(V, name="control")
    x = SpatialCoordinate(mesh)
    tolerance = 1e-10
    hot = x[0] > 1 - tolerance
    if name == "constant-wind":
        wind = Constant((sin(pi / 6), cos(pi / 6)))
        hot = Or(hot, And(x[0] > -tolerance, x[1] < -1 + tolerance))
    else:
        wind = as_vector([x[1] * (1 - x[0] ** 2), -x[0] * (1 - x[1] ** 2)]) / 2
    F = convection_diffusion(y, wind, diffusion, u, stabilisation=stabilisation, dx=dx(degree=3))
    J = (y**2 + beta * u**2) / 2 * dx(degree=3)
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, conditional(hot, 1, 0), "on_boundary"))


def options(parser: ArgumentParser) -> None:
    parser.add_argument("--beta", type=common.positive, default=1e-2, help="the regularisation (1e-2)")
    parser.add_argument("--diffusion", type=common.positive, default=1 / 100, help="ε (0.01)")
    parser.add_argument("--stabilization", choices=STABILISATIONS, default="lps", help="(lps)")
    parser.add_argument(
        "--approach", choices=("dto", "otd"), default="dto", help="discretise then optimise, or the reverse (dto)"
    )
    common.schwarz_options(parser)


def run(name: str, options: Namespace) -> common.Outcome:
    common.check_memory(3 * (options.cells + 1) ** 2, 500)
    patch = 2 if options.stabilization == "lps" else 1
    mesh = common.refined(lambda n: square(n // patch), options, coarsest=16, multiple=patch)
    control = problem(name, mesh, Constant(options.beta), Constant(options.diffusion), options.stabilization)
    parameters = ONE_SOLVE if options.method in ("auto", "minres", "bramble-pasciak") else None
    result = common.run(control, options, parameters)
    return result, {"state_norm": norm(result.state), "control_norm": norm(result.controls[0])}


CASES = {
    name: common.Case(summary, 128, options, partial(run, name))
    for name, summary in (
        ("constant-wind", "distributed control of convection-diffusion in a constant wind"),
        ("double-glazing", "distributed control of convection-diffusion in a recirculating wind"),
    )
}
