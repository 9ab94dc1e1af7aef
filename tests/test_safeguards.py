"""The second opinion, ``verify``, options that used to crash, and solving again after a failure."""

import signal

import firedrake as fd
import numpy as np
import pytest
from common import MUMPS, fields, poisson, semilinear, solve, square
from firedrake import Constant, DirichletBC, Function, FunctionSpace, dx, grad, inner

import fem_control as fc
from fem_control.kkt.system import SteadySystem
from fem_control.preconditioners.block_triangular import BlockTriangular


def optimum(mesh, beta=1e-4):
    """The least objective of ``poisson``, from its optimality system written by hand."""
    problem = poisson(mesh, beta)
    (y, u), V = (problem.state, problem.control), problem.state.function_space()
    w = Function(V * V)
    (a, b), (p, q) = fd.split(w), fd.TestFunctions(V * V)
    slope = fd.replace(fd.derivative(problem.J, y, p), {y: a})
    F = (inner(grad(a), grad(q)) - b * q + Constant(beta) * inner(grad(b), grad(p))) * dx + slope
    fd.solve(F == 0, w, bcs=[DirichletBC(S, 0, "on_boundary") for S in w.function_space()], solver_parameters=MUMPS)
    y.assign(w.sub(0)), u.assign(w.sub(1))
    return pytest.approx(fd.assemble(problem.J), rel=1e-6)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("where", ["J", "equations", "condition"])
def test_the_second_opinion_sees_a_hidden_dependence(where):
    V, y, u, v = fields(square(4))
    twin = Function(V, val=u.dat.data_with_halos)  # data, for all that the library can tell
    a, b, c = (twin if where == place else Function(V) for place in ("J", "equations", "condition"))
    J, F = (y - 1 - a) ** 2 * dx + u**2 * dx, (y - u - b) * v * dx
    problem = fc.ControlProblem(J, F, state=y, control=u, bcs=DirichletBC(V, u + c, 1))
    with pytest.raises(fc.ProblemError, match=f"second opinion disagrees.*{where}"):
        solve(problem)
    assert not u.dat.data_ro.any() and not y.dat.data_ro.any()
    assert solve(problem, second_opinion=False).converged


def test_an_objective_that_is_not_a_number_is_no_optimum():
    _, y, u, v = fields(square(2))
    with pytest.raises((fc.ProblemError, fc.ConvergenceError), match="(?i)nan"):
        solve(fc.ControlProblem((y**2 + u**2 - fd.ln(y - 2) / 99) * dx, (y - u) * v * dx, state=y, control=u))


@pytest.mark.parallel([1, 2])
def test_verify(monkeypatch):
    problem = semilinear(square(4))
    problem.control.assign(2)
    report = fc.verify(problem, verbose=False)
    assert report.passed and report.orders[-1] == pytest.approx(2, abs=0.1) and "Passed" in str(report)
    assert (problem.control.dat.data_ro == 2).all() and not problem.state.dat.data_ro.any()

    def wrong(system, z, right=SteadySystem.evaluate):
        point = right(system, z)
        point.gradient[system.layout.role == 1] *= 1.01
        return point

    monkeypatch.setattr(SteadySystem, "evaluate", wrong)
    assert "FAILED: the remainder" in str(fc.verify(problem, verbose=False))


def test_verify_with_integrals_in_the_objective_and_in_a_condition():
    V, y, u, v = fields(square(4))
    mean = fc.integral(y * dx)
    F, bc = (inner(grad(y), grad(v)) - u.assign(1) * v) * dx, DirichletBC(V, mean / 4, "on_boundary")
    problem = fc.ControlProblem(u**2 * dx + (mean - 1) ** 2, F, state=y, control=u, bcs=bc)
    assert fc.verify(problem, verbose=False)
    solve(problem)
    assert y.dat.data_ro[bc.nodes] == pytest.approx(fd.assemble(y * dx) / 4)


