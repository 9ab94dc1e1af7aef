"""TimeStepper with Runge-Kutta schemes, second derivatives and lists of steps, against closed forms."""

import numpy as np
import pytest
from firedrake import Function, TestFunction, dx
from schemes import GAUSS, OMEGA, ORDERS, RADAU, mode, optimum

import fem_control as fc

slow = pytest.mark.slow


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    "scheme, order", [ORDERS[0], *(pytest.param(*each, marks=slow) for each in (*ORDERS[1:], ("bdf2", 2)))]
)
def test_a_driven_wave_has_the_order_of_the_scheme(scheme, order):
    """y'' + 4 y = -5 sin 3t from y = 1 and y' = 3 is cos 2t + sin 3t."""
    errors = []
    for steps in (20, 40):
        m = mode(2, 4.0)

        def update(time, m=m):
            m.u.dat.data[:] = -5 * np.sin(3 * time) * m.s.dat.data_ro

        stepper = fc.TimeStepper(
            m.problem, m.t, 1 / steps, scheme=scheme, velocity=3 * m.s, simulate=True, update=update, verbose=False
        )
        run = stepper.run(1)
        exact = np.cos(2) + np.sin(3), 3 * np.cos(3) - 2 * np.sin(2)
        errors.append(np.linalg.norm(np.subtract([m.amplitude(m.y), m.amplitude(run.velocity)], exact)))
    assert np.log2(np.divide(*errors)) == pytest.approx(order, abs=0.2)


@pytest.mark.parallel([1, 2])
def test_a_free_wave_keeps_its_energy_over_a_list_of_steps():
    m = mode(2, 30.0)
    energy = {"energy": (fc.Dt(m.y) ** 2 + m.kappa * m.y.dx(0) ** 2) * dx}
    stepper = fc.TimeStepper(m.problem, m.t, [0.1, 0.3] * 3, velocity=m.s, simulate=True, quantities=energy)
    stepper.step()
    stepper.run(0.6)  # within a step, which the next run completes
    assert stepper.run().times == [0.1, 0.4, 0.5, 0.6, 0.8, 0.9, 1.2]
    for call in (stepper.step, lambda: stepper.run(2)):
        with pytest.raises(fc.ProblemError, match="none follows t = 1.2"):
            call()
    stepper.dt = [0.5, 0.25]
    run = stepper.run()
    assert [step["dt"] for step in run.steps] == pytest.approx([0.1, 0.3, 0.1, 0.1, 0.2, 0.1, 0.3, 0.5, 0.25])
    assert run.quantities["energy"] == pytest.approx([31] * 9, rel=1e-12)


@pytest.mark.parametrize("tableau", [RADAU, pytest.param(GAUSS, marks=slow)])
def test_a_greedy_step_is_the_least_squares_solution_at_its_stages(tableau):
    m, h, y, objectives = mode(1), 0.25, 1.0, []
    inverse = np.linalg.inv(np.eye(2) + h * tableau.A)
    for n in range(3):
        G, gap = inverse @ tableau.A * h, 1 + np.cos(OMEGA * h * (n + tableau.c)) - inverse.sum(axis=1) * y
        u = np.linalg.solve(G.T @ (tableau.b[:, None] * G) + 0.1 * np.diag(tableau.b), G.T @ (tableau.b * gap))
        objectives.append(tableau.b @ ((G @ u - gap) ** 2 + 0.1 * u**2) / 2)
        y += h * tableau.b @ (u - G @ u - inverse.sum(axis=1) * y)
    run = fc.TimeStepper(m.problem, m.t, h, scheme=tableau, verbose=False).run(3 * h)
    assert [step["objective"] for step in run.steps] == pytest.approx(objectives, rel=1e-9)
    assert m.amplitude(m.y) == pytest.approx(y) and m.amplitude(run.state) == pytest.approx(y)
    assert m.amplitude(m.u) == pytest.approx(np.polyval(np.polyfit(tableau.c, u, 1), 1))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [None, pytest.param("bdf2", marks=slow), pytest.param(GAUSS, marks=slow)])
def test_to_look_ahead_to_the_end_is_to_follow_the_optimum(scheme):
    lengths, m = [0.1, 0.3, 0.2, 0.4], mode(2, 30.0)
    best = optimum(fc.Horizon(m.problem, m.t, lengths, scheme=scheme, velocity=2 * m.s))
    m.t.assign(0), m.y.assign(m.s)
    rate = {"rate": fc.Dt(m.y) * m.s * dx}
    run = fc.TimeStepper(m.problem, m.t, lengths, scheme=scheme, velocity=2 * m.s, lookahead=4, quantities=rate).run()
    assert run.quantities["rate"] == pytest.approx([m.amplitude(best.at(time).velocity) for time in best.times])
    assert np.dot(best.weights, [step["objective"] for step in run.steps]) == pytest.approx(best.objective)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("scheme", [None, pytest.param("bdf2", marks=slow), pytest.param(GAUSS, marks=slow)])
def test_a_wave_resumes_from_its_checkpoint_with_its_velocity(scheme, tmp_path):
    def stepper(file=None, dt=(0.1, 0.3, 0.2, 0.4), speed=2, scheme=scheme):
        m = mode(2, 30.0)
        file = file and m.problem.mesh.comm.bcast(tmp_path / file)
        return m, fc.TimeStepper(
            m.problem, m.t, dt, scheme=scheme, velocity=speed * m.s, checkpoint=file, verbose=False
        )

    def ending(m, stepper):
        run = stepper.run()
        return [run.objective, m.amplitude(run.state), m.amplitude(run.velocity)]

    stepper("run.h5")[1].run(0.4)
    for words, other in {
        "time steps": {"dt": [0.1, 0.3, 0.6]},
        "initial": {"speed": 1},
        "scheme": {"scheme": "euler"},
    }.items():
        with pytest.raises(fc.ProblemError, match=words):
            stepper("run.h5", **other)
    whole = ending(*stepper())
    assert ending(*stepper("run.h5")) == pytest.approx(whole, rel=1e-10)
    assert ending(*stepper("run.h5")) == pytest.approx(whole, rel=1e-10)  # it is complete


@slow
def test_a_step_with_stages_that_fails_changes_nothing():
    m = mode(2, start=3)
    F = (fc.Dt(m.y, 2) - m.y**2 - m.u) * TestFunction(m.y.function_space()) * dx
    problem = fc.ControlProblem(m.problem.J, F, state=m.y, control=m.u)
    stepper = fc.TimeStepper(problem, m.t, 0.01, velocity=m.s, simulate=True, verbose=False)
    first = stepper.step()
    before = Function(m.y)
    stepper.dt = 10
    with pytest.raises(fc.ConvergenceError, match="from t = 0.01") as caught:
        stepper.step()
    assert caught.value.result.state.function_space() == m.y.function_space()
    assert stepper.time == 0.01 and m.y.dat.data_ro == pytest.approx(before.dat.data_ro)
    stepper.dt = 1e-7
    assert m.amplitude(stepper.step().velocity) == pytest.approx(m.amplitude(first.velocity), rel=1e-4)
