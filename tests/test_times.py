"""Times, far from zero and in any unit, against exact fractions."""

from fractions import Fraction

import numpy as np
import pytest
from firedrake import UnitIntervalMesh
from test_time_stepping import tank

import fem_control as fc
from fem_control.problem.time_grid import TimeGrid

YEAR = 365 * 86400


@pytest.mark.parametrize("start", [0, -1, YEAR, 1.7e9])
@pytest.mark.parametrize("dt", [Fraction(1, 30), Fraction(1, 10), Fraction(1000, 7)])
def test_a_grid_does_not_drift(start, dt):
    exact = [float(Fraction(start) + n * dt) for n in range(1, 3001)]
    grid = TimeGrid.up_to(float(start), exact[-1], float(dt), True)
    assert set(grid.lengths) == {float(dt)}
    assert abs(np.subtract(grid.times, exact)).max() <= 3 * np.spacing(exact[-1])
    assert [grid.find(exact[n]) for n in (0, 17, 2999)] == [0, 17, 2999]
    assert grid.find(exact[17] + dt / 100) is None


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_times_and_steps_in_single_precision(unit):
    for dt in (0.02 * unit, float(np.float32(0.02 * unit))):
        grid = TimeGrid.up_to(0.0, unit, dt, True)
        assert len(grid) == 50
        assert [grid.find(float(time)) for time in np.float32(unit * np.array([0.2, 0.5, 0.9]))] == [9, 24, 44]
        assert grid.find(0.90001 * unit) is None


@pytest.mark.parametrize("lookahead", [1, 2])
def test_a_late_run_keeps_its_times(lookahead):
    problem, t = tank(UnitIntervalMesh(4))
    t.assign(YEAR)
    stepper = fc.TimeStepper(problem, t, 1 / 30, lookahead=lookahead, verbose=False)
    for _ in range(15):
        stepper.step()
    trajectory = stepper.run(YEAR + 1)
    assert [step["dt"] for step in trajectory.steps] == [1 / 30] * 30
    assert np.subtract(trajectory.times, YEAR) == pytest.approx(np.arange(1, 31) / 30, abs=3 * np.spacing(1.0 * YEAR))
    with pytest.raises(fc.ProblemError, match="already 31536001. Give a later end time than 31536000.5"):
        stepper.run(YEAR + 0.5)
