"""Null spaces that the operator lacks, data that allow no state, and good problems that look like either."""

import firedrake as fd
import pytest
from common import extremes
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, div, dx, grad, inner, pi, sin

import fem_control as fc


class Neumann:
    """k (-Δy + c y) = k (g u + f) between insulated walls, with the constants as its null space."""

    def __init__(self, cells=8, mesh=None):
        mesh = mesh or fd.UnitSquareMesh(cells, cells)
        V = FunctionSpace(mesh, "CG", 1)
        self.x, self.v = fd.SpatialCoordinate(mesh)[0], TestFunction(V)
        self.y, self.u, self.f = Function(V), Function(V), Function(V)
        self.k, self.c, self.g = Constant(1.0), Constant(0.0), Constant(1.0)
        sources = self.g * self.u + self.f - self.c * self.y
        self.F = self.k * (inner(grad(self.y), grad(self.v)) - sources * self.v) * dx
        self.J = (self.y - self.x) ** 2 * dx + Constant(1e-4) * self.u**2 * dx

    def problem(self, J=None, F=None, **keywords):
        constants = fd.VectorSpaceBasis(constant=True, comm=self.y.comm)
        return fc.ControlProblem(
            J or self.J, F or self.F, state=self.y, control=self.u, nullspace=constants, **keywords
        )


def simulate(problem):
    return fc.simulate(problem, verbose=False)


def solve(problem):
    return fc.solve(problem, verbose=False)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
def test_a_null_space_that_the_operator_lacks_is_refused_in_any_units():
    s = Neumann()
    solver = fc.ControlSolver(s.problem(), verbose=False)
    for unit in (1, 1e-12, 1e12):
        s.k.assign(unit)
        s.c.assign(0)
        assert solver.solve().converged
        for reaction in (1, 1e-8):
            s.c.assign(reaction)
            for run in (solver.solve, lambda: simulate(s.problem())):
                with pytest.raises(fc.ProblemError, match="lacks this nullspace"):
                    run()
    s.c.assign(0)
    with pytest.raises(fc.ProblemError, match="lacks this nullspace"):
        simulate(s.problem(bcs=DirichletBC(s.y.function_space(), 0, 1)))


@pytest.mark.slow
def test_a_null_space_that_only_the_guess_has_is_refused():
    s = Neumann()
    s.u.interpolate(s.x - 0.5)
    with pytest.raises(fc.ProblemError, match="lacks this nullspace"):
        simulate(s.problem(F=s.F + s.y**3 * s.v * dx))


@pytest.mark.slow
def test_a_time_derivative_leaves_no_null_space():
    s, t = Neumann(3), Constant(0.0)
    problem = s.problem(F=s.F + fc.Dt(s.y) * s.v * dx)
    horizon = fc.Horizon(problem, t, 0.5, 1)
    for run in (lambda: solve(horizon), lambda: simulate(horizon), fc.TimeStepper(problem, t, 0.5).step):
        with pytest.raises(fc.ProblemError, match="lacks this nullspace"):
            run()


@pytest.mark.parallel([1, 2])
def test_sources_must_balance_but_for_their_interpolation():
    s = Neumann(16)
    for unit in (1, 1e-12, 1e12):
        for balanced in (s.x**2 - 1 / 3, fd.conditional(s.x < 0.3, 0.7, -0.3)):
            s.f.interpolate(unit * balanced)
            assert simulate(s.problem()).converged
        for unbalanced in (1 + 0 * s.x, s.x**2 - 0.32):
            s.f.interpolate(unit * unbalanced)
            with pytest.raises(fc.ProblemError, match="allow no state"):
                simulate(s.problem())
    s.f.assign(0.1 + 0.2)
    s.u.assign(-0.3)
    s.y.assign(0)
    assert extremes(simulate(s.problem()).state) == pytest.approx((0, 0), abs=1e-14)


@pytest.mark.slow
def test_an_extruded_mesh_may_have_interpolated_sources():
    s = Neumann(mesh=fd.ExtrudedMesh(fd.UnitIntervalMesh(8), 8))
    s.f.interpolate(fd.conditional(s.x < 0.3, 0.7, -0.3))
    assert simulate(s.problem()).converged
    s.u.assign(0.1)
    with pytest.raises(fc.ProblemError, match="allow no state"):
        simulate(s.problem())


