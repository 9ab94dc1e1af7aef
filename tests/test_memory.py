"""A loop of solves does not pile up their matrices."""

import gc

import pytest
from common import semilinear, solve, square

from fem_control.kkt.matrix import MergedMatrix
from fem_control.solver import memory


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["multilevel", "schur"])
@pytest.mark.slow(nprocs=2)
def test_a_new_solver_frees_the_dropped_ones(method, monkeypatch):
    def matrices_after_a_solve(limit):
        monkeypatch.setattr(memory, "WORTH_COLLECTING", limit)
        solve(semilinear(mesh), method)
        return sum(type(each) is MergedMatrix for each in gc.get_objects())

    mesh, thresholds = square(4, 1), gc.get_threshold()
    gc.set_threshold(0)  # as in a large solve, which makes too few objects to start the collector
    try:
        first, piled, freed = map(matrices_after_a_solve, (1, 10**9, 1))
    finally:
        gc.set_threshold(*thresholds)
    assert freed <= first
    assert (piled > first) == (method == "schur")  # only that has reference cycles, which wait for the collector
