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
    """Number 44 is bilinear. The book has its least value, and -13 is its other vertex with a local minimum."""
    result = fc.solve(BOOK["problem"](BOOK["EXAMPLES"][44]), verbose=False)
    assert result.objective in (pytest.approx(-15), pytest.approx(-13))
