"""Factorisations and sensitivities are the same in any units."""

import numpy as np
import pytest
import scipy.sparse as sp
from common import fields, square
from firedrake import COMM_WORLD, Constant, DirichletBC, assemble, dx, grad, inner

import fem_control as fc
from fem_control.linalg import factorisation
from fem_control.linalg.parallel import dense, from_rows, largest
from fem_control.linalg.scaling import name_fields

N = 24
UNITS = [(1, 1, 1), (1e-12, 1, 1e9), (1e9, 1e-12, 1), (1, 1e12, 1e-9)]


def system(kind):
    """By finite differences: a matrix, and the field of each unknown."""
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (N, N))
    A, one = sp.kronsum(line, line), sp.eye(N * N)
    M, edge = one / N**2, sp.diags(1.0 * (np.arange(N * N) < N)) / N
    B = sp.kron(sp.diags([-1.0, 1.0], [0, 1], (N // 2, N)), sp.eye(N)).tocsr()
    blocks = {
        "distributed": [[A, -M, None], [None, 1e-3 * M, -M], [M, None, A]],
        "observed on an edge": [[A, -M, None], [None, 1e-3 * M, -M], [edge, None, A]],
        "saddle": [[A, B.T], [B, 0 * B @ B.T]],
        "symmetric": [[M, None, A], [None, 1e-3 * M, -M], [A, -M, 0 * M]],
    }[kind]
    sizes = [next(block for block in row if block is not None).shape[0] for row in blocks]
    return sp.csr_array(sp.bmat(blocks)), np.repeat(np.arange(len(sizes)), sizes)


def distributed(A, field, rows, columns):
    own = np.array_split(np.arange(len(field)), COMM_WORLD.size)[COMM_WORLD.rank]
    scaled = A.copy()
    scaled.data *= np.repeat(rows, np.diff(A.indptr)) * columns[A.indices]
    return name_fields(from_rows(scaled[own], len(own), COMM_WORLD), field[own], field[own]), own


@pytest.mark.parallel([1, 2])
def test_fill_and_accuracy_in_any_units():
    for kind in "distributed", "observed on an edge", "saddle", "symmetric":
        (A, field), symmetric, fills = system(kind), kind == "symmetric", []
        x = np.random.default_rng(0).uniform(1, 2, len(field))
        for units in UNITS:
            columns = np.array(units, dtype=float)[field]
            rows = columns if symmetric else np.roll(units, 1)[field] ** 0.5
            matrix, own = distributed(A, field, rows, columns)
            matrix.setOption(matrix.Option.SYMMETRIC, symmetric)
            solver = factorisation.Solver("units_", factorisation.LU | (factorisation.CHOLESKY if symmetric else {}))
            assert solver.update(matrix)
            b, many = (rows * (A @ x))[own], np.zeros((len(own), 2), order="F")
            with dense(np.column_stack([b, 2 * b]), COMM_WORLD) as B, dense(many, COMM_WORLD) as X:
                solver.ksp.matSolve(B, X)
            transposed = rows[own] * solver((columns * (A.T @ x))[own], transpose=True)
            for found in columns[own] * solver(b), columns[own] * many[:, 1] / 2, transposed:
                assert largest(abs(found - x[own]), COMM_WORLD) < 1e-7, (kind, units)
            assert factorisation.negative_pivots(solver.ksp) == symmetric * N * N  # one for each equation
            fills.append(solver.ksp.pc.getFactorMatrix().getMumpsInfog(29))
        assert max(fills) < 1.1 * min(fills), kind


def test_a_factor_that_petsc_renews_by_itself_solves_with_the_new_matrix():
    """As under one of PETSc's own nonlinear solvers. Then the units change, and so must the scales."""
    A, field = system("distributed")
    columns, x = np.array(UNITS[1])[field], np.random.default_rng(0).uniform(1, 2, len(field))
    matrix, _ = distributed(A, field, np.ones(len(field)), columns)
    solver = factorisation.Solver("units_", factorisation.LU)
    assert solver.update(matrix)
    matrix.scale(3)
    assert 3 * columns * solver(A @ x) == pytest.approx(x, rel=1e-8)
    distributed(A, field, np.ones(len(field)), 1 / columns)[0].copy(matrix, matrix.Structure.SAME_NONZERO_PATTERN)
    assert solver.update(matrix)
    assert solver(A @ x) / columns == pytest.approx(x, rel=1e-8)


@pytest.mark.parametrize("method", ["direct", "multilevel"])
def test_a_sensitivity_in_any_units(method):
    """By the envelope theorem dJ/dβ is the penalty. The control's own derivative is that of differences."""
    V, y, u, v = fields(square(12, 1))
    cost, equation, state, control = units = [Constant(1.0) for _ in range(4)]
    beta = Constant(1e-3)
    J = cost * ((y / state - 1) ** 2 + beta * (u / control) ** 2) * dx
    F = equation * (inner(grad(y), grad(v)) / state - u / control * v) * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))

    def optimum(weight):
        beta.assign(weight), y.zero(), u.zero()
        solver = fc.ControlSolver(problem, method, verbose=False)
        solver.solve()
        return solver, u.dat.data_ro / float(control)

    slope = (optimum(1.001e-3)[1] - optimum(0.999e-3)[1]) / 2e-6
    for values in (1e-14, 1, 1, 1), (1, 1e12, 1, 1), (1e-9, 1e8, 1e-7, 1e9):
        for unit, value in zip(units, values, strict=True):
            unit.assign(value)
        found = optimum(1e-3)[0].sensitivity(beta)
        assert found.objective / float(cost) == pytest.approx(assemble(u**2 * dx) / float(control) ** 2)
        assert abs(found.controls[0].dat.data_ro / float(control) - slope).max() < 1e-4 * abs(slope).max()
