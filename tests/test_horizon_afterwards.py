"""The sensitivity, the posterior and the curvature of a horizon, against dense algebra and differences of optima."""

import numpy as np
import pytest
import scipy.linalg
from common import fields
from firedrake import Constant, DirichletBC, Function, FunctionSpace, SpatialCoordinate, UnitIntervalMesh, dx, exp

import fem_control as fc

CELLS = 6
STEPS = 4
DT = 0.125
NODES = CELLS + 1
TIMES = DT * np.arange(STEPS + 1)
TIGHT = {"snes_rtol": 1e-11}


def nodal(f):
    """All the values of a scalar, or of a function in P1 from left to right."""
    if f.ufl_element().family() == "Real":
        return np.array([float(f)])
    x = f.function_space().mesh().coordinates.dat.data_ro
    pairs = np.concatenate(f.comm.allgather(np.column_stack([x, f.dat.data_ro])))
    return pairs[np.argsort(pairs[:, 0]), 1]


class Heat:
    """Linear, with a static initial state m, a source u at each step, and a scalar source s that has no prior.

    The sources are measured in ``unit``.
    """

    def __init__(self, method="auto", unit=1.0, update=None):
        mesh = UnitIntervalMesh(CELLS)
        V, y, u, v = fields(mesh)
        m = Function(V)
        s = Function(FunctionSpace(mesh, "R", 0))
        t = Constant(0.0)
        self.edge = Constant(0.7)
        self.beta = Constant(0.2 * unit**2)
        self.gain = Constant(1.5)
        self.prior = [self.beta / 2 * u**2 * dx, (m**2 + 0.1 * m.dx(0) ** 2) / 2 * dx]
        F = (fc.Dt(y) * v + 0.3 * y.dx(0) * v.dx(0) - Constant(unit) * (u + s) * v) * dx
        J = 15 * (y - t) ** 2 * dx + self.prior[0]
        problem = fc.ControlProblem(J, F, state=y, control=[m, u, s], bcs=DirichletBC(V, self.edge * t, 1))
        final = 20 * (y - 1) ** 2 * dx + self.prior[1]
        horizon = fc.Horizon(
            problem, t, DT, TIMES[-1], static=[m, s], initial=self.gain * m, final=final, update=update
        )
        self.solver = fc.ControlSolver(horizon, method, solver_parameters=TIGHT, verbose=False)
        self.y, self.u, self.m, self.s, self.t = y, u, m, s, t


def mass_and_stiffness():
    M = np.zeros((NODES, NODES))
    K = np.zeros((NODES, NODES))
    for i in range(CELLS):
        M[i : i + 2, i : i + 2] += np.array([[2, 1], [1, 2]]) / (6 * CELLS)
        K[i : i + 2, i : i + 2] += np.array([[1, -1], [-1, 1]]) * CELLS
    return M, K


class DenseHeat:
    """The same. The controls are x = (m, u₁, ..., s), and the state at each time is S[n] x + b[n]."""

    def __init__(self, edge=0.7, beta=0.2, gain=1.5):
        M, K = mass_and_stiffness()
        differences = np.array([[1, -1, 0]] + [[1.5, -2, 0.5]] * (STEPS - 1)) / DT
        D = sum(np.diag(differences[k:, k], -k) for k in range(3))
        weights = np.linalg.inv(D)[-1]

        *self.picks, self.scalar = np.split(np.eye(NODES * (STEPS + 1) + 1), NODES * np.arange(1, STEPS + 2))
        S = [gain * self.picks[0]]
        b = [np.zeros(NODES)]
        for n, (a0, a1, a2) in enumerate(differences, start=1):
            A = a0 * M + 0.3 * K
            A[0] = np.eye(NODES)[0]
            load = M @ (self.picks[n] + self.scalar - a1 * S[-1] - a2 * S[max(n - 2, 0)])
            known = M @ (-a1 * b[-1] - a2 * b[max(n - 2, 0)])
            load[0] = 0
            known[0] = edge * TIMES[n]
            S.append(np.linalg.solve(A, load))
            b.append(np.linalg.solve(A, known))

        misfits = [(30 * w, S[n], b[n] - TIMES[n]) for n, w in enumerate(weights, start=1)]
        misfits.append((40, S[-1], b[-1] - 1))
        self.R = scipy.linalg.block_diag(M + 0.1 * K, *(beta * w * M for w in weights), 0)
        self.H = sum(w * G.T @ M @ G for w, G, _ in misfits)
        x = np.linalg.solve(self.H + self.R, -sum(w * G.T @ M @ r for w, G, r in misfits))
        self.objective = x @ self.R @ x / 2 + sum(w / 2 * (G @ x + r) @ M @ (G @ x + r) for w, G, r in misfits)
        self.x, self.S, self.M = x, S, M
        self.states = np.array([G @ x + r for G, r in zip(S, b, strict=True)])


