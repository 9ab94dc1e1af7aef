"""The steps of a horizon in space, solved by multigrid. Options ask for it at sizes where the whole can be factored."""

import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitCubeMesh,
    VectorFunctionSpace,
    as_vector,
    div,
    dx,
    grad,
    inner,
)
from mpi4py import MPI

import fem_control as fc
from fem_control.blocks import multigrid, solvers
from fem_control.levels import families
from fem_control.linalg import factorisation
from fem_control.linalg.options import defaults
from fem_control.linalg.parallel import from_rows
from fem_control.reduced import definite

STEPS = 3


@pytest.fixture(autouse=True)
def small_coarsest_level(monkeypatch):
    monkeypatch.setitem(families.COARSEST, 3, 30)


@pytest.fixture
def factored(monkeypatch):
    """The sizes of the matrices that are factored from now on."""
    sizes = []
    set_up = factorisation.set_up

    def recording(ksp):
        if ksp.pc.getType() in ("lu", "cholesky"):
            sizes.append(ksp.getOperators()[1].size[0])
        return set_up(ksp)

    monkeypatch.setattr(factorisation, "set_up", recording)
    return sizes


def cube(cells, refinements=0):
    mesh = UnitCubeMesh(*3 * [cells >> refinements])
    return fc.mesh_hierarchy(mesh, refinements)[-1] if refinements else mesh


def heat(mesh, beta=1e-3, unit=1.0, cubic=False, smooth=False, static=False, **keywords):
    """The control is in multiples of ``unit``."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    x, t, unit = SpatialCoordinate(mesh), Constant(0.0), Constant(unit)
    weight = Constant(beta) / 2 * unit**2
    F = (fc.Dt(y) * v + inner(grad(y), grad(v)) - unit * u * v) * dx
    J = ((y - (1 + t) * x[0]) ** 2 / 2 + weight * u**2) * dx
    if cubic:
        F += 10 * y**3 * v * dx(degree=2)
    if smooth:
        J += weight / 10 * inner(grad(u), grad(u)) * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, (1, 3)), **keywords)
    return fc.Horizon(problem, t, 1 / STEPS, 1.0, **({"static": u} if static else {}))


def solid(mesh):
    V = VectorFunctionSpace(mesh, "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    x, t = SpatialCoordinate(mesh), Constant(0.0)
    miss = y - t * as_vector([x[1], -x[0], x[0]])
    F = (inner(fc.Dt(y) - u, v) + inner(grad(y), grad(v)) + div(y) * div(v)) * dx
    J = (inner(miss, miss) + Constant(1e-2) * inner(u, u)) / 2 * dx
    return fc.Horizon(fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, 1)), t, 1 / STEPS, 1.0)


def optimum(horizon, method, **parameters):
    return fc.solve(horizon, method, solver_parameters=parameters, verbose=False)


def assert_same(result, expected, unit=1.0):
    assert result.objective == pytest.approx(expected.objective, rel=1e-7)
    for time in expected.times:
        ours, theirs = (each.at(time).controls[0].dat.data_ro for each in (result, expected))
        np.testing.assert_allclose(unit * ours, theirs, rtol=1e-5, atol=1e-5)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("refinements, beta, unit", [(0, 1e-2, 1e6), (1, 1e-8, 1.0)])
def test_a_large_step_is_not_factored(refinements, beta, unit, factored, monkeypatch):
    monkeypatch.setattr(solvers, "LARGE_KKT", 100)
    mesh = cube(6, refinements)
    expected = optimum(heat(mesh, beta), "direct")
    factored.clear()
    result = optimum(heat(mesh, beta, unit), "sweep")
    assert_same(result, expected, unit)
    assert max(result.krylov_iterations) <= 15
    assert 0 < max(factored) < 7**3 / 2


@pytest.mark.parallel(2)
@pytest.mark.parametrize(
    "method, prefixes, keywords",
    [
        ("sweep", ["sweep", "forward"], {"cubic": True, "bounds": (0, 8)}),
        ("sweep", ["sweep"], {"smooth": True, "bounds": (0, 4)}),
        ("schur", ["forward", "riesz"], {"cubic": True, "beta": 1e-2}),
        ("reduced", ["forward", "riesz"], {"cubic": True, "beta": 1e-2, "static": True}),
    ],
)
def test_each_method_does_without_large_factors(method, prefixes, keywords, factored):
    mesh = cube(6)
    expected = optimum(heat(mesh, **keywords), "direct")
    factored.clear()
    options = {f"{prefix}_solves": "adaptive" for prefix in prefixes}
    assert_same(optimum(heat(mesh, **keywords), method, **options), expected)
    assert 0 < max(factored) < 7**3 / 2


@pytest.mark.parametrize("coarsening", ["geometric", "algebraic"])
def test_a_vector_state_and_a_second_solve(coarsening, factored):
    mesh = cube(4, 1)
    expected = optimum(solid(mesh), "direct")
    factored.clear()
    horizon = solid(mesh)
    options = {"sweep_pc_type": "mg", "sweep_multilevel_coarsening": coarsening}
    solver = fc.ControlSolver(horizon, "sweep", solver_parameters=options, verbose=False)
    for _ in range(2):
        result = solver.solve()
        assert_same(result, expected)
        assert 0 < max(result.krylov_iterations) <= 15
        horizon.problem.control.assign(1)
    assert max(factored) < 3 * 5**3


def test_factors_take_over_where_the_iterations_fail(factored, monkeypatch):
    monkeypatch.setattr(multigrid, "PATIENCE", 2)
    monkeypatch.setattr(definite, "CG", definite.CG | {"ksp_max_it": 1})
    mesh = cube(6)
    expected = optimum(heat(mesh, 1e-2, cubic=True), "direct")
    factored.clear()
    assert_same(
        optimum(heat(mesh, 1e-2, cubic=True), "reduced", forward_solves="adaptive", riesz_solves="adaptive"), expected
    )
    assert 6 * 6 * 7 in factored

    no_smoother = {"sweep_mg_levels_pc_type": "none"}
    assert_same(optimum(heat(mesh, 1e-2, cubic=True), "sweep", sweep_solves="adaptive", **no_smoother), expected)
    with pytest.raises(fc.ConvergenceError):
        optimum(heat(mesh, 1e-2), "sweep", sweep_solves="approximate", **no_smoother)


def test_multigrid_is_refused_where_it_cannot_be_had():
    with pytest.raises(fc.ProblemError, match="MeshHierarchy"):
        optimum(heat(cube(2)), "sweep", sweep_pc_type="mg", sweep_multilevel_coarsening="geometric")
    with pytest.raises(fc.ProblemError, match="Choose one of"):
        optimum(heat(cube(2)), "sweep", sweep_solves="quick")


@pytest.mark.parametrize("diagonal, pc_type", [(4.0, "jacobi"), (2.0, "gamg"), (1.9, None)])
def test_the_regularisation_takes_the_cheapest_solver_that_works(diagonal, pc_type):
    """A mass matrix, a Laplacian, and a matrix with negative eigenvalues."""
    size = 1000
    rows = sp.diags_array([-1.0, diagonal, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")
    solver = definite.DefiniteSolver("riesz_", 3)
    with defaults("riesz_", {"solves": "adaptive"}):
        assert solver.update(from_rows(rows, size, MPI.COMM_SELF)) == (pc_type is not None)
    if pc_type:
        x = np.cos(np.arange(size))
        assert solver.cg.pc.getType() == pc_type
        np.testing.assert_allclose(solver(rows @ x), x, atol=1e-8)
