"""Dirichlet control of flows in space."""

import firedrake as fd
import numpy as np
import pytest
from common import distance, solve
from firedrake import Constant, DirichletBC, as_vector, cos, div, dot, exp, grad, inner, sin

import fem_control as fc
from fem_control.cases import geometry, three_dimensional
from fem_control.kkt.protocols import Role
from fem_control.methods import heuristics
from fem_control.preconditioners import coarse_hessian, reduced_hessian
from fem_control.reduced import space as reduced


def manufactured(cells):
    """Linear terms in F and J make (v, p) and (λ, μ) stationary. The top of the cube is controlled."""
    mesh = fd.UnitCubeMesh(cells, cells, cells)
    flow, (x, y, z), dx = three_dimensional.Flow(mesh, Constant(1), 6), fd.SpatialCoordinate(mesh), fd.dx(degree=5)
    exact = as_vector([sin(y + z), cos(x - z), exp(x * y)]), sin(x + y * z)
    multiplier = z * (1 - z) * as_vector([exp(y), cos(x + y), sin(x + z)]), cos(x * y + z)

    def equation(v, p, w, q):
        return inner(grad(v), grad(w)) + inner(dot(grad(v), v), w) - p * div(w) - q * div(v)

    (v, p), tests, (V, _), (lam, mu) = fd.split(flow.state), fd.TestFunctions(flow.Z), exact, multiplier
    F = (equation(v, p, *tests) - equation(*exact, *tests)) * dx
    slope = inner(grad(v), grad(lam)) + inner(dot(grad(v), V) + dot(grad(V), v), lam) - p * div(lam) - mu * div(v)
    J = (inner(grad(v - V), grad(v - V)) / 2 - slope) * dx + inner(flow.control - V, flow.control - V) / 2 * flow.ds
    bcs = [DirichletBC(flow.Z.sub(0), V, 5), DirichletBC(flow.Z.sub(0), flow.control, 6)]
    return fc.ControlProblem(J, F, state=flow.state, control=flow.control, bcs=bcs), (*exact, *multiplier)


@pytest.mark.slow
def test_rates_of_state_and_multiplier():
    errors = []
    for cells in (3, 6):
        problem, exact = manufactured(cells)
        result = solve(problem)
        found = (*result.state.subfunctions, *result.adjoint.subfunctions)
        errors.append(
            [fd.assemble(inner(a - b, a - b) * fd.dx(degree=6)) ** 0.5 for a, b in zip(exact, found, strict=True)]
        )
    rates = np.log2(np.divide(*errors))
    assert (rates > [2.85, 1.85, 2.85, 1.85]).all(), rates


def duct(mesh):
    """The side y = 0 may blow and suck."""
    flow = three_dimensional.Flow(mesh, Constant(10), 3)
    inflow = as_vector([three_dimensional.parabola(mesh, 1) * three_dimensional.parabola(mesh, 2), 0, 0])
    bcs = [DirichletBC(flow.Z.sub(0), inflow, 1), DirichletBC(flow.Z.sub(0), 0, (4, 5, 6))]
    return flow.problem(flow.dissipation, bcs, 0.1), flow


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_schur_reduced_and_direct_agree_on_a_flow_with_no_net_flux():
    mesh, results = fd.BoxMesh(4, 2, 2, 2, 1, 1), {}
    for name, parameters in {"direct": {}, "reduced": {}, **three_dimensional.VARIANTS}.items():
        problem, flow = duct(mesh)
        results[name] = solve(problem, "schur" if parameters else name, **parameters)
        assert abs(fd.assemble(flow.flux)) < 1e-10
        assert distance(results["direct"].state.sub(0), results[name].state.sub(0)) < 1e-6, name
    assert results["I"].newton_iterations <= 8 and max(results["I"].krylov_iterations) <= 22


