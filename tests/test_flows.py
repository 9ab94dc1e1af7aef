"""The flows in the plane against reference values from hand-written systems, and the papers' iteration counts."""

import firedrake as fd
import numpy as np
import pytest
from common import distance, square
from common import solve as minimise

import fem_control as fc
from fem_control import equations
from fem_control.cases import flows
from fem_control.methods import heuristics


def solve(problem, method="auto", **parameters):
    """For the papers' solution."""
    return minimise(problem, method, **flows.SYMMETRIC, **parameters)


def cavity(cells, refinements=0, reynolds=200, formulation="vorticity", controlled=True, **keywords):
    return flows.cavity(square(cells, refinements, quadrilateral=True, **keywords), reynolds, formulation, controlled)


@pytest.mark.parametrize(("reynolds", "enstrophy"), [(200, 32.388), (250, 49.967), (300, 71.126)])
def test_the_cavity_from_a_cold_start(reynolds, enstrophy):
    problem, flow = cavity(32, reynolds=reynolds)
    assert solve(problem, "direct").newton_iterations <= 9
    assert flow.quantities()["enstrophy"] == pytest.approx(enstrophy, rel=1e-4)


@pytest.mark.parallel([1, 2, 3])
@pytest.mark.slow(nprocs=3)
def test_the_fast_path():
    problem, flow = cavity(32, 1)
    result = solve(problem)
    assert result.method == "multilevel" and result.newton_iterations <= 3 and max(result.krylov_iterations) <= 15
    assert flow.quantities()["enstrophy"] == pytest.approx(32.538, rel=1e-4)
    alone = solve(cavity(32, 1, comm=fd.COMM_SELF)[0], snes_rtol=1e-10)
    assert result.objective == pytest.approx(alone.objective, rel=1e-8)


@pytest.mark.parallel([1, 2])
def test_the_cavity_with_pressure():
    problem, flow = cavity(16, 1, formulation="pressure")
    assert solve(problem).method == "schur"
    assert flow.quantities()["enstrophy"] == pytest.approx(32.5857, rel=1e-3)
    assert abs(problem.mesh.comm.allreduce(problem.state.dat[1].data_ro.sum())) < 1e-9


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_forward_solves_by_multigrid_and_a_factorisation_when_those_are_slow(capfd):
    for parameters, iterates in (({}, True), ({"forward_ksp_max_it": 1, "forward_ksp_rtol": 1e-9}, False)):
        problem, flow = cavity(16, 1, formulation="pressure")
        result = solve(problem, "schur", forward_solves="adaptive", ksp_view=None, **parameters)
        assert max(result.krylov_iterations) <= 22
        assert flow.quantities()["enstrophy"] == pytest.approx(32.5857, rel=1e-3)
        assert problem.mesh.comm.bcast("KASKADE" in capfd.readouterr().out) == iterates


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_one_set_up_of_three_levels_serves_the_state_and_the_adjoint(monkeypatch):
    monkeypatch.setattr(heuristics, "SMALL", 0)
    mesh, results = square(8, 2, quadrilateral=True), {}
    for kind in ("exact", "adaptive"):
        problem, _ = flows.cavity(mesh, 20, "pressure", True)
        solver = fc.ControlSolver(problem, "schur", solver_parameters={"forward_solves": kind}, verbose=False)
        results[kind] = solver.solve()
    iterative = solver.snes.ksp.pc.getPythonContext().space.forward.iterative
    assert len(iterative.levels) == 3 and list(iterative._solvers) == [False]
    assert distance(*(result.state.sub(0) for result in results.values())) < 1e-7
    assert max(results["adaptive"].krylov_iterations) <= 2.5 * max(results["exact"].krylov_iterations)


@pytest.mark.parametrize("method", ["direct", "multilevel", "schwarz"])
@pytest.mark.parametrize(
    ("formulation", "enstrophy", "rel"), [("vorticity", 54.942, 1e-4), ("pressure", 55.1415, 1e-3)]
)
def test_the_cavity_with_slip_walls(formulation, enstrophy, rel, method):
    problem, flow = cavity(16, 1, formulation=formulation, controlled=False)
    assert fc.simulate(problem, method, verbose=False).newton_iterations <= 6
    assert flow.quantities()["enstrophy"] == pytest.approx(enstrophy, rel=rel)


