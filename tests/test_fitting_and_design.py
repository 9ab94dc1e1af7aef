"""Problems that the full space cannot solve from a natural guess, with no option set."""

from functools import cache

import firedrake as fd
import numpy as np
import pytest
from common import distance, extremes, fields, solve, square
from firedrake import Constant, DirichletBC, Function, FunctionSpace, assemble, div, dot, ds, dx, exp, grad, inner

import fem_control as fc
from fem_control.equations import helmholtz_filter, smoothed_projection


def heat_sink(mesh, power):
    V, y, u, v = fields(mesh)
    u = (u if power > 1 else Function(FunctionSpace(mesh, "DG", 0))).assign(0.4)
    F = ((1e-3 + 0.999 * u**power) * inner(grad(y), grad(v)) - 1e-2 * v) * dx
    J = 1e-2 * y * dx + (1e-8 * inner(grad(u), grad(u)) * dx if power > 1 else 0)
    limits = {"bounds": (0, 1), "constraints": (u - 0.4) * dx}
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, (1, 4)), **limits)


def channels(mesh, inflow, fraction):
    """Borrvall and Petersson, "Topology optimization of fluids in Stokes flow"."""
    Z = fd.VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, u = Function(Z), Function(FunctionSpace(mesh, "DG", 0)).assign(fraction)
    (v, p), (w, q), (x, y) = fd.split(z), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)
    drag, measure = 2.5e4 * (1 - 1.1 * u / (u + 0.1)), dx(degree=4)
    F = (drag * inner(v, w) + inner(grad(v), grad(w)) - p * div(w) - q * div(v) - 1e-9 * p * q) * measure
    J = (drag * inner(v, v) + inner(grad(v), grad(v))) / 2 * measure
    speed = inflow(x, lambda middle, width: fd.max_value(1 - (2 * (y - middle) / width) ** 2, 0))
    limits = {"bounds": (0, 1), "constraints": (u - Constant(fraction)) * dx}
    walls = DirichletBC(Z.sub(0), fd.as_vector([speed, 0]), "on_boundary")
    return fc.ControlProblem(J, F, state=z, control=u, bcs=walls, **limits)


def diffuser(mesh):
    return channels(mesh, lambda x, jet: fd.conditional(x < 0.5, jet(0.5, 1), 3 * jet(0.5, 1 / 3)), 0.5)


def pipes():
    return channels(fd.RectangleMesh(18, 12, 1.5, 1), lambda x, jet: jet(0.25, 1 / 6) + jet(0.75, 1 / 6), 1 / 3)


@pytest.mark.parametrize(
    "build, objective, margin, steps",
    [
        (lambda: heat_sink(square(32), 1), 2.7740e-5, 1e-4, 25),
        (lambda: heat_sink(square(20), 3), 5.0818e-5, 5e-2, 90),
        (lambda: diffuser(square(16)), 34.126, 2e-2, 50),
        (pipes, 40.613, 2e-2, 50),
    ],
    ids=["convex heat sink", "penalised heat sink", "diffuser", "double pipe"],
)
def test_design(build, objective, margin, steps):
    """The values are those of a dense interior-point method. Only the first problem has a single minimum."""
    problem = build()
    result = solve(problem)
    assert result.objective == pytest.approx(objective, rel=margin) and result.newton_iterations <= steps
    assert extremes(problem.control) == (0, 1) and abs(assemble(problem.constraints[0])) < 1e-7


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_a_bounded_coefficient_with_sequencing_and_each_linear_solver():
    """The full space, from a guess that is good enough for it, is the second formulation."""
    V, y, u, v = fields(square(8, 1))
    F, bc = (inner(grad(y), grad(v)) + (u * y - 10) * v) * dx, DirichletBC(V, 0, "on_boundary")
    J = ((y - 0.3) ** 2 + 1e-5 * u**2) * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=bc, bounds=(-5, 20))
    fc.simulate(problem, verbose=False)
    expected = solve(problem, "direct", snes_fallback=False).controls[0]
    for method in ("direct", "multilevel", "schur", "schwarz", "feasible"):
        y.zero(), u.zero()
        result = solve(problem, method)
        assert distance(u, expected) < 1e-6 and extremes(u) == (-5, 20) and result.newton_iterations <= 20, method