@pytest.mark.slow
def test_sources_may_lose_what_quadrature_does():
    s, share = Neumann(16), Constant(0.3)
    problem = s.problem(F=s.F - (fd.conditional(s.x < 0.3, 1, 0) - share) * s.v * dx)
    assert simulate(problem).converged
    share.assign(0.23)
    with pytest.raises(fc.ProblemError, match="allow no state"):
        simulate(problem)


def test_an_optimisation_is_refused_only_if_the_control_cannot_balance_the_sources():
    s = Neumann()
    s.f.assign(1)
    solve(s.problem())
    assert fd.assemble(s.u * dx) == pytest.approx(-1)
    with pytest.raises(fc.ProblemError, match="allow no state"):
        solve(s.problem(constraints=s.u * dx))
    s.g.assign(0)
    with pytest.raises(fc.ProblemError, match="allow no state"):
        solve(s.problem())


def test_a_solver_notices_when_its_objective_comes_to_see_the_null_space():
    s, weight = Neumann(), Constant(0.0)
    problem = s.problem(weight * (s.y - s.x) ** 2 * dx + Constant(1e-4) * s.u**2 * dx)
    solver = fc.ControlSolver(problem, verbose=False)
    solver.solve()
    weight.assign(1)
    assert solver.solve().objective == pytest.approx(solve(s.problem()).objective, rel=1e-9)


@pytest.mark.slow
def test_integrals_and_state_bounds_see_the_normalised_state():
    s = Neumann(4)
    mean = fc.integral(s.y * dx)
    s.u.interpolate(s.x - 0.5)
    assert simulate(s.problem(mean + 1)).objective == pytest.approx(1 + fd.assemble(s.y * dx))
    steep = (s.y.dx(0) - 1) ** 2 * dx + Constant(1e-4) * s.u**2 * dx
    solve(s.problem(steep, state_bounds=(None, 0.1)))
    assert extremes(s.y)[1] == pytest.approx(0.1)
    # With its mean taken out, any source has a state. The least of them has no mean.
    free = solve(s.problem(F=s.F + fc.integral(s.u * dx) * s.v * dx)).objective
    assert free == pytest.approx(solve(s.problem()).objective)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow(nprocs=2)
def test_a_closed_flow_may_lose_only_what_interpolation_does():
    mesh, t = fd.UnitSquareMesh(8, 8), Constant(0.0)
    V = fd.VectorFunctionSpace(mesh, "CG", 2)
    Z = V * FunctionSpace(mesh, "CG", 1)
    z, f, inflow, outflow = Function(Z), Function(V), Function(V), Function(V)
    (v, p), (w, q), y = fd.split(z), fd.TestFunctions(Z), fd.SpatialCoordinate(mesh)[1]
    F = (inner(fc.Dt(v) - f, w) + inner(grad(v), grad(w)) - p * div(w) - q * div(v)) * dx
    leak = Constant(0.0)
    bcs = [DirichletBC(Z.sub(0), inflow, 1), DirichletBC(Z.sub(0), (1 + leak * t) * outflow, 2)]
    bcs += [DirichletBC(Z.sub(0), 0, (3, 4))]
    null = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)])
    problem = fc.ControlProblem((v**2 + f**2) * dx, F, state=z, control=f, bcs=bcs, nullspace=null)
    horizon = fc.Horizon(problem, t, 0.5, 1)
    outflow.interpolate(fd.as_vector([6 * y * (1 - y), 0]))
    for profile in (1, fd.conditional(y > 0.3, 1 / 0.7, 0), pi / 2 * sin(pi * y)):  # each carries a flux of 1
        inflow.interpolate(fd.as_vector([profile, 0]))
        assert simulate(horizon).converged and solve(horizon).converged
    leak.assign(0.08)
    for run in (solve, simulate):
        with pytest.raises(fc.ProblemError, match="allow no state"):
            run(horizon)
