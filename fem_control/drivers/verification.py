"""``verify``: a Taylor test of our gradient against plain Firedrake solves."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from fem_control import display
from fem_control.drivers.adjoint import reduced_functional
from fem_control.errors import ConvergenceError, ProblemError
from fem_control.kkt.user_model import UserModel
from fem_control.linalg.factorisation import LU
from fem_control.linalg.parallel import largest, total
from fem_control.problem import forms, interpolants
from fem_control.problem.control_problem import ControlProblem, boundary_value
from fem_control.problem.functions import copy_values, is_real, parts, read, write
from fem_control.problem.integrals import found_in
from fem_control.solver.solver import simulate

STEPS = tuple(1e-2 / 4**i for i in range(5))  # relative to the control
SECOND_ORDER = 1.8  # a wrong gradient leaves order 1
NOISE = 1e-9  # relative to J: what two solves of one equation may differ by
ROUNDS, SETTLED = 200, 1e-11  # of a fixed-point iteration, and its last relative change: well below the noise
NEWTON = {"snes_rtol": 1e-12, "snes_stol": 1e-10, "snes_atol": 0.0, "snes_linesearch_type": "basic"}


@dataclass(frozen=True)
class Verification:
    """``remainders`` are |J(u + h d) - J(u) - h ``slope``| for the ``steps`` h, with J by plain Firedrake solves."""

    objective: float
    firedrake_objective: float
    slope: float
    steps: tuple[float, ...]
    remainders: tuple[float, ...]

    @property
    def orders(self) -> list[float]:
        with np.errstate(divide="ignore", invalid="ignore"):
            return list(np.diff(np.log(self.remainders)) / np.diff(np.log(self.steps)))

    @property
    def fault(self) -> str | None:
        noise = NOISE * (abs(self.objective) + self.steps[0] * abs(self.slope) + self.remainders[0])
        if not abs(self.objective - self.firedrake_objective) <= 10 * noise:
            return "the objectives differ"
        orders = [order for order, left in zip(self.orders, self.remainders[1:], strict=True) if not left <= noise]
        return "the remainder is not of second order" if orders and not orders[-1] >= SECOND_ORDER else None

    @property
    def passed(self) -> bool:
        """Whether the objectives agree, and the remainders are of second order. It is the report's truth value."""
        return self.fault is None

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        rows = zip(self.steps, self.remainders, ["", *(f"{order:.2f}" for order in self.orders)], strict=True)
        return "\n".join(
            [
                "Passed: the objective and its gradient agree with Firedrake." if self else f"FAILED: {self.fault}.",
                f"  J by fem_control  {self.objective:.12g}",
                f"  J by Firedrake    {self.firedrake_objective:.12g}",
                f"  slope along d     {self.slope:.12g}",
                "  step h     |J(u + hd) - J(u) - h slope|   order",
                *(f"  {h:.2e}   {remainder:<28.3e}   {order}".rstrip() for h, remainder, order in rows),
            ]
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        values = {"J by fem_control": self.objective, "J by Firedrake": self.firedrake_objective, "slope": self.slope}
        rows = zip(self.steps, self.remainders, [None, *self.orders], strict=True)
        taylor = display.table("Taylor test", ("step", "remainder", "order"), rows)
        return display.facts("Passed" if self else f"FAILED: {self.fault}", values) + taylor


def verify(
    problem: ControlProblem, *, solver_parameters: Mapping[str, Any] | None = None, seed: int = 0, verbose: bool = True
) -> Verification:
    """Compare the objective and its gradient, at the control's present value, with plain Firedrake solves.

    The problem's functions keep their values. ``solver_parameters`` are for Firedrake's solves, by default direct.
    """
    if not isinstance(problem, ControlProblem):
        raise ProblemError(f"The first argument must be a ControlProblem, not a {type(problem).__name__}.")
    if any(set(problem.F.arguments()) & forms.terminals(operator) for operator in interpolants.operators(problem.F)):
        raise ProblemError(
            "F interpolates its test function, so Firedrake cannot solve it by itself. For a Taylor test, give "
            "fem_control.reduced_functional(problem) to pyadjoint's taylor_test."
        )
    # The reduced functional has no bounds, constraints or sparsity term.
    problem = ControlProblem(
        problem.J, problem.F, state=problem.state, control=problem.control, bcs=problem.bcs, nullspace=problem.nullspace
    )
    unknowns = (problem.state, *problem.controls, *problem.integrals())
    with stop_annotating():
        saved = [f.copy(deepcopy=True) for f in unknowns]
        try:
            report = _taylor_test(problem, solver_parameters, seed)
        finally:
            for f, value in zip(unknowns, saved, strict=True):
                copy_values(value, f)
    if verbose and problem.mesh.comm.rank == 0:
        print(report, flush=True)
    return report


def _taylor_test(problem: ControlProblem, parameters: Mapping[str, Any] | None, seed: int) -> Verification:
    comm, model = problem.mesh.comm, UserModel(problem)
    start = simulate(problem, solver_parameters={"snes_rtol": 1e-11}, verbose=False)
    for control, value in zip(problem.controls, start.controls, strict=True):  # with the conditions applied
        copy_values(value, control)
    gradients = reduced_functional(problem).derivative()
    gradients = gradients if isinstance(gradients, list | tuple) else [gradients]
    random, slope, moves = np.random.default_rng([seed, comm.rank]), 0.0, []
    for control, gradient in zip(problem.controls, gradients, strict=True):
        for field, view, dat in zip(model.groups[control], parts(control), gradient.dat, strict=True):
            values, g = read(view).copy(), dat.data_ro.reshape(-1)[: field.size]
            # Where conditions meet, or fix the control, it is not free. Uphill, nothing cancels in the slope.
            direction = np.where(g < 0, -1, 1) * random.uniform(0.5, 1, field.size) * _free(model, field)
            direction *= largest(np.abs(values), comm) or 1.0
            slope += total(g * direction, comm)
            moves.append((view, values, direction))
    solver = _plain_solver(problem, parameters)

    def objective(step: float) -> float:
        for view, values, direction in moves:
            write(view, values + step * direction)
        try:
            _solve_with_integrals(solver, problem)
        except fd.ConvergenceError as error:
            raise ConvergenceError(f"Firedrake's own solve failed. Give it solver_parameters. {error}") from None
        return float(fd.assemble(forms.compilable(problem.J)))

    base = objective(0.0)
    remainders = tuple(abs(objective(h) - base - h * slope) for h in STEPS)
    return Verification(start.objective, base, slope, STEPS, remainders)


def _solve_with_integrals(solver: Any, problem: ControlProblem) -> None:
    """To Firedrake an ``integral`` is data, so the equation is solved until those in it have settled."""
    within = found_in(problem.equations())
    for _ in range(ROUNDS):
        before = np.array([float(q) for q in within])
        solver.solve()
        for q in problem.integrals():
            q.update()
        if np.allclose([float(q) for q in within], before, rtol=SETTLED, atol=0):
            return
    raise ProblemError(
        "Plain Firedrake solves do not settle the integrals in F, so verify has nothing to compare with."
    )


def _free(model: UserModel, control: Any) -> np.ndarray:
    free = ~control.fixed
    for link in (link for link in model.links if link.control is control):
        same = (link.state, link.state_component)
        others = [
            other.nodes
            for other in model.links
            if (other.state, other.state_component) == same and other.control is not control
        ]
        fixed = link.state.fixed[link.state_component :: link.state.width]
        free[link.control_component :: control.width] &= ~(link.nodes & np.any([fixed, *others], axis=0))
    return free


def _plain_solver(problem: ControlProblem, parameters: Mapping[str, Any] | None) -> Any:
    def wins(bc: Any) -> int:
        """In Firedrake the later condition does."""
        return isinstance(bc, fd.DirichletBC) and 1 + (not problem.holds_unknowns(boundary_value(bc)))

    bcs = [bc for bc in problem.bcs if not isinstance(bc, fd.DirichletBC) or problem.subject(bc) is problem.state]
    options = NEWTON | LU | {"ksp_type": "preonly", "mat_mumps_icntl_24": int(problem.nullspace is not None)}
    if any(map(is_real, parts(problem.state))):  # Firedrake has no assembled matrix with a Real field
        options = NEWTON | {"mat_type": "matfree", "pc_type": "none", "ksp_rtol": 1e-12, "ksp_gmres_restart": 1000}
    plain = fd.NonlinearVariationalProblem(forms.compilable(problem.F), problem.state, bcs=sorted(bcs, key=wins))
    return fd.NonlinearVariationalSolver(
        plain, solver_parameters=options if parameters is None else dict(parameters), nullspace=problem.nullspace
    )