class Permeability:
    """-div(exp(m) ∇y) = 0, with 40 noisy values of y. The prior is ½ mᵀRm: R = A, or A M⁻¹ A, with A = 0.1K + 0.5M."""

    def __init__(self, mesh, prior):
        V, Q = self.V, self.Q = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "CG", 1)
        self.prior, cloud = prior, fd.VertexOnlyMesh(mesh, np.random.default_rng(0).uniform(0.1, 0.9, (40, 2)))
        self.P, self.u = FunctionSpace(cloud, "DG", 0), Function(Q)
        self.data, self.height, u = Function(self.P), fd.SpatialCoordinate(mesh)[1], self.u
        if prior == "bilaplacian":  # m is a state, and the control is white noise
            state = Function(V * Q)
            (y, m), (v, s) = fd.split(state), fd.TestFunctions(state.function_space())
            F, R = self.flow(y, m, v) + self.root(m, s) - u * s * dx, u**2 / 2 * dx
        else:
            y = state = Function(V)
            F = self.flow(y, u, fd.TestFunction(V))
            R = 0.5 * self.root(u, u) if prior == "h1" else fc.total_variation(u, 1e-3) + 1e-2 * u**2 * dx
        J = (fd.interpolate(y, self.P) - self.data) ** 2 / 2e-4 * dx(cloud) + R
        space = state.function_space()
        bc = DirichletBC(space.sub(0) if len(space) > 1 else space, self.height, (3, 4))
        self.problem = fc.ControlProblem(J, F, state=state, control=u, bcs=bc)
        self.y, self.m = Function(V), Function(Q)
        self.F, self.bc = self.flow(self.y, self.m, fd.TestFunction(V)), DirichletBC(V, self.height, (3, 4))
        self.forward = fd.NonlinearVariationalSolver(fd.NonlinearVariationalProblem(self.F, self.y, self.bc))

    def flow(self, y, m, v):
        return exp(m) * inner(grad(y), grad(v)) * dx(degree=4)

    def root(self, m, s):
        return (0.1 * inner(grad(m), grad(s)) + 0.5 * m * s) * dx

    def measure(self, seed):
        """Of a smooth field, or a block, drawn at random."""
        a, (x, y) = (
            [Constant(c) for c in np.random.default_rng(seed).normal(size=4)],
            fd.SpatialCoordinate(self.V.mesh()),
        )
        smooth = a[0] * fd.cos(3 * x + a[1]) * fd.cos(4 * y) + a[2] * fd.sin(5 * x * y + a[3])
        self.m.interpolate(fd.conditional(abs(x - 0.5) + abs(y - 0.5) < 0.3, 2, 0) if self.prior == "tv" else smooth)
        self.forward.solve()
        where = Function(self.P).interpolate(fd.SpatialCoordinate(self.P.mesh())[0]).dat.data_ro
        self.data.interpolate(self.y).dat.data[:] += 1e-2 * np.sin((1e3 + seed) * where * 1e2)
        self.problem.state.zero(), self.u.zero()
        return self.problem

    def gauss_newton(self):
        """The least J, with dense matrices and Firedrake's own solver."""

        def dense(form):
            return assemble(form, mat_type="aij").petscmat.convert("dense").getDenseArray().copy()

        m, s = fd.TrialFunction(self.Q), fd.TestFunction(self.Q)
        R, seen = dense(self.root(m, s)), dense(fd.interpolate(fd.TrialFunction(self.V), self.P))
        R = R @ np.linalg.solve(dense(m * s * dx), R) if self.prior == "bilaplacian" else R
        free = np.setdiff1d(np.arange(self.V.dim()), self.bc.nodes)

        def at(m):
            self.m.dat.data[:] = m
            self.forward.solve()
            r = (seen @ self.y.dat.data_ro - self.data.dat.data_ro) * 100
            return (r @ r + m @ R @ m) / 2, r

        m = np.zeros(len(R))
        value, r = at(m)
        for _ in range(100):
            A, B = (dense(fd.derivative(self.F, f))[free] for f in (self.y, self.m))
            S = -100 * seen[:, free] @ np.linalg.solve(A[:, free], B)
            g = S.T @ r + R @ m
            p = -np.linalg.solve(S.T @ S + R, g)
            if -g @ p < 1e-7 * value:
                return value
            while (trial := at(m + p))[0] > value + g @ p / 4:
                p /= 2
            m, (value, r) = m + p, trial
        raise AssertionError("Gauss-Newton did not converge")


@cache
def permeability(cells, prior):
    return Permeability(square(cells), prior)


