"""Poisson control on the unit square, with a closed-form optimum."""

from __future__ import annotations

from argparse import ArgumentParser, Namespace
from math import pi

from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, UnitSquareMesh, errornorm
from ufl import SpatialCoordinate, dx, grad, inner, sin

import fem_control as fc
from fem_control.cases import common


def options(parser: ArgumentParser) -> None:
    parser.add_argument("--beta", type=common.positive, default=1e-6, help="the regularisation (1e-6)")
    common.schwarz_options(parser)


def run(options: Namespace) -> common.Outcome:
    common.check_memory(3 * (options.cells + 1) ** 2, 500)
    mesh = common.refined(lambda n: UnitSquareMesh(n, n), options, coarsest=32)
    V = FunctionSpace(mesh, "CG", 1)
    y = Function(V, name="state")
    u = Function(V, name="control")
    v = TestFunction(V)
    x = SpatialCoordinate(mesh)
    beta = Constant(options.beta)
    w = sin(pi * x[0]) * sin(pi * x[1])
    J = (y - w) ** 2 / 2 * dx(degree=4) + beta / 2 * u**2 * dx
    F = inner(grad(y), grad(v)) * dx - u * v * dx
    result = common.run(fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary")), options)
    if options.simulate:
        return result, {}
    return result, {
        "exact_objective": options.beta * pi**4 / (2 + 8 * options.beta * pi**4),
        "control_error": errornorm(2 * pi**2 * w / (1 + 4 * beta * pi**4), u),
    }


CASES = {"poisson": common.Case("distributed control of Poisson's equation", 128, options, run)}
