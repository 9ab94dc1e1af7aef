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
    y = problem.state
    u = problem.control
    V = y.function_space()
    (test,) = problem.F.arguments()
    nullspace = None
    parameters = MUMPS
    if not is_cavity(problem):
        parameters = MUMPS | {"mat_mumps_icntl_14": 100}  # Firedrake's 200% of spare workspace would not fit in 24 GB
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
        spaces = [V[0], V[1], V[0], V[1]]
        if wall is not None:
            spaces.append(V[1])  # for its multiplier
        Z = fd.MixedFunctionSpace(spaces)
        z = fd.Function(Z)
        state = fd.as_vector([z[0], z[1], z[2]])
        control = fd.split(z)[0]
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
    fd.solve(fd.derivative(L, z) == 0, z, bcs=bcs, nullspace=nullspace, solver_parameters=parameters)
    return {"objective": fd.assemble(fd.replace(problem.J, {y: state, u: control}))}


def reduced(problem, riesz_map):
    y = problem.state
    u = problem.control
    F = problem.F
    bcs = problem.bcs
    keywords = {}
    linear = y not in expand_derivatives(fd.derivative(F, y)).coefficients()
    if is_cavity(problem):
        tangential = fd.Function(u.function_space()).assign(1)
        for i, sides in enumerate([(1, 2), (3, 4)]):
            fd.DirichletBC(u.function_space().sub(i), 0, sides).apply(tangential)
    continue_annotation()
    # On a uniform boundary the lumped L² product is a multiple of the Euclidean one.
    control = Control(u, riesz_map="l2" if is_cavity(problem) else riesz_map)
    guess = Control(y)
    if is_cavity(problem):
        wall = wall_equation(problem)  # pyadjoint has no EquationBC, so a penalty stands in
        F = F if wall is None else F + 1e10 * wall
        velocity = fd.Function(u.function_space()).interpolate(fd.elem_mult(tangential, u))
        bcs = fd.DirichletBC(y.function_space().sub(0), velocity, "on_boundary")
        keywords = {"nullspace": problem.nullspace, "transpose_nullspace": problem.nullspace}
    if linear:  # one factorisation serves every iteration
        a = fd.derivative(F, y)
        equation = fd.LinearVariationalProblem(a, -fd.replace(F, {y: fd.zero()}), y, bcs=bcs, constant_jacobian=True)
        # A replay would factor even a constant Jacobian again.
        kept = {"snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}
        fd.LinearVariationalSolver(equation, solver_parameters=MUMPS | kept).solve()
    else:
        fd.NonlinearVariationalSolver(
            fd.NonlinearVariationalProblem(F, y, bcs=bcs),
            **keywords,
            solver_parameters=MUMPS | {"snes_rtol": 0, "snes_atol": 1e-9, "snes_stol": 1e-4},
        ).solve()
    solution = Control(y)

    def keep_state(*_):  # each simulation starts from the last
        guess.update(solution.tape_value())

    def move_walls(value):  # a taped NonlinearVariationalSolver replays with its first DirichletBC
        if is_cavity(problem):
            velocity.dat.data[:] = tangential.dat.data_ro * value.dat.data_ro

    functional = ReducedFunctional(fd.assemble(problem.J), control, eval_cb_pre=move_walls, eval_cb_post=keep_state)
    pause_annotation()
    keep_state()
    return functional


def by_position(function):
    """The order of a function's nodes that does not depend on the mesh's numbering."""
    V = function.function_space()
    x = fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", V.ufl_element().degree()))
    return np.lexsort(x.interpolate(fd.SpatialCoordinate(V.mesh())).dat.data_ro.round(9).T)


class Goal:
    """Stops an optimiser once its control is within ``accuracy`` of that in the file ``optimum``, or time is up."""

    def __init__(self, problem, optimum, accuracy, patience):
        self.accuracy = accuracy
        self.optimum = np.empty_like(problem.control.dat.data_ro)
        self.optimum[by_position(problem.control)] = np.load(optimum)
        self.deadline = time.perf_counter() + patience
        self.numbers = {"objective": np.inf, "error": 1.0, "iterations": 0}

    def __call__(self, control, objective):
        error = np.linalg.norm(control - self.optimum.ravel()) / np.linalg.norm(self.optimum)
        self.numbers = {"objective": objective, "error": error, "iterations": self.numbers["iterations"] + 1}
        return error <= self.accuracy or time.perf_counter() > self.deadline


def tao(problem, goal, parameters):
    parameters = parameters | {"tao_gatol": 0, "tao_grtol": 0, "tao_max_it": 10**5}
    solver = TAOSolver(MinimizationProblem(reduced(problem, "L2")), parameters)

    def stop(tao):
        if tao.getIterationNumber() and goal(tao.getSolution().array_r, tao.getObjectiveValue()):
            tao.setConvergedReason(tao.ConvergedReason.CONVERGED_USER)

    solver.tao.setConvergenceTest(stop)
    # TAOSolver.solve needs a name that petsc4py 3.26 has dropped. The state may diverge at a trial control.
    with suppress(fd.PETSc.Error), petsctools.inserted_options(solver.tao):
        solver.tao.solve()
    return goal.numbers


def lmvm(problem, **goal):
    return tao(problem, Goal(problem, **goal), {"tao_type": "lmvm", "tao_lmvm_mat_lmvm_hist_size": 50})


def nls(problem, **goal):
    riesz = {"tao_nls_pc_type": "python", "tao_nls_pc_python_type": "pyadjoint.optimization.tao_solver.RieszMapPC"}
    return tao(problem, Goal(problem, **goal), {"tao_type": "nls"} | riesz)


def lbfgsb(problem, **goal):
    """SciPy's has no Riesz map, but on a uniform mesh the lumped one is a multiple of the identity."""
    goal = Goal(problem, **goal)

    def stop(intermediate_result):
        if goal(intermediate_result.x, intermediate_result.fun):
            raise StopIteration

    options = {"maxcor": 50, "ftol": 0, "gtol": 0}
    with suppress(fd.ConvergenceError, SciPyConvergenceError):  # pyadjoint counts our stop as a failure
        minimize(reduced(problem, "l2"), "L-BFGS-B", callback=stop, options=options)
    return goal.numbers
