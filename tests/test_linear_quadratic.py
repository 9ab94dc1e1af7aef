"""MINRES and Bramble-Pasciak CG, on the paper's problems and on a user's own."""

import json

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    TestFunction,
    UnitCubeMesh,
    UnitSquareMesh,
    derivative,
    errornorm,
    norm,
    solve,
)
from ufl import SpatialCoordinate, conditional, ds, dx, grad, inner, pi, sin, split

import fem_control as fc
from fem_control import cli
from fem_control.cases import convection
from fem_control.kkt.protocols import Role, linearisation_of
from fem_control.preconditioners.chebyshev import element_bounds

METHODS = ("minres", "bramble-pasciak")
BETAS = (1e-2, 1e-4, 1e-6, 1e-8)
# From systems written by hand and solved directly, on 32 cells.
REFERENCES = {
    ("constant-wind", 1 / 250): (6.250201e-2, 3.116567e-2, 2.717458e-2, 2.711427e-2),
    ("double-glazing", 1 / 500): (1.919641e-2, 1.810906e-2, 1.809272e-2, 1.809256e-2),
}


def paper(name, mesh, beta, diffusion, method, **parameters):
    problem = convection.problem(name, mesh, Constant(beta), Constant(diffusion))
    return fc.ControlSolver(problem, method, solver_parameters=convection.ONE_SOLVE | parameters, verbose=False)


def poisson(mesh, beta, degree=1):
    """A problem whose optimum is known, and the objective there."""
    V, d = FunctionSpace(mesh, "CG", degree), mesh.topological_dimension
    y, u, v = Function(V), Function(V), TestFunction(V)
    target = np.prod([sin(pi * x) for x in SpatialCoordinate(mesh)])
    J = (y - target) ** 2 / 2 * dx(degree=4) + beta / 2 * u**2 * dx
    problem = fc.ControlProblem(
        J, inner(grad(y), grad(v)) * dx - u * v * dx, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary")
    )
    return problem, lambda: 2.0 ** (-d - 1) / (1 + 1 / (float(beta) * (d * pi**2) ** 2))


def dense(solver):
    """The matrix, the inverse of its preconditioner, and the primal and the dual entries."""
    solver.solve()
    pc = solver.snes.ksp.pc
    matrix, layout = pc.getOperators()[0], linearisation_of(pc).layout
    x, y = matrix.createVecs()
    columns = []
    for unit in np.eye(layout.size):
        x.array[:] = unit
        pc.apply(x, y)
        columns.append(y.array_r.copy())
    return matrix[:, :], np.transpose(columns), layout.where(Role.STATE, Role.CONTROL), layout.where(Role.ADJOINT)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name, diffusion", REFERENCES)
def test_the_cases_give_the_reference_objectives(name, diffusion, method, tmp_path):
    for beta, reference in zip(BETAS, REFERENCES[name, diffusion], strict=True):
        assert (
            cli.main(
                [
                    name,
                    "--cells",
                    "32",
                    "--beta",
                    str(beta),
                    "--diffusion",
                    str(diffusion),
                    "--method",
                    method,
                    "--quiet",
                    "--json",
                    str(tmp_path / "report.json"),
                ]
            )
            == 0
        )
        report = json.loads((tmp_path / "report.json").read_text())
        assert report["objective"] == pytest.approx(reference, rel=1e-5)
        assert len(report["krylov_iterations"]) == 1 and report["krylov_iterations"][0] <= 21


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_iterations_do_not_grow_with_the_mesh():
    for mesh in MeshHierarchy(convection.square(16), 2)[1:]:
        for beta, diffusion in ((1e-2, 1 / 500), (1e-4, 1 / 100)):
            for method, limit in zip(METHODS, (21, 13), strict=True):
                solver = paper("double-glazing", mesh, beta, diffusion, method, matching_pc_type="mg")
                assert solver.solve().krylov_iterations[0] <= limit


@pytest.mark.parametrize("beta", BETAS)
def test_the_schur_complement_has_eigenvalues_between_a_half_and_one(beta):
    solver = paper("constant-wind", convection.square(8), beta, 1 / 100, "minres", matching_pc_type="lu")
    matrix, inverse, primal, dual = dense(solver)
    A, C = matrix[np.ix_(primal, primal)], matrix[np.ix_(dual, primal)]
    values = np.linalg.eigvals(inverse[np.ix_(dual, dual)] @ C @ np.linalg.solve(A, C.T))
    assert np.abs(values.imag).max() < 1e-8
    assert 0.5 - 1e-8 < values.real.min() and values.real.max() < 1 + 1e-8


