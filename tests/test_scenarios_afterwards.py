"""The calls that follow the optimum of a study, its checkpoints and its pictures. The mixed state is the reference."""

from xml.etree import ElementTree

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Ensemble,
    Function,
    FunctionSpace,
    TestFunction,
    UnitIntervalMesh,
    assemble,
    dx,
)
from test_scenarios import Rod, cooling, on_ranks_and_members, values
from test_scenarios_risk import heaters

import fem_control as fc


@pytest.fixture
def shared_path(tmp_path):
    return COMM_WORLD.bcast(tmp_path)


def interval(members):
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // members)
    return UnitIntervalMesh(8, comm=ensemble.comm), ensemble


def solved(problem, **keywords):
    solver = fc.ControlSolver(problem, verbose=False, **keywords)
    solver.solve()
    return solver


@on_ranks_and_members
def test_the_sensitivity_and_the_posterior_are_those_of_the_mixed_state(members):
    mesh, ensemble = interval(members)
    rod, other = Rod(mesh), Rod(mesh)
    study, mixed = solved(rod.study(ensemble=ensemble)), solved(other.mixed())

    ours, theirs = study.sensitivity(rod.beta), mixed.sensitivity(other.beta)
    assert ours.objective == pytest.approx(theirs.objective, rel=1e-6)
    assert values(ours.controls[0]) == pytest.approx(values(theirs.controls[0]), rel=1e-5, abs=1e-6)
    for k in range(3):
        assert values(ours.fetch(k).state) == pytest.approx(values(theirs.state.sub(k)), abs=1e-6)
    assert study.check_minimum().lowest == pytest.approx(mixed.check_minimum().lowest, rel=1e-3)

    ours, theirs = study.posterior(rod.once), mixed.posterior(other.once)
    assert ours.eigenvalues == pytest.approx(theirs.eigenvalues, abs=1e-6)
    assert values(ours.variance[0]) == pytest.approx(values(theirs.variance[0]), rel=1e-5)
    last = ours.scenario(2)
    assert last.covariance_matrix[0, 0] == pytest.approx(theirs.covariance_matrix[2, 2], rel=1e-5)
    assert values(last.state_variance) == pytest.approx(values(theirs.state_variance.sub(2)), rel=1e-5)
    assert last.variance_of(rod.y * dx) == pytest.approx(theirs.variance_of(mixed.problem.state[2] * dx), rel=1e-5)
    with pytest.raises(fc.ProblemError, match="no scenario 3"):
        ours.scenario(3)
    assert not values(rod.f).any()

    rod.sources[0] = rod.sources[2] = 0
    study.problem.values[rod.f] = rod.sources
    with pytest.raises(fc.ProblemError, match="data have changed"):
        study.sensitivity(rod.beta)


def test_a_sensitivity_by_a_key_moves_all_its_values():
    rod = Rod(UnitIntervalMesh(8))
    study = rod.study()
    solver = solved(study)
    derivative = solver.sensitivity(rod.wall)
    walls = np.array(study.values[rod.wall])
    ends = []
    for step in (1e-4, -1e-4):
        study.values[rod.wall] = list(walls + step)
        ends.append(solver.solve())
    assert derivative.objectives == pytest.approx(np.subtract(*(end.objectives for end in ends)) / 2e-4, rel=1e-5)

    study.values[rod.wall] = [rod.beta, 0, 0]
    solver.solve()
    with pytest.raises(fc.ProblemError, match="in the values of the scenarios"):
        solver.sensitivity(rod.beta)
    with pytest.raises(fc.ProblemError, match="a key of the scenarios"):
        fc.continuation(solver, rod.wall, 1.0)


@pytest.mark.parallel([1, 2])
def test_the_sensitivity_where_the_first_scenarios_are_outside_the_tail():
    mesh, ensemble = interval(COMM_WORLD.size)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, load, size = Function(V), Function(V), TestFunction(V), Constant(0.0), Constant(1.0)
    F = ((y**3 - u - size * load) * v + y.dx(0) * v.dx(0)) * dx
    problem = fc.ControlProblem(((y - 1) ** 2 + u**2 / 10) * dx, F, state=y, control=u, bcs=DirichletBC(V, 0, 1))
    solver = solved(fc.Scenarios(problem, {load: [1, 8, -20]}, risk=fc.CVaR(0.5), ensemble=ensemble))
    derivative = solver.sensitivity(size)
    ends = []
    for step in (1e-3, -1e-3):
        size.assign(1 + step)
        ends.append(solver.solve())
    assert 0 not in ends[0].tail
    assert values(derivative.state) == pytest.approx((values(ends[0].state) - values(ends[1].state)) / 2e-3, abs=1e-4)


def test_the_sensitivity_of_a_risk():
    case = heaters(UnitIntervalMesh(8), risk=fc.CVaR(0.5))
    solver = solved(case.study)
    derivative = solver.sensitivity(case.price)
    ends = []
    for price in (1.01e-4, 0.99e-4):
        case.price.assign(price)
        ends.append(solver.solve())
    assert derivative.objective == pytest.approx((ends[0].objective - ends[1].objective) / 2e-6, rel=1e-3)
    slope = (float(ends[0].controls[1]) - float(ends[1].controls[1])) / 2e-6
    assert float(derivative.controls[1]) == pytest.approx(slope, rel=1e-2)


