"""Convergence studies, and stabilisations that bring their own adjoint."""

import json

import numpy as np
import pytest
from common import bump, distance, fields, poisson, poisson_optimum, square
from firedrake import Constant, DirichletBC, Function, SpatialCoordinate, assemble, div, dot, dx, grad, inner
from manufactured import flow

import fem_control as fc
from fem_control.equations import stabilisation_term, supg, supg_pspg


@pytest.mark.parallel(2)
def test_rates_against_the_truth_and_against_the_finest_mesh(tmp_path):
    def exact(mesh):
        control, objective = poisson_optimum(mesh, 1e-4)
        return {"control": control, "state": control / (2 * np.pi**2), "objective": objective}

    meshes = [square(n) for n in (8, 16, 24, 96)]
    norms = {"H1": lambda e: inner(grad(e.state), grad(e.state)) * dx(degree=4)}
    known, unknown = (
        fc.convergence(poisson, meshes[:3], exact, norms=norms),
        fc.convergence(poisson, meshes, norms=norms),
    )
    assert known.sizes == unknown.sizes == pytest.approx([0.5**0.5 / n for n in (8, 16, 24)])
    for name, rate in (("objective", 2), ("state", 2), ("control", 2), ("H1", 1)):
        assert known.rates["dto"][name][-1] == pytest.approx(rate, abs=0.15)
        assert unknown.errors["dto"][name] == pytest.approx(known.errors["dto"][name], rel=0.1)
    folder = meshes[0].comm.bcast(tmp_path)
    known.write_json(folder / "study.json"), known.plot(folder / "study.png")
    assert json.loads((folder / "study.json").read_text())["errors"] == known.errors
    assert (folder / "study.png").stat().st_size > 1e4 and len(str(known).splitlines()) == 5


def test_bad_arguments():
    meshes = [square(2), square(4)]
    for arguments, keywords, words in (
        ((meshes[:1],), {}, "at least two"),
        ((meshes[::-1],), {}, "coarsest"),
        ((meshes, {"y": 1}), {}, "keys"),
        ((meshes, {"state": [1, 2]}), {}, "components"),
        ((meshes,), {"approach": "all"}, "Unknown"),
    ):
        with pytest.raises(fc.ProblemError, match=words):
            fc.convergence(poisson, *arguments, **keywords)


def convected(mesh, kind):
    """SUPG by the library, or by hand with its δ; the adjoint's residual is the library's, or by hand too."""
    (V, y, u, v), h = fields(mesh), 1 / 8
    wind, epsilon, target = Constant((0.6, 0.8)), Constant(1e-2), Function(V).interpolate(SpatialCoordinate(mesh)[0])
    F, delta = (epsilon * inner(grad(y), grad(v)) + (dot(wind, grad(y)) - u) * v) * dx, h / 2 - epsilon

    def adjoint(lam, phi, residual):
        if kind == "by hand":
            residual = -epsilon * div(grad(lam)) - dot(wind, grad(lam)) + y - target
        return -delta * residual * dot(wind, grad(phi)) * dx

    term = delta * (dot(wind, grad(y)) - u) * dot(wind, grad(v)) * dx
    F += supg(F, y, wind, epsilon) if kind == "library" else stabilisation_term(term, adjoint)
    J = ((y - target) ** 2 + 1e-2 * u**2) / 2 * dx
    return fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary"))


@pytest.mark.parametrize("kind", ["marked", pytest.param("by hand", marks=pytest.mark.parallel(2))])
def test_a_users_own_supg_is_the_librarys(kind):
    mesh = square(4, 1)
    ours, theirs = (fc.compare_approaches(convected(mesh, each)) for each in ("library", kind))
    assert theirs.control > 0.01 and theirs.symmetric == {"dto": True, "otd": False}
    assert distance(ours.dto.controls[0], theirs.dto.controls[0]) < 1e-8
    assert distance(ours.otd.controls[0], theirs.otd.controls[0]) < 1e-8
    if kind == "by hand":  # its target appears in the adjoint's form, which has to move to the coarser mesh
        levels = fc.solve(convected(mesh, kind), "multilevel", approach="otd", verbose=False)
        assert distance(ours.otd.controls[0], levels.controls[0]) < 1e-6


def test_the_adjoints_form_adds_nothing_to_the_residual_and_is_checked():
    V, y, _, v = fields(square(2))
    term = y.interpolate(bump(V.mesh())) * v * dx
    marked = stabilisation_term(term, lambda lam, phi, residual: (y + lam) * phi * dx)
    assert np.array_equal(assemble(marked).dat.data_ro, assemble(term).dat.data_ro)
    for wrong in (lambda a, b, c: a * v * dx, lambda a, b, c: a * dx, lambda a, b, c: b**2 * dx, term):
        with pytest.raises(fc.ProblemError, match="adjoint must"):
            stabilisation_term(term, wrong)
    with pytest.raises(fc.ProblemError, match=r"state \(v, p\)"):
        supg_pspg(term, y, 1)


@pytest.mark.slow
@pytest.mark.parallel([1, 2])
def test_equal_order_navier_stokes_converges_by_both_approaches():
    study = fc.convergence(
        lambda mesh: flow(mesh, 200, 1)[0],
        [square(16), square(32)],
        lambda mesh: flow(mesh, 200, 1)[1],
        approach="both",
    )
    print(study)
    rates = study.rates
    assert all(each.symmetric == {"dto": True, "otd": False} for each in study.comparisons)
    assert rates["otd"]["state[0]"][0] > 1.7 and rates["otd"]["state[1]"][0] > 1.4 and rates["otd"]["control"][0] > 1.7
    assert rates["dto"]["state[0]"][0] > 0.9 and rates["dto"]["control"][0] > 0.9
