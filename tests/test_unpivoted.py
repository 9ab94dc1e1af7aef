"""Factors with no pivots: each kind gives back a known solution, and MUMPS takes over where none does."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py import MPI

from fem_control.blocks.diagonal import Block
from fem_control.blocks.factors import Factor
from fem_control.linalg.factorisation import LU
from fem_control.linalg.parallel import from_rows, index_set, to_rows
from fem_control.linalg.scaling import name_fields
from fem_control.linalg.submatrix import submatrix
from fem_control.linalg.unpivoted import LONG_RUN

N = 24
ONE = sp.eye_array(N)
DIFFERENCE = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(N, N))
DX = sp.kron(DIFFERENCE, ONE)
DY = sp.kron(ONE, DIFFERENCE)
LAPLACE = DX.T @ DX + DY.T @ DY
MASS = sp.eye_array(N * N)

MATRICES = {  # by fields, with the kinds of their factors
    "symmetric": ([[LAPLACE]], ["EntryByEntry"]),
    "convection": ([[LAPLACE + DX]], ["EntryByEntry"]),
    "two fields": ([[LAPLACE, MASS], [-30 * MASS, LAPLACE + DY]], ["NodeByNode"]),
    "two fields, symmetric": ([[LAPLACE, DX], [DX.T, -3 * LAPLACE]], ["NodeByNode"]),
    "pivots within a node": ([[None, LAPLACE], [LAPLACE + DX, None]], ["NodeByNode"]),
    "apart": ([[LAPLACE, None], [None, LAPLACE + DX]], ["EntryByEntry", "EntryByEntry"]),
}


def block(rows, nodes=None, fields=None):
    own = np.arange(rows.shape[0])
    matrix = from_rows(rows.copy(), len(own), MPI.COMM_SELF)
    fields = own // N**2 if fields is None else fields
    return Block(name_fields(matrix, fields, fields), "one", None, own % N**2 if nodes is None else nodes)


def errors(factor, rows, units=1.0):
    x = units * np.random.default_rng(1).standard_normal(rows.shape[0])
    return np.abs((factor.solve(rows @ x) - x) / units).max()


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("unit", [1.0, 1e9])
def test_each_kind_solves_with_the_matrix_and_its_transpose(name, unit):
    fields, kinds = MATRICES[name]
    units = np.repeat([1.0, unit][: len(fields)], N**2)
    factor = Factor("", LU, plain=True)
    for scale in (1, 3):
        rows = sp.csr_array(scale * sp.block_array(fields) / units)
        factor.update(block(rows))
        assert not factor.by_mumps
        assert errors(factor, rows, units) < 1e-9
        y = np.random.default_rng(2).standard_normal(len(units))
        for _ in range(LONG_RUN + 2):
            assert np.abs(factor.solve(rows.T @ y, transpose=True) - y).max() < 1e-9
    assert [type(part).__name__ for part in factor._solver._parts] == kinds


def test_a_matrix_may_lose_its_symmetry():
    factor = Factor("", LU, plain=True)
    for wind in (0, 0.5):
        rows = sp.csr_array(LAPLACE + wind * DX)
        factor.update(block(rows))
        assert errors(factor, rows) < 1e-10
    assert not factor.by_mumps


@pytest.mark.parametrize("cells", [4, 12])
def test_a_pressure_waits_for_its_velocities(cells):
    mesh = fd.UnitSquareMesh(cells, cells)
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    (v, p), (w, q) = fd.TrialFunctions(Z), fd.TestFunctions(Z)
    form = (fd.inner(fd.grad(v), fd.grad(w)) + fd.inner(v, w) - p * fd.div(w) - q * fd.div(v)) * fd.dx
    rows = to_rows(fd.assemble(form, mat_type="aij").petscmat)
    rows.eliminate_zeros()
    velocities, pressures = (V.dim() for V in Z)
    nodes = np.append(np.arange(velocities) // 2, velocities + np.arange(pressures))
    factor = Factor("", LU, plain=True)
    factor.update(block(rows, nodes, fields=(nodes >= velocities).astype(int)))
    assert errors(factor, rows) < 1e-9
    assert not factor.by_mumps


def test_mumps_takes_a_matrix_that_needs_pivots():
    rows = sp.csr_array(np.roll(np.eye(50), 1, axis=1) + 1e-13 * np.eye(50))
    factor = Factor("", LU, plain=True)
    factor.update(block(rows))
    assert factor.by_mumps
    assert errors(factor, rows) < 1e-10


@pytest.mark.parallel([1, 2])
def test_a_submatrix_follows_its_matrix():
    comm = MPI.COMM_WORLD
    own = np.array_split(np.arange(N**2), comm.size)[comm.rank]
    whole = sp.csr_array(LAPLACE + DX)
    whole.data += np.arange(whole.nnz)
    matrix = from_rows(whole[own], len(own), comm)
    rows, columns = (index_set(own[own % 3 == k], comm) for k in (0, 1))
    found = None
    for factor in (1, 2, 4, 8):
        found = submatrix(matrix, rows, columns, found)
        assert (to_rows(found).toarray() == factor * whole[own[own % 3 == 0]][:, 1::3].toarray()).all()
        matrix.scale(2)
