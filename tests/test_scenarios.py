"""A study of many scenarios, against the same problem as one mixed state."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Ensemble,
    Function,
    FunctionSpace,
    MixedFunctionSpace,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorSpaceBasis,
    assemble,
    ds,
    dx,
    exp,
    grad,
    inner,
    pi,
    sin,
    split,
)

import fem_control as fc
from fem_control.blocks.factors import Factor

WEIGHTS = [1.0, 2.0, 0.5]
WALLS = [0.0, 0.5, -1.0]


def on_ranks_and_members(test):
    pairs = [(1, 1), (2, 1), (2, 2)]
    cases = [pytest.param(m, marks=pytest.mark.parallel(ranks), id=f"{m}of{ranks}") for ranks, m in pairs]
    return pytest.mark.parametrize("members", cases)(test)


def values(function):
    return function.dat.data_ro


class Rod:
    """-(eᵐ y')' + y³ = s f, with y(0) given. The coefficient m is shared, and the strength s is each scenario's."""

    def __init__(self, mesh, unit=1.0):
        self.V = FunctionSpace(mesh, "CG", 1)
        self.R = FunctionSpace(mesh, "R", 0)
        (x,) = SpatialCoordinate(mesh)
        self.sources = [4 * sin(k * pi * x) for k in (1.5, 2.5, 3.5)]
        self.readings = [x * (k - x) for k in (1.5, 2.5, 0.5)]
        self.m = Function(self.V)
        self.unit = Constant(unit)
        self.beta = Constant(1e-2)
        self.once = self.unit * self.beta * (self.m**2 + inner(grad(self.m), grad(self.m))) * dx
        self.y, self.s, self.f, self.d, self.wall = (
            Function(self.V),
            Function(self.R),
            Function(self.V),
            Function(self.V),
            Constant(0.0),
        )
        J, F = self.forms(self.y, TestFunction(self.V), self.s, self.f, self.d)
        self.problem = fc.ControlProblem(
            J, F, state=self.y, control=[self.m, self.s], bcs=DirichletBC(self.V, self.wall, 1)
        )
        self.values = {self.f: self.sources, self.d: self.readings, self.wall: WALLS}

    def forms(self, y, v, s, f, d):
        J = self.unit * ((y - d) ** 2 + Constant(0.1) * (s - 1) ** 2) * dx
        return J, (exp(self.m) * inner(grad(y), grad(v)) + y**3 * v - s * f * v) * dx(degree=4)

    def study(self, **keywords):
        return fc.Scenarios(
            self.problem, self.values, **{"once": self.once, "weights": WEIGHTS, "local": self.s} | keywords
        )

    def mixed(self):
        Z = MixedFunctionSpace([self.V] * 3)
        z = Function(Z)
        strengths = [Function(self.R) for _ in WEIGHTS]
        data = ([Function(self.V).interpolate(each) for each in given] for given in (self.sources, self.readings))
        Js, Fs = zip(*map(self.forms, split(z), TestFunctions(Z), strengths, *data), strict=True)
        J = sum((Constant(w) * each for w, each in zip(WEIGHTS, Js, strict=True)), self.once)
        bcs = [DirichletBC(Z.sub(k), wall, 1) for k, wall in enumerate(WALLS)]
        return fc.ControlProblem(J, sum(Fs), state=z, control=[self.m, *strengths], bcs=bcs)


def assert_like_the_mixed_state(result, mesh, unit=1.0):
    mixed = fc.solve(Rod(mesh).mixed(), verbose=False)
    assert result.objective == pytest.approx(unit * mixed.objective, rel=1e-9)
    assert values(result.controls[0]) == pytest.approx(values(mixed.controls[0]), abs=1e-7)
    for k, weight in enumerate(WEIGHTS):
        scenario = result.fetch(k)
        assert values(scenario.state) == pytest.approx(values(mixed.state.sub(k)), abs=1e-7)
        assert weight * values(scenario.adjoint) / unit == pytest.approx(values(mixed.adjoint.sub(k)), abs=1e-7)
        assert float(scenario.controls[1]) == pytest.approx(float(mixed.controls[1 + k]), abs=1e-7)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("method", ["auto", "direct"])
def test_a_nonlinear_study_is_the_same_as_one_mixed_state(method):
    mesh = UnitIntervalMesh(8)
    rod = Rod(mesh)
    result = fc.solve(rod.study(), method, verbose=False)
    assert_like_the_mixed_state(result, mesh)
    assert result.objective == pytest.approx(np.dot(WEIGHTS, result.objectives) + assemble(rod.once), rel=1e-12)
    assert not values(rod.f).any() and float(rod.wall) == 0


def test_from_a_poor_guess_in_other_units_and_twice():
    mesh = UnitIntervalMesh(8)
    rod = Rod(mesh, unit=1e-9)
    rod.m.assign(4), rod.s.assign(-30), rod.y.assign(10), rod.beta.assign(1)
    solver = fc.ControlSolver(rod.study(), verbose=False)
    solver.solve()
    rod.beta.assign(1e-2)
    assert_like_the_mixed_state(solver.solve(), mesh, 1e-9)
    assert solver.solve().newton_iterations <= 2


@pytest.mark.parallel([2, 4])
@pytest.mark.slow(nprocs=4)
@pytest.mark.parametrize("method", ["auto", "direct"])
def test_two_members_share_three_scenarios(method):
    ensemble = Ensemble(COMM_WORLD, COMM_WORLD.size // 2)
    mesh = UnitIntervalMesh(8, comm=ensemble.comm)
    rod = Rod(mesh)
    rod.sources[2 if ensemble.ensemble_rank == 0 else 0] = None  # another member's
    result = fc.solve(rod.study(ensemble=ensemble), method, verbose=False)
    assert_like_the_mixed_state(result, mesh)
    if ensemble.ensemble_rank == 0:
        with pytest.raises(fc.ProblemError, match=r"Member 1 .* result.fetch\(2\)"):
            result.scenarios[2].state  # noqa: B018


def test_on_a_hierarchy_the_coarser_mesh_gives_the_guess(monkeypatch):
    monkeypatch.setattr("fem_control.methods.horizon.SMALL", 0)
    mesh = fc.mesh_hierarchy(UnitIntervalMesh(8), 2)[-1]
    result = fc.solve(Rod(mesh).study(), verbose=False)
    assert_like_the_mixed_state(result, mesh)
    assert result.history[0]["level"] < result.history[-1]["level"]


def test_beyond_the_budget_factors_are_made_again(monkeypatch):
    made = []
    create = Factor.__init__
    monkeypatch.setattr(Factor, "__init__", lambda *given: made.append(create(*given)))
    found = {}
    for megabytes in (0, 100):
        rod = Rod(UnitIntervalMesh(8))
        study = fc.Scenarios(rod.problem, {rod.wall: np.linspace(-1, 1, 8)}, once=rod.once)
        made.clear()
        result = fc.solve(study, verbose=False, solver_parameters={"horizon_memory": megabytes})
        found[megabytes] = result.objective, len(made)
    assert found[0][0] == pytest.approx(found[100][0], rel=1e-10)
    assert found[0][1] <= 4 and found[100][1] >= 8


class Tomography:
    """The conductivity eᵐ from currents and voltages on the boundary. The voltage has a null space."""

    def __init__(self, mesh):
        self.V = FunctionSpace(mesh, "CG", 1)
        x = SpatialCoordinate(mesh)
        self.currents = [x[0] - 0.5, x[1] - 0.5, (x[0] - 0.5) * (x[1] - 0.5)]
        self.voltages = [x[0] ** 2 - 0.2, 2 * x[1] - 1, x[0] * x[1] - 0.25]
        self.m = Function(self.V)
        self.once = Constant(1e-2) * (self.m**2 + inner(grad(self.m), grad(self.m))) * dx

    def forms(self, y, v, current, voltage):
        return (y - voltage) ** 2 * ds, exp(self.m) * inner(grad(y), grad(v)) * dx(degree=2) - current * v * ds

    def study(self, **keywords):
        y, current, voltage = (Function(self.V) for _ in range(3))
        J, F = self.forms(y, TestFunction(self.V), current, voltage)
        nullspace = VectorSpaceBasis(constant=True, comm=y.comm)
        problem = fc.ControlProblem(J, F, state=y, control=self.m, nullspace=nullspace)
        return fc.Scenarios(problem, {current: self.currents, voltage: self.voltages}, **keywords)


def slope_by_simulations(study, control, step=1e-4):
    """The objective's, along the control itself; and its size there."""
    found = []
    optimum = values(control).copy()
    for factor in (1 + step, 1 - step, 1):
        control.dat.data[:] = factor * optimum
        found.append(fc.simulate(study, verbose=False).objective)
    return (found[0] - found[1]) / (2 * step), found[2]


@pytest.mark.parallel([1, 2])
def test_scenarios_with_a_null_space_share_one_factorisation(monkeypatch):
    count = []
    update = Factor.update
    monkeypatch.setattr(Factor, "update", lambda factor, block: count.append(update(factor, block)))
    case = Tomography(UnitSquareMesh(4, 4))
    study = case.study(once=case.once)
    result = fc.solve(study, verbose=False)
    assert result.newton_iterations <= 10
    assert len(count) <= result.newton_iterations + 3
    slope, objective = slope_by_simulations(study, case.m)
    assert result.objective == pytest.approx(objective, rel=1e-10)
    assert abs(slope) < 1e-7 * objective
    case.m.assign(0)
    assert fc.solve(study, "direct", verbose=False).objective == pytest.approx(objective, rel=1e-9)


def test_a_prior_counts_once_in_either_order():
    case = Tomography(UnitSquareMesh(4, 4))
    prior = fc.MaternPrior(case.m, 0.01, 0.5)
    plain = case.study()
    studies = [prior.added_to(plain), fc.Scenarios(prior.added_to(plain.problem), plain.values), case.study(once=prior)]
    found = []
    for study in studies:
        case.m.assign(0), prior.noise.assign(0)
        result = fc.solve(study, verbose=False)
        found.append(result.objective)
        assert result.objective == pytest.approx(fc.simulate(plain, verbose=False).objective + assemble(prior.form))
    assert found == pytest.approx([found[0]] * 3, rel=1e-9)
    slope, objective = slope_by_simulations(studies[0], prior.noise)
    assert objective == pytest.approx(found[0], rel=1e-9) and abs(slope) < 1e-7 * objective


def test_a_constraint_on_shared_controls_is_imposed_once_and_any_other_in_each():
    rod = Rod(UnitIntervalMesh(8))
    problem = rod.problem
    constraints = [fc.integral(rod.m * dx) - 0.3, (rod.y - rod.d) * dx]
    rod.problem = fc.ControlProblem(
        problem.J, problem.F, state=rod.y, control=problem.controls, bcs=problem.bcs, constraints=constraints
    )
    solver = fc.ControlSolver(rod.study(), verbose=False)
    result = solver.solve()
    assert assemble(rod.m * dx) == pytest.approx(0.3)
    for scenario, reading in zip(result.scenarios, rod.readings, strict=True):
        assert assemble((scenario.state - Function(rod.V).interpolate(reading)) * dx) == pytest.approx(0, abs=1e-9)
    # m, its integral with two multipliers; and for each scenario the state, the adjoint, s and one multiplier.
    assert result.unknowns == 9 + 3 + 3 * (8 + 8 + 2)


def cooling(mesh, count, price=None, in_time=None, **keywords):
    """y' - y'' + r y = u from given starts. The rate r and the control u in time are shared, unless told otherwise."""
    V = FunctionSpace(mesh, "CG", 1)
    R = FunctionSpace(mesh, "R", 0)
    (x,) = SpatialCoordinate(mesh)
    Z = MixedFunctionSpace([V] * count) if count > 1 else V
    z, u, r, t = Function(Z), Function(V), Function(R), Constant(0.0)
    targets = [Constant(target) for target in WALLS[:count]]
    strengths = [Function(R) for _ in targets]
    price = Constant(0.1) if price is None else price
    J = F = final = 0
    for w, y, v, target, s in zip(WEIGHTS, split(z), TestFunctions(Z), targets, strengths, strict=False):
        w = Constant(w if count > 1 else 1)
        F += (fc.Dt(y) * v + inner(grad(y), grad(v)) + r * y * v - (u + s * x) * v) * dx
        J += w * ((y - target * t) ** 2 + price * (u**2 + s**2)) * dx
        final += w * (y - target) ** 2 * dx
    starts = [x + 0.5, 2.5 * x, -1.5 * x]
    once = (r - 1) ** 2 * dx
    problem = fc.ControlProblem(J, F, state=z, control=[u, r, *strengths])
    in_time = {"static": [r, *strengths]} | (in_time or {})
    if count > 1:
        for k, start in enumerate(starts):
            z.sub(k).interpolate(start)
        return fc.Horizon(problem, t, 0.25, 1.0, final=final + once, **in_time)
    horizon = fc.Horizon(problem, t, 0.25, 1.0, final=final, quantities={"heat": z * dx}, **in_time)
    return fc.Scenarios(
        horizon, {z: starts, targets[0]: WALLS}, once=once, weights=WEIGHTS, local=strengths, **keywords
    )


def check_horizons(method, ensemble=None):
    mesh = UnitIntervalMesh(8, comm=ensemble.comm if ensemble else COMM_WORLD)
    mixed = fc.solve(cooling(mesh, 3), verbose=False)
    solver = fc.ControlSolver(cooling(mesh, 1, ensemble=ensemble), method, verbose=False)
    for _ in range(2):
        result = solver.solve()
        assert result.objective == pytest.approx(mixed.objective, rel=1e-9)
    for k in range(3):
        scenario = result.fetch(k)
        for time in (0, 0.5, 1):
            assert values(scenario.at(time).state) == pytest.approx(values(mixed.at(time).state.sub(k)), abs=1e-7)
            assert values(scenario.at(time).controls[0]) == pytest.approx(values(mixed.at(time).controls[0]), abs=1e-7)
        assert scenario.measurements[-1]["heat"] == pytest.approx(assemble(mixed.state.sub(k) * dx), abs=1e-7)


@pytest.mark.parametrize("method", ["auto", "direct"])
def test_horizons_share_a_control_in_time_and_a_static_one(method):
    check_horizons(method)


@pytest.mark.parallel(2)
def test_horizons_on_two_members():
    check_horizons("auto", Ensemble(COMM_WORLD, 1))


@pytest.mark.slow
@pytest.mark.parametrize("in_time", [{"scheme": "midpoint"}, {"periodic": True}], ids=["midpoint", "periodic"])
def test_horizons_with_stages_and_periodic_ones(in_time):
    mesh = UnitIntervalMesh(8)
    study, horizon = cooling(mesh, 1, in_time=in_time), cooling(mesh, 3, in_time=in_time)
    for each in (study.written, horizon.problem):
        each.controls[1].assign(1)  # without any loss there is no periodic state
    result = fc.solve(study, verbose=False)
    assert result.objective == pytest.approx(fc.solve(horizon, verbose=False).objective, rel=1e-8)
    assert fc.simulate(study, verbose=False).objectives == pytest.approx(result.objectives, rel=1e-7)


def test_mistakes_get_a_clear_error():
    rod = Rod(UnitIntervalMesh(8))
    other = Function(rod.V, name="other")
    mistakes = {
        "unequal lengths: 2 for a Constant": ({rod.wall: [0, 1], rod.f: [1]}, {}),
        "does not hold other": ({other: [0, 1]}, {}),
        "empty": ({rod.wall: []}, {}),
        "must be a dictionary": ({}, {}),
        "must be a list": ({rod.wall: 1.0}, {}),
        "scenario 1 is -1. Weights cannot be negative": ({rod.wall: [0, 1]}, {"weights": [1, -1]}),
        "1 weights for 2 scenarios": ({rod.wall: [0, 1]}, {"weights": [1]}),
        "All the weights are zero": ({rod.wall: [0, 1]}, {"weights": [0, 0]}),
        "In scenario 1: .* has the shape": ({rod.f: [0, (1, 2)]}, {}),
        "In scenario 0: .* holds an unknown": ({rod.f: [2 * rod.m]}, {}),
        "List it in local=": ({rod.m: [0, 1]}, {}),
        "local must hold": ({rod.wall: [0]}, {"local": other}),
        "once holds .* differs between the scenarios": ({rod.wall: [0]}, {"once": rod.y * dx}),
        "once holds .* a key": ({rod.f: [0]}, {"once": rod.f * rod.m * dx}),
        "risk is 'best'": ({rod.wall: [0]}, {"risk": "best"}),
    }
    for message, (given, keywords) in mistakes.items():
        with pytest.raises(fc.ProblemError, match=message):
            fc.Scenarios(rod.problem, given, **keywords)
    with pytest.raises(fc.ProblemError, match="level of a CVaR is 95"):
        fc.CVaR(95)


@pytest.mark.parallel([1, 2])
def test_a_failure_names_its_scenario_on_every_rank():
    ensemble = Ensemble(COMM_WORLD, 1)
    rod = Rod(UnitIntervalMesh(8, comm=ensemble.comm))
    rod.readings[2] = np.nan
    for call in (fc.solve, fc.simulate):
        with pytest.raises(fc.ProblemError, match="In scenario 2: .* NaN"):
            call(rod.study(ensemble=ensemble), verbose=False)

    # Bratu's equation has no solution for so large a factor.
    y, v, factor = rod.y, TestFunction(rod.V), Constant(1.0)
    F = (inner(grad(y), grad(v)) - factor * exp(y) * v - rod.m * v) * dx(degree=4)
    problem = fc.ControlProblem(
        (y**2 + rod.m**2) * dx, F, state=y, control=rod.m, bcs=DirichletBC(rod.V, 0, "on_boundary"), bounds=(-1, 1)
    )
    with pytest.raises(fc.ConvergenceError, match="In scenario 1"):
        fc.solve(fc.Scenarios(problem, {factor: [1, 9, 2]}, ensemble=ensemble), "feasible", verbose=False)
