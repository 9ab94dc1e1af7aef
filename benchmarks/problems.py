"""The benchmark's problems, written as a user would write them. Each solver gets the same forms."""

from collections.abc import Callable
from dataclasses import dataclass

from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitCubeMesh,
    UnitSquareMesh,
    conditional,
    dx,
    grad,
    inner,
    pi,
    sin,
)

import fem_control as fc
from fem_control.cases import convection, flows


def poisson(mesh, controlled=True):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = conditional(x[0] < 0.5, conditional(x[1] < 0.5, 1, 0), 0)
    u.assign(0 if controlled else 1)
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(1e-6) / 2 * u**2 * dx,
        inner(grad(y), grad(v)) * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
    )


def semilinear(mesh, controlled=True):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = Function(V).interpolate(3 * sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * x[2]))
    if not controlled:  # a source as strong as the optimal one
        u.interpolate(3 * pi**2 * target + target**3)
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(1e-4) / 2 * u**2 * dx,
        inner(grad(y), grad(v)) * dx + y**3 * v * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
    )


@dataclass
class Benchmark:
    """``problem(mesh, controlled=False)`` is what a simulation solves."""

    coarse_cells: int
    mesh: Callable
    problem: Callable

    def build(self, cells, hierarchy, controlled=True):
        """``hierarchy`` is the function that refines a coarse mesh, or ``None`` to build the fine one at once."""
        coarse = cells
        while hierarchy and coarse % 2 == 0 and coarse >= 2 * self.coarse_cells:
            coarse //= 2
        mesh = self.mesh(coarse)
        return self.problem(
            hierarchy(mesh, (cells // coarse).bit_length() - 1)[-1] if coarse < cells else mesh, controlled
        )


def square(cells):
    return UnitSquareMesh(cells, cells, quadrilateral=True)


def cavity(formulation):
    return lambda mesh, controlled: flows.cavity(mesh, 200, formulation, controlled)[0]


def double_glazing(mesh, controlled):
    """From 128 cells on, the mesh Péclet number is below one and δ = 0: the plain Galerkin form is the paper's."""
    return convection.problem("double-glazing", mesh, Constant(1e-4), Constant(1 / 100), "none")


BENCHMARKS = {
    "cavity-vorticity": Benchmark(32, square, cavity("vorticity")),
    "cavity-pressure": Benchmark(16, square, cavity("pressure")),
    "poisson": Benchmark(32, lambda n: UnitSquareMesh(n, n), poisson),
    "double-glazing": Benchmark(32, convection.square, double_glazing),
    "semilinear": Benchmark(6, lambda n: UnitCubeMesh(n, n, n), semilinear),
}
