"""``reduced_functional``, ``verify``, ``continuation``, ``regularisation_path`` and ``convergence`` of a horizon."""

import json

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, dx, grad, inner, pi, sin
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    Tape,
    continue_annotation,
    minimize,
    pause_annotation,
    set_working_tape,
    taylor_to_dict,
)

import fem_control as fc
from fem_control.kkt.horizon.jacobian import SpaceTimeJacobian
from fem_control.kkt.horizon.layout import SpaceTimeLayout

DT, STEPS = 0.1, 3
TIGHT = {"snes_rtol": 1e-12}


class Rod:
    """y' - y'' + rate y³ = u + power x + source, from y = start². ``update`` sets the source."""

    def __init__(self, scheme="bdf2", unit=1.0):
        mesh = fd.UnitIntervalMesh(6)
        V, R = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "R", 0)
        (self.x,) = fd.SpatialCoordinate(mesh)
        self.y, self.u, self.start = Function(V), Function(V).assign(unit), Function(V).assign(0.5)
        self.power, self.rate = Function(R, val=0.3), Function(R, val=2.0)
        self.t, self.source, self.beta, self.alpha = Constant(0.0), Constant(0.0), Constant(0.1), Constant(0.1)
        self.unit, self.scheme = Constant(unit), scheme
        self.bc = DirichletBC(V, self.t, 1)
        self.controls = [self.u, self.start, self.power, self.rate]
        J, F = self.running(self.y, self.u, self.power), self.residual(fc.Dt(self.y), self.y, *self.controls)
        problem = fc.ControlProblem(J, F, state=self.y, control=self.controls, bcs=self.bc)
        self.horizon = fc.Horizon(
            problem,
            self.t,
            DT,
            DT * STEPS,
            scheme=scheme,
            static=[self.start, self.rate],
            initial=self.start**2,
            final=self.final(self.y, self.start, self.rate),
            at={DT: self.reading(self.y)},
            update=lambda time: self.source.assign(1 + time),
        )

    def residual(self, slope, y, u, start, power, rate):
        v = TestFunction(y.function_space())
        heating = u / self.unit + power * self.x + self.source
        return (slope + rate * y**3 - heating) * v * dx + inner(grad(y), grad(v)) * dx

    def running(self, y, u, power):
        return ((y - 1 - self.t) ** 2 + self.beta * (u / self.unit) ** 2 + power**2) * dx

    def final(self, y, start, rate):
        return ((y - self.x) ** 2 + self.alpha * (start - 1) ** 2 + (rate - 1) ** 2) * dx

    def reading(self, y):
        return (y - 0.5) ** 2 * dx

    def values(self):
        return np.concatenate([f.dat.data_ro.ravel() for f in (self.t, self.source, self.y, *self.controls)])

    def taped(self, values):
        """A plain loop. The weights of BDF2 for three steps solve q' = f, by hand."""
        us, start, powers, rate = values[:STEPS], values[STEPS], values[STEPS + 1 : -1], values[-1]
        weights = [DT * 13 / 9, DT * 8 / 9, DT * 2 / 3] if self.scheme == "bdf2" else [DT] * STEPS
        V, R = self.y.function_space(), rate.function_space()
        t, source = self.t, self.source
        with set_working_tape(Tape()):
            continue_annotation()
            try:
                ys, J = [Function(V).interpolate(start**2)] * 2, 0
                for n in range(STEPS):
                    time = DT * (n + 1)
                    self.t, self.source = Function(R, val=time), Function(R, val=1 + time)
                    a = [1.5, -2, 0.5] if n and self.scheme == "bdf2" else [1, -1, 0]
                    a = [Constant(each / DT) for each in a]
                    y, old, older = Function(V), Function(V).assign(ys[-1]), Function(V).assign(ys[-2])
                    F = self.residual(a[0] * y + a[1] * old + a[2] * older, y, us[n], start, powers[n], rate)
                    fd.solve(F == 0, y, DirichletBC(V, Function(V).assign(time), 1), solver_parameters=TIGHT)
                    ys.append(y)
                    J += weights[n] * fd.assemble(self.running(y, us[n], powers[n]))
                J += fd.assemble(self.reading(ys[2])) + fd.assemble(self.final(y, start, rate))
                return ReducedFunctional(J, [Control(value) for value in values])
            finally:
                pause_annotation()
                self.t, self.source = t, source