@pytest.mark.parallel([1, 2])
def test_a_flux_constraint_that_repeats_the_continuity_equation():
    """In a closed box div v = 0 implies ∫v·n = 0, with the constraint or without it."""
    mesh, states = fd.UnitCubeMesh(2, 2, 2), []
    for constrained in (True, False):
        flow = three_dimensional.Flow(mesh, Constant(1), 6)
        wanted = as_vector([0, 0, 1 + fd.SpatialCoordinate(mesh)[0]])
        problem = flow.problem(
            inner(flow.v - wanted, flow.v - wanted) * flow.dx, [DirichletBC(flow.Z.sub(0), 0, (1, 2, 3, 4, 5))], 0.1
        )
        nullspace = fd.MixedVectorSpaceBasis(
            flow.Z, [flow.Z.sub(0), fd.VectorSpaceBasis(constant=True, comm=mesh.comm)]
        )
        states.append(
            solve(
                fc.ControlProblem(
                    problem.J,
                    problem.F,
                    state=flow.state,
                    control=flow.control,
                    bcs=problem.bcs,
                    nullspace=nullspace,
                    constraints=problem.constraints * constrained,
                )
            ).state
        )
        assert abs(fd.assemble(flow.flux)) < 1e-12
    assert distance(states[0].sub(0), states[1].sub(0)) < 1e-8


def test_poiseuille_flow_is_matched():
    problem, flow = three_dimensional.poiseuille(geometry.load("pipe"), Constant(100))
    assert solve(problem).objective < 1e-5
    assert fd.assemble(flow.dissipation) == pytest.approx(2 * np.pi * 2 / 100, rel=0.02)  # 2πL/Re


@pytest.mark.parallel(2)
def test_the_optimum_does_not_depend_on_the_partition():
    together, alone = (solve(duct(fd.BoxMesh(4, 2, 2, 2, 1, 1, comm=c))[0]) for c in (fd.COMM_WORLD, fd.COMM_SELF))
    assert together.objective == pytest.approx(alone.objective, rel=1e-10)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_auto_takes_multigrid_forward_solves_for_large_flows(monkeypatch):
    monkeypatch.setattr(heuristics, "COSTLY", 0)
    monkeypatch.setattr(heuristics, "SMALL", 3000)
    mesh = fc.mesh_hierarchy(fd.BoxMesh(4, 2, 2, 2, 1, 1), 1)[-1]
    (problem, flow), wanted = duct(mesh), solve(duct(mesh)[0], "direct")
    solver = fc.ControlSolver(problem, verbose=False)
    result = solver.solve()
    assert result.method == "schur" and solver.snes.ksp.pc.getPythonContext().space.forward.iterative is not None
    assert distance(wanted.state.sub(0), result.state.sub(0)) < 1e-6 and abs(fd.assemble(flow.flux)) < 1e-10
    assert max(result.krylov_iterations) <= 10


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_the_reduced_hessian_knows_what_blowing_costs(monkeypatch):
    """It matters beside the coarse reduced Hessian, to which it scales the rough controls."""
    mesh = fc.mesh_hierarchy(fd.BoxMesh(4, 2, 2, 2, 1, 1), 1)[-1]

    def iterations():
        result = solve(duct(mesh)[0], "schur", bfgs_pairs=0, snes_forcing="fixed")
        return max(result.krylov_iterations)

    knowing = iterations()
    monkeypatch.setattr(reduced_hessian, "compensation", lambda space: None)
    assert knowing <= 0.75 * iterations()


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_the_dense_coarse_reduced_hessian_is_that_of_the_kkt_matrix(monkeypatch):
    monkeypatch.setattr(reduced, "PANEL", 16)
    monkeypatch.setattr(coarse_hessian, "FEW", 1.0)
    mesh = fc.mesh_hierarchy(fd.BoxMesh(4, 2, 2, 2, 1, 1), 1)[-1]
    images, iterations = {}, {}
    for name, parameters in {"dense": {}, "kkt": {"schur_coarse_pc_type": "lu"}}.items():
        solver = fc.ControlSolver(duct(mesh)[0], "schur", verbose=False, solver_parameters=parameters)
        iterations[name] = solver.solve().krylov_iterations
        coarse = solver.snes.ksp.pc.getPythonContext().hessian.coarse
        assert bool(coarse.factors) == (name == "dense")
        images[name] = np.concatenate(
            mesh.comm.allgather(coarse(np.cos(np.arange(len(coarse.jacobian.layout.where(Role.CONTROL))))))
        )
    assert images["dense"] == pytest.approx(images["kkt"], abs=1e-6 * abs(images["kkt"]).max())
    assert iterations["dense"] == iterations["kkt"]
