"""A few of the benchmark's problems from Hock and Schittkowski, against the book's values."""

import runpy
from pathlib import Path

import pytest

import fem_control as fc

BOOK = runpy.run_path(Path(__file__).parents[1] / "benchmarks" / "hock_schittkowski.py")


@pytest.mark.parametrize(("number", "steps"), [(17, 80), (38, 70), (39, 40), (71, 25)])
def test_from_the_published_start(number, steps):
    """In turn: an optimum at zero, a saddle on the way, no curvature at the start, and curved constraints."""
    example = BOOK["EXAMPLES"][number]
    result = fc.solve(BOOK["problem"](example), verbose=False)
    assert result.objective == pytest.approx(example.value, rel=1e-8, abs=1e-16)
    assert result.newton_iterations <= steps


@pytest.mark.slow
def test_negative_curvature_that_the_barrier_has_hidden():
    """Number 44 is bilinear, and rounding errors decide which of its local minima is reached.

    Two are vertices. The others are (a, b, 3, 2), where the multipliers 1 + 2(a - b) and -1 - 3(a - b) are positive.
    """
    result = fc.solve(BOOK["problem"](BOOK["EXAMPLES"][44]), verbose=False)
    a, b, c, d = (control.dat.data_ro.item() for control in result.controls)
    is_flat = (c, d) == pytest.approx((3, 2)) and -1 / 2 < a - b < -1 / 3
    assert is_flat or result.objective in (pytest.approx(-15), pytest.approx(-13))
