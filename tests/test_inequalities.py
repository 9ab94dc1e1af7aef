"""State bounds, inequalities, sparsity and integrals, against dense quadratic programmes and closed forms."""

import firedrake as fd
import numpy as np
import pytest
from common import bump, distance, extremes, poisson, solve, square
from firedrake import Constant, DirichletBC, Function, assemble, dx, grad, inner, le, pi, sin
from pyadjoint import taylor_to_dict
from scipy.optimize import lsq_linear, nnls

import fem_control as fc

BETA = 1e-3


def target(V):
    x = fd.SpatialCoordinate(V.mesh())
    return Function(V).interpolate(sin(2 * pi * x[0]) * sin(pi * x[1]) + 0.3 * x[0])


def tracking(mesh, restrict, beta=BETA, unit=1.0):
    """The state is in some ``unit``, and so is the objective."""
    y, u, v = (Function(V := fd.FunctionSpace(mesh, "CG", 1)), Function(V), fd.TestFunction(V))
    unit = Constant(unit)
    J = unit * ((y / unit - target(V)) ** 2 + Constant(beta) * u**2) / 2 * dx
    F = (inner(grad(y), grad(v)) - unit * u * v) * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"), **restrict(y, u))


class Dense:
    """The same as ½ uᵀHu - bᵀu + c, with y = S u, on one rank."""

    def __init__(self):
        V = fd.FunctionSpace(fd.UnitSquareMesh(8, 8, comm=fd.COMM_SELF), "CG", 1)
        y, v, d = fd.TrialFunction(V), fd.TestFunction(V), target(V).dat.data_ro
        M, K = (assemble(form * dx).M.values for form in (y * v, inner(grad(y), grad(v))))
        free = np.setdiff1d(np.arange(len(d)), DirichletBC(V, 0, "on_boundary").nodes)
        self.S = np.zeros_like(M)
        self.S[free] = np.linalg.solve(K[np.ix_(free, free)], M[free])
        self.H, self.b, self.c = self.S.T @ M @ self.S + BETA * M, self.S.T @ M @ d, d @ M @ d / 2
        self.M, self.w, self.I, self.L = M, M.sum(axis=0), np.eye(len(d)), np.linalg.cholesky(self.H)

    def figures(self, u, gamma=0):
        return u @ self.H @ u / 2 - self.b @ u + self.c + gamma * self.w @ abs(u), np.sqrt(u @ self.M @ u)

    def minimum(self, *rows):
        """Subject to G u ≤ h, as a least-distance problem (Lawson and Hanson, chapter 23)."""
        G, h = np.vstack([G for G, _ in rows]), np.concatenate([np.full(len(np.atleast_2d(G)), h) for G, h in rows])
        free = np.linalg.solve(self.H, self.b)
        E = np.vstack([-np.linalg.solve(self.L, G.T), G @ free - h])
        r = E @ nnls(E, np.eye(len(E))[-1], maxiter=10_000)[0] - np.eye(len(E))[-1]
        return free - np.linalg.solve(self.L.T, r[:-1] / r[-1])


KINDS = {
    "state bounds": (lambda y, u: {"state_bounds": (-0.05, 0.2)}, lambda q: [(q.S, 0.2), (-q.S, 0.05)]),
    "scalar": (lambda y, u: {"inequalities": (y - 0.02) * dx}, lambda q: [(q.w @ q.S, 0.02)]),
    "inactive": (lambda y, u: {"inequalities": (y - Constant(5)) * dx}, lambda q: [(q.w @ q.S, 5)]),
    "nodal": (lambda y, u: {"inequalities": le(u, 5 - 10 * y)}, lambda q: [(q.I + 10 * q.S, 5)]),
    "zero is infeasible": (
        lambda y, u: {"inequalities": [le(0.3, fc.integral(y * dx))], "state_bounds": (None, 0.6), "bounds": (-2, 30)},
        lambda q: [(-q.w @ q.S, -0.3), (q.S, 0.6), (q.I, 30), (-q.I, 2)],
    ),
}