def scattered(functional, seed):
    random = np.random.default_rng(seed)
    values = [Function(control.control.function_space()) for control in functional.controls]
    for value in values:
        value.dat.data[:] = random.uniform(0.5, 1, value.dat.data.shape)
    return values


def flat(functions):
    return np.concatenate([f.dat.data_ro.ravel() for f in functions])


@pytest.mark.parametrize("scheme", ["bdf2", "euler"])
def test_the_reduced_functional_is_that_of_a_taped_loop(scheme):
    rod = Rod(scheme)
    ours = fc.reduced_functional(rod.horizon, solver_parameters=TIGHT)
    before = rod.values()
    assert isinstance(ours, ReducedFunctional) and len(ours.controls) == 2 * STEPS + 2
    theirs = rod.taped(scattered(ours, 0))
    for seed in (1, 2):
        point, direction = scattered(ours, seed), scattered(ours, seed + 2)
        assert ours(point) == pytest.approx(theirs(point), rel=1e-10)
        assert flat(ours.derivative()) == pytest.approx(flat(theirs.derivative()), rel=1e-8, abs=1e-12)
        assert flat(ours.hessian(direction)) == pytest.approx(flat(theirs.hessian(direction)), rel=1e-8, abs=1e-12)
    assert (rod.values() == before).all() and float(rod.t) == 0