def test_multigrid_on_taylor_hood():
    problem, flow = cavity(16, 1, formulation="pressure")
    assert max(solve(problem, "multilevel").krylov_iterations) <= 20
    assert flow.quantities()["enstrophy"] == pytest.approx(32.5857, rel=1e-3)


@pytest.mark.parametrize(
    ("reynolds", "controlled", "enstrophy"), [(200, False, 3.2653), (200, True, 3.1992), (300, True, 3.5520)]
)
def test_the_step(reynolds, controlled, enstrophy):
    problem, flow = flows.step(flows.step_mesh(16), reynolds, "vorticity", controlled)
    assert (fc.solve if controlled else fc.simulate)(problem, "direct", verbose=False).newton_iterations <= 9
    assert flow.quantities()["enstrophy"] == pytest.approx(enstrophy, rel=1e-4)


def test_the_interpolation_decides_the_count():
    def count(interpolation):
        return solve(
            cavity(32, 1, 250)[0],
            "multilevel",
            multilevel_interpolation=interpolation,
            mg_levels_pc_python_type="fem_control.Schwarz",
            mg_levels_schwarz_subdomains=25,
            snes_forcing="fixed",
            ksp_max_it=60,
            snes_rtol=1e-2,
        ).krylov_iterations[0]

    removed = count("pollution-removing")
    assert count("extended") <= removed <= 21
    with pytest.raises(fc.ConvergenceError, match="out of iterations"):
        count("standard")


@pytest.mark.parametrize("merit", ["augmented_lagrangian", "residual"])
def test_one_level_schwarz_on_the_cavity(merit):
    problem, flow = cavity(32)
    result = solve(problem, "schwarz", schwarz_subdomains=16, schwarz_overlap=2, ksp_rtol=1e-4, snes_merit=merit)
    assert result.newton_iterations <= 9 and np.mean(result.krylov_iterations) <= 62
    assert flow.quantities()["enstrophy"] == pytest.approx(32.388, rel=1e-4)


def test_the_papers_cavity_optimum_is_a_saddle():
    """The symmetric solution is stationary, but a wall velocity that pushes the vortex off centre does better."""
    problem, _ = cavity(32)
    result = solve(problem, "direct")
    assert result.minimum is False
    x = fd.SpatialCoordinate(problem.mesh)
    for sign in (1, -1):
        problem.control.interpolate(result.controls[0] + sign * 0.002 * fd.as_vector([fd.sin(fd.pi * x[0]), 0]))
        assert fc.simulate(problem, verbose=False).objective < result.objective - 1e-6


def test_by_default_the_cavity_descends_from_it():
    problem, flow = cavity(32, 1)
    result = minimise(problem)
    assert result.minimum is True and result.newton_iterations <= 4
    assert flow.quantities()["enstrophy"] == pytest.approx(19.0, rel=2e-2)


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_tangential_control_of_a_curved_wall():
    """In a disk the wall can turn the fluid as a rigid body, and nothing else can match that target."""
    mesh = fd.UnitDiskMesh(3)
    flow, x = flows.Flow(mesh, "pressure"), fd.SpatialCoordinate(mesh)
    u, target = fd.Function(flow.V), fd.as_vector([-x[1], x[0]])
    wanted = target + fd.Constant((0.3, 0))  # a drift through the wall, which a full control would follow
    J = fd.inner(flow.v - wanted, flow.v - wanted) * flow.dx + 1e-4 * fd.inner(u, u) * fd.ds
    bc = fd.DirichletBC(flow.Z.sub(0), equations.tangential(u), "on_boundary")
    solve(fc.ControlProblem(J, control=u, **flow.equation(fd.Constant(1), None, [bc])))
    assert distance(target, flow.v) < 0.02
    assert abs(fd.assemble(fd.dot(flow.v, fd.FacetNormal(mesh)) * fd.ds)) < 1e-12


def test_the_vorticity_form_refuses_triangles():
    with pytest.raises(fc.ProblemError, match="quadrilaterals"):
        flows.cavity(square(4), 200, "vorticity")


@pytest.mark.parallel([1, 2])
@pytest.mark.slow
def test_ilu_smooths_taylor_hood_where_the_mesh_resolves_the_flow():
    wanted = solve(cavity(8, 1, 20, "pressure")[0], "direct")
    problem, _ = cavity(8, 1, 20, "pressure")
    result = solve(problem, "multilevel", mg_levels_pc_python_type="fem_control.PointBlockILU")
    assert result.objective == pytest.approx(wanted.objective, rel=1e-7)
    assert max(result.krylov_iterations) <= 12
