"""Problems that several tests share, so that few forms are compiled."""

from contextlib import contextmanager

import firedrake as fd
import numpy as np
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, dx, grad, inner, pi, sin
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import set_working_tape

import fem_control as fc
from fem_control.kkt.lagrangian import Lagrangian
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.user_model import UserModel

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "snes_rtol": 1e-12,
    "snes_atol": 1e-13,
    "snes_linesearch_type": "basic",
}


def square(cells, refinements=0, **keywords):
    mesh = fd.UnitSquareMesh(cells, cells, **keywords)
    return fd.MeshHierarchy(mesh, refinements)[-1] if refinements else mesh


def bump(mesh):
    return np.prod([sin(pi * x) for x in fd.SpatialCoordinate(mesh)])


def fields(mesh, degree=1):
    V = FunctionSpace(mesh, "CG", degree)
    return V, Function(V), Function(V), TestFunction(V)


def poisson(mesh, beta=1e-4, degree=1, **keywords):
    V, y, u, v = fields(mesh, degree)
    J = (y - bump(mesh)) ** 2 / 2 * dx(degree=2 * degree + 2) + (
        beta if isinstance(beta, Constant) else Constant(beta)
    ) / 2 * u**2 * dx
    return fc.ControlProblem(
        J,
        inner(grad(y), grad(v)) * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, 0, "on_boundary"),
        **keywords,
    )


def poisson_optimum(mesh, beta):
    """The control and the objective."""
    eigenvalue = mesh.geometric_dimension * pi**2
    damping = 1 + beta * eigenvalue**2
    return eigenvalue / damping * bump(mesh), beta * eigenvalue**2 / damping / 2 ** (mesh.geometric_dimension + 1)


def plate(beta):
    """The least ½‖y - 1‖² + β/2 ‖u‖² with -Δy = u on the unit square, by Fourier's series."""
    m, n = np.meshgrid(*[np.arange(1.0, 2000, 2)] * 2)
    return (1 - np.sum(64 / (pi**2 * m * n) ** 2 / (1 + beta * (pi**2 * (m**2 + n**2)) ** 2))) / 2


def semilinear(mesh, beta=1e-3, **keywords):
    """-Δy + y³ = u, with an inhomogeneous condition and a target that makes the cubic term matter."""
    V, y, u, v = fields(mesh)
    target = Function(V).interpolate(5 * bump(mesh))
    return fc.ControlProblem(
        (y - target) ** 2 / 2 * dx + Constant(beta) / 2 * u**2 * dx,
        inner(grad(y), grad(v)) * dx + y**3 * v * dx - u * v * dx,
        state=y,
        control=u,
        bcs=DirichletBC(V, Constant(1), "on_boundary"),
        **keywords,
    )


def solve(problem, method="auto", **parameters):
    return fc.solve(problem, method, solver_parameters=parameters, verbose=False)


def distance(a, b):
    """Relative to ``a``, in L²."""
    return fd.sqrt(fd.assemble(inner(a - b, a - b) * dx) / fd.assemble(inner(a, a) * dx))


def extremes(function):
    with function.dat.vec_ro as vector:
        return vector.min()[1], vector.max()[1]


@contextmanager
def recording():
    with set_working_tape() as tape:
        continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


def taped(problem):
    """The reduced functional by pyadjoint alone, at the control's present value. The state becomes Firedrake's."""
    with recording():
        for f in (problem.state, *problem.controls):
            f.create_block_variable()  # forget the values on an earlier tape
        controls = [Control(u) for u in problem.controls]
        bcs = [DirichletBC(bc.function_space(), bc.function_arg, bc.sub_domain) for bc in problem.bcs]
        fd.solve(problem.F == 0, problem.state, bcs=bcs, solver_parameters=MUMPS)
        return ReducedFunctional(fd.assemble(problem.J), controls)


def reduced_gradient(problem):
    """pyadjoint's derivative at the control's present value, as this rank's array for each control."""
    gradients = [g.dat.data_ro.copy() for g in taped(problem).derivative()]
    for u, g in zip(problem.controls, gradients, strict=True):
        if any(bc.function_arg is u for bc in problem.bcs):  # pyadjoint miscounts a node on two of the markers
            nodes, counts = np.unique(np.concatenate([bc.nodes for bc in problem.bcs]), return_counts=True)
            g[nodes[(counts > 1) & (nodes < len(g))]] = 0
    return gradients


def norm(arrays):
    return np.sqrt(fd.COMM_WORLD.allreduce(sum(np.sum(a**2) for a in arrays)))


def assert_stationary(problem, method="auto", tolerance=1e-7, **parameters):
    """Solve, and let pyadjoint confirm the objective, and that the reduced gradient has vanished."""
    first = norm(reduced_gradient(problem))
    problem.state.assign(0)
    result = solve(problem, method, **parameters)
    assert result.converged
    assert norm(reduced_gradient(problem)) <= tolerance * first
    assert abs(result.objective - fd.assemble(problem.J)) <= 1e-7 * abs(result.objective)
    return result


def optimality_system(problem):
    """The KKT system, with its unknowns numbered."""
    system = SteadySystem(Lagrangian(UserModel(problem), "dto"))
    system.refresh()
    system.arrange(paired=True)
    return system
