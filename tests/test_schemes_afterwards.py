"""The calls that take a horizon, with Runge-Kutta schemes and second derivatives."""

import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import Constant, Function, FunctionSpace, IntervalMesh, TestFunction, ds, dx
from schemes import GAUSS, OMEGA, RADAU, mode, mode_optimum, optimum

import fem_control as fc

slow = pytest.mark.slow
KINDS = [(2, "midpoint"), pytest.param(1, RADAU, marks=slow), pytest.param(2, GAUSS, marks=slow)]


def horizon(m, derivative, scheme, dt=0.25):
    velocity = 2 * m.s if derivative == 2 else None
    return fc.Horizon(m.problem, m.t, dt, 1, scheme=scheme, velocity=velocity)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("derivative, scheme", KINDS)
def test_a_simulation_replays_the_optimum_and_a_taylor_test_passes(derivative, scheme):
    m = mode(derivative)
    whole = horizon(m, derivative, scheme)
    report = fc.verify(whole, verbose=False)
    assert report.hessian_passed and abs(report.slope) > 0.01
    result = optimum(whole)
    replay = fc.simulate(whole, verbose=False)
    assert replay.objective == pytest.approx(result.objective, rel=1e-10)
    assert m.amplitude(replay.at(0.6).state) == pytest.approx(m.amplitude(result.at(0.6).state), rel=1e-10)
    functional = fc.reduced_functional(whole)
    slopes = [slope.dat.norm for slope in functional.derivative()]
    assert len(slopes) == len(result.stages) and max(slopes) < 1e-9


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("derivative, scheme", [(1, "bdf2"), *KINDS])
def test_the_simulation_of_a_period_is_periodic(derivative, scheme):
    """The state would take hundreds of periods to settle, or as a wave for ever."""
    rate = 0.003 if derivative == 1 else 20
    m = mode(derivative, rate)
    slope = {"slope": fc.Dt(m.y) * m.s * dx}
    cycle = fc.Horizon(m.problem, m.t, 1 / 8, 1, scheme=scheme, periodic=True, quantities=slope)
    result = optimum(cycle)
    m.y.interpolate(1e3 * m.s**2)
    replay = fc.simulate(cycle, verbose=False)
    assert replay.objective == pytest.approx(result.objective, rel=1e-7) and replay.newton_iterations <= 2 * 8 * 14
    assert replay.quantities["slope"] == pytest.approx(result.quantities["slope"], abs=1e-7)
    assert m.amplitude(replay.at(0).state) == pytest.approx(m.amplitude(result.state), rel=1e-7)

    def force(time):
        m.u.dat.data[:] = (rate + np.cos(OMEGA * time)) * m.s.dat.data_ro

    m.t.assign(0)
    driven = fc.simulate(fc.Horizon(m.problem, m.t, 1 / 64, 1, scheme=scheme, periodic=True, update=force))
    exact = 1 + (np.exp(0.3j * OMEGA) / (rate + (1j * OMEGA) ** derivative)).real
    assert m.amplitude(driven.at(0.3).state) == pytest.approx(exact, abs=1e-3)


def test_a_state_that_only_grows_has_no_period():
    m = mode(1, rate=0)
    m.u.assign(m.s)
    with pytest.raises(fc.ConvergenceError, match="no periodic state") as caught:
        fc.simulate(fc.Horizon(m.problem, m.t, 0.5, 1, periodic=True), verbose=False)
    assert not caught.value.result.converged and m.amplitude(m.y) == pytest.approx(1)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("derivative, scheme", KINDS)
def test_a_sensitivity_agrees_with_differences(derivative, scheme):
    def numbers(solution):
        between = solution.at(0.6)
        return np.array([solution.objective, m.amplitude(between.state), m.amplitude(between.controls[0])])

    m = mode(derivative)
    solver = fc.ControlSolver(horizon(m, derivative, scheme), verbose=False)
    solver.solve()
    assert solver.check_minimum()
    slopes, kappa, found = numbers(solver.sensitivity(m.kappa)), float(m.kappa), []
    for factor in (1.001, 0.999):
        m.kappa.assign(factor * kappa)
        found.append(numbers(solver.solve()))
    assert slopes == pytest.approx(np.subtract(*found) / (0.002 * kappa), rel=1e-5)