@pytest.mark.parallel([1, 2])
def test_each_kind_is_the_dense_quadratic_programme():
    dense = Dense()
    for name, (restrict, rows) in KINDS.items():
        for method in ("auto", "feasible", "multilevel"):
            problem = tracking(square(4, 1), restrict)
            result = solve(problem, method)
            found = result.objective, fd.norm(problem.control)
            assert found == pytest.approx(dense.figures(dense.minimum(*rows(dense))), rel=1e-6), (name, method)
            assert result.newton_iterations <= 30, (name, method)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_a_state_bound_in_any_unit(unit):
    dense, problem = Dense(), tracking(square(8), lambda y, u: {"state_bounds": (None, 0.2 * unit)}, unit=unit)
    assert solve(problem).newton_iterations <= 25
    assert problem.control.dat.data_ro == pytest.approx(dense.minimum((dense.S, 0.2)), abs=1e-5)


def test_a_state_bound_and_a_control_bound_that_are_active_on_one_plateau():
    def restrict(y, u):
        return {"state_bounds": (None, 0.05), "bounds": (0, 20)}

    q, problem = Dense(), tracking(square(8), restrict)
    expected = q.figures(q.minimum((q.S, 0.05), (-q.I, 0), (q.I, 20)))
    assert (solve(problem).objective, fd.norm(problem.control)) == pytest.approx(expected, rel=1e-6)
    problem = poisson(square(32), 1e-4, bounds=(0, 20), state_bounds=(None, 0.5))
    assert solve(problem).newton_iterations <= 40


def test_sparsity_has_the_zeros_of_the_dense_programme():
    q, gamma, problem = Dense(), 3e-3, tracking(square(8), lambda y, u: {"sparsity": 3e-3})
    A, b = np.linalg.solve(q.L, np.diag(gamma * q.w)), np.linalg.solve(q.L, q.b)
    sign = lsq_linear(A, b, (-1, 1), method="bvls", tol=1e-14).x
    u, result = np.linalg.solve(q.H, q.b - gamma * q.w * sign), solve(problem)
    assert (result.objective, fd.norm(problem.control)) == pytest.approx(q.figures(u, gamma), rel=1e-6)
    assert np.array_equal(problem.control.dat.data_ro == 0, abs(u) < 1e-9) and 10 < (abs(u) < 1e-9).sum() < 70
    assert result.sparsity_multipliers[0].dat.data_ro == pytest.approx(gamma * sign, abs=1e-6 * gamma)


def test_all_together_meet_the_conditions_of_a_convex_programme():
    def restrict(y, u):
        inequalities = [le(-u, 3 + 10 * y), (y - 0.03) * dx]
        limits = {"bounds": (None, 7), "state_bounds": (None, 0.17), "sparsity": 1e-3}
        return {"inequalities": inequalities, "constraints": (u - 0.9) * dx, **limits}

    q, result = Dense(), solve(tracking(square(8), restrict))
    functions = *result.controls, *result.bound_multipliers, *result.sparsity_multipliers, result.state_bound_multiplier
    u, bound, sparse, state, nodal = (f.dat.data_ro for f in (*functions, result.inequality_multipliers[0]))
    y, scalar = q.S @ u, result.inequality_multipliers[1]
    forces = q.w * (bound + sparse - nodal + result.multipliers[0]) + q.S.T @ (q.w * (state - 10 * nodal + scalar))
    assert q.H @ u - q.b + forces == pytest.approx(0, abs=1e-6 * abs(q.b).max())
    for force, slack in ((bound, 7 - u), (state, 0.17 - y), (nodal, u + 3 + 10 * y), (scalar, 0.03 - q.w @ y)):
        assert min(np.min(force), np.min(slack)) > -1e-8 and np.max(force * slack) < 1e-8 and np.max(force) > 1e-4
    assert (
        q.w @ u == pytest.approx(0.9) and abs(sparse).max() <= 1e-3 and sparse @ u == pytest.approx(1e-3 * abs(u).sum())
    )


