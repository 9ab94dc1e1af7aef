"""The estimate against true errors, and the adaptation that it drives."""

import json

import firedrake as fd
import numpy as np
import pytest
from common import poisson, poisson_optimum, square
from firedrake import assemble, ds
from firedrake.mg.utils import get_level
from manufactured import SMOOTH, l_shape, on_l_shape

import fem_control as fc


def effectivity(problem, true, **keywords):
    solver = fc.ControlSolver(problem, verbose=False, **keywords)
    result = solver.solve()
    state = [dat.data_ro.copy() for dat in problem.state.dat]
    estimate = solver.estimate_error()
    assert all(np.array_equal(a, dat.data_ro) for a, dat in zip(state, problem.state.dat, strict=True))
    assert estimate.indicators.ufl_element().degree() == 0 and (estimate.indicators.dat.data_ro >= 0).all()
    shares = problem.mesh.comm.allreduce(estimate.indicators.dat.data_ro.sum())
    assert 0.5 < shares / abs(estimate.objective) < 30
    return estimate.objective / (true - result.objective)


@pytest.mark.parametrize(
    "name",
    [
        "Poisson, P1",
        "reaction, bounded P1 control",
        pytest.param("Navier-Stokes", marks=pytest.mark.slow),
        "Dirichlet control",
    ],
)
def test_the_estimate_is_near_the_true_error(name):
    build, sizes = SMOOTH[name]  # benchmarks/afterwards.py runs them all
    assert 0.8 < effectivity(*build(square(sizes[0]))) < 1.25


@pytest.mark.parametrize("keywords", [{"sparsity": 1e-4}, {"state_bounds": (None, 0.5)}])
def test_what_cannot_be_estimated_is_refused(keywords):
    solver = fc.ControlSolver(poisson(square(4), **keywords), verbose=False)
    with pytest.raises(fc.ProblemError, match="Call solve"):
        solver.estimate_error()
    solver.solve()
    with pytest.raises(fc.ProblemError, match=f"soundly with {next(iter(keywords))}"):
        solver.estimate_error()


def test_adaptation_restores_the_rate_at_a_corner():
    mesh = l_shape(2)
    result = fc.adapt(lambda mesh: on_l_shape(mesh)[0], mesh, rtol=1e-5, method="multilevel", verbose=False)
    true, cycles = on_l_shape(mesh)[1], result.cycles
    unknowns, errors = np.array([(c["unknowns"], abs(true - c["objective"])) for c in cycles]).T
    assert result.converged and errors[-1] < 2e-5 * abs(true) and result.state.function_space().mesh() is result.mesh
    assert np.polyfit(np.log(unknowns[-5:]), np.log(errors[-5:]), 1)[0] < -1.8  # a uniform mesh gives -2/3
    uniform = fc.solve(on_l_shape(l_shape(20))[0], verbose=False)
    assert 5 * unknowns[errors <= abs(true - uniform.objective)][0] < uniform.unknowns
    counts = [max(c["krylov_iterations"]) for c in cycles[2:]]
    assert cycles[-1]["method"] == "multilevel" and counts[-1] <= min(counts) + 4
    assert get_level(mesh)[0] is None and json.loads(json.dumps(result.to_dict()))["cycles"] == cycles


@pytest.mark.parametrize(
    "dimension", [pytest.param(2, marks=pytest.mark.parallel(2)), pytest.param(3, marks=pytest.mark.slow)]
)
def test_a_limit_stops_it_and_the_markers_stay(dimension):
    mesh = square(16) if dimension == 2 else fd.UnitCubeMesh(4, 4, 4)
    with pytest.warns(UserWarning, match="max_unknowns"):
        result = fc.adapt(poisson, mesh, rtol=1e-6, max_unknowns=3000, verbose=False)
    assert not result.converged and "NOT converged" in str(result) and len(result.cycles) > 1
    assert result.unknowns <= 3000 and abs(result.cycles[-1]["estimate"]) < abs(result.cycles[0]["estimate"])
    last = result.cycles[-1]
    assert 0.8 < last["estimate"] / (poisson_optimum(mesh, 1e-4)[1] - last["objective"]) < 1.25
    assert assemble(fd.SpatialCoordinate(result.mesh)[0] * ds(2)) == pytest.approx(1)


def test_bad_arguments():
    mesh = square(2)
    for arguments, words in (
        ((poisson, square(2, quadrilateral=True)), "triangles"),
        ((poisson, fd.PeriodicUnitSquareMesh(3, 3)), "periodic"),
        ((poisson, mesh, 0), "tolerance"),
        ((lambda _: poisson(square(2)), mesh), "that it is given"),
        ((lambda _: None, mesh), "must return"),
    ):
        with pytest.raises(fc.ProblemError, match=words):
            fc.adapt(*arguments)