@pytest.mark.parallel([1, 2])
def test_firedrakes_preconditioners_take_the_state_operator():
    mesh = square(4)
    exact = {"pc_type": "python", "pc_python_type": "firedrake.AssembledPC", "assembled_pc_type": "lu"}
    star = {"pc_type": "python", "pc_python_type": fd.ASMStarPC}
    splits = {"pc_type": "fieldsplit", "fieldsplit_state": star, "fieldsplit_adjoint": exact}
    assert solve(poisson(mesh, 1.0), **splits).objective == optimum(mesh, 1.0)
    assert set(fc.simulate(semilinear(mesh), solver_parameters=exact, verbose=False).krylov_iterations) == {1}
    with pytest.raises(fc.ProblemError, match="AssembledPC.*needs the form of the state operator"):
        solve(poisson(mesh), **exact)
    with pytest.raises(fc.ProblemError, match="Choose from: 0, 1, 2, state"):
        solve(poisson(mesh), pc_type="fieldsplit", pc_fieldsplit_0_fields="3")


def test_options_take_effect_or_draw_a_warning():
    mesh = square(4, 2)
    expected = optimum(mesh)
    with pytest.warns(UserWarning, match="No solver used these options: snes_stol"):
        solve(poisson(mesh), snes_stol=0.5)
    assert solve(poisson(mesh), "multilevel", pc_mg_levels=3, pc_mg_galerkin="both").objective == expected
    assert solve(poisson(mesh), "bramble-pasciak", pc_python_type=BlockTriangular).objective == expected
    assert solve(poisson(mesh), mat_mumps_icntl_14=-90, ksp_error_if_not_converged=True).objective == expected


@pytest.mark.parallel([1, 2])
def test_a_lack_of_memory_is_called_that():
    with pytest.raises(fc.ConvergenceError, match="not enough memory"):
        solve(poisson(square(48)), "direct", mat_mumps_icntl_23=1)


@pytest.mark.parallel([1, 2])
def test_a_solver_works_again_after_a_failure():
    mesh, k = square(4), Constant(0)
    model = poisson(mesh)
    y, u, (v,) = model.state, model.control, model.F.arguments()
    problem = fc.ControlProblem(model.J, (k * inner(grad(y), grad(v)) - u * v) * dx, state=y, control=u, bcs=model.bcs)
    solver = fc.ControlSolver(problem, solver_parameters={"pc_type": "asm", "sub_pc_type": "lu"}, verbose=False)
    with pytest.raises(fc.ConvergenceError):
        solver.solve()
    k.assign(1)

    def interrupt(export):
        if mesh.comm.rank == 0:
            signal.raise_signal(signal.SIGINT)

    signal.signal(signal.SIGINT, signal.default_int_handler)  # a job in the background starts with Ctrl-C ignored
    solver.on_iterate = interrupt
    with pytest.raises(KeyboardInterrupt):
        solver.solve()
    solver.on_iterate = None
    assert solver.solve().objective == optimum(mesh)


@pytest.mark.parallel([1, 2])
def test_a_hierarchy_follows_a_moved_coarse_mesh():
    coarse = square(3)
    coarse.coordinates.dat.data[:] *= (2, 3)
    mesh = fc.mesh_hierarchy(coarse, 1)[-1]
    assert fd.assemble(1 * dx(mesh)) == pytest.approx(6)
    assert solve(poisson(mesh), "multilevel").objective == optimum(mesh)


def test_the_reduced_gradient_leaves_fixed_values_alone():
    V, y, _, v = fields(square(4))
    u = Function(FunctionSpace(V.mesh(), "CG", 1))
    bc = DirichletBC(u.function_space(), 2, 1)
    problem = fc.ControlProblem((y - 1) ** 2 * dx + u**2 * dx, (y - u) * v * dx, state=y, control=u, bcs=bc)
    gradient = fc.reduced_functional(problem).derivative(apply_riesz=True).dat.data_ro
    assert not gradient[bc.nodes].any() and np.abs(gradient).max() > 1
