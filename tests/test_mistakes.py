"""Each mistake gets a message with its cause, on every rank."""

import firedrake as fd
import numpy as np
import pytest
from common import fields, poisson, solve, square
from firedrake import Constant, DirichletBC, Function, FunctionSpace, TestFunction, ds, dx, grad, inner

import fem_control as fc


@pytest.mark.parallel([1, 2])
def test_ill_formed_problems():
    mesh = square(4)
    (V, y, u, v), (W, z, _, _) = fields(mesh), fields(square(3))
    J, F = y**2 * dx + u**2 * dx, inner(grad(y), grad(v)) * dx - u * v * dx
    P = FunctionSpace(fd.VertexOnlyMesh(mesh, [[0.3, 0.3]]), "DG", 0)
    gain = Function(FunctionSpace(mesh, "R", 0), val=2)
    mistakes = [
        ("J must be a 0-form, but", {"J": y * v * dx}),
        ("J must be a 0-form, not a float", {"J": 1.0}),
        ("J must be a 0-form, not a Power", {"J": y**2}),
        ("constraint must be a 0-form", {"constraints": [v * ds]}),
        ("trial function", {"F": inner(grad(fd.TrialFunction(V)), grad(v)) * dx - u * v * dx}),
        ("no test function", {"F": F + y * dx}),
        ("a == L", {"F": F == 0}),
        ("test function of another space", {"F": (y - u) * TestFunction(FunctionSpace(mesh, "CG", 2)) * dx}),
        ("appears nowhere", {"control": Function(V)}),
        ("state does not appear", {"state": Function(V)}),
        ("listed twice", {"control": [u, u]}),
        ('"R", 0', {"control": Constant(1)}),
        ("different mesh", {"J": J + z**2 * dx}),
        ("different mesh", {"J": (y - z) ** 2 * dx(mesh)}),
        ("different mesh", {"J": J + fd.interpolate(y, FunctionSpace(mesh, "DG", 0)) * z * dx(mesh)}),
        ("different meshes", {"control": z}),
        ("Bring it to the points", {"J": J + y**2 * dx(P.mesh())}),
        ("Bring it to the points", {"J": J + (gain * fd.interpolate(y, P) - 1) ** 2 * dx(P.mesh())}),
        ("neither the state's nor a control's", {"bcs": DirichletBC(W, 0, 1)}),
        ("marker 7, which the mesh lacks. Its boundary markers are: 1, 2, 3, 4", {"bcs": DirichletBC(V, 0, (1, 7))}),
        ("marker 5", {"J": J + u**2 * ds(5)}),
        ("cell marker 1", {"F": F + u * v * dx(1)}),
        ("bcs must hold", {"bcs": [0]}),
        ("above the upper", {"bounds": (1, 0)}),
        ("above the upper", {"bounds": (Function(V).interpolate(fd.SpatialCoordinate(mesh)[0]), 0.9)}),
        ("is NaN", {"bounds": (np.nan, 1)}),
        ("must be .lower, upper.", {"bounds": (0, 1, 2)}),
        ("A Constant holds NaN", {"J": Constant(np.nan) * J}),
        ("boundary value, holds NaN", {"bcs": DirichletBC(V, Constant(np.inf), 1)}),
        ("linear in one field", {"J": J + fd.interpolate(y**2, FunctionSpace(mesh, "DG", 0)) * dx}),
    ]
    for message, change in mistakes:
        with pytest.raises(fc.ProblemError, match=message):
            solve(fc.ControlProblem(**{"J": J, "F": F, "state": y, "control": u} | change))

    data = Function(V, name="target")
    solver = fc.ControlSolver(
        fc.ControlProblem((y - data) ** 2 * dx + u**2 * dx, F, state=y, control=u, bcs=DirichletBC(V, 0, 1)),
        verbose=False,
    )
    data.dat.data[: 1 if mesh.comm.rank == 0 else 0] = np.nan
    with pytest.raises(fc.ProblemError, match="target holds NaN"):
        solver.solve()
    data.assign(1)
    assert solver.solve().converged


@pytest.mark.parallel([1, 2])
def test_options_that_cannot_be_met():
    flat, refined = square(4), square(2, 2)
    mistakes = [
        (flat, "newton", {}, "Unknown method 'newton'. Choose one of: auto, direct"),
        (flat, "multilevel", {"multilevel_coarsening": "geometric"}, "MeshHierarchy"),
        (flat, "schwarz", {"schwarz_subdomains": 33}, r"more subdomains \(33\) than cells \(32\)"),
        (flat, "schwarz", {"schwarz_overlap": -1}, "0 or more"),
        (flat, "schwarz", {"schwarz_type": "middle"}, "classical, left, right"),
        (flat, "direct", {"snes_merit": "l2"}, "augmented_lagrangian"),
        (flat, "direct", {"ksp_rtol": "abc"}, "no numeric value. Check -ksp_rtol"),
        (flat, "direct", {"pc_type": "abc"}, "PC type abc. Check -pc_type"),
        (flat, "direct", {"pc_factor_mat_solver_type": "abc"}, "Check -pc_factor_mat_solver_type"),
        (refined, "multilevel", {"multilevel_ratio": 3}, "power of two"),
        (refined, "multilevel", {"multilevel_ratio": 8}, "hierarchy of 2 refinements"),
        (refined, "multilevel", {"pc_mg_levels": 4}, "hierarchy of 2 refinements"),
        (refined, "multilevel", {"multilevel_interpolation": "cubic"}, "pollution-removing"),
    ]
    for mesh, method, parameters, message in mistakes:
        with pytest.raises(fc.ProblemError, match=message):
            solve(poisson(mesh), method, **parameters)
    with pytest.raises(ValueError, match="Unknown approach"):
        fc.solve(poisson(flat), approach="both")
    with pytest.raises(fc.ProblemError, match="would ignore the bounds"):
        solve(poisson(flat, bounds=(0, 1)), snes_type="newtonls")
