"""The objective by Firedrake's own solver and assembly, for ``verify`` to compare with."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from fem_control.discretisation.kinds import discretise
from fem_control.drivers.imposed import Imposed
from fem_control.drivers.kinds import block_of
from fem_control.errors import ProblemError
from fem_control.linalg.factorisation import LU
from fem_control.linalg.options import Options, Parameters
from fem_control.problem import forms
from fem_control.problem.aliases import Condition, Datum
from fem_control.problem.control_problem import ControlProblem, boundary_value
from fem_control.problem.functions import is_real, parts
from fem_control.problem.integrals import found_in
from fem_control.problem.loads import Load
from fem_control.results.result import Result

ROUNDS = 200  # of the fixed-point iteration for the integrals in F
SETTLED = 1e-11  # its last relative change: well below what a Taylor test takes for noise
NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_atol": 0.0, "snes_linesearch_type": "basic"}
MATRIX_FREE = {"mat_type": "matfree", "pc_type": "none", "ksp_rtol": 1e-12, "ksp_gmres_restart": 1000}


class PlainObjective:
    """It runs as ``simulate`` does, but Firedrake solves each step.

    :arg data: the ``Function``s and ``Constant``s in the forms.
    :arg parameters: the options of Firedrake's solver, or ``None`` for a direct one.
    """

    def __init__(self, imposed: Imposed, data: Sequence[Datum], parameters: Parameters | None) -> None:
        self._imposed = imposed
        self._block = block_of(imposed.problem)
        self._loads = [datum for datum in data if isinstance(datum, Load)]
        self._J = forms.compilable(self._block.J)
        self._solver = _solver(self._block, parameters)
        self._simulation = discretise(imposed.problem, None, Options("", {}))

    def __call__(self, values: Sequence[fd.Function]) -> float:
        """At a value of each variable."""
        with self._imposed.at(values):
            return self._simulation.run(self._step, False).objective

    def _step(self, verbose: bool) -> Result:
        block = self._block
        for load in self._loads:
            load.follow()
        self._solve_with_integrals()
        return Result(
            objective=0.0 if self._J.empty() else float(fd.assemble(self._J)),
            state=fd.Function(block.state),
            controls=block.controls,
            converged=True,
            reason="Firedrake's solver converged",
            method="Firedrake",
            krylov_iterations=[],
            history=[],
            unknowns=block.state.function_space().dim(),
        )

    def _solve_with_integrals(self) -> None:
        """To Firedrake an ``integral`` is data, so the equation is solved until those in it have settled."""
        integrals = self._block.integrals()
        within = found_in(self._block.equations())
        for q in within:
            q.update()
        for _ in range(ROUNDS):
            before = [float(q) for q in within]
            self._solver.solve()
            for q in integrals:
                q.update()
            after = [float(q) for q in within]
            if np.allclose(after, before, rtol=SETTLED, atol=0):
                return
        raise ProblemError(
            "Plain Firedrake solves do not settle the integrals in F, so verify has nothing to compare with."
        )


def _solver(problem: ControlProblem, parameters: Parameters | None) -> fd.NonlinearVariationalSolver:
    def precedence(bc: Condition) -> int:
        """In Firedrake the later condition wins. Here a known value does, and then one that holds unknowns."""
        if not isinstance(bc, fd.DirichletBC):
            return 0
        return 1 if problem.holds_unknowns(boundary_value(bc)) else 2

    bcs = [bc for bc in problem.bcs if not isinstance(bc, fd.DirichletBC) or problem.subject(bc) is problem.state]
    plain = fd.NonlinearVariationalProblem(forms.compilable(problem.F), problem.state, bcs=sorted(bcs, key=precedence))
    options = _default_options(problem) if parameters is None else parameters
    return fd.NonlinearVariationalSolver(plain, solver_parameters=dict(options), nullspace=problem.nullspace)


def _default_options(problem: ControlProblem) -> Parameters:
    if any(map(is_real, parts(problem.state))):  # Firedrake has no assembled matrix with a Real field
        return NEWTON | MATRIX_FREE
    is_singular = problem.nullspace is not None
    return NEWTON | LU | {"ksp_type": "preonly", "mat_mumps_icntl_24": int(is_singular)}
