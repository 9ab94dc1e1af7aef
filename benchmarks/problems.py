"""The benchmark's problems, written as a user would write them. Each solver gets the same forms."""

import os
import subprocess
from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from pathlib import Path
from tempfile import gettempdir

import firedrake as fd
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
    div,
    ds,
    dx,
    grad,
    inner,
    pi,
    sin,
    sym,
)

import fem_control as fc
from fem_control.cases import convection, flows, geometry, three_dimensional


def poisson(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = conditional(x[0] < 0.5, conditional(x[1] < 0.5, 1, 0), 0)
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(1e-6) / 2 * u**2 * dx,
        inner(grad(y), grad(v)) * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
    )


def semilinear(mesh):
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = Function(V).interpolate(3 * sin(pi * x[0]) * sin(pi * x[1]) * sin(pi * x[2]))
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(1e-4) / 2 * u**2 * dx,
        inner(grad(y), grad(v)) * dx + y**3 * v * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
    )


def reaction(mesh):
    """-Δy + 10 y³ = u on quadratic triangles."""
    V = FunctionSpace(mesh, "CG", 2)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = Function(V).interpolate(2 * sin(2 * pi * x[0]) * sin(pi * x[1]) + x[0] * x[1])
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(1e-5) / 2 * u**2 * dx,
        inner(grad(y), grad(v)) * dx + 10 * y**3 * v * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
    )


def forced_flow(mesh):
    """A force turns the flow in a cavity at Re 50 into another eddy, on Taylor-Hood triangles."""
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    Z, x = V * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    z, f, (v, q) = Function(Z), Function(V), fd.TestFunctions(Z)
    u, p = fd.split(z)
    target = Function(V).interpolate(fd.curl(sin(pi * x[0]) ** 2 * sin(pi * x[1]) ** 2) / 4)
    lid = fd.as_vector([16 * x[0] ** 2 * (1 - x[0]) ** 2, 0])
    return fc.ControlProblem(
        inner(u - target, u - target) / 2 * dx + Constant(1e-3) / 2 * inner(f, f) * dx,
        (Constant(1 / 50) * inner(grad(u), grad(v)) + inner(grad(u) * u - f, v) - p * div(v) - q * div(u)) * dx,
        state=z,
        control=f,
        bcs=[DirichletBC(Z.sub(0), 0, (1, 2, 3)), DirichletBC(Z.sub(0), lid, 4)],
        nullspace=fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]),
    )


def elasticity(mesh):
    """A traction on the face 2 holds a solid, which is clamped on the face 1, near a twisted shape under its weight."""
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = Function(V).interpolate(x[0] / 10 * fd.as_vector([0, 0.5 - x[2], x[1] - 0.5]))
    return fc.ControlProblem(
        inner(y - target, y - target) / 2 * dx + Constant(1e-4) / 2 * inner(u, u) * ds(2),
        (2 * inner(sym(grad(y)), sym(grad(v))) + 1.5 * div(y) * div(v) + v[2] / 10) * dx - inner(u, v) * ds(2),
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, 1),
    )


def quasilinear(mesh):
    """Heat in a plate whose conductivity is 1 + y²."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, x = Function(V), Function(V), TestFunction(V), SpatialCoordinate(mesh)
    target = Function(V).interpolate(1.5 * sin(pi * x[0]) * sin(pi * x[1]))
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(1e-5) / 2 * u**2 * dx,
        (1 + y**2) * inner(grad(y), grad(v)) * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
    )


PLATE = """Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.3, 0.6, 0, 0.1};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;}; Physical Surface(1) = {3};"""
SOLID = """Box(1) = {0, 0, 0, 1, 1, 1}; Cylinder(2) = {0.5, 0.5, 0, 0, 0, 1, 0.2};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;}; Physical Volume(1) = {3};
Physical Surface(1) = Surface In BoundingBox{-0.01, -1, -1, 0.01, 2, 2};
Physical Surface(2) = Surface In BoundingBox{0.99, -1, -1, 1.01, 2, 2};"""


def by_gmsh(name, source, dimension):
    """Meshes with so many cells along a unit length. Their files stay in the directory for temporary ones."""

    def mesh(cells):
        path = Path(gettempdir()) / f"fem-control-{name}-{cells}.msh"
        if fd.COMM_WORLD.rank == 0 and not path.exists():
            size = f"Mesh.MeshSizeMax = {1 / cells}; Mesh.MeshSizeMin = {1 / cells};"
            path.with_suffix(".geo").write_text(f'SetFactory("OpenCASCADE");\n{source}\n{size}\n')
            command = ["gmsh", f"-{dimension}", "-v", "1", path.with_suffix(".geo"), "-o", path]
            subprocess.run(command, check=True, env=os.environ)
        fd.COMM_WORLD.barrier()
        return fd.Mesh(str(path))

    return mesh


@dataclass
class Benchmark:
    coarse_cells: float  # the fewest on a side of the coarsest mesh
    mesh: Callable  # of the cells on a side
    problem: Callable  # of the mesh
    parameters: dict | None = None  # of the optimisation

    def build(self, cells, hierarchy):
        """``hierarchy`` is the function that refines a coarse mesh, or ``None`` to build the fine one at once."""
        coarse = cells
        while hierarchy and coarse % 2 == 0 and coarse >= 2 * self.coarse_cells:
            coarse //= 2
        mesh = self.mesh(coarse)
        if coarse < cells:
            refinements = (cells // coarse).bit_length() - 1
            mesh = hierarchy(mesh, refinements)[-1]
        return self.problem(mesh)


def square(cells):
    return UnitSquareMesh(cells, cells, quadrilateral=True)


def cavity(formulation):
    return lambda mesh: flows.cavity(mesh, 200, formulation)[0]


def double_glazing(mesh):
    """From 128 cells on, the mesh Péclet number is below one and δ = 0: the plain Galerkin form is the paper's."""
    return convection.problem("double-glazing", mesh, Constant(1e-4), Constant(1 / 100), "none")


def cylinder(mesh):
    return three_dimensional.cylinder(mesh, Constant(30))[0]


BENCHMARKS = {
    "cavity-vorticity": Benchmark(32, square, cavity("vorticity"), flows.SYMMETRIC),
    "cavity-pressure": Benchmark(16, square, cavity("pressure"), flows.SYMMETRIC),
    "poisson": Benchmark(32, lambda n: UnitSquareMesh(n, n), poisson),
    "double-glazing": Benchmark(32, convection.square, double_glazing),
    "semilinear": Benchmark(6, lambda n: UnitCubeMesh(n, n, n), semilinear),
    "reaction": Benchmark(16, lambda n: UnitSquareMesh(n, n), reaction),
    "forced-flow": Benchmark(16, lambda n: UnitSquareMesh(n, n), forced_flow),
    "elasticity": Benchmark(5, lambda n: UnitCubeMesh(n, n, n), elasticity),
    "plate": Benchmark(inf, by_gmsh("plate", PLATE, 2), quasilinear),
    "solid": Benchmark(inf, by_gmsh("solid", SOLID, 3), elasticity),
    "cylinder": Benchmark(inf, lambda n: geometry.load("cylinder", refinements=n // 2), cylinder),
}
