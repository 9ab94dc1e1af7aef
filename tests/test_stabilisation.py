"""Local projection and SUPG, and the two approaches to a stabilised problem."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    TestFunction,
    TestFunctions,
    UnitCubeMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    action,
    assemble,
    errornorm,
    norm,
    solve,
)
from ufl import SpatialCoordinate, as_vector, div, dot, dx, grad, inner, split

import fem_control as fc
from fem_control.cases import convection
from fem_control.equations import convection_diffusion, local_projection, supg

EPSILON, BETA, WIND = Constant(1e-3), Constant(1e-2), Constant((0.6, 0.8))


def own_problem(mesh, stabilisation):
    """Convection, diffusion and reaction, stabilised by one call."""
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), TestFunction(V)
    F = (EPSILON * inner(grad(y), grad(v)) + (dot(WIND, grad(y)) + y - u) * v) * dx
    F += local_projection(y, WIND, EPSILON) if stabilisation == "lps" else supg(F, y, WIND, EPSILON)
    return fc.ControlProblem(
        ((y - x[0]) ** 2 + BETA * u**2) / 2 * dx, F, state=y, control=u, bcs=DirichletBC(V, 0, "on_boundary")
    )


@pytest.mark.parametrize("dimension", [2, 3])
def test_local_projection_on_facets_sees_kinks_and_nothing_else(dimension):
    n = 4
    mesh = UnitSquareMesh(n, n) if dimension == 2 else UnitCubeMesh(n, n, n)
    y, x = Function(FunctionSpace(mesh, "CG", 1)), SpatialCoordinate(mesh)
    diffusion = Constant(1e-3)
    energy = action(local_projection(y, Constant(2 * np.eye(dimension)[0]), diffusion), y)
    y.interpolate(x[0] + 3 * x[1])
    assert assemble(energy) == pytest.approx(0, abs=1e-20)
    # w·∇y = ±2 has mean zero on each patch at the kink. Those take 1/(d + 1) of the cells with a facet there.
    y.interpolate(abs(x[0] - 0.5))
    delta, volume = 1 / n / 2, 2 / n / dimension / (dimension + 1)
    assert assemble(energy) == pytest.approx(delta * 4 * volume)
    diffusion.assign(1)
    assert assemble(energy) == 0


def test_supg_is_consistent_for_one_field_of_a_mixed_state():
    mesh = UnitSquareMesh(3, 3)
    z, x = Function(VectorFunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "CG", 2)), SpatialCoordinate(mesh)
    (w, y), (q, v) = split(z), TestFunctions(z.function_space())
    wind, exact, diffusion = as_vector([1 + x[1], x[0]]), x[0] ** 2 + x[0] * x[1], 1e-2 * (1 + x[0])
    F = (inner(w - wind, q) + diffusion * inner(grad(y), grad(v)) + dot(w, grad(y)) * v) * dx
    F -= (dot(wind, grad(exact)) - div(diffusion * grad(exact))) * v * dx
    term = supg(F, z, w, diffusion, field=1)
    z.sub(0).interpolate(wind)
    assert np.abs(assemble(term).dat.data_ro[1]).max() > 1e-2
    z.sub(1).interpolate(exact)
    assert np.abs(assemble(term).dat.data_ro[1]).max() < 1e-13


@pytest.mark.parametrize("stabilisation", ["lps", "supg"])
def test_stabilisation_keeps_a_layer_from_polluting_the_domain(stabilisation):
    mesh = UnitSquareMesh(32, 32)
    V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    errors = {}
    for kind in (stabilisation, "none"):
        y = Function(V)
        solve(convection_diffusion(y, (1, 0), 1e-4, 1, stabilisation=kind) == 0, y, DirichletBC(V, 0, (1, 2)))
        at = Function(V).interpolate(x[0]).dat.data_ro
        errors[kind] = np.abs(y.dat.data_ro - at)[at < 0.5].max()  # y = x outside the layer at x = 1
    assert errors[stabilisation] < 1e-3 and errors["none"] > 0.1


@pytest.mark.parallel([1, 2])
def test_with_local_projection_the_approaches_agree():
    for problem in (
        convection.problem("double-glazing", convection.square(8), Constant(1e-2), Constant(1 / 500)),
        own_problem(UnitSquareMesh(12, 12), "lps"),
    ):
        comparison = fc.compare_approaches(problem, "minres")
        assert max(comparison.state, comparison.control, comparison.adjoint, comparison.objective) < 1e-8
        assert comparison.symmetric == {"dto": True, "otd": True}
        assert norm(problem.state) == 0 and norm(comparison.otd.state) > 0.1


def test_with_supg_the_approaches_differ_and_only_dto_is_symmetric():
    problem = own_problem(UnitSquareMesh(12, 12), "supg")
    comparison = fc.compare_approaches(problem)
    assert min(comparison.state, comparison.control, comparison.adjoint, comparison.objective) > 1e-3
    assert comparison.symmetric == {"dto": True, "otd": False}
    assert comparison.dto.objective < comparison.otd.objective  # only DTO minimises over the discrete states
    assert comparison.to_dict()["control"] == comparison.control and "not symmetric" in str(comparison)
    for method in ("minres", "bramble-pasciak"):
        with pytest.raises(fc.ProblemError, match="not symmetric"):
            fc.solve(problem, method, approach="otd")


def test_otd_with_supg_solves_the_stabilised_adjoint_equation():
    n = 12
    problem = own_problem(UnitSquareMesh(n, n), "supg")
    V = problem.state.function_space()
    z, x = Function(V * V), SpatialCoordinate(V.mesh())
    (y, p), (v, q) = split(z), TestFunctions(z.function_space())
    delta = 1 / (2 * n) - EPSILON

    def equation(y, v, wind, source):
        upwind = v + delta * dot(wind, grad(v))
        return (EPSILON * inner(grad(y), grad(v)) + (dot(wind, grad(y)) + y - source) * upwind) * dx

    solve(
        equation(y, v, WIND, p / BETA) + equation(p, q, -WIND, x[0] - y) == 0,
        z,
        [DirichletBC(W, 0, "on_boundary") for W in z.function_space()],
    )
    result = fc.solve(problem, approach="otd", verbose=False)
    assert errornorm(z.subfunctions[0], result.state) < 1e-9 and errornorm(z.subfunctions[1], result.adjoint) < 1e-9


@pytest.mark.parametrize("stabilisation", ["patches", "lps", "supg"])
def test_every_method_accepts_a_stabilised_problem(stabilisation):
    def optimum(method):
        if stabilisation == "patches":
            problem = convection.problem("double-glazing", patches, Constant(1), Constant(1 / 50))
        else:
            problem = own_problem(triangles, stabilisation)
        return fc.solve(problem, method, verbose=False).controls[0]

    patches, triangles = MeshHierarchy(convection.square(4), 1)[-1], MeshHierarchy(UnitSquareMesh(8, 8), 1)[-1]
    direct = optimum("direct")
    for method in ("multilevel", "schwarz", "schur", "reduced", "minres", "bramble-pasciak"):
        assert errornorm(direct, optimum(method)) < 1e-5 * norm(direct), method


def test_bad_arguments_are_refused():
    mesh = UnitSquareMesh(2, 2)
    V = FunctionSpace(mesh, "CG", 1)
    y = Function(V)
    for message, call in {
        "Unknown stabilisation": lambda: convection_diffusion(y, WIND, 1, stabilisation="upwind"),
        "2 components": lambda: local_projection(y, (1, 0, 0), 1),
        "zero or more": lambda: local_projection(y, WIND, -1),
        "must be a Function": lambda: local_projection(2 * y, WIND, 1),
        "2 field": lambda: local_projection(Function(V * V), WIND, 1),
        "continuous": lambda: local_projection(Function(FunctionSpace(mesh, "DG", 1)), WIND, 1),
        "only for Q1": lambda: local_projection(Function(FunctionSpace(mesh, "CG", 1, variant="iso")), WIND, 1),
        "needs the residual": lambda: supg(y * dx, y, WIND, 1),
    }.items():
        with pytest.raises(fc.ProblemError, match=message):
            call()


def test_the_demo_converges_away_from_the_layers(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "argv", ["dto_vs_otd.py", "--cells", "16", "32", "--plot", str(tmp_path / "plot.png")])
    demo = runpy.run_path(str(Path(__file__).parents[1] / "demos" / "dto_vs_otd.py"))
    errors = demo["study"].errors["otd"]
    assert all(errors[name][1] < 0.75 * errors[name][0] for name in ("state, middle", "control, middle"))
    assert (tmp_path / "plot.png").stat().st_size > 10_000
