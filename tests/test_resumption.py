"""A run resumes as the run that wrote the file would have gone on, or it is refused and the file is left."""

import hashlib
import math
import pickle
import shutil
from functools import partial
from pathlib import Path

import finat.ufl
import h5py
import numpy as np
import pytest
import ufl
from firedrake import (
    COMM_SELF,
    COMM_WORLD,
    Cofunction,
    Constant,
    Ensemble,
    Function,
    FunctionSpace,
    TestFunction,
    UnitIntervalMesh,
    dx,
    eq,
    le,
)
from test_checkpoints import FORMAT_1_MIXED, FORMAT_2, SAMPLES, assert_same, darcy, path, square, stepper  # noqa: F401
from test_horizon_ensemble import rod

import fem_control as fc
from fem_control.io.checkpoints import words
from fem_control.io.checkpoints.file import Checkpoint
from fem_control.io.checkpoints.identity import Identity

# ruff: noqa: F811

FORMAT_2_HORIZON = SAMPLES / "format-2-horizon.h5"  # Tank().solve(...), from an earlier version
FORMAT_2_PRIOR = SAMPLES / "format-2-prior.h5"  # with_a_prior(...), from a version that integrated the prior over time
FORMAT_3 = SAMPLES / "format-3.h5"  # Tank().stepper(...).run(0.3, halve_and_pour), on two ranks


class Tank:
    """y' = rate source + u, the same at every point. Backward Euler adds dt rate source in a simulation."""

    def __init__(self, start=0.0):
        V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
        self.y, self.u, self.source = Function(V).assign(1), Function(V), Function(V).assign(1)
        self.t, self.rate = Constant(start), Constant(1.0)
        F = (fc.Dt(self.y) - self.rate * self.source - self.u) * TestFunction(V) * dx
        self.problem = fc.ControlProblem((self.y**2 + self.u**2) * dx, F, state=self.y, control=self.u)

    def stepper(self, file, dt=0.1, **keywords):
        keywords |= {"scheme": "euler", "simulate": True, "checkpoint": file, "verbose": False}
        self.run = fc.TimeStepper(self.problem, self.t, dt, **keywords)
        return self.run

    def solve(self, file, end=0.3, **keywords):
        horizon = fc.Horizon(self.problem, self.t, 0.1, float(self.t) + end, scheme="euler", **keywords)
        return fc.solve_with_checkpoint(horizon, file, verbose=False)

    def halve_and_pour(self, time, result):
        if time == 0.2:
            self.run.dt = 0.05
            self.source.assign(2)
            self.rate.assign(3)

    def holds(self, value):
        return self.y.dat.data_ro == pytest.approx(value, rel=1e-9)


def refused(file, message, call):
    COMM_WORLD.barrier()
    before = Path(file).read_bytes()
    with pytest.raises(fc.ProblemError, match=message):
        call()
    assert Path(file).read_bytes() == before


@pytest.mark.parallel([1, 2])
def test_what_a_callback_has_changed_comes_back(path):
    first = Tank()
    first.stepper(path).run(0.3, first.halve_and_pour)
    for file in (path, COMM_WORLD.bcast(shutil.copy(FORMAT_3, path.parent) if COMM_WORLD.rank == 0 else None)):
        for end in (0.4, 0.5):
            tank = Tank()
            trajectory = tank.stepper(file).run(end, tank.halve_and_pour)
        assert trajectory.times == [0.1, 0.2, 0.25, 0.3, 0.35, 0.4, 0.45, 0.5]
        assert tank.holds(1 + 0.2 + 0.3 * 6)


def test_a_constant_step_and_a_moved_mesh_come_back(path):
    def run(end):
        tank, dt = Tank(), Constant(0.1)
        mesh = tank.problem.mesh

        def callback(time, result):
            if time == 0.1:
                dt.assign(0.2)
                mesh.coordinates.dat.data[:] *= 2

        return tank.stepper(path, dt, quantities={"y": tank.y * dx}).run(end, callback)

    run(0.3)
    trajectory = run(0.7)
    assert trajectory.times == [0.1, 0.3, 0.5, 0.7]
    assert trajectory.quantities["y"] == pytest.approx([1.1, 2 * 1.3, 2 * 1.5, 2 * 1.7])


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_other_data_at_a_past_step_are_refused(path, unit):
    def run(end, pulse, when=0.2):
        tank.source.assign(unit)
        tank.t.assign(0), tank.y.assign(0)
        return tank.stepper(path, update=lambda t: tank.source.assign(unit * (pulse if t == when else 1))).run(end)

    tank = Tank()
    run(0.3, 2)
    for pulse, when in (2.01, 0.2), (1, 0.2), (2, 0.3):
        refused(path, "at t = 0.2 it differs in the data of the equation", lambda: run(0.5, pulse, when))  # noqa: B023
        assert float(tank.t) == 0 and not tank.y.dat.data_ro.any()
    run(0.5, 2)
    assert tank.y.dat.data_ro / unit == pytest.approx(0.6)


