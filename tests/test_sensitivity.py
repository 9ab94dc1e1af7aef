"""Derivatives of optima against differences of optima, and the continuation and the paths that use them."""

import json

import numpy as np
import pytest
import scipy.linalg
from common import bump, fields, poisson, poisson_optimum, square
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MixedVectorSpaceBasis,
    SpatialCoordinate,
    TestFunctions,
    TrialFunction,
    VectorFunctionSpace,
    VectorSpaceBasis,
    VertexOnlyMesh,
    assemble,
    dot,
    ds,
    dx,
    grad,
    inner,
    interpolate,
    le,
    pi,
    split,
)

import fem_control as fc
from fem_control.solver.solver import StateSolver

TIGHT = {"snes_rtol": 1e-11}


def flat(result):
    functions = [result.state, *result.controls] + [result.adjoint] * (result.adjoint is not None)
    arrays = [np.concatenate(f.comm.allgather(np.concatenate([d.data_ro.ravel() for d in f.dat]))) for f in functions]
    return [np.array([result.objective, *result.multipliers]), *arrays]


def assert_differences(solver, constant, direction=None, step=1e-4, tolerance=1e-5):
    solver.solve()
    found, value = flat(solver.sensitivity(constant, direction)), constant.values().copy()
    h, sides = step * (np.abs(value).max() or 1), []
    for sign in (1, -1, 0):
        constant.assign((value + sign * h * np.ravel(direction or 1)).reshape(constant.ufl_shape))
        sides.append(flat(solver.solve()))
    assert np.abs(found[0]).max() > 0
    for slope, above, below, middle in zip(found, *sides, strict=True):
        difference = (above - below) / (2 * h)
        assert (
            np.abs(slope - difference).max() <= tolerance * np.abs(difference).max() + 1e-12 * np.abs(middle).max() / h
        )


def reaction(mesh, unit=1.0, **keywords):
    """With a Constant in each place. The control is measured in ``unit``."""
    V, y, u, v = fields(mesh)
    c = {"beta": 1e-3 * unit**2, "rate": 1.0, "edge": 0.0, "wind": (1.0, 0.5), "cap": 30 / unit, "unit": unit}
    c = {name: Constant(value) for name, value in c.items()}
    F = (inner(grad(y), grad(v)) + (dot(c["wind"], grad(y)) + c["rate"] * y**3 - c["unit"] * u) * v) * dx
    J = ((y - 3 * bump(mesh)) ** 2 + c["beta"] * u**2) / 2 * dx(degree=4)
    x = SpatialCoordinate(mesh)
    keywords = {name: make(c, y, u, x) for name, make in keywords.items()}
    bc = DirichletBC(V, 0.2 + c["edge"] * x[0], "on_boundary")
    return fc.ControlProblem(J, F, state=y, control=u, bcs=bc, **keywords), c


def capped(c, y, u, x):
    return 0, c["cap"] * (1 + x[1] / 5)


@pytest.mark.parametrize("unit", [1, 1e6])
def test_by_constants_of_the_forms_the_conditions_and_active_bounds(unit):
    problem, c = reaction(square(8), unit, bounds=capped)
    solver = fc.ControlSolver(problem, solver_parameters=TIGHT, verbose=False)
    assert abs(assemble(solver.solve().bound_multipliers[0] * dx)) > 0
    for name in ("beta", "rate", "edge", "cap"):
        assert_differences(solver, c[name])
    assert_differences(solver, c["wind"], (0.3, -1.0))


@pytest.mark.parametrize("method", ["multilevel", "schur", "reduced", "feasible"])
def test_by_each_kind_of_linear_solver(method):
    slopes = []
    for each in ("direct", method):
        problem, c = reaction(square(4, 1))
        solver = fc.ControlSolver(problem, each, verbose=False)
        solver.solve()
        slopes.append(flat(solver.sensitivity(c["edge"])))
    for a, b in zip(*slopes, strict=True):
        assert np.abs(a - b).max() < 1e-5 * np.abs(a).max()


def test_of_a_simulation():
    problem, c = reaction(square(8))
    problem.control.assign(20)
    assert_differences(StateSolver(problem, solver_parameters=TIGHT, verbose=False), c["edge"])


@pytest.mark.parametrize(
    "keyword",
    [
        {"sparsity": lambda c, y, u, x: c["cap"] / 2000},
        {"state_bounds": lambda c, y, u, x: (None, c["cap"] / 20)},
        {"inequalities": lambda c, y, u, x: [(u - c["cap"] / 2) * dx, (u - 9 * c["cap"]) * dx]},
        {"inequalities": lambda c, y, u, x: le(u, c["cap"] - y)},
        {"constraints": lambda c, y, u, x: (u - c["cap"] / 2) * dx},
    ],
)
def test_with_other_restrictions(keyword):
    problem, c = reaction(square(8), **keyword)
    solver = fc.ControlSolver(problem, solver_parameters={"snes_rtol": 1e-10}, verbose=False)
    assert_differences(solver, c["cap"])


@pytest.mark.parallel(2)
def test_through_interpolants_integrals_and_a_dirichlet_control():
    mesh, gain = square(6), Constant(2.0)
    (V, y, u, v), x = fields(mesh), SpatialCoordinate(mesh)
    P = FunctionSpace(VertexOnlyMesh(mesh, [(0.3, 0.4), (0.7, 0.55)]), "DG", 0)
    J = (interpolate(gain * y, P) - interpolate(gain**2 * x[0], P)) ** 2 * dx(P.mesh()) + (
        u**2 + u.dx(1) ** 2
    ) / 100 * ds(1, domain=mesh)
    F = (inner(grad(y), grad(v)) - fc.integral(gain * x[1] * dx) * v) * dx
    bcs = [DirichletBC(V, u, 1), DirichletBC(V, gain, (2, 3))]
    solver = fc.ControlSolver(fc.ControlProblem(J, F, state=y, control=u, bcs=bcs), verbose=False)
    assert_differences(solver, gain)