@pytest.mark.parametrize("prior", ["h1", "bilaplacian"])
def test_permeability_for_twenty_seeds(prior):
    case = permeability(8, prior)
    for seed in range(20):
        result = solve(case.measure(seed))
        assert result.objective == pytest.approx(case.gauss_newton(), rel=1e-5), seed
        assert result.newton_iterations <= 20, seed


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_the_count_of_a_fit_does_not_grow_with_the_mesh():
    counts = [solve(Permeability(square(cells), "h1").measure(1)).newton_iterations for cells in (16, 48)]
    assert max(counts) <= min(counts) * 4 / 3
    assert solve(Permeability(square(32), "tv").measure(1)).newton_iterations <= 40


@pytest.mark.parametrize("family, degree", [("CG", 1), ("DG", 0)])
def test_total_variation_lowers_a_step_by_its_weight(family, degree):
    """Of ½‖u - f‖² + α TV(u), where f jumps from 0 to 1 at the middle, the minimiser jumps from 2α to 1 - 2α."""
    mesh = fd.UnitIntervalMesh(200)
    V, (x,) = FunctionSpace(mesh, family, degree), fd.SpatialCoordinate(mesh)
    y, u, f = (
        Function(V),
        Function(V),
        Function(FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(x > 0.5, 1, 0)),
    )
    J = (y - f) ** 2 / 2 * dx + 0.05 * fc.total_variation(u, 1e-8)
    assert solve(fc.ControlProblem(J, (y - u) * fd.TestFunction(V) * dx, state=y, control=u)).newton_iterations <= 40
    assert extremes(u) == pytest.approx((0.1, 0.9), abs=2e-3 if degree else 1e-4)


@pytest.mark.parametrize("guess", [0.1, 1.2, 5, 1e3])
def test_conductivity(guess):
    """k = 1 in -k y'' = 1."""
    mesh = fd.UnitIntervalMesh(8)
    (V, y, _, v), (x,) = fields(mesh, 2), fd.SpatialCoordinate(mesh)
    k, bc = Function(FunctionSpace(mesh, "R", 0)).assign(guess), DirichletBC(V, 0, "on_boundary")
    solve(
        fc.ControlProblem((y - x * (1 - x) / 2) ** 2 * dx, (k * y.dx(0) * v.dx(0) - v) * dx, state=y, control=k, bcs=bc)
    )
    assert float(k) == pytest.approx(1, rel=1e-6)


def jumbled(mesh, size):
    """With its inner vertices moved at random."""
    x = mesh.coordinates
    shift = Function(x.function_space()).interpolate(
        size * fd.as_vector([fd.sin(1e5 * x[0] * x[1]), fd.cos(9e4 * x[0])])
    )
    DirichletBC(x.function_space(), 0, "on_boundary").apply(shift)
    x.assign(x + shift)
    return mesh


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_the_moduli_of_a_rubber_beam_under_a_large_load():
    """In metres and pascals. The data come from Firedrake's own solver, in steps of the load."""
    mesh = jumbled(fd.RectangleMesh(10, 2, 0.1, 0.01), 1e-3)
    V, R = fd.VectorFunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, "R", 0)
    y, E, nu, load = Function(V), Function(R).assign(2e6), Function(R).assign(0.4), Constant(0)
    G, mu, lame = fd.Identity(2) + grad(y), E / (2 + 2 * nu), E * nu / ((1 + nu) * (1 - 2 * nu))
    stress = mu * (G - fd.inv(G).T) + lame * fd.ln(fd.det(G)) * fd.inv(G).T
    v, bc = fd.TestFunction(V), DirichletBC(V, 0, 1)
    F = inner(stress, grad(v)) * dx(degree=3) + load * v[1] * ds(2)
    for value in np.linspace(0, 1e4, 11):
        load.assign(value)
        fd.solve(F == 0, y, bc)
    data = y.copy(deepcopy=True)
    assert extremes(data)[0] < -0.06
    problem = fc.ControlProblem(inner(y - data, y - data) * dx, F, state=y, control=[E, nu], bcs=bc)
    y.zero()
    assert distance(fc.simulate(problem, verbose=False).state, data) < 1e-6
    for guess in (4e6, 5e5):
        y.zero(), E.assign(guess), nu.assign(0.3)
        assert solve(problem).newton_iterations <= 60
        assert (float(E), float(nu)) == pytest.approx((2e6, 0.4), rel=1e-5)