def test_an_update_that_reads_the_state_resumes(path):
    """The source is y at the last step, and the rate doubles once y has passed 1.15."""
    for end in (0.1, 0.4, 0.6):
        tank = Tank()

        def update(time, tank=tank):
            tank.source.assign(tank.y)
            tank.rate.assign(2 if tank.y.dat.data_ro.max() > 1.15 else 1)

        tank.stepper(path, update=update).run(end)
    assert tank.holds(1.1**2 * 1.2**4)


def test_an_update_that_reads_a_changed_variable_is_refused(path):
    def run(end):
        tank, rates = Tank(), [1]
        stepper = tank.stepper(path, update=lambda time: tank.rate.assign(rates[-1]))
        stepper.run(end, lambda time, result: rates.append(2 if time == 0.2 else 1))

    run(0.2)
    refused(path, "data of the equation", lambda: run(0.4))


def test_a_start_that_is_set_too_late_is_refused(path):
    for resumed in (False, True):
        for name, value in ("y", 1 if resumed else 5), ("t", 0 if resumed else 5):
            tank = Tank()
            stepper = tank.stepper(path)
            getattr(tank, name).assign(value)
            with pytest.raises(fc.ProblemError, match="before you make"):
                stepper.run(6)
        Tank().stepper(path).run(0.2)
    tank = Tank()
    stepper = tank.stepper(path)
    tank.y.assign(7)  # a change between two runs is no initial condition
    stepper.run(0.3)
    assert tank.holds(7.1)


def test_late_times_are_told_apart(tmp_path):
    start, steps, horizon = 1.7e9, tmp_path / "steps.h5", tmp_path / "horizon.h5"
    Tank(start).stepper(steps, 60).run(start + 120)
    refused(steps, "the start time", lambda: Tank(start - 1).stepper(steps, 60))
    assert Tank(start).stepper(steps, 60).run(start + 180).times == [start + 60, start + 120, start + 180]
    Tank(start).solve(horizon)
    refused(horizon, "the end time", lambda: Tank(start).solve(horizon, 0.4))


def test_a_quantity_is_joined_only_to_itself(path):
    def run(end, **weights):
        tank = Tank()
        quantities = {name: Constant(weight) * tank.y * dx for name, weight in weights.items()}
        return tank.stepper(path, quantities=quantities).run(end).quantities

    run(0.1, a=1)
    run(0.2, b=2)
    refused(path, "another quantity of the name 'a'", lambda: run(0.3, a=3, b=2))
    found = run(0.3, b=2, a=1)
    assert found == {"a": pytest.approx([1.1, None, 1.3]), "b": pytest.approx([None, 2.4, 2.6])}


def test_a_quantity_of_an_older_format_is_known_by_its_value(tmp_path):
    file, model = shutil.copy(FORMAT_2, tmp_path), stepper()
    other = {"mean": Constant(2) * model.problem.state * dx}
    refused(
        file, "another quantity", lambda: fc.TimeStepper(model.problem, model.t, 0.1, quantities=other, checkpoint=file)
    )
    assert model.time == 0


@pytest.mark.parallel([1, 2])
def test_two_runs_do_not_share_a_file(path):
    first, second = Tank().stepper(path, output=path.parent), Tank().stepper(path)
    first.run(0.1, lambda time, result: pytest.raises(fc.ProblemError, Tank().solve, path).match("in use"))
    refused(path, "Another run has written", second.step)
    assert second.time == 0
    Tank().stepper(path).run(0.3)
    refused(path, "Another run has written", lambda: first.run(0.2))


def test_a_horizon_is_known_by_its_later_data(path):
    def solve(late):
        tank = Tank()
        return tank.solve(path, update=lambda time: tank.rate.assign(late if time == 0.2 else 1))

    first = solve(2)
    refused(path, "at t = 0.2 it differs in the data of the equation", lambda: solve(3))
    assert solve(2).history[0]["objective"] == pytest.approx(first.objective, rel=1e-10)


