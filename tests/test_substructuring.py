"""LU by substructures, against SciPy's LU of the whole matrix and against the direct method."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from common import distance, semilinear, solve, square
from firedrake import COMM_WORLD
from scipy.sparse.linalg import spsolve

import fem_control as fc
from fem_control.linalg import condensation, factorisation
from fem_control.linalg.parallel import from_rows

N = 24


def grid(lower=-1.3, upper=-0.7):
    """Convection and diffusion, by differences."""
    line = sp.diags_array([lower, 2.0, upper], offsets=[-1, 0, 1], shape=(N, N))
    matrix = sp.csr_array(sp.kronsum(line, line))
    matrix.eliminate_zeros()
    return matrix


def bordered():
    """A dense row and column, as a Real field makes. They come first, and have a zero diagonal."""
    ones = np.ones((N * N, 1))
    return sp.block_array([[None, ones.T], [ones, grid()]])


def enclosed():
    """The first unknown touches only the last two, and both of those are on the interface."""
    n = N * N
    column = sp.coo_array(([1.0, 2.0], ([n - 2, n - 1], [0, 0])), shape=(n, 1))
    return sp.block_array([[None, column.T], [column, grid()]])


def shuffled():
    order = np.random.default_rng(0).permutation(N * N)
    return grid()[order][:, order]


def my_rows(size, idle=0):
    ends = np.linspace(0, size, COMM_WORLD.size + 1 - idle).astype(int)
    return slice(*np.append(ends, size)[COMM_WORLD.rank :][:2])


def distributed(matrix, rows):
    return from_rows(sp.csr_array(matrix)[rows], rows.stop - rows.start, COMM_WORLD)


def assert_inverts(solver, matrix, rows):
    b = np.cos(np.arange(matrix.shape[0]))
    for transpose in (False, True):
        wanted = spsolve(sp.csc_array(matrix.T if transpose else matrix), b)
        assert COMM_WORLD.allreduce(np.abs(solver(b[rows], transpose) - wanted[rows]).sum()) < 1e-9 * abs(wanted).sum()


@pytest.mark.parallel([2, 4])
def test_it_inverts_a_matrix_and_its_transpose():
    for matrix, idle, by_parts in [
        (grid(), 0, True),
        (grid(upper=0), 0, True),  # a pattern that is not symmetric
        (grid(lower=0), 0, True),
        (bordered(), 0, True),
        (shuffled(), 0, None),
        (enclosed(), 0, False),
        (grid(), 1, None),  # a rank with no rows
        (2 * sp.eye_array(N), 0, None),  # no interface
    ]:
        rows, solver = my_rows(matrix.shape[0], idle), factorisation.Solver("", factorisation.SUBSTRUCTURING)
        A = distributed(matrix, rows)
        for scale in (1, 3):
            A.scale(scale)
            assert solver.update(A)
            assert_inverts(solver, scale * matrix, rows)
        assert by_parts in (None, solver.ksp.pc.getPythonContext().parts is not None)


@pytest.mark.parallel(2)
def test_a_singular_matrix_shows_and_the_next_one_is_solved():
    rows, solver = my_rows(N * N), factorisation.Solver("", factorisation.SUBSTRUCTURING)
    A, regular = distributed(grid(), rows), distributed(grid(), rows)
    A.zeroEntries()
    assert not solver.update(A)
    regular.copy(A, fd.PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    assert solver.update(A)
    assert_inverts(solver, grid(), rows)


@pytest.mark.parallel(2)
def test_it_does_without_mumpss_header(monkeypatch):
    monkeypatch.setattr(condensation, "library", lambda comm: None)
    rows, solver = my_rows(N * N), factorisation.Solver("", factorisation.SUBSTRUCTURING)
    assert solver.update(distributed(grid(), rows))
    assert_inverts(solver, grid(), rows)


def forward_pc(solver):
    return solver.snes.ksp.getOperators()[0].getAttr("system").reduced.forward.lu.pc


@pytest.mark.parallel([2, 3])
def test_schur_reaches_the_direct_optimum_in_as_many_iterations():
    mesh = square(6, 2)
    wanted = solve(semilinear(mesh), "direct").controls[0]
    for more in ({}, {"forward_solves": "lagged"}):
        options = {"forward_substructuring": True, "schur_control_substructuring": True} | more
        solver = fc.ControlSolver(semilinear(mesh), "schur", solver_parameters=options, verbose=False)
        result = solver.solve()
        assert forward_pc(solver).getPythonContext().parts is not None
        assert distance(wanted, result.controls[0]) < 1e-7
        assert result.krylov_iterations == solve(semilinear(mesh), "schur", **more).krylov_iterations


@pytest.mark.parallel(2)
def test_a_large_problem_takes_it_unless_the_user_has_options_for_mumps():
    mesh = square(18, 3)
    for options, wanted in [({}, "python"), ({"forward_mat_mumps_icntl_14": 80}, "lu")]:
        solver = fc.ControlSolver(semilinear(mesh), "schur", solver_parameters=options, verbose=False)
        assert max(solver.solve().krylov_iterations) <= 8
        assert forward_pc(solver).getType() == wanted