@pytest.mark.parallel(2)
def test_multigrid_and_gamg_keep_the_preconditioner_symmetric():
    mesh = MeshHierarchy(convection.square(16), 1)[-1]
    for kind in ("mg", "gamg"):
        solver = paper("double-glazing", mesh, 1.0, 1 / 100, "minres", matching_pc_type=kind, matching_ksp_max_it=2)
        solver.solve()
        pc, random = solver.snes.ksp.pc, np.random.default_rng(mesh.comm.rank)
        a, b, Pa, Pb = (pc.getOperators()[0].createVecRight() for _ in range(4))
        for x, y in ((a, Pa), (b, Pb)):
            x.array[:] = random.standard_normal(x.getLocalSize())
            pc.apply(x, y)
        assert abs(a.dot(Pb) - b.dot(Pa)) < 1e-12 * a.dot(Pa)


def test_the_bounds_of_mass_matrices_are_wathens():
    for mesh, bounds in (
        (UnitSquareMesh(1, 1), (1 / 2, 2)),
        (UnitSquareMesh(1, 1, quadrilateral=True), (1 / 4, 9 / 4)),
        (UnitCubeMesh(1, 1, 1), (1 / 2, 5 / 2)),
        (UnitCubeMesh(1, 1, 1, hexahedral=True), (1 / 8, 27 / 8)),
    ):
        assert element_bounds(FunctionSpace(mesh, "CG", 1)) == pytest.approx(bounds)


def test_the_inner_product_is_positive_where_the_elements_bounds_fail():
    V = FunctionSpace(UnitSquareMesh(6, 6), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    weight = 1e-3 + sin(20 * SpatialCoordinate(V.mesh())[0]) ** 32
    J, F = weight * ((y - 1) ** 2 + u**2) * dx(degree=6), inner(grad(y), grad(v)) * dx - u * v * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))
    matrix, inverse, primal, _ = dense(fc.ControlSolver(problem, "bramble-pasciak", verbose=False))
    A = matrix[np.ix_(primal, primal)]
    assert np.linalg.eigvals(A / np.diag(A)).real.min() < 0.4
    assert np.linalg.eigvals(inverse[np.ix_(primal, primal)] @ A).real.min() > 1


@pytest.mark.parametrize("control", [("CG", 2), ("DG", 0)])
def test_a_users_forms_give_the_optimum_of_a_system_written_by_hand(control):
    """Weights, a residual of the other sign, a Robin condition, and a control in any space."""
    mesh = MeshHierarchy(UnitSquareMesh(6, 6), 1)[-1]
    V, U, x = FunctionSpace(mesh, "CG", 2), FunctionSpace(mesh, *control), SpatialCoordinate(mesh)

    def objective(y, u):
        return (1 + x[0]) * (y - x[1]) ** 2 * dx + 1e-5 * (2 + x[1]) * u**2 * dx

    def residual(y, u, v):
        return (3 * u * v - inner(grad(y), grad(v)) - 5 * y.dx(0) * v) * dx - y * v * ds(2)

    z = Function(V * U * V)
    L = objective(*split(z)[:2]) + residual(*split(z))
    solve(derivative(L, z) == 0, z, [DirichletBC(z.function_space().sub(i), g, 1) for i, g in ((0, 1), (2, 0))])
    for method, limit in zip(METHODS, (25, 15), strict=True):
        y, u = Function(V), Function(U)
        result = fc.solve(
            fc.ControlProblem(
                objective(y, u), residual(y, u, TestFunction(V)), state=y, control=u, bcs=DirichletBC(V, 1, 1)
            ),
            method,
            verbose=False,
        )
        assert max(result.krylov_iterations) <= limit
        assert errornorm(z.subfunctions[1], u) < 1e-6 * norm(u)