def test_the_reduced_functional_passes_taylor_tests_and_is_minimised():
    rod = Rod()
    functional = fc.reduced_functional(rod.horizon, solver_parameters=TIGHT)
    rates = taylor_to_dict(functional, scattered(functional, 0), scattered(functional, 1))
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9
    found = minimize(functional, options={"ftol": 1e-9, "gtol": 1e-5})
    result = fc.solve(rod.horizon, verbose=False)
    assert functional(found) == pytest.approx(result.objective, rel=1e-5)

    # After a solve it starts at the optimum, which it leaves to the horizon.
    again = fc.reduced_functional(rod.horizon)
    assert abs(flat(again.derivative())).max() < 1e-6
    again(scattered(again, 2))
    assert fc.simulate(rod.horizon, verbose=False).objective == pytest.approx(result.objective, rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_verify_passes_and_catches_wrong_derivatives(monkeypatch):
    rod = Rod(unit=1e6)
    rod.source.assign(1)
    before = rod.values()
    report = fc.verify(rod.horizon, verbose=False)
    assert report and report.hessian_passed and (rod.values() == before).all()
    assert report.orders[-1] == pytest.approx(2, abs=0.05) and report.hessian_orders[0] == pytest.approx(3, abs=0.1)

    with monkeypatch.context() as patch:
        right = SpaceTimeJacobian.hessian_times
        patch.setattr(SpaceTimeJacobian, "hessian_times", lambda jacobian, z: 1.1 * right(jacobian, z))
        report = fc.verify(rod.horizon, verbose=False)
    assert report and not report.hessian_passed and "The Hessian does not" in str(report)

    def wrong(layout, g, start, n, z, right=SpaceTimeLayout.add_past):
        right(layout, 1.01 * g, start, n, z)

    monkeypatch.setattr(SpaceTimeLayout, "add_past", wrong)
    assert "FAILED: the remainder" in str(fc.verify(rod.horizon, verbose=False))


def test_a_continuation_ends_at_the_optimum_and_starts_each_solve_nearer():
    rod, fresh = Rod(), Rod()
    fresh.beta.assign(0.01)
    expected = fc.solve(fresh.horizon, verbose=False)
    solver = fc.ControlSolver(rod.horizon, verbose=False)
    starts = []
    for predictor in (False, True):
        rod.beta.assign(0.02)
        result = fc.continuation(solver, rod.beta, 0.01, steps=2, geometric=True, predictor=predictor)
        assert result.objective == pytest.approx(expected.objective, rel=1e-8)
        starts.append(next(row["objective"] for row in result.history if row["parameter"] == 0.01))
    errors = abs(np.array([expected.history[0]["objective"], *starts]) - expected.objective)
    assert errors[1] < errors[0] / 10 and errors[2] != errors[1]
    assert float(rod.beta) == 0.01 and float(rod.t) == result.times[-1]
    with pytest.raises(fc.ProblemError, match="set by update"):
        fc.continuation(solver, rod.source, 2)


@pytest.mark.parametrize("where", ["J", "final"])
def test_the_weight_of_a_path_may_be_in_any_cost(where):
    def terms(rod, result):
        if where == "final":
            penalty = fd.assemble((result.controls[1] - 1) ** 2 * dx)
        else:
            penalty = np.dot(result.weights, [fd.assemble(result.at(t).controls[0] ** 2 * dx) for t in result.times])
        return result.objective - float(weight_of(rod)) * penalty, penalty

    def weight_of(rod):
        return rod.beta if where == "J" else rod.alpha

    fresh, rod = Rod(), Rod()
    weight_of(fresh).assign(0.03)
    misfit, _ = terms(fresh, fc.solve(fresh.horizon, verbose=False))
    path = fc.regularisation_path(
        fc.ControlSolver(rod.horizon, verbose=False), weight_of(rod), 1e-3, discrepancy=misfit
    )
    k = path.weights.index(path.weight)
    assert float(weight_of(rod)) == path.weight == pytest.approx(0.03, rel=0.1)
    assert (path.misfits[k], path.penalties[k]) == pytest.approx(terms(rod, path.result), rel=1e-8)
    assert path.misfits[k] == pytest.approx(misfit, rel=1e-3)


def heat(mesh, dt, scheme="euler"):
    """Its optimum is ``exact``."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v, t = Function(V), Function(V), TestFunction(V), Constant(0.0)
    mode = sin(pi * fd.SpatialCoordinate(mesh)[0])
    source = (2 * t + pi**2 * t**2 - (1 - t)) * mode
    target = (t**2 + 1 + pi**2 * (1 - t)) * mode
    F = (fc.Dt(y) - u - source) * v * dx + inner(grad(y), grad(v)) * dx
    J = ((y - target) ** 2 + u**2) / 2 * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
    return fc.Horizon(problem, t, dt, 1.0, scheme=scheme)


def exact(mesh, t):
    mode = sin(pi * fd.SpatialCoordinate(mesh)[0])
    return {"state": t**2 * mode, "control": (1 - t) * mode, "adjoint": (1 - t) * mode}


@pytest.mark.parallel([1, 2])
def test_rates_in_space_and_in_time(tmp_path):
    meshes = [fd.UnitIntervalMesh(n) for n in (4, 8)]
    norms = {"again": lambda e: e.state**2 * dx(degree=6)}
    both = fc.convergence(heat, meshes, exact, time_steps=[1 / 4, 1 / 16], norms=norms)
    assert both.rates["dto"]["state"][0] == pytest.approx(2, abs=0.2)  # as dt is h²
    assert both.errors["dto"]["again"] == pytest.approx(both.errors["dto"]["state"])
    result = both.results["dto"][0]
    squares = [
        fd.errornorm(exact(meshes[0], Constant(t))["control"], result.at(t).controls[0]) ** 2 for t in result.times
    ]
    assert both.errors["dto"]["control"][0] == pytest.approx(np.sqrt(sum(squares) / 4), rel=1e-4)

    # The steps are not nested. An error c dt, less that of the finest run, falls by (1/4 - 1/30) / (1/8 - 1/30).
    in_time = fc.convergence(heat, meshes[0], time_steps=[1 / 4, 1 / 8, 1 / 30])
    assert in_time.rates["dto"]["state"][0] == pytest.approx(np.log2(26 / 11), abs=0.2)
    stored = json.loads(json.dumps(in_time.to_dict()))
    assert stored["format"] == 2 and stored["time_steps"] == [1 / 4, 1 / 8] and " dt " in str(in_time)


def test_what_a_study_in_time_refuses():
    mesh = fd.UnitIntervalMesh(4)
    for words, build, meshes, time_steps in [
        ("shorter time step", heat, mesh, [0.25, 0.5]),
        ("one for each mesh", heat, [mesh], [0.5, 0.25]),
        ("must return a Horizon", lambda mesh, dt: heat(mesh, dt).problem, mesh, [0.5, 0.25]),
        ("the same end", lambda mesh, dt: fc.Horizon(heat(mesh, dt).problem, Constant(0.0), dt, 2 * dt), mesh, [2, 1]),
    ]:
        with pytest.raises(fc.ProblemError, match=words):
            fc.convergence(build, meshes, time_steps=time_steps)