def test_a_horizon_of_format_2_resumes(tmp_path):
    """With y = 1 + 0.1 L (1 + u), the sum of 0.1 (y² + u²) is a least-squares problem."""
    L = 0.1 * np.tril(np.ones((3, 3)))
    least = 0.1 * np.linalg.lstsq(np.vstack([L, np.eye(3)]), np.r_[-1 - L.sum(axis=1), 0, 0, 0])[1][0]
    file = shutil.copy(FORMAT_2_HORIZON, tmp_path)
    for _ in range(2):  # the second reads format 3
        assert Tank().solve(file).history[0]["objective"] == pytest.approx(least, rel=1e-10)


def with_a_prior(variance=1.0):
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    y, m = Function(V), Function(V)
    F = (fc.Dt(y) - m) * TestFunction(V) * dx
    prior = fc.MaternPrior(m, variance, 1.0)
    problem = prior.added_to(fc.ControlProblem(100 * (y - 1) ** 2 * dx, F, state=y, control=m))
    return fc.Horizon(problem, Constant(0.0), 0.1, 0.3, scheme="euler", static=prior.noise)


def test_an_optimum_whose_prior_had_another_weight_is_a_guess(tmp_path):
    file = shutil.copy(FORMAT_2_PRIOR, tmp_path)
    refused(file, "the equation", lambda: fc.solve_with_checkpoint(with_a_prior(2.0), file))
    fresh = fc.solve(with_a_prior(), verbose=False)
    resumed = fc.solve_with_checkpoint(with_a_prior(), file, verbose=False)
    assert resumed.objective == pytest.approx(fresh.objective, rel=1e-8)
    assert 1.01 * fresh.objective < resumed.history[0]["objective"] < 0.9 * fresh.history[0]["objective"]


def constrained(end=1.12, cap=1.15, total=-0.2, budget=0.3, free=True):
    """A smooth control of a tank, with every kind of constraint that holds once."""
    tank = Tank()
    y, u = tank.y, tank.u
    J = tank.problem.J + fc.Dt(u) ** 2 / 1000 * dx
    problem = fc.ControlProblem(J, tank.problem.F, state=y, control=u)
    x = problem.mesh.coordinates[0]
    return fc.Horizon(
        problem,
        tank.t,
        0.1,
        0.3,
        scheme="euler",
        free_start=u if free else (),
        final_constraints=x * (y - Constant(end)) * dx,
        final_inequalities=le(y, Constant(cap)),
        total_constraints=eq(fc.integral(u * dx), total),
        total_inequalities=le(fc.integral(u**2 * dx), budget),
        quantities={"volume": y * dx},
    )


@pytest.mark.parallel([1, 2])
def test_a_horizon_with_constraints_that_hold_once_resumes(path):
    whole = fc.solve(constrained(), verbose=False)
    with pytest.raises(fc.ConvergenceError):
        fc.solve_with_checkpoint(constrained(), path, "direct", solver_parameters={"snes_max_it": 2}, verbose=False)
    for _ in range(2):  # from an iterate, and then from the optimum
        resumed = fc.solve_with_checkpoint(constrained(), path, verbose=False)
        assert resumed.history[0]["objective"] != pytest.approx(whole.history[0]["objective"])
        assert resumed.objective == pytest.approx(whole.objective, rel=1e-6)
        assert resumed.final_multipliers == pytest.approx(whole.final_multipliers, rel=1e-4)
        assert resumed.quantities["volume"][-1] == pytest.approx(1 + 0.3 - 0.2)
    assert resumed.history[0]["objective"] == pytest.approx(whole.objective, rel=1e-6)

    changes = {
        "the final constraints": {"end": 1.13},
        "the final inequalities": {"cap": 1.16},
        "the total constraints": {"total": -0.21},
        "the total inequalities": {"budget": 0.31},
        "the controls with a free start": {"free": False},
    }
    for name, change in changes.items():
        refused(path, rf"differs in {name}\.", partial(fc.solve_with_checkpoint, constrained(**change), path))


@pytest.mark.parallel(2)
@pytest.mark.parametrize("keywords", [{"static": True}, {"periodic": True}], ids=["static", "periodic"])
def test_each_member_of_an_ensemble_resumes_its_own_steps(path, keywords):
    ensemble = Ensemble(COMM_WORLD, 1)
    mesh = UnitIntervalMesh(8, comm=ensemble.comm)
    alone = fc.solve(rod(mesh, **keywords), "direct", verbose=False)

    def solve():
        return fc.solve_with_checkpoint(rod(mesh, ensemble=ensemble, **keywords), path, "direct", verbose=False)

    first = solve()
    resumed = solve()
    assert resumed.history[0]["objective"] == pytest.approx(alone.objective, rel=1e-8)
    assert resumed.newton_iterations == 1 < first.newton_iterations

    second = Path(f"{path}.1")
    if COMM_WORLD.rank == 0:
        shutil.copy(path, second)
    refused(second, "the members of the ensemble", solve)
    COMM_WORLD.barrier()
    if COMM_WORLD.rank == 0:
        second.unlink()  # as if the run were killed before that member's first write
    COMM_WORLD.barrier()
    assert solve().history[0]["objective"] == pytest.approx(first.history[0]["objective"])


