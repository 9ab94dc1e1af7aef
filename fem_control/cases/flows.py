"""Tangential boundary control of two flows in the plane (Prudencio, Byrd and Cai, section 5.1)."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from math import pi, sqrt
from typing import Any

import firedrake as fd
from ufl import SpatialCoordinate, as_vector, conditional, cos, curl, div, ds, dx, inner, sin, split
from ufl.core.expr import Expr

import fem_control as fc
from fem_control import equations
from fem_control.cases import common

REGULARISATION = 1e-2
SYMMETRIC = {"snes_saddle": "keep"}  # the papers' solution of the cavity is a saddle
LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4
INLET, STEP, FLOOR_NEAR, FLOOR_FAR = 5, 6, 7, 8  # the two halves of the left side, and two parts of the bottom


class Flow:
    """The state of a flow in either formulation."""

    def __init__(self, mesh: fd.MeshGeometry, formulation: str) -> None:
        self.vorticity_form = formulation == "vorticity"
        self.V = fd.VectorFunctionSpace(mesh, "CG", 1 if self.vorticity_form else 2, name="velocity")
        self.Z = self.V * fd.FunctionSpace(mesh, "CG", 1, name=formulation)
        self.state = fd.Function(self.Z, name="state")
        self.v, second = split(self.state)
        self.omega = second if self.vorticity_form else curl(self.v)
        self.dx = dx(degree=3 if self.vorticity_form else 5)

    def component(self, i: int, value: Expr | float, markers: int | str | tuple[int, ...]) -> fd.DirichletBC:
        return fd.DirichletBC(self.Z.sub(0).sub(i), value, markers)

    def equation(
        self, reynolds: fd.Constant, force: Expr | None, bcs: list[fd.DirichletBC], **keywords: Any
    ) -> dict[str, Any]:
        """``F``, ``state``, ``bcs`` and ``nullspace``, for a flow whose normal velocity is given on every wall."""
        if self.vorticity_form:
            return {
                "F": equations.velocity_vorticity(self.state, reynolds, force, dx=self.dx, **keywords),
                "state": self.state,
                "bcs": [*bcs, equations.wall_vorticity(self.state)],
            }
        constant = fd.VectorSpaceBasis(constant=True, comm=self.Z.comm)
        return {
            "F": equations.velocity_pressure(self.state, reynolds, force, dx=self.dx, **keywords),
            "state": self.state,
            "bcs": bcs,
            "nullspace": fd.MixedVectorSpaceBasis(self.Z, [self.Z.sub(0), constant]),
        }

    def quantities(self) -> dict[str, float]:
        return {
            "enstrophy": fd.assemble(self.omega**2 * self.dx),
            "divergence": sqrt(fd.assemble(div(self.v) ** 2 * self.dx)),
        }


def check_memory(options: Namespace, area: int) -> None:
    common.check_memory((6 if options.formulation == "vorticity" else 18) * area * options.cells**2, 1500)


def cavity(
    mesh: fd.MeshGeometry, reynolds: float, formulation: str, controlled: bool = True
) -> tuple[fc.ControlProblem, Flow]:
    """A force stirs the fluid in the unit square. Without control the walls slip."""
    flow = Flow(mesh, formulation)
    x, y = SpatialCoordinate(mesh)
    force = as_vector([-cos(pi * y), cos(pi * x)]) * sin(pi * x) ** 2 * sin(pi * y) ** 2
    u = fd.Function(flow.V, name="control")
    bcs = [flow.component(0, 0, (LEFT, RIGHT)), flow.component(1, 0, (BOTTOM, TOP))]
    if controlled:
        bcs.append(fd.DirichletBC(flow.Z.sub(0), u, "on_boundary"))
    J = flow.omega**2 / 2 * flow.dx + REGULARISATION / 2 * inner(u, u) * ds
    return fc.ControlProblem(J, control=u, **flow.equation(fd.Constant(reynolds), force, bcs)), flow


def step_mesh(cells: int) -> fd.MeshGeometry:
    """The channel (0, 6) x (0, 1), with markers for the inlet, the step, the floor and the cells behind it."""
    mesh = fd.RectangleMesh(6 * cells, cells, 6, 1, quadrilateral=True)
    x, y = SpatialCoordinate(mesh)
    facets = fd.FunctionSpace(mesh, "HDiv Trace", 0)
    constants = fd.FunctionSpace(mesh, "DG", 0)
    left = conditional(x < 1e-9, 1, 0)
    bottom = conditional(y < 1e-9, 1, 0)
    low = conditional(y < 0.5, 1, 0)
    near = conditional(x < 1, 1, 0)
    marks = {
        INLET: (facets, left * (1 - low)),
        STEP: (facets, left * low),
        FLOOR_NEAR: (facets, bottom * near),
        FLOOR_FAR: (facets, bottom * (1 - near)),
        1: (constants, low * near),
    }
    return fd.RelabeledMesh(mesh, [fd.Function(V).interpolate(where) for V, where in marks.values()], list(marks))


def step_profiles(mesh: fd.MeshGeometry) -> tuple[Expr, Expr]:
    y = SpatialCoordinate(mesh)[1]
    return 8 * (1 - y) * (y - 0.5), y * (1 - y)


def step(
    mesh: fd.MeshGeometry, reynolds: float, formulation: str, controlled: bool = True
) -> tuple[fc.ControlProblem, Flow]:
    """The backward-facing step. Without control its face and the floor next to it slip."""
    flow = Flow(mesh, formulation)
    inflow, outflow = step_profiles(mesh)
    u = fd.Function(flow.V, name="control")
    bcs = [
        flow.component(0, 0, (STEP, FLOOR_FAR, TOP)),
        flow.component(0, inflow, INLET),
        flow.component(0, outflow, RIGHT),
        flow.component(1, 0, (INLET, RIGHT, BOTTOM, TOP)),
    ]
    if controlled:
        bcs.append(fd.DirichletBC(flow.Z.sub(0), u, (STEP, FLOOR_NEAR)))
    J = flow.omega**2 / 2 * flow.dx + REGULARISATION / 2 * inner(u, u) * ds((STEP, FLOOR_NEAR))
    return fc.ControlProblem(J, control=u, **flow.equation(fd.Constant(reynolds), None, bcs)), flow


def options(parser: ArgumentParser) -> None:
    parser.add_argument("--reynolds", type=common.positive, default=200.0, help="(200)")
    parser.add_argument(
        "--formulation",
        choices=("vorticity", "pressure"),
        default="vorticity",
        help="velocity-vorticity in Q1, or velocity-pressure in Q2-Q1 (vorticity)",
    )
    common.schwarz_options(parser)


def cavity_options(parser: ArgumentParser) -> None:
    options(parser)
    parser.add_argument(
        "--minimum", action="store_true", help="descend from the paper's symmetric solution, which is a saddle"
    )


def run_cavity(options: Namespace) -> common.Outcome:
    check_memory(options, 1)
    coarsest = 32 if options.formulation == "vorticity" else 16
    mesh = common.refined(lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True), options, coarsest)
    problem, flow = cavity(mesh, options.reynolds, options.formulation, not options.simulate)
    parameters = {} if options.minimum or options.simulate else SYMMETRIC
    return common.run(problem, options, parameters), flow.quantities()


def run_step(options: Namespace) -> common.Outcome:
    check_memory(options, 6)
    mesh = common.refined(step_mesh, options, 16 if options.formulation == "vorticity" else 8, multiple=2)
    problem, flow = step(mesh, options.reynolds, options.formulation, not options.simulate)
    return common.run(problem, options), flow.quantities()


CASES = {
    "cavity": common.Case("least enstrophy in a stirred cavity, by moving its walls", 128, cavity_options, run_cavity),
    "step": common.Case("least enstrophy behind a backward-facing step", 32, options, run_step),
}
