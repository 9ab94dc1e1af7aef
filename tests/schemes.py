"""Butcher's tableaux from the textbooks, and a problem in one mode whose optimum is known for all times."""

from types import SimpleNamespace

import numpy as np
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    assemble,
    cos,
    dx,
    pi,
    sin,
)
from scipy.linalg import expm

import fem_control as fc


class Tableau:
    """Irksome's own must be imported before any form is compiled, so test_irksome.py gives them a process."""

    def __init__(self, name, A, b):
        self.name, self.A, self.b, self.c = name, np.array(A), np.array(b), np.sum(A, axis=1)

    def __repr__(self):
        return self.name


MIDPOINT = Tableau("midpoint", [[1 / 2]], [1.0])
RADAU = Tableau("RadauIIA(2)", [[5 / 12, -1 / 12], [3 / 4, 1 / 4]], [3 / 4, 1 / 4])
GAUSS = Tableau("GaussLegendre(2)", [[1 / 4, 1 / 4 - 3**0.5 / 6], [1 / 4 + 3**0.5 / 6, 1 / 4]], [1 / 2, 1 / 2])
TRAPEZOID = Tableau("LobattoIIIA(2)", [[0, 0], [1 / 2, 1 / 2]], [1 / 2, 1 / 2])
ORDERS = [("midpoint", 2), (RADAU, 3), (GAUSS, 4)]
CELLS = 4
OMEGA = 2 * np.pi


def mode(order, rate=1.0, beta=0.1, start=1.0, mesh=None, **keywords):
    """y' - κ y_xx = u or y'' - κ y_xx = u, where y follows (1 + cos ωt) s. The mesh holds s = sin πx as an eigenvector.

    So the amplitude obeys y' + rate y = u or y'' + rate y = u, with no error in space. s has the norm one.
    """
    V, t = FunctionSpace(mesh or UnitIntervalMesh(CELLS), "CG", 1), Constant(0.0)
    s = Function(V).interpolate(sin(pi * SpatialCoordinate(V.mesh())[0]))
    s /= assemble(s**2 * dx) ** 0.5
    eigenvalue = 6 * CELLS**2 * (1 - np.cos(np.pi / CELLS)) / (2 + np.cos(np.pi / CELLS))
    y, u, v = Function(V).assign(start * s), Function(V), TestFunction(V)
    kappa, beta = Constant(rate / eigenvalue), Constant(beta)
    F = ((fc.Dt(y, order) - u) * v + kappa * y.dx(0) * v.dx(0)) * dx
    J = ((y - (1 + cos(OMEGA * t)) * s) ** 2 + beta * u**2) / 2 * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), **keywords)

    def amplitude(f):
        return assemble(f * s * dx)

    return SimpleNamespace(problem=problem, t=t, y=y, u=u, s=s, kappa=kappa, beta=beta, amplitude=amplitude)


def mode_optimum(order, rate=1.0, beta=0.1, start=(1.0, 0.0)):
    """The objective up to t = 1, and a function from a time to (y, u), by the exponential of Hamilton's equations."""
    n = order
    A = np.array([[-rate]] if order == 1 else [[0, 1], [-rate, 0]])
    H = np.zeros((2 * n + 3, 2 * n + 3))  # of the state, the adjoint, and 1, cos ωt, sin ωt
    H[:n, :n], H[n - 1, 2 * n - 1], H[n : 2 * n, n : 2 * n] = A, -1 / beta, -A.T
    H[n, 0], H[n, -3:-1], H[-2, -1], H[-1, -2] = -1, 1, -OMEGA, OMEGA
    z, end = np.array([*start[:n], *[0] * n, 1, 1, 0], dtype=float), expm(H)[n : 2 * n]
    z[n : 2 * n] = -np.linalg.solve(end[:, n : 2 * n], end @ z)

    def at(time):
        found = expm(H * time) @ z
        return found[0], -found[2 * n - 1] / beta

    points, weights = np.polynomial.legendre.leggauss(30)
    times = (points + 1) / 2
    y, u = np.transpose(list(map(at, times)))
    return weights @ ((y - 1 - np.cos(OMEGA * times)) ** 2 + beta * u**2) / 4, at


def optimum(horizon, method="auto", approach="dto", **parameters):
    return fc.solve(horizon, method, approach=approach, solver_parameters=parameters, verbose=False)
