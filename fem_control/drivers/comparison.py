"""Discretise-then-optimise against optimise-then-discretise."""

from __future__ import annotations

import html
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import ufl
from firedrake import Function, assemble
from pyadjoint import stop_annotating

from fem_control import display
from fem_control.discretisation.kinds import Problem
from fem_control.drivers.kinds import as_written, left_as_found, steps_of, weights_of
from fem_control.kkt import otd
from fem_control.kkt.system import SteadySystem
from fem_control.kkt.values import function
from fem_control.linalg.options import Parameters
from fem_control.linalg.parallel import total
from fem_control.problem import marks
from fem_control.problem.functions import parts, read
from fem_control.problem.horizon import Horizon
from fem_control.problem.integrators import BDF
from fem_control.results.result import Result, Row, finite
from fem_control.results.solution import Solution
from fem_control.solver.level import Level
from fem_control.solver.solver import ControlSolver

ROUNDING = 1e-10  # of the size of the terms in a·Kb - b·Ka


@dataclass(repr=False)
class Comparison:
    """The two results, and their differences relative to the larger of the two: in L² for the functions.

    ``symmetric["dto"]`` and ``symmetric["otd"]`` say whether each Jacobian is symmetric at its solution.
    ``note`` says so if F has no term that the two treat differently.
    """

    dto: Result
    otd: Result
    state: float
    control: float
    adjoint: float
    objective: float
    symmetric: dict[str, bool]
    note: str = ""

    def _differences(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("state", "control", "adjoint", "objective")}

    def to_dict(self) -> Row:
        """The numbers, for JSON."""
        return finite(self._differences()) | {
            "symmetric": self.symmetric,
            "note": self.note,
            "dto": self.dto.to_dict(),
            "otd": self.otd.to_dict(),
        }

    def __repr__(self) -> str:
        lines = []
        for name, result in (("dto", self.dto), ("otd", self.otd)):
            symmetry = "symmetric" if self.symmetric[name] else "not symmetric"
            lines.append(f"{name.upper()}: objective {result.objective:.10g}, {symmetry}")
        lines.append("Relative differences")
        lines += [f"  {name:<10} {value:.2e}" for name, value in self._differences().items()]
        if self.note:
            lines.append(self.note)
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        rows = ((name.upper(), getattr(self, name).objective, self.symmetric[name]) for name in ("dto", "otd"))
        approaches = display.table("the two approaches", ("approach", "objective", "symmetric"), rows)
        return approaches + display.facts("Relative differences", self._differences()) + html.escape(self.note)


def compare_approaches(
    problem: Problem,
    method: str = "auto",
    *,
    solver_parameters: Parameters | None = None,
    options_prefix: str | None = None,
    verbose: bool = False,
) -> Comparison:
    """Solve with ``approach="dto"`` and ``"otd"`` from the same guess, which the problem's functions keep.

    The arguments are those of ``ControlSolver``. For a ``Horizon`` the norms are those of space and time.
    """
    solvers = {
        approach: ControlSolver(
            problem,
            method,
            approach=approach,
            solver_parameters=solver_parameters,
            options_prefix=options_prefix,
            verbose=verbose,
        )
        for approach in ("dto", "otd")
    }
    results = {}
    symmetric = {}
    with stop_annotating():
        for approach, solver in solvers.items():
            with left_as_found(problem):
                results[approach] = solver.solve()
                symmetric[approach] = _is_symmetric(solver.finest)
        a = results["dto"]
        b = results["otd"]
        larger = max(abs(a.objective), abs(b.objective))
        return Comparison(
            dto=a,
            otd=b,
            state=_distance(a, b, lambda step: [step.state]),
            control=_distance(a, b, lambda step: step.controls),
            adjoint=_distance(a, b, lambda step: [step.adjoint]),
            objective=abs(a.objective - b.objective) / (larger or 1),
            symmetric=symmetric,
            note=_note(problem),
        )


def _note(problem: Problem) -> str:
    written = as_written(problem)
    equations = [form for form in written.equations() if isinstance(form, ufl.Form)]
    if any(not marks.separate(form)[1].empty() for form in equations):
        return ""
    commutes = not isinstance(problem, Horizon) or not isinstance(problem.integrator, BDF)
    outcome = "the two solved the same system" if commutes else "the two differ only in time"
    return (
        f"No term of F is marked as a stabilisation, so {outcome}. "
        "Mark one of your own with fem_control.equations.stabilisation_term."
    )


def _is_symmetric(level: Level) -> bool:
    """A steady system shows it by its forms. Any other is asked whether a·Kb = b·Ka, for random a and b."""
    system = level.system
    if isinstance(system, SteadySystem):
        return otd.is_symmetric(system.model, system.lagrangian.blocks)
    comm = system.layout.comm
    a, b = np.random.default_rng(comm.rank).standard_normal((2, system.layout.size))
    products = np.array([a * level.jacobian.apply(b), -b * level.jacobian.apply(a)])
    return abs(total(products, comm)) <= ROUNDING * math.sqrt(total(products**2, comm))


def _distance(a: Result, b: Result, chosen: Callable[[Solution], Sequence[Function]]) -> float:
    """‖f - g‖ / max(‖f‖, ‖g‖), for the ``chosen`` functions of each step."""
    squares = np.zeros(3)
    for weight, p, q in zip(weights_of(a), steps_of(a), steps_of(b), strict=True):
        ours = [part for f in chosen(p) for part in parts(f)]
        theirs = [part for g in chosen(q) for part in parts(g)]
        for f, g in zip(ours, theirs, strict=True):
            difference = function(f.function_space(), [read(f) - read(g)])
            squares += [weight * assemble(ufl.inner(h, h) * ufl.dx) for h in (difference, f, g)]
    return math.sqrt(squares[0] / (max(squares[1:]) or 1))
