"""Dirichlet control of three flows in space, with Taylor-Hood elements (Biros and Ghattas, sections 11 to 13)."""

from __future__ import annotations

import math
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import firedrake as fd
from mpi4py import MPI
from ufl import FacetNormal, Form, SpatialCoordinate, as_vector, div, dot, ds, dx, grad, inner, split, sym
from ufl.core.expr import Expr

import fem_control as fc
from fem_control import equations
from fem_control.cases import common, geometry

VARIANTS: dict[str, dict[str, str]] = {
    "I": {"forward_solves": "exact"},
    "II": {"forward_solves": "approximate"},
    "II-TR": {"forward_solves": "approximate", "snes_forcing": "eisenstat_walker"},
    "lagged-TR": {"forward_solves": "lagged", "snes_forcing": "eisenstat_walker"},
}


@dataclass
class Flow:
    """A flow with a velocity control on the boundary ``controlled``, through which the net flux is zero."""

    mesh: fd.MeshGeometry
    reynolds: fd.Constant
    controlled: int

    def __post_init__(self) -> None:
        self.V = fd.VectorFunctionSpace(self.mesh, "CG", 2, name="velocity")
        self.Z = self.V * fd.FunctionSpace(self.mesh, "CG", 1, name="pressure")
        self.state = fd.Function(self.Z, name="state")
        self.control = fd.Function(self.V, name="control")
        self.v = split(self.state)[0]
        # The rule of degree 4 is neither exact for the convection nor symmetric, so the partition would matter.
        self.dx = dx(degree=5)
        self.ds = ds(self.controlled, degree=4)
        self.dissipation = 2 / self.reynolds * inner(sym(grad(self.v)), sym(grad(self.v))) * self.dx
        self.flux = dot(self.v, FacetNormal(self.mesh)) * self.ds

    def problem(
        self, J: Form, bcs: list[fd.DirichletBC], regularisation: float, grad_div: float = 0.0
    ) -> fc.ControlProblem:
        F = equations.velocity_pressure(self.state, self.reynolds, dx=self.dx)
        if grad_div:  # without it, a coarse mesh has oscillations that the optimiser feeds on
            F += grad_div * div(self.v) * div(fd.TestFunctions(self.Z)[0]) * self.dx
        return fc.ControlProblem(
            J + regularisation / 2 * inner(self.control, self.control) * self.ds,
            F,
            state=self.state,
            control=self.control,
            constraints=self.flux,
            bcs=[*bcs, fd.DirichletBC(self.Z.sub(0), self.control, self.controlled)],
        )


def extent(mesh: fd.MeshGeometry) -> list[tuple[float, float]]:
    x = mesh.coordinates.dat.data_ro
    return [
        (
            mesh.comm.allreduce(column.min(initial=1e300), MPI.MIN),
            mesh.comm.allreduce(column.max(initial=-1e300), MPI.MAX),
        )
        for column in x.T
    ]


def parabola(mesh: fd.MeshGeometry, axis: int) -> Expr:
    low, high = extent(mesh)[axis]
    x = SpatialCoordinate(mesh)[axis]
    return 4 * (x - low) * (high - x) / (high - low) ** 2


def poiseuille(mesh: fd.MeshGeometry, reynolds: fd.Constant) -> tuple[fc.ControlProblem, Flow]:
    """Match Poiseuille flow in a pipe along x by the velocity on its wall, which is zero at the continuous optimum."""
    marker = fc.markers(mesh)
    _, y, z = SpatialCoordinate(mesh)
    flow = Flow(mesh, reynolds, marker["wall"])
    radius = extent(mesh)[1][1]
    target = as_vector([1 - (y**2 + z**2) / radius**2, 0, 0])
    J = inner(flow.v - target, flow.v - target) / 2 * flow.dx
    return flow.problem(J, [fd.DirichletBC(flow.Z.sub(0), target, marker["inlet"])], 1e-2), flow


def cylinder(mesh: fd.MeshGeometry, reynolds: fd.Constant) -> tuple[fc.ControlProblem, Flow]:
    """Least dissipation around a cylinder in a duct, by the velocity on its downstream half."""
    marker = fc.markers(mesh)
    flow = Flow(mesh, reynolds, marker["cylinder_back"])
    bcs = [
        fd.DirichletBC(flow.Z.sub(0), as_vector([parabola(mesh, 1) * parabola(mesh, 2), 0, 0]), marker["inlet"]),
        fd.DirichletBC(flow.Z.sub(0), 0, (marker["walls"], marker["cylinder_front"])),
    ]
    return flow.problem(flow.dissipation, bcs, 1e-2, grad_div=0.1), flow