def test_nothing_in_a_file_of_format_1_is_run(tmp_path):
    file, trace = tmp_path / "run.h5", tmp_path / "trace"

    class Toucher:
        def __reduce__(self):
            return Path.touch, (trace,)

    def plant(name, group):
        for key in list(group.attrs):
            if key.endswith("_repr"):
                group.attrs[key] = f"open({str(trace)!r}, 'w') and {group.attrs[key]}"
            elif key.endswith("_map"):
                group.attrs[key] = np.void(pickle.dumps(Toucher()))

    file.write_bytes(FORMAT_1_MIXED.read_bytes()[:-101])
    with h5py.File(file, "r+") as opened:
        opened.visititems(plant)
    body = file.read_bytes()
    assert b"open(" in body
    file.write_bytes(body + f"\nfem-control checkpoint 0001 sha256 {hashlib.sha256(body).hexdigest()}\n".encode())
    resumed = darcy(file)
    assert resumed.time == 0.2 and not trace.exists()
    assert_same(resumed.run(0.3), darcy(None).run(0.3))


@pytest.mark.parametrize("sample", [FORMAT_2_HORIZON, FORMAT_3], ids=["2", "3"])
def test_a_problem_outlives_new_names_and_reprs(tmp_path, monkeypatch, sample):
    file = shutil.copy(sample, tmp_path)
    names = {kind: kind.__name__ for kind in words.WORDS}
    found = []

    def in_a_later_release(function):
        def call(*arguments, **keywords):
            with monkeypatch.context() as patch:
                for kind in (finat.ufl.FiniteElement, finat.ufl.VectorElement):
                    patch.setattr(kind, "__repr__", lambda self, old=kind.__repr__: f"({old(self)})")
                try:
                    for kind in names:
                        kind.__name__ = f"New{names[kind]}"
                    found.append(function(*arguments, **keywords))
                finally:
                    for kind in names:
                        kind.__name__ = names[kind]
            return found[-1]

        return call

    monkeypatch.setattr(Identity, "__init__", in_a_later_release(Identity.__init__))
    monkeypatch.setattr(Checkpoint, "read", in_a_later_release(Checkpoint.read))
    Tank().stepper(file) if sample == FORMAT_3 else Tank().solve(file)
    assert found[-1] is not None


def test_every_node_of_ufl_has_a_word():
    """If this fails in a new release of UFL, give the new class its old word, or a new one."""
    assert not [word for word in words.NODES if not hasattr(ufl.classes, word)]
    own = [kind for kind in ufl.classes.all_ufl_classes if kind.__module__.startswith("ufl.")]
    assert not [kind for kind in own if not kind._ufl_is_abstract_ and kind not in words.WORDS]


@pytest.mark.parallel(2)
def test_the_sums_of_a_datum_are_the_same_on_any_number_of_ranks(path):
    for family, degree, dual in [("CG", 3, False), ("CG", 3, True), ("RT", 2, False)]:
        outlines = []
        for comm in (COMM_SELF, COMM_WORLD):
            V = FunctionSpace(square(comm), family, degree)
            datum, known_by = Cofunction(V.dual()) if dual else Function(V), Identity({"the mesh": V.mesh()}, {})
            file = Checkpoint(path, V.mesh(), known_by, {}, dict)
            file.keep("datum", datum)
            if comm is COMM_SELF:
                datum.dat.data[:] = np.random.default_rng(0).random(datum.dat.data.shape) - 0.5
                COMM_WORLD.rank or file.write({})
            else:
                file.read()
            outlines.append(known_by.term(datum).outline())
        assert known_by.same_outline(*outlines)
        datum.dat.data[:1] *= math.e
        assert not known_by.same_outline(outlines[0], Identity({}, {}).term(datum).outline())


def test_a_horizons_file_grows_as_its_numbers_do(tmp_path):
    for steps in (3, 103):
        Tank().solve(tmp_path / f"{steps}.h5", steps / 10)
    growth = (tmp_path / "103.h5").stat().st_size - (tmp_path / "3.h5").stat().st_size
    assert growth < 1.5 * 100 * 3 * 5 * 8  # three fields on five nodes