def test_sparsity_alone_regularises():
    V = fd.FunctionSpace(square(20), "CG", 1)
    y, u, v, x = Function(V), Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    d = Function(V).interpolate(sin(2 * pi * x[0]) * sin(2 * pi * x[1]))
    F, bc = (inner(grad(y), grad(v)) - u * v) * dx, DirichletBC(V, 0, "on_boundary")
    result = solve(fc.ControlProblem((y - d) ** 2 / 2 * dx, F, state=y, control=u, bcs=bc, sparsity=5e-5))
    assert result.objective == pytest.approx(1.4788e-3, rel=1e-4) and (u.dat.data_ro == 0).any()


@pytest.mark.parallel([1, 2])
def test_a_function_of_integrals():
    """y = u, so the minimum of (∫y² - 1)² + β∫u² has ∫y² = 1 - β/2. With F's ∫y the state is u less half its mean."""
    V = fd.FunctionSpace(square(4), "CG", 1)
    y, u, v = Function(V), Function(V).interpolate(bump(V.mesh())), fd.TestFunction(V)
    q = fc.integral(y**2 * dx)
    result = solve(fc.ControlProblem((q - 1) ** 2 + 0.1 * u**2 * dx, (y - u) * v * dx, state=y, control=u))
    assert float(q) == pytest.approx(0.95) and result.objective == pytest.approx(0.0975)
    F = (y + fc.integral(y * dx) - u) * v * dx
    assert solve(fc.ControlProblem(((y - 1) ** 2 + u**2) * dx, F, state=y, control=u)).objective == pytest.approx(0.8)
    assert distance(y, Function(V).assign(0.2)) < 1e-8
    functional = fc.reduced_functional(fc.ControlProblem((q - 1) ** 2 + 0.1 * u**2 * dx, F, state=y, control=u))
    assert functional(u) == pytest.approx((0.2**2 - 1) ** 2 + 0.1 * 0.4**2)
    rates = taylor_to_dict(functional, u, Function(u.function_space()).assign(1))
    assert min(rates["R1"]["Rate"]) > 1.9 and min(rates["R2"]["Rate"]) > 2.9


@pytest.mark.parallel([1, 2])
def test_infeasible_constraints_are_called_that():
    for restrict in (
        lambda y, u: {"bounds": (0, 1), "constraints": (u - 2) * dx},
        lambda y, u: {"bounds": (0, 1), "inequalities": (0.5 - y) * dx},
        lambda y, u: {"bounds": (5, 9), "state_bounds": (None, 0.1)},
    ):
        with pytest.raises(fc.ConvergenceError, match="infeasible"):
            solve(tracking(square(8), restrict))
    with pytest.raises(fc.ProblemError, match="infeasible"):
        solve(tracking(square(8), lambda y, u: {"state_bounds": (0.1, None)}))


def test_the_keyword_is_named():
    with pytest.raises(fc.ProblemError, match="inequalities="):
        tracking(square(2), lambda y, u: {"constraints": le(u, y)})
    p = tracking(square(2), lambda y, u: {})
    with pytest.raises(fc.ProblemError, match="sparsity="):
        fc.ControlProblem(p.J + 0.1 * abs(p.control) * dx, p.F, state=p.state, control=p.control)
    assert fc.ControlProblem(p.J + abs(p.control) ** 3 * dx, p.F, state=p.state, control=p.control).controls


def test_a_state_bound_and_sparsity_in_time():
    """y' = u. Each step would go to the target if it could, so y rises at the bound on u until it meets its own."""
    V = fd.FunctionSpace(fd.UnitIntervalMesh(2), "CG", 1)
    y, u, v, t = Function(V), Function(V), fd.TestFunction(V), Constant(0)
    limits = {"inequalities": le(u, 1), "state_bounds": (None, 0.25), "sparsity": 1e-3}
    problem = fc.ControlProblem((y - 1) ** 2 * dx, (fc.Dt(y) - u) * v * dx, state=y, control=u, **limits)
    stepper, found = fc.TimeStepper(problem, t, 0.1, scheme="euler", verbose=False), []
    for _ in range(4):
        stepper.step()
        found.append(extremes(u)[1])
    assert found == pytest.approx([1, 1, 0.5, 0], abs=1e-6)
