"""The block ILU in each width of vector register. With enough fill it is an LU, which NumPy can check."""

import platform

import numpy as np
import pytest
from mpi4py import MPI
from scipy import sparse

from fem_control.linalg import block_ilu
from fem_control.linalg.native import Int, Library
from fem_control.linalg.views import CSR

NARROWER = ["-mno-avx512f", "-mno-avx"] if platform.machine() == "x86_64" else []


# 1e40 is beyond single precision.
@pytest.mark.parametrize("width, scale, tolerance", [(3, 1, 1e-6), (9, 1e40, 1e-13)])
@pytest.mark.parametrize("flag", ["-march=native", *NARROWER])
def test_with_all_its_fill_it_solves_exactly(monkeypatch, flag, width, scale, tolerance):
    monkeypatch.setattr(block_ilu, "Library", lambda *arguments, **constants: Library(*arguments, flag, **constants))
    random, nodes = np.random.default_rng(0), 8
    size = nodes * width - 1
    members = np.append(random.permutation(size), -1).reshape(nodes, width)
    A = scale * (sparse.random(size, size, 0.1, random_state=random) + 3 * sparse.identity(size)).tocsr()
    inner = CSR(A.indptr.astype(Int), A.indices.astype(Int), A.data)
    fringe = CSR(np.zeros(size + 1, dtype=Int), np.zeros(0, dtype=Int), np.zeros(0))
    ilu = block_ilu.BlockILU(members, size, inner, fringe, nodes, MPI.COMM_SELF)
    assert ilu.factor(inner, fringe)

    exact, x = random.uniform(-1, 1, size), np.empty(size)
    ilu.solve(A @ exact, x)
    assert x == pytest.approx(exact, abs=tolerance)
    ilu.solve_transposed(A.T @ exact, x)
    assert x == pytest.approx(exact, abs=tolerance)