def dense_slopes(name, value):
    """By a difference of fourth order, which is good to 1e-10."""
    h = 1e-3 * value
    factors = {-2: 1 / 12, -1: -2 / 3, 1: 2 / 3, 2: -1 / 12}
    sides = {k: DenseHeat(**{name: value + k * h}) for k in factors}
    return [sum(c / h * getattr(sides[k], what) for k, c in factors.items()) for what in ("objective", "x", "states")]


def close(expected, tolerance=1e-6):
    return pytest.approx(expected, abs=tolerance * np.abs(expected).max())


def assert_dense_sensitivity(heat, name, unit=1.0):
    constant = getattr(heat, name)
    scale = unit**2 if name == "beta" else 1
    slope = heat.solver.sensitivity(constant)
    objective, x, states = dense_slopes(name, float(constant) / scale)
    m, _, s = map(nodal, slope.controls)
    sources = [unit * nodal(slope.at(time).controls[1]) for time in slope.times]
    assert scale * slope.objective == close(objective)
    assert scale * np.concatenate([m, *sources, unit * s]) == close(x)
    assert scale * np.array([nodal(slope.at(time).state) for time in TIMES]) == close(states)
    assert scale * nodal(slope.state) == close(states[-1])


@pytest.mark.parallel([1, 2])
def test_a_linear_horizon_meets_dense_algebra():
    heat = Heat()
    dense = DenseHeat()
    result = heat.solver.solve()
    for name in ("edge", "beta", "gain"):
        assert_dense_sensitivity(heat, name)
    assert heat.solver.check_minimum().is_minimum

    posterior = heat.solver.posterior(heat.prior)
    covariance = np.linalg.inv(dense.H + dense.R)
    # With no prior on s, one eigenvalue is infinite.
    values = 1 / scipy.linalg.eigh(dense.R, dense.H + dense.R, eigvals_only=True)[1:] - 1
    assert posterior.eigenvalues[:20] == pytest.approx(values[:20], rel=1e-6)
    variances = np.diag(covariance)
    assert np.concatenate([nodal(f) for f in posterior.variance]) == close(variances[np.r_[:NODES, -NODES - 1 : 0]])
    assert posterior.covariance_matrix == close(covariance[-1:, -1:])
    for n, time in enumerate(TIMES):
        of_the_state = dense.S[n] @ covariance @ dense.S[n].T
        assert nodal(posterior.at(time).state_variance) == close(np.diag(of_the_state))
        gradient = (1 + time) * 2 * dense.M @ dense.states[n]
        found = posterior.variance_of((1 + heat.t) * heat.y**2 * dx, time=time)
        assert found == pytest.approx(gradient @ of_the_state @ gradient, rel=1e-6)
    assert nodal(posterior.at(DT).variance[1]) == close(dense.picks[1] @ variances)

    first = np.concatenate(
        [
            nodal(posterior.eigenvectors[0][0]),
            *(nodal(posterior.at(time).eigenvectors[0][1]) for time in TIMES[1:]),
            nodal(posterior.eigenvectors[0][2]),
        ]
    )
    assert dense.H @ first == close(values[0] * dense.R @ first)
    assert first @ dense.R @ first == pytest.approx(1)

    # Nothing has moved.
    assert float(heat.t) == TIMES[-1]
    assert np.array_equal(nodal(heat.y), nodal(result.state))
    assert np.array_equal(nodal(heat.u), nodal(result.controls[1]))

    # A later solve works, and leaves the posterior as it is.
    heat.beta.assign(0.5)
    assert heat.solver.solve().objective == pytest.approx(DenseHeat(beta=0.5).objective)
    column = covariance @ dense.picks[0].T @ dense.M @ np.ones(NODES)
    assert nodal(posterior.covariance((Constant(1), None, None))[1]) == close(dense.picks[-1] @ column)
    assert float(heat.beta) == 0.5
    assert_dense_sensitivity(heat, "beta")