def test_bounds_that_are_barely_active_in_a_buoyant_flow():
    """A heat flux through the floor stills the convection in a cavity that is heated from the side."""
    mesh = jumbled(square(8), 0.02)
    Q = FunctionSpace(mesh, "CG", 1)
    z, u = Function(fd.VectorFunctionSpace(mesh, "CG", 2) * Q * Q), Function(Q)
    Z = z.function_space()
    (v, p, T), (w, q, S) = fd.split(z), fd.TestFunctions(Z)
    F = (inner(grad(v), grad(w)) + dot(grad(v) * v, w) - p * div(w) - q * div(v) - 2e4 * T * w[1]) * dx
    F += (inner(grad(T), grad(S)) + dot(v, grad(T)) * S - 1e-8 * p * q) * dx - u * S * ds(3)
    bcs = [DirichletBC(Z.sub(0), 0, "on_boundary"), DirichletBC(Z.sub(2), 1, 1), DirichletBC(Z.sub(2), 0, 2)]

    def optimum(bounds):
        z.zero(), u.zero()
        J = inner(v, v) * dx + u**2 * ds(3)
        return solve(fc.ControlProblem(J, F, state=z, control=u, bcs=bcs, bounds=bounds))

    free, low = optimum(None), extremes(u)[0]
    held = optimum((0.99 * low, None))
    assert free.objective < held.objective < 1.0001 * free.objective and extremes(u)[0] == 0.99 * low
    assert held.newton_iterations <= 45


def test_a_filtered_design_keeps_its_volume():
    mesh = square(12)
    V = FunctionSpace(mesh, "CG", 1)
    z, u = Function(V * V), Function(FunctionSpace(mesh, "DG", 0)).assign(0.4)
    (y, rho), (v, s) = fd.split(z), fd.TestFunctions(z.function_space())
    F = ((1e-2 + smoothed_projection(rho, 2) ** 3) * inner(grad(y), grad(v)) - v) * dx(degree=2)
    bc, limits = DirichletBC(z.function_space().sub(0), 0, 1), {"bounds": (0, 1), "inequalities": (u - 0.4) * dx}
    problem = fc.ControlProblem(y * dx, F + helmholtz_filter(rho, u, s, 0.04), state=z, control=u, bcs=bc, **limits)
    uniform, result = fc.simulate(problem, verbose=False).objective, solve(problem)
    assert result.objective < uniform / 3 and result.minimum and assemble(rho * dx) == pytest.approx(0.4)
    assert [float(smoothed_projection(fd.as_ufl(r), 8)) for r in (0.0, 0.5, 1.0)] == pytest.approx([0, 0.5, 1])


def test_an_optimum_that_is_not_unique_has_a_note():
    """Where y is fixed, both components of u can shift together at no cost."""
    V = fd.VectorFunctionSpace(fd.UnitIntervalMesh(8), "CG", 1, dim=2)
    y, u, v, beta = Function(V), Function(V), fd.TestFunction(V), Constant(1e-9)
    F = ((y[0] - u[0]) * v[0] + (y[1] - y[0] - u[1]) * v[1]) * dx
    J = ((y[0] - 1) ** 2 + y[1] ** 2 + 0.1 * (u[1] - u[0]) ** 2 + beta * inner(u, u)) * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
    expected = solve(problem).objective
    y.zero(), u.zero(), beta.assign(0)
    result = solve(problem)
    assert result.objective == pytest.approx(expected, rel=1e-6) and "not unique" in result.note


def test_a_constraint_that_is_flat_at_the_start():
    V, y, u, v = fields(square(8))
    J, F = ((y - 1) ** 2 + 1e-4 * u**2) * dx, (inner(grad(y), grad(v)) - u * v) * dx
    bc = DirichletBC(V, 0, "on_boundary")
    solve(fc.ControlProblem(J, F, state=y, control=u.assign(1), bcs=bc, constraints=(y**2 - 0.01) * dx))
    assert assemble(y**2 * dx) == pytest.approx(0.01) and assemble(y * dx) > 0


def test_a_state_equation_with_no_solution_is_called_that():
    """Bratu's problem has none beyond 3.51."""
    V, y, _, v = fields(fd.UnitIntervalMesh(8))
    k, bc = Function(FunctionSpace(V.mesh(), "R", 0)).assign(5), DirichletBC(V, 0, "on_boundary")
    problem = fc.ControlProblem(
        (y - 0.5) ** 2 * dx, (y.dx(0) * v.dx(0) - k * exp(y) * v) * dx, state=y, control=k, bcs=bc
    )
    with pytest.raises(fc.ConvergenceError, match="state equation could not be solved"):
        fc.simulate(problem, verbose=False)
    assert solve(problem).minimum and 0 < float(k) < 3.6
