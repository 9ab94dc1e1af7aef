"""Ordinary UFL means here what it means to Firedrake."""

import firedrake as fd
import pytest
from common import MUMPS, solve, square
from firedrake import Function, FunctionSpace, TestFunction, as_vector, assemble, dx, grad, inner

import fem_control as fc


def scalar(mesh):
    return Function(FunctionSpace(mesh, "R", 0))


def optimise(J, F, state, control, **keywords):
    return solve(fc.ControlProblem(J, F, state=state, control=control, **keywords))


def best_multiple(J, F, state, control, bcs=()):
    """The optimum of a J that is quadratic in one scalar control, from three of Firedrake's own solves."""
    values = []
    for value in (-1, 1, 0):
        control.assign(value)
        fd.solve(F == 0, state, bcs=bcs, solver_parameters=MUMPS)
        values.append(assemble(J))
    return pytest.approx((values[0] - values[1]) / (2 * (values[0] + values[1] - 2 * values[2])), rel=1e-6)


def test_tensor_algebra_in_the_objective():
    mesh = square(2)
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    y, c, v, (x, z) = Function(V), scalar(mesh), TestFunction(V), fd.SpatialCoordinate(mesh)
    F, A = inner(y - as_vector([c * (x + z), z]), v) * dx, fd.variable(grad(y))
    tensors = fd.sym(A), fd.skew(A), fd.dev(A), fd.cofac(A), fd.det(A), fd.diff(fd.tr(A) ** 2, A)
    J = (sum(inner(T, T) for T in tensors) + fd.inv(A + 3 * fd.Identity(2))[1, 1] + (c - 3) ** 2) * dx
    expected = best_multiple(J, F, y, c)
    assert optimise(J, F, y, c).objective == pytest.approx(assemble(J))
    assert float(c) == expected