@pytest.mark.parametrize("method, unit", [("direct", 1e-7), ("reduced", 1e6), ("sweep", 1.0)])
def test_by_other_methods_and_in_other_units(method, unit):
    heat = Heat(method, unit)
    dense = DenseHeat()
    heat.solver.solve()
    assert_dense_sensitivity(heat, "edge", unit)
    covariance = np.linalg.inv(dense.H + dense.R)
    found = heat.solver.posterior(heat.prior, rank=2).covariance_matrix  # whatever the rank
    assert found * unit**2 == close(covariance[-1:, -1:])


def test_a_prior_in_other_words_is_found_and_one_that_is_absent_refused():
    heat = Heat()
    heat.solver.solve()
    u, m = heat.u, heat.m
    expected = heat.solver.posterior(heat.prior, rank=5).eigenvalues
    reworded = 0.1 * u * u * dx + 0.5 * m**2 * dx + 0.05 * m.dx(0) ** 2 * dx
    assert heat.solver.posterior(reworded, rank=5).eigenvalues == pytest.approx(expected, rel=1e-6)
    with pytest.raises(fc.ProblemError, match="neither in J nor in final"):
        heat.solver.posterior([heat.prior[1], u.dx(0) ** 2 * dx])
    with pytest.raises(fc.ProblemError, match="Only scalar controls"):
        heat.solver.posterior()


def test_refusals():
    follow = {}
    heat = Heat(update=lambda time: follow.get("rule", float)(time))
    solver = heat.solver
    with pytest.raises(fc.ProblemError, match="needs a converged solve"):
        solver.sensitivity(heat.beta)
    solver.solve()
    with pytest.raises(fc.ProblemError, match="That is the time"):
        solver.sensitivity(heat.t)
    with pytest.raises(fc.ProblemError, match="No step ends"):
        solver.posterior(heat.prior).at(0.3)
    for constant in (heat.edge, heat.beta, heat.gain):
        value = float(constant)
        constant.assign(2 * value)
        for call in (solver.check_minimum, lambda: solver.sensitivity(heat.edge)):
            with pytest.raises(fc.ProblemError, match="have changed"):
                call()
        assert float(constant) == 2 * value
        constant.assign(value)

    follow["rule"] = lambda time: heat.edge.assign(3.5 * float(heat.beta))
    solver.solve()
    with pytest.raises(fc.ProblemError, match="update computes data"):
        solver.sensitivity(heat.beta)
    with pytest.raises(fc.ProblemError, match="update sets that Constant"):
        solver.sensitivity(heat.edge)
    assert (float(heat.beta), float(heat.edge)) == pytest.approx((0.2, 0.7), rel=1e-14)
    assert_dense_sensitivity(heat, "gain")


def test_a_matern_prior_on_the_initial_state():
    mesh = UnitIntervalMesh(CELLS)
    V, y, m, v = fields(mesh)
    F = (fc.Dt(y) * v + 0.3 * y.dx(0) * v.dx(0)) * dx
    problem = fc.ControlProblem(0, F, state=y, control=m)
    final = 20 * (y - 1) ** 2 * dx
    horizon = fc.Horizon(problem, Constant(0.0), DT, TIMES[-1], scheme="euler", static=m, initial=m, final=final)
    prior = fc.MaternPrior(m, variance=2, length=0.5)
    solver = fc.ControlSolver(prior.added_to(horizon), verbose=False)
    solver.solve()
    posterior = solver.posterior(prior)

    M, K = mass_and_stiffness()
    kappa = 12**0.5 / 0.5
    ends = np.diag(np.isin(range(NODES), (0, CELLS)))
    root = (K + kappa**2 * M + kappa / 1.42 * ends) / (4 * kappa**3 * 2) ** 0.5
    S = np.linalg.matrix_power(np.linalg.solve(M + 0.3 * DT * K, M), STEPS)
    covariance = np.linalg.inv(40 * S.T @ M @ S + root @ np.linalg.solve(M, root))
    m.assign(posterior.sample(0)[0])  # that is no reason to refuse a question
    assert nodal(posterior.variance[0]) == close(np.diag(covariance))
    assert nodal(posterior.at(0).state_variance.subfunctions[0]) == close(np.diag(covariance))
    assert nodal(posterior.state_variance.subfunctions[0]) == close(np.diag(S @ covariance @ S.T))
    ones = M.sum(axis=0)
    assert posterior.variance_of(y * dx) == pytest.approx(ones @ S @ covariance @ S.T @ ones)


