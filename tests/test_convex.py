"""Convex problems of every kind of restriction, in any units and from any guess, against SciPy.

``FEM_CONTROL_DRAWS=0:500`` runs those seeds in place of the usual few.
"""

import os

import pytest
from convex import draw

import fem_control as fc

SEEDS = range(*map(int, os.environ.get("FEM_CONTROL_DRAWS", "0:9").split(":")))
SOLVED = 0.98


def test_none_is_wrong_and_nearly_all_are_solved():
    wrong, failed = {}, {}
    for seed in SEEDS:
        case = draw(seed)
        try:
            result = fc.solve(case.problem(), verbose=False)
        except fc.ConvergenceError as error:
            failed[seed] = f"{case}: {error}"
            continue
        if not max(case.errors(result)) <= 1 or result.minimum is False:
            wrong[seed] = f"{case}: J and the restrictions are off by {case.errors(result)} tolerances"
    print(f"Of {len(SEEDS)} draws, {len(wrong)} are wrong and {len(failed)} fail.", failed)
    assert not wrong
    assert len(failed) <= (1 - SOLVED) * len(SEEDS), failed


def test_a_control_that_is_not_the_optimum_counts_as_wrong():
    for seed in (0, 2):
        case = draw(seed)
        result = fc.solve(case.problem(), verbose=False)
        assert max(case.errors(result)) == pytest.approx(0, abs=1)
        result.controls[0].assign(0.9 * result.controls[0])
        assert max(case.errors(result)) > 100