def test_horizons_have_the_sensitivity_and_the_posterior_of_the_mixed_state():
    mesh = UnitIntervalMesh(8)
    price = Constant(0.1)
    study, horizon = cooling(mesh, 1, price), cooling(mesh, 3, price)
    ours, theirs = solved(study), solved(horizon)
    derivative, expected = ours.sensitivity(price), theirs.sensitivity(price)
    assert derivative.objective == pytest.approx(expected.objective, rel=1e-6)
    assert values(derivative.scenarios[2].at(0.5).state) == pytest.approx(
        values(expected.at(0.5).state.sub(2)), abs=1e-6
    )

    posterior = ours.posterior(price * study.written.controls[0] ** 2 * dx).scenario(1).at(0.5)
    expected = theirs.posterior(3.5 * price * horizon.problem.controls[0] ** 2 * dx).at(0.5)
    assert posterior.eigenvalues == pytest.approx(expected.eigenvalues, abs=1e-6)
    assert values(posterior.state_variance) == pytest.approx(values(expected.state_variance.sub(1)), rel=1e-5)


@pytest.mark.parallel([1, 2])
def test_the_discrepancy_principle_finds_the_weight_in_once():
    mesh, ensemble = interval(COMM_WORLD.size)
    rod = Rod(mesh)
    study = rod.study(ensemble=ensemble)
    optimum = fc.solve(study, verbose=False)
    misfit = optimum.objective - assemble(rod.once)
    rod.beta.assign(1)
    path = fc.regularisation_path(fc.ControlSolver(study, verbose=False), rod.beta, 1e-3, discrepancy=misfit, steps=2)
    assert path.weight == pytest.approx(1e-2, rel=5e-2)


def test_a_simulation_replays_the_local_controls_until_they_are_set():
    mesh = UnitIntervalMesh(8)
    rod = Rod(mesh)
    for study in (rod.study(), cooling(mesh, 1)):
        optimum = fc.solve(study, verbose=False)
        assert fc.simulate(study, verbose=False).objectives == pytest.approx(optimum.objectives, rel=1e-8)
        study.local[0].assign(7)
        assert [float(each.controls[-1]) for each in fc.simulate(study, verbose=False).scenarios] == [7, 7, 7]


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_study_resumes_from_its_checkpoint(in_time, shared_path):
    mesh, ensemble = interval(COMM_WORLD.size)

    def study():
        return cooling(mesh, 1, ensemble=ensemble) if in_time else Rod(mesh).study(ensemble=ensemble)

    file = shared_path / "study.h5"
    whole = fc.solve(study(), verbose=False)
    with pytest.raises(fc.ConvergenceError):
        fc.solve_with_checkpoint(study(), file, "feasible", verbose=False, solver_parameters={"snes_max_it": 2})
    resumed = fc.solve_with_checkpoint(study(), file, verbose=False)
    assert resumed.objectives == pytest.approx(whole.objectives, rel=1e-7)
    assert resumed.history[0]["objective"] < whole.history[0]["objective"]
    assert fc.solve_with_checkpoint(study(), file, verbose=False).newton_iterations <= 2

    for key in range(2):
        other = study()
        list(other.values.values())[key][2] = 0.25
        with pytest.raises(fc.ProblemError, match="in scenario 2 it differs"):
            fc.solve_with_checkpoint(other, file, verbose=False)


@pytest.mark.parallel([1, 2])
def test_files_and_a_picture(shared_path):
    mesh, ensemble = interval(COMM_WORLD.size)

    def labels(path):
        return [float(entry.get("timestep")) for entry in ElementTree.parse(path).iter("DataSet")]

    result = fc.solve(Rod(mesh).study(ensemble=ensemble), verbose=False)
    fc.write_vtk(result, shared_path)
    assert labels(shared_path / "state.pvd") == [0, 1, 2]
    figure = fc.plot(result, shared_path / "study.png")
    if COMM_WORLD.rank == 0:
        (bars,) = (axes for axes in figure.get_axes() if axes.get_xlabel() == "scenario")
        assert [bar.get_height() for bar in bars.patches] == pytest.approx(result.objectives)
    own = shared_path / f"member{ensemble.ensemble_rank}"
    fc.write_vtk(result.fetch(1), own)
    assert labels(own / "adjoint.pvd") == [0]

    fc.write_vtk(fc.solve(cooling(mesh, 1, ensemble=ensemble), verbose=False), shared_path)
    assert labels(shared_path / "scenario2" / "state.pvd") == [0.25, 0.5, 0.75, 1]


@pytest.mark.parallel(2)
def test_members_that_take_different_numbers_of_steps_all_get_the_first_simulation():
    mesh, ensemble = interval(2)
    rod = Rod(mesh)
    rod.s.assign(5)
    alone, shared = (fc.simulate(rod.study(ensemble=each), verbose=False) for each in (None, ensemble))
    assert len(alone.scenarios[0].history) != len(alone.scenarios[2].history)
    assert shared.objectives == pytest.approx(alone.objectives, rel=1e-7)
    assert values(shared.state) == pytest.approx(values(alone.state), abs=1e-7)