@pytest.mark.parametrize("scheme", ["midpoint", pytest.param(GAUSS, marks=slow)])
def test_the_posterior_of_an_initial_velocity_from_readings_between_the_steps(scheme):
    """y = a sin(2t)/2, so the variance of a is σ² over the sum of the squares of sin(2t)/2."""
    m, times, sigma = mode(2, 4.0, start=0), np.array([0.123, 0.456, 0.789]), 0.1
    push, v = Function(FunctionSpace(m.problem.mesh, "R", 0)), TestFunction(m.y.function_space())
    F = (fc.Dt(m.y, 2) * v + m.kappa * m.y.dx(0) * v.dx(0)) * dx
    problem = fc.ControlProblem(0, F, state=m.y, control=push, bcs=m.problem.bcs)
    at = {time: (m.y - Constant(np.sin(2 * time)) * m.s) ** 2 / (2 * sigma**2) * dx for time in times}
    solver = fc.ControlSolver(fc.Horizon(problem, m.t, 0.02, 1, scheme=scheme, at=at, static=push, velocity=push * m.s))
    solver.solve()
    posterior, variance = solver.posterior(None), sigma**2 / np.sum(np.sin(2 * times) ** 2 / 4)
    assert float(push) == pytest.approx(2, rel=1e-3)
    assert posterior.covariance_matrix[0, 0] == pytest.approx(variance, rel=2e-3)
    assert posterior.variance_of(fc.Dt(m.y) * m.s * dx, 0.5) == pytest.approx(variance * np.cos(1) ** 2, rel=2e-3)


@pytest.mark.parametrize("scheme, order", [("midpoint", 2), pytest.param(GAUSS, 4, marks=slow)])
def test_a_study_of_convergence_finds_the_orders(scheme, order):
    mesh = mode(1).problem.mesh

    def build(mesh, dt):
        return horizon(mode(1, mesh=mesh), 1, scheme, dt)

    study = fc.convergence(build, mesh, {"objective": mode_optimum(1)[0]}, time_steps=[1 / 16, 1 / 32])
    assert study.rates["dto"]["objective"][-1] == pytest.approx(order, abs=0.2)
    study = fc.convergence(build, mesh, time_steps=[1 / 8, 1 / 16, 1 / 64])
    assert study.rates["dto"]["control"][-1] == pytest.approx(min(order, 3), abs=0.3)  # at the stages


def test_the_error_of_a_boundary_control_at_the_stages_is_measured_on_its_boundary():
    """Nothing rewards a control, so the optimum is zero. It is 1 away from the given one, at one end of the rod."""
    V = FunctionSpace(IntervalMesh(4, 9), "CG", 1)

    def build(mesh, dt):
        y, u, v = Function(V), Function(V), TestFunction(V)
        F = (fc.Dt(y) * v + y.dx(0) * v.dx(0)) * dx - u * v * ds(1)
        problem = fc.ControlProblem(y**2 * dx + u**2 * ds(1), F, state=y, control=u)
        return fc.Horizon(problem, Constant(0.0), dt, 1.0, scheme=RADAU)

    errors = fc.convergence(build, V.mesh(), {"state": 1, "control": 1}, time_steps=[0.5, 0.25]).errors["dto"]
    assert errors == {"state": pytest.approx([3, 3]), "control": pytest.approx([1, 1])}


@pytest.mark.parallel([1, 2])
def test_a_checkpoint_knows_the_tableau_and_the_steps(tmp_path):
    def run(scheme=RADAU, dt=(0.5, 0.25, 0.25)):
        m = mode(1)
        file = m.problem.mesh.comm.bcast(tmp_path / "horizon.h5")
        return fc.solve_with_checkpoint(horizon(m, 1, scheme, dt), file, verbose=False)

    first, again = run(), run()
    assert again.history[0]["objective"] == pytest.approx(first.objective, rel=1e-12) != first.history[0]["objective"]
    with pytest.raises(fc.ProblemError, match="scheme"):
        run(scheme=GAUSS)
    with pytest.raises(fc.ProblemError, match="time step"):
        run(dt=(0.5, 0.2, 0.3))


def test_files_and_plots(tmp_path):
    m = mode(1)
    result = optimum(horizon(m, 1, RADAU, 0.5))
    fc.write_vtk(result, tmp_path)
    assert re.findall(r'timestep="(.*?)"', (tmp_path / "control.pvd").read_text()) == ["0.5", "1.0"]
    (axes,) = (axes for axes in fc.plot(result).axes if axes.get_title() == "running cost")
    assert axes.lines[0].get_ydata().sum() / 2 == pytest.approx(result.objective)


@slow
def test_the_demo_finds_the_wave_speed_within_its_error_bar(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["seismograms", "0"])
    found = runpy.run_path(str(Path(__file__).parent.parent / "demos" / "seismograms.py"))
    assert abs(found["speed"] - 2) < 3 * found["deviation"] < 0.03 and (tmp_path / "seismograms.png").exists()
    assert 2 * found["result"].objective == pytest.approx(found["readings"].size, rel=0.4)  # χ²