def flat(solution):
    moments = [solution.at(time) for time in TIMES]
    found = [np.array([solution.objective, *(moment.objective for moment in moments[1:])])]
    found.append(np.array([nodal(moment.state) for moment in moments]))
    found.append(np.array([nodal(moment.adjoint) for moment in moments[1:]]))
    found += [np.array([nodal(moment.controls[i]) for moment in moments]) for i in range(len(solution.controls))]
    return found


def assert_differences(solver, constant):
    solver.solve()
    slopes = flat(solver.sensitivity(constant))
    value = float(constant)
    h = 1e-4 * value
    sides = []
    for sign in (1, -1):
        constant.assign(value + sign * h)
        sides.append(flat(solver.solve()))
    constant.assign(value)
    for slope, above, below in zip(slopes, *sides, strict=True):
        assert slope == close((above - below) / (2 * h), 1e-5)


@pytest.mark.parallel([1, 2])
def test_a_nonlinear_horizon_meets_differences_of_optima():
    """One Constant is under Dt, in a condition, in a bound, in the initial state, and in one of two alike costs."""
    mesh = UnitIntervalMesh(CELLS)
    V, y, u, v = fields(mesh)
    (x,) = SpatialCoordinate(mesh)
    m = Function(V)
    t = Constant(0.0)
    p = Constant(1.2)
    inflow = Constant(0.0)  # update sets it, and only the condition holds it
    F = (fc.Dt(p * y + fc.integral(p * t * x * dx)) * v + y.dx(0) * v.dx(0) + (y**3 - u) * v) * dx
    J = ((y - 2 * x) ** 2 + 0.01 * u**2 + 1e-4 * fc.Dt(u) ** 2) * dx
    bounds = [(None, p + t), (None, None)]
    problem = fc.ControlProblem(J, F, state=y, control=[u, m], bcs=DirichletBC(V, p**2 * inflow, 1), bounds=bounds)
    horizon = fc.Horizon(
        problem,
        t,
        DT,
        TIMES[-1],
        static=m,
        initial=p * exp(m / p) * x,
        at={DT: (y - Constant(0.5)) ** 2 * dx, 2 * DT: (y - p) ** 2 * dx},
        final=p * m**2 * dx,
        update=lambda time: inflow.assign(np.sin(time)),
    )
    solver = fc.ControlSolver(horizon, solver_parameters=TIGHT, verbose=False)
    assert np.abs(nodal(solver.solve().at(3 * DT).bound_multipliers[0])).max() > 0
    assert_differences(solver, p)


def tracking(restrictions=lambda u, p, t: {}, conditions=lambda V, u: []):
    """A horizon, and a Constant p of its target and its Dirichlet value."""
    V, y, u, v = fields(UnitIntervalMesh(CELLS))
    t = Constant(0.0)
    p = Constant(1.2)
    F = (fc.Dt(y) * v + y.dx(0) * v.dx(0) - u * v) * dx
    J = ((y - 2 * p * t) ** 2 + 0.01 * u**2) * dx
    bcs = [DirichletBC(V, p * t / 2, 1), *conditions(V, u)]
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=bcs, **restrictions(u, p, t))
    return fc.Horizon(problem, t, DT, TIMES[-1]), p


@pytest.mark.slow
@pytest.mark.parametrize(
    "keywords, method, approach",
    [
        ({"restrictions": lambda u, p, t: {"sparsity": p / 30}}, "auto", "dto"),
        ({"restrictions": lambda u, p, t: {"state_bounds": (None, p / 3)}}, "auto", "dto"),
        ({"restrictions": lambda u, p, t: {"inequalities": (u - 8 * p * t) * dx}}, "auto", "dto"),
        (
            {"restrictions": lambda u, p, t: {"bounds": (None, 2 * p), "constraints": (u - p * t) * dx}},
            "reduced",
            "dto",
        ),
        ({"conditions": lambda V, u: [DirichletBC(V, u, 2)]}, "auto", "dto"),
        ({}, "auto", "otd"),
    ],
)
def test_with_restrictions_a_dirichlet_control_and_the_other_approach(keywords, method, approach):
    horizon, p = tracking(**keywords)
    parameters = {"snes_rtol": 1e-10}
    solver = fc.ControlSolver(horizon, method, approach=approach, solver_parameters=parameters, verbose=False)
    assert_differences(solver, p)
