"""A horizon whose steps the members of an ensemble share has the answer that one member finds alone."""

import numpy as np
import pytest
from firedrake import (
    COMM_WORLD,
    Constant,
    DirichletBC,
    Ensemble,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    cos,
    dx,
    grad,
    inner,
    norm,
    pi,
    sin,
)
from mpi4py import MPI

import fem_control as fc


def rod(mesh, static=False, **keywords):
    """Seven steps, which do not divide evenly. With ``static``, the initial state is a nonlinear unknown too."""
    V = FunctionSpace(mesh, "CG", 1)
    y, u, start, v, t = Function(V), Function(V), Function(V), TestFunction(V), Constant(0.0)
    (x,) = SpatialCoordinate(mesh)
    F = (fc.Dt(y) * v + inner(grad(y), grad(v)) + y**3 * v - u * v) * dx
    J = ((y - 2 * x * cos(2 * pi * t)) ** 2 + Constant(1e-2) * u**2) * dx
    bcs = DirichletBC(V, sin(2 * pi * t), 1)
    if static:
        keywords |= {"static": start, "initial": start + start**3, "final": Constant(1e-2) * start**2 * dx}
    problem = fc.ControlProblem(J, F, state=y, control=[u, start] if static else u, bcs=bcs)
    return fc.Horizon(problem, t, 1 / 7, 1.0, quantities={"rate": fc.Dt(y) * dx}, **keywords)


def alone_and_shared(ranks):
    ensemble = Ensemble(COMM_WORLD, ranks)
    return UnitIntervalMesh(8, comm=ensemble.comm), ensemble


def assert_same(shared, alone):
    assert shared.objective == pytest.approx(alone.objective, rel=1e-8)
    assert shared.quantities["rate"] == pytest.approx(alone.quantities["rate"], rel=1e-5)
    assert shared.state.dat.data_ro == pytest.approx(alone.state.dat.data_ro, abs=1e-6)
    for time in (0.0, *alone.times):
        ours, theirs = shared.fetch(time), alone.at(time)
        assert ours.state.dat.data_ro == pytest.approx(theirs.state.dat.data_ro, abs=1e-6)
    assert shared.to_dict()["objectives"] == pytest.approx(alone.to_dict()["objectives"], rel=1e-5)


def compare(ranks, method, **keywords):
    mesh, ensemble = alone_and_shared(ranks)
    alone = fc.solve(rod(mesh, **keywords), "direct", verbose=False)
    solver = fc.ControlSolver(rod(mesh, ensemble=ensemble, **keywords), method, verbose=False)
    for _ in range(2):
        assert_same(solver.solve(), alone)
    return solver.problem, alone


@pytest.mark.parallel(2)
@pytest.mark.parametrize("method", ["direct", "sweep", "schur", "reduced"])
def test_each_method_on_two_members(method):
    horizon, alone = compare(1, method)
    assert fc.simulate(horizon, verbose=False).objective == pytest.approx(alone.objective, rel=1e-7)


@pytest.mark.parallel(2)
def test_every_member_can_fetch_the_stages():
    mesh, ensemble = alone_and_shared(1)
    alone, shared = (fc.solve(rod(mesh, ensemble=each, scheme="midpoint"), verbose=False) for each in (None, ensemble))
    for ours, theirs in zip(shared.fetch_stages(), alone.stages, strict=True):
        assert ours.state.dat.data_ro == pytest.approx(theirs.state.dat.data_ro, abs=1e-6)


@pytest.mark.parallel(2)
def test_members_compare_the_approaches_as_one_rank_does():
    mesh, ensemble = alone_and_shared(1)
    alone, shared = (fc.compare_approaches(rod(mesh, ensemble=each)) for each in (None, ensemble))
    assert shared.control == pytest.approx(alone.control, rel=1e-4) and alone.control > 1e-4


@pytest.mark.parallel(2)
def test_one_member_writes_a_simulation(tmp_path):
    mesh, ensemble = alone_and_shared(1)
    fc.write_vtk(fc.simulate(rod(mesh, ensemble=ensemble), verbose=False), tmp_path / "own")
    assert (tmp_path / "own" / "state.pvd").exists() == (ensemble.ensemble_rank == 0)


@pytest.mark.parallel(3)
@pytest.mark.parametrize("method", ["direct", "reduced"])
def test_a_static_control_on_three_members(method):
    compare(1, method, static=True)


@pytest.mark.parallel(2)
def test_a_ring_on_two_members():
    compare(1, "direct", periodic=True)


@pytest.mark.slow
@pytest.mark.parallel(4)
@pytest.mark.parametrize("method", ["direct", "reduced"])
def test_two_members_of_two_ranks(method):
    compare(2, method, static=True)


@pytest.mark.parallel(2)
def test_a_member_holds_only_its_own_steps():
    mesh, ensemble = alone_and_shared(1)
    result = fc.solve(rod(mesh, ensemble=ensemble), verbose=False)
    own, other = (result.at(result.times[k]) for k in [(0, 4), (4, 0)][ensemble.ensemble_rank])
    assert norm(own.state) > 0
    with pytest.raises(fc.ProblemError, match=r"Member \d of the ensemble .* result.fetch"):
        other.state  # noqa: B018


@pytest.mark.parallel(2)
def test_mistakes_raise_on_every_member():
    mesh, ensemble = alone_and_shared(1)
    with pytest.raises(fc.ProblemError, match="comm=ensemble.comm"):
        rod(UnitIntervalMesh(8), ensemble=ensemble)
    with pytest.raises(fc.ProblemError, match="different meshes"):
        rod(UnitIntervalMesh(8 + ensemble.ensemble_rank, comm=ensemble.comm), ensemble=ensemble)
    with pytest.raises(fc.ProblemError, match="Firedrake Ensemble"):
        rod(mesh, ensemble=MPI.COMM_WORLD)
    horizon = rod(mesh, ensemble=ensemble)
    with pytest.raises(fc.ProblemError, match="too many for 3 steps"):
        fc.Horizon(horizon.problem, horizon.t, 0.1, 0.3, ensemble=ensemble)

    with pytest.raises(fc.ProblemError, match="verify, does not take a Horizon on an ensemble"):
        fc.verify(horizon)

    # Only the second member reads the data of this step.
    horizon.update = lambda time: horizon.problem.control.assign(np.nan if time == horizon.times[4] else 0)
    with pytest.raises(fc.ProblemError, match="NaN"):
        fc.solve(horizon, verbose=False)
