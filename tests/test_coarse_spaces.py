"""The coarse spaces need no array of a level's global length."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from mpi4py.MPI import COMM_WORLD

from fem_control.kkt.protocols import Role
from fem_control.levels import coarse_spaces
from fem_control.levels.aggregation import Coarser
from fem_control.levels.families import Family
from fem_control.linalg.parallel import from_rows


@pytest.mark.parallel(2)
@pytest.mark.parametrize("depth", [0, 1])
def test_a_rank_with_few_unknowns_needs_little_memory(depth):
    """Each row takes the next column, so the first is not used. Below that, the family keeps its unknowns."""
    size = 100_000
    start, end = [0, size - 10, size][COMM_WORLD.rank : COMM_WORLD.rank + 2]
    own = np.arange(end - start)
    matrix = from_rows(sp.eye_array(size, k=1, format="csr")[start:end], len(own), COMM_WORLD)
    family = Family(own, Role.STATE, [Coarser(matrix, 1)])
    tracemalloc.start()
    step = coarse_spaces._step(family, own, own, depth, COMM_WORLD)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert COMM_WORLD.rank == 0 or peak < size
    assert np.array_equal(step.used, start + own >= 1 - depth)
    assert np.array_equal(step.interpolation.col, start + step.interpolation.row + 1 - depth)