def wing(mesh: fd.MeshGeometry, reynolds: fd.Constant) -> tuple[fc.ControlProblem, Flow]:
    """Least dissipation around a wing in a uniform stream, by the velocity on its downstream half."""
    marker = fc.markers(mesh)
    flow = Flow(mesh, reynolds, marker["wing_back"])
    bcs = [
        fd.DirichletBC(flow.Z.sub(0), fd.Constant((1, 0, 0)), (marker["inlet"], marker["farfield"])),
        fd.DirichletBC(flow.Z.sub(0).sub(2), 0, marker["symmetry"]),
        fd.DirichletBC(flow.Z.sub(0), 0, marker["wing_front"]),
    ]
    return flow.problem(flow.dissipation, bcs, 0.1, grad_div=0.5), flow


@dataclass
class Setting:
    build: Callable[[fd.MeshGeometry, fd.Constant], tuple[fc.ControlProblem, Flow]]
    shape: str
    reynolds: float
    first_reynolds: float  # from rest, Newton converges up to here
    refinements: int


def options(setting: Setting, parser: ArgumentParser) -> None:
    parser.add_argument("--reynolds", type=common.positive, default=setting.reynolds, help=f"({setting.reynolds:g})")
    parser.add_argument("--mesh", type=Path, metavar="FILE", help="a Gmsh file with the same physical names")
    parser.add_argument(
        "--refinements",
        type=common.whole(0),
        metavar="N",
        help=f"of the mesh ({setting.refinements} for the one supplied, else 0)",
    )
    parser.add_argument("--variant", choices=VARIANTS, help="of --method schur")


def load(setting: Setting, options: Namespace) -> fd.MeshGeometry:
    """``--cells`` makes a new mesh with Gmsh, with that many cells to a unit of length on the body."""
    if options.mesh and options.cells:
        raise fc.ProblemError("Give --mesh or --cells, not both. --refinements makes a given mesh finer.")
    refinements = options.refinements
    if refinements is None:
        refinements = 0 if options.mesh or options.cells else setting.refinements
    common.check_memory(15_000 * 8.0 ** min(refinements, 20) * max(1, min(options.cells or 0, 1e9) / 8) ** 3, 10_000)
    if options.mesh:
        return fc.read_mesh(options.mesh, refinements=refinements)
    return geometry.load(setting.shape, size=options.cells and 1 / options.cells, refinements=refinements)


def run(setting: Setting, options: Namespace) -> common.Outcome:
    if options.variant and options.method not in ("auto", "schur"):
        raise fc.ProblemError("--variant needs --method schur.")
    options.method = "schur" if options.variant else options.method
    mesh = load(setting, options)
    reynolds = fd.Constant(options.reynolds)
    if mesh.geometric_dimension != 3:
        raise fc.ProblemError("This case needs a three-dimensional mesh.")
    problem, flow = setting.build(mesh, reynolds)
    first = min(options.reynolds, setting.first_reynolds)
    steps = max(1, math.ceil(math.log(options.reynolds / first, 2.3)))
    parameters = VARIANTS.get(options.variant, {})

    def approach(solver: fc.ControlSolver, target: float, steps: int) -> fc.Result:
        reynolds.assign(first)
        return fc.continuation(solver, reynolds, target, steps=steps, geometric=True)

    def finish(solver: fc.ControlSolver) -> fc.Result:
        if options.checkpoint is None:
            return approach(solver, options.reynolds, steps)
        if first < options.reynolds and not mesh.comm.bcast(options.checkpoint.exists()):  # all but the last stage
            approach(solver, options.reynolds * (first / options.reynolds) ** (1 / steps), max(1, steps - 1))
        reynolds.assign(options.reynolds)
        return common.run(problem, options, parameters)

    keywords: dict[str, Any] = {"solver_parameters": parameters, "verbose": not options.quiet}
    if options.simulate:
        result = finish(fc.StateSolver(problem, options.method, **keywords))
    else:
        approach(fc.StateSolver(problem, verbose=False), options.reynolds, steps)
    quantities = {"uncontrolled_dissipation": fd.assemble(flow.dissipation)}
    if not options.simulate:
        flow.state.assign(0)
        result = finish(fc.ControlSolver(problem, options.method, **keywords))
    return result, {"dissipation": fd.assemble(flow.dissipation), **quantities, "net_flux": fd.assemble(flow.flux)}


SETTINGS = {
    "poiseuille": (
        "match Poiseuille flow in a pipe, by the velocity on its wall",
        Setting(poiseuille, "pipe", 100, 100, 0),
    ),
    "cylinder": ("least dissipation around a cylinder in a duct", Setting(cylinder, "cylinder", 30, 60, 1)),
    "wing": ("least dissipation around a swept wing", Setting(wing, "wing", 500, 20, 0)),
}
CASES = {
    name: common.Case(summary, None, partial(options, setting), partial(run, setting))
    for name, (summary, setting) in SETTINGS.items()
}
