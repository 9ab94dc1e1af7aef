"""What users do without fem-control. Of a ControlProblem these take only the forms and the conditions."""

import time
from contextlib import suppress
from functools import cached_property

import firedrake as fd
import numpy as np
import petsctools
from firedrake.adjoint import Control, MinimizationProblem, ReducedFunctional, continue_annotation, pause_annotation
from pyadjoint import TAOSolver, minimize
from pyadjoint.optimization.optimization import SciPyConvergenceError
from ufl.algorithms import expand_derivatives

MUMPS = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": "mumps",
    "mat_mumps_icntl_14": 200,
    "snes_linesearch_type": "basic",
    "snes_rtol": 1e-8,
}


def simulation(problem):
    fd.solve(problem.F == 0, problem.state, bcs=problem.bcs, nullspace=problem.nullspace, solver_parameters=MUMPS)
    return {}


class Off(fd.DirichletBC):
    """Zero away from the boundary."""

    @cached_property
    def nodes(self):
        V = self.function_space()
        return np.setdiff1d(np.arange(V.node_count, dtype=np.int32), V.boundary_nodes("on_boundary"))


def is_cavity(problem):
    return len(problem.state.function_space()) > 1


def wall_equation(problem):
    return next((bc.eq.lhs for bc in problem.bcs if isinstance(bc, fd.EquationBC)), None)


def by_hand(problem):
    y, u, V, (test,) = problem.state, problem.control, problem.state.function_space(), problem.F.arguments()
    nullspace = None
    if not is_cavity(problem):
        Z = V * V * V
        z = fd.Function(Z)
        state, control, adjoint = fd.split(z)
        L = fd.replace(problem.J, {y: state, u: control}) + fd.replace(problem.F, {y: state, u: control, test: adjoint})
        bcs = [
            fd.DirichletBC(Z.sub(0), problem.bcs[0].function_arg, "on_boundary"),
            fd.DirichletBC(Z.sub(2), 0, "on_boundary"),
        ]
    else:  # the control is the trace of the velocity
        wall = wall_equation(problem)
        Z = fd.MixedFunctionSpace([V[0], V[1], V[0], V[1]] + [V[1]] * (wall is not None))
        z = fd.Function(Z)
        state, control = fd.as_vector([z[0], z[1], z[2]]), fd.split(z)[0]
        L = fd.replace(problem.J, {y: state, u: control})
        L += fd.replace(problem.F, {y: state, test: fd.as_vector([z[3], z[4], z[5]])})
        bcs = [
            fd.DirichletBC(Z.sub(0).sub(0), 0, (1, 2)),
            fd.DirichletBC(Z.sub(0).sub(1), 0, (3, 4)),
            fd.DirichletBC(Z.sub(2), 0, "on_boundary"),
        ]
        if wall is not None:
            L += fd.replace(wall, {y: state, test: fd.as_vector([0, 0, z[6]])})
            bcs += [fd.DirichletBC(Z.sub(3), 0, "on_boundary"), Off(Z.sub(4), 0, "on_boundary")]
        else:
            constant = fd.VectorSpaceBasis(constant=True, comm=Z.comm)
            nullspace = fd.MixedVectorSpaceBasis(Z, [Z.sub(0), constant, Z.sub(2), constant])
    fd.solve(fd.derivative(L, z) == 0, z, bcs=bcs, nullspace=nullspace, solver_parameters=MUMPS)
    return {"objective": fd.assemble(fd.replace(problem.J, {y: state, u: control}))}


def reduced(problem):
    y, u, F, bcs, keywords = problem.state, problem.control, problem.F, problem.bcs, {}
    linear = y not in expand_derivatives(fd.derivative(F, y)).coefficients()
    if is_cavity(problem):
        tangential = fd.Function(u.function_space()).assign(1)
        for i, sides in enumerate([(1, 2), (3, 4)]):
            fd.DirichletBC(u.function_space().sub(i), 0, sides).apply(tangential)
    continue_annotation()
    # On a uniform boundary the L² product is a multiple of the Euclidean one.
    control, guess = Control(u, riesz_map="l2" if is_cavity(problem) else "L2"), Control(y)
    if is_cavity(problem):
        wall = wall_equation(problem)  # pyadjoint has no EquationBC, so a penalty stands in
        F = F if wall is None else F + 1e10 * wall
        bcs = fd.DirichletBC(
            y.function_space().sub(0),
            fd.Function(u.function_space()).interpolate(fd.elem_mult(tangential, u)),
            "on_boundary",
        )
        keywords = {"nullspace": problem.nullspace, "transpose_nullspace": problem.nullspace}
    if linear:  # one factorisation serves every iteration
        a = fd.derivative(F, y)
        equation = fd.LinearVariationalProblem(a, -fd.replace(F, {y: fd.zero()}), y, bcs=bcs, constant_jacobian=True)
        fd.LinearVariationalSolver(equation, solver_parameters=MUMPS).solve()
    else:
        fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(F, y, bcs=bcs),
            **keywords,
            solver_parameters=MUMPS | {"snes_rtol": 1e-12, "snes_atol": 1e-9, "snes_stol": 1e-6},
        ).solve()
    solution = Control(y)

    def keep_state(*_):  # each simulation starts from the last
        guess.update(solution.tape_value())

    functional = ReducedFunctional(fd.assemble(problem.J), control, eval_cb_post=keep_state)
    pause_annotation()
    keep_state()
    return functional


def optimise(problem, objective, patience, parameters):
    solver = TAOSolver(
        MinimizationProblem(reduced(problem)), parameters | {"tao_gatol": 0, "tao_grtol": 0, "tao_max_it": 5000}
    )
    deadline, reached = time.perf_counter() + patience, []

    def stop(tao):
        if tao.getIterationNumber() and tao.getObjectiveValue() <= objective * (1 + 1e-6):
            reached.append(True)
        if reached or time.perf_counter() > deadline:
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)

    solver.tao.setConvergenceTest(stop)
    try:
        with petsctools.inserted_options(solver.tao):  # TAOSolver.solve needs a name that petsc4py 3.26 has dropped
            solver.tao.solve()
    except fd.PETSc.Error:  # the state equation diverged at some trial control
        pass
    return {
        "objective": solver.tao.getObjectiveValue(),
        "reached": bool(reached),
        "iterations": solver.tao.getIterationNumber(),
    }


def lbfgsb(problem, objective, patience):
    """SciPy's has no Riesz map, but on a uniform mesh the lumped one is a multiple of the identity."""
    functional, numbers = reduced(problem), {"objective": np.inf, "reached": False, "iterations": 0}
    deadline = time.perf_counter() + patience

    def stop(intermediate_result):
        numbers["iterations"] += 1
        numbers["objective"] = intermediate_result.fun
        numbers["reached"] = bool(numbers["objective"] <= objective * (1 + 1e-6))
        if numbers["reached"] or time.perf_counter() > deadline:
            raise StopIteration

    with suppress(fd.ConvergenceError, SciPyConvergenceError):  # pyadjoint counts our stop as a failure
        minimize(functional, "L-BFGS-B", callback=stop, options={"maxcor": 50, "ftol": 0, "gtol": 0})
    return numbers


def lmvm(problem, objective, patience):
    return optimise(problem, objective, patience, {"tao_type": "lmvm", "tao_lmvm_mat_lmvm_hist_size": 50})


def nls(problem, objective, patience):
    return optimise(
        problem,
        objective,
        patience,
        {
            "tao_type": "nls",
            "tao_nls_pc_type": "python",
            "tao_nls_pc_python_type": "pyadjoint.optimization.tao_solver.RieszMapPC",
        },
    )