@pytest.mark.parallel([1, 2])
def test_auto_takes_bramble_pasciak_in_space_without_a_hierarchy():
    problem, exact = poisson(UnitCubeMesh(20, 20, 20), Constant(1e-3))
    result = fc.solve(problem, verbose=False)
    assert result.method == "bramble-pasciak" and max(result.krylov_iterations) <= 13
    assert result.objective == pytest.approx(exact(), rel=2e-2)


@pytest.mark.parametrize("method", METHODS)
def test_a_solver_follows_beta(method):
    beta = Constant(1)
    problem, exact = poisson(MeshHierarchy(UnitSquareMesh(32, 32), 1)[-1], beta)
    solver = fc.ControlSolver(problem, method, verbose=False)
    for value in (1e-1, 1e-5):
        beta.assign(value)
        result = solver.solve()
        assert result.objective == pytest.approx(exact(), rel=2e-3) and max(result.krylov_iterations) <= 21
    beta.assign(-1)
    with pytest.raises(fc.ConvergenceError):
        solver.solve()


@pytest.mark.parametrize("method", METHODS)
def test_a_krylov_solve_that_fails_raises(method):
    with pytest.raises(fc.ConvergenceError, match="ran out of iterations"):
        paper("constant-wind", convection.square(8), 1e-2, 1 / 100, method, ksp_max_it=3).solve()


def test_a_factorisation_replaces_a_cycle_that_diverges():
    problem = convection.problem(
        "constant-wind", MeshHierarchy(convection.square(16), 1)[-1], Constant(1e2), Constant(1e-4), "none"
    )
    solver = fc.ControlSolver(problem, "bramble-pasciak", verbose=False)
    with pytest.raises(fc.ConvergenceError):
        fc.solve(problem, "minres", solver_parameters={"matching_pc_type": "mg"}, verbose=False)
    assert solver.solve().objective == pytest.approx(fc.solve(problem, "direct", verbose=False).objective, rel=1e-8)


def test_options_that_break_the_theory_are_refused():
    mesh = convection.square(4)
    for method, parameters, message in (
        ("bramble-pasciak", {"mass_gamma": 1.0}, "inner product is positive"),
        ("bramble-pasciak", {"ksp_type": "minres"}, "block-diagonal"),
        ("minres", {"matching_pc_type": "mg"}, "MeshHierarchy"),
        ("minres", {"kkt_rows": "paired"}, "kkt_rows symmetric"),
    ):
        with pytest.raises(fc.ProblemError, match=message):
            paper("constant-wind", mesh, 1e-2, 1 / 100, method, **parameters).solve()


def outsiders(cells):
    """Problems outside the theory, by the words of their refusal."""
    V = FunctionSpace(UnitSquareMesh(cells, cells), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    left = conditional(SpatialCoordinate(V.mesh())[0] < 0.5, 1, 0)
    tracking, cost, laplace = (y - 1) ** 2 * dx, u**2 * dx, inner(grad(y), grad(v)) * dx

    def problem(J=tracking + cost, F=laplace - u * v * dx, **keywords):
        return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, 1), **keywords)

    return {
        "nonlinear": problem(F=laplace + (y**3 - u) * v * dx),
        "bounds": problem(bounds=(0, 1)),
        "constraints": problem(constraints=[u * dx]),
        "on the boundary": problem(tracking + u**2 * ds(2), laplace - u * v * ds(2)),
        "not a source": problem(F=laplace - u.dx(0) * v * dx),
        "multiplies": problem(tracking + cost + y * u * dx),
        "derivatives.* of the control": problem(tracking + cost + inner(grad(u), grad(u)) * dx),
        "whole domain": problem(left * (y - 1) ** 2 * dx + cost),
        "regularisation": problem(tracking),
    }


def test_problems_outside_the_theory_are_refused_with_the_reason():
    for reason, problem in outsiders(4).items():
        for method in METHODS:
            with pytest.raises(fc.ProblemError, match=reason):
                fc.solve(problem, method)
    with pytest.raises(fc.ProblemError, match="simulation"):
        fc.simulate(problem, "minres")


def test_auto_solves_a_problem_outside_the_theory():
    result = fc.solve(outsiders(80)["whole domain"], verbose=False)
    # The optimum is smooth, so a coarse mesh resolves it.
    assert result.method not in METHODS
    assert result.objective == pytest.approx(fc.solve(outsiders(16)["whole domain"], verbose=False).objective, rel=1e-3)