def test_a_mixed_state_with_a_nullspace():
    mesh, lid = square(4), Constant(1.0)
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, f, x = Function(Z), Function(VectorFunctionSpace(mesh, "CG", 1)), SpatialCoordinate(mesh)
    (v, p), (w, q) = split(z), TestFunctions(Z)
    F = (inner(grad(v), grad(w)) - p * (w[0].dx(0) + w[1].dx(1)) - q * (v[0].dx(0) + v[1].dx(1)) - dot(f, w)) * dx
    bcs = [DirichletBC(Z.sub(0), 0, "on_boundary"), DirichletBC(Z.sub(0).sub(0), lid**2 * x[0] * (1 - x[0]), 4)]
    null = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])
    problem = fc.ControlProblem((v**2 + 1e-4 * f**2) * dx, F, state=z, control=f, bcs=bcs, nullspace=null)
    assert_differences(fc.ControlSolver(problem, verbose=False), lid)


def test_refusals():
    problem, c = reaction(square(8), bounds=capped)
    solver = fc.ControlSolver(problem, verbose=False)
    with pytest.raises(fc.ProblemError, match="Call solve"):
        solver.sensitivity(c["beta"])
    solver.solve()
    for wrong, words in ((Constant(1), "nowhere"), (1.0, "not a float"), (c["wind"], "direction")):
        with pytest.raises(fc.ProblemError, match=words):
            solver.sensitivity(wrong)
    for name in ("beta", "edge", "cap"):
        value = float(c[name])
        c[name].assign(value + 1)
        with pytest.raises(fc.ProblemError, match="have changed"):
            solver.sensitivity(c["rate"])
        c[name].assign(value)


def test_the_predictor_saves_newton_steps():
    def run(predictor):
        problem, c = reaction(square(8))
        solver = fc.ControlSolver(problem, verbose=False)
        result = fc.continuation(solver, c["edge"], 3, steps=10, stage_rtol=1e-4, predictor=predictor)
        return result.objective, sum(row["iteration"] > 0 for row in result.history)

    (plain, many), (predicted, few) = run(False), run(True)
    assert predicted == pytest.approx(plain, rel=1e-8) and few <= many - 8


@pytest.mark.parallel(2)
def test_the_discrepancy_principle_finds_the_weight_of_a_closed_form(tmp_path):
    """The misfit is (βμ² / (1 + βμ²))² / 8, for the eigenvalue μ."""
    mesh, beta, mu = square(32), Constant(1.0), 2 * pi**2
    solver = fc.ControlSolver(poisson(mesh, beta), verbose=False)
    path = fc.regularisation_path(solver, beta, 1e-8, discrepancy=(1e-3 * mu**2 / (1 + 1e-3 * mu**2)) ** 2 / 8)
    assert path.weight == float(beta) == pytest.approx(1e-3, rel=1e-2) and min(path.weights) > 1e-4
    assert path.result.objective == pytest.approx(poisson_optimum(mesh, 1e-3)[1], rel=1e-2)
    assert json.loads(json.dumps(path.to_dict()))["rule"] == "discrepancy" and "chosen" in str(path)
    with pytest.raises(fc.ConvergenceError, match="no corner") as failure:  # the data have no noise
        fc.regularisation_path(solver, beta, 1e-5)
    assert len(failure.value.path.weights) == 7
    for arguments, words in (((beta, -1), "positive"), ((Constant(1), 2), "multiply a term")):
        with pytest.raises(fc.ProblemError, match=words):
            fc.regularisation_path(solver, *arguments)


def test_the_corner_of_the_l_curve_is_that_of_dense_matrices(tmp_path):
    mesh, beta = square(24), Constant(1e-2)
    (V, y, u, v), data = fields(mesh), Function(FunctionSpace(mesh, "CG", 1))
    data.interpolate(bump(mesh)).dat.data[:] += 0.03 * np.random.default_rng(0).standard_normal(V.dim())
    J, F = ((y - data) ** 2 + beta * u**2) / 2 * dx, inner(grad(y), grad(v)) * dx - u * v * dx
    solver = fc.ControlSolver(
        fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary")), verbose=False
    )
    path = fc.regularisation_path(solver, beta, 1e-10)
    assert path.penalties[path.weights.index(path.weight)] == pytest.approx(assemble(u**2 / 2 * dx), rel=1e-7)

    # The same curve from dense matrices, at many more weights.
    inside = np.setdiff1d(np.arange(V.dim()), DirichletBC(V, 0, "on_boundary").nodes)
    M, A = (assemble(a * dx).M.values for a in (TrialFunction(V) * v, inner(grad(TrialFunction(V)), grad(v))))
    mu, modes = scipy.linalg.eigh(A[np.ix_(inside, inside)], M[np.ix_(inside, inside)])
    d, weights = data.dat.data_ro, np.geomspace(1e-8, 1e-3, 400)
    c = modes.T @ (M @ d)[inside]
    states = c / (1 + weights[:, None] * mu**2)
    a, b = np.log(d @ M @ d - c @ c + ((states - c) ** 2).sum(axis=1)), np.log(((mu * states) ** 2).sum(axis=1))
    da, db = np.gradient(a), np.gradient(b)
    curvature = (da * np.gradient(db) - db * np.gradient(da)) / np.hypot(da, db) ** 3
    assert abs(np.log10(path.weight / weights[curvature.argmax()])) < 1 / 3  # one step
    path.plot(tmp_path / "curve.png")
    assert (tmp_path / "curve.png").stat().st_size > 1e4
