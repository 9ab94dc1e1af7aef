"""Two unsteady flows in the plane, controlled by a force (Yang and Cai, section 4.1)."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from math import e, pi

import firedrake as fd
from ufl import Form, SpatialCoordinate, as_vector, cos, curl, grad, inner, sin
from ufl.core.expr import Expr

import fem_control as fc
from fem_control.cases import common, flows
from fem_control.cases.flows import BOTTOM, INLET, RIGHT, STEP, TOP, Flow

BEHIND_STEP = 1  # the marker of the cells in (0, 1) x (0, 1/2)
Unsteady = tuple[fc.ControlProblem, fd.Constant, dict[str, Form]]  # with its time and its quantities


def start(flow: Flow, velocity: Expr) -> None:
    v, second = flow.state.subfunctions
    v.interpolate(velocity)
    if flow.vorticity_form:  # a projection, since the step's vorticity jumps
        gradient = grad(velocity)
        second.project(
            gradient[1, 0] - gradient[0, 1],
            form_compiler_parameters={"quadrature_degree": 5},
            solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-12},
        )


def flow_matching(mesh: fd.MeshGeometry, reynolds: float, formulation: str, gamma: float = 0.1) -> Unsteady:
    """A force in the whole of the unit square turns a vortex round, to follow a flow that changes with time."""
    flow = Flow(mesh, formulation)
    t = fd.Constant(0.0)
    x, y = SpatialCoordinate(mesh)
    start(flow, e * as_vector([(cos(2 * pi * x) - 1) * sin(2 * pi * y), (1 - cos(2 * pi * y)) * sin(2 * pi * x)]))
    target = curl((1 - x) ** 2 * (1 - y) ** 2 * (1 - cos(2 * pi * t * x)) * (1 - cos(2 * pi * t * y)))
    f = fd.Function(flow.V, name="force")
    tracking = inner(flow.v - target, flow.v - target) * flow.dx
    J = 0.5 * tracking + fd.Constant(gamma) / 2 * inner(f, f) * flow.dx
    bcs = [fd.DirichletBC(flow.Z.sub(0), 0, "on_boundary")]
    equation = flow.equation(fd.Constant(reynolds), f, bcs, unsteady=True)
    return fc.ControlProblem(J, control=f, **equation), t, {"tracking": tracking}


def unsteady_step(mesh: fd.MeshGeometry, reynolds: float, formulation: str, gamma: float = 0.1) -> Unsteady:
    """A force behind a backward-facing step lowers the enstrophy, while the inflow slows down."""
    flow = Flow(mesh, formulation)
    t = fd.Constant(0.0)
    y = SpatialCoordinate(mesh)[1]
    start(flow, as_vector([y * (1 - y) + (0.5 - abs(y - 0.5)) / 16, 0]))
    inflow, outflow = flows.step_profiles(mesh)
    f = fd.Function(flow.V, name="force")
    behind = flow.dx(BEHIND_STEP, metadata=flow.dx.metadata())
    enstrophy = flow.omega**2 * flow.dx
    J = 0.5 * enstrophy + fd.Constant(gamma) / 2 * inner(f, f) * behind
    bcs = [
        flow.component(0, 0, (STEP, BOTTOM, TOP)),
        flow.component(0, inflow * cos(t), INLET),
        flow.component(0, outflow * cos(t), RIGHT),
        flow.component(1, 0, "on_boundary"),
    ]
    equation = flow.equation(fd.Constant(reynolds), f, bcs, unsteady=True, force_dx=behind)
    return fc.ControlProblem(J, control=f, **equation), t, {"enstrophy": enstrophy}


def options(parser: ArgumentParser) -> None:
    parser.add_argument("--gamma", type=common.positive, default=0.1, help="the regularisation (0.1)")
    parser.add_argument("--dt", type=common.positive, default=0.1, help="the time step (0.1)")
    parser.add_argument("--end-time", type=common.positive, default=1.0, help="(1)")
    parser.add_argument("--scheme", choices=("bdf2", "euler"), default="bdf2", help="(bdf2)")
    ahead = parser.add_mutually_exclusive_group()
    ahead.add_argument("--horizon", action="store_true", help="optimise over all the steps at once")
    ahead.add_argument("--lookahead", type=common.whole(1), default=1, metavar="K", help="optimise over K steps (1)")
    flows.options(parser)


def run_flow_matching(options: Namespace) -> common.Outcome:
    flows.check_memory(options, 1)
    # The smoother is stable while Re h is at most about 3 on the coarsest mesh that it serves, the last but one.
    coarsest = (32 if options.reynolds <= 200 else 64) if options.formulation == "vorticity" else 16
    mesh = common.refined(lambda n: fd.UnitSquareMesh(n, n, quadrilateral=True), options, coarsest)
    return common.run_steps(*flow_matching(mesh, options.reynolds, options.formulation, options.gamma), options)


def run_unsteady_step(options: Namespace) -> common.Outcome:
    flows.check_memory(options, 6)
    mesh = common.refined(flows.step_mesh, options, 16, multiple=2)
    return common.run_steps(*unsteady_step(mesh, options.reynolds, options.formulation, options.gamma), options)


CASES = {
    "flow-matching": common.Case("make an unsteady flow follow a target, by a force", 64, options, run_flow_matching),
    "unsteady-step": common.Case("least enstrophy in unsteady flow over a step", 32, options, run_unsteady_step),
}
