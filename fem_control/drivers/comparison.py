"""Discretise-then-optimise against optimise-then-discretise."""

from __future__ import annotations

import html
import math
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import Function, assemble
from pyadjoint import stop_annotating

from fem_control import display
from fem_control.discretisation.horizon.start import restored
from fem_control.kkt import otd
from fem_control.kkt.protocols import Linearisation
from fem_control.kkt.system import SteadySystem
from fem_control.linalg.parallel import total
from fem_control.problem import marks
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import parts, read, write
from fem_control.problem.horizon import Horizon
from fem_control.results.horizon import HorizonResult
from fem_control.results.result import Result, finite
from fem_control.solver.solver import ControlSolver


@dataclass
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

    def to_dict(self) -> dict[str, Any]:
        """The numbers, for JSON."""
        return finite(self._differences()) | {
            "symmetric": self.symmetric,
            "note": self.note,
            "dto": self.dto.to_dict(),
            "otd": self.otd.to_dict(),
        }

    def __str__(self) -> str:
        lines = [
            f"{name.upper()}: objective {result.objective:.10g}, {'' if self.symmetric[name] else 'not '}symmetric"
            for name, result in (("dto", self.dto), ("otd", self.otd))
        ]
        return "\n".join(
            [
                *lines,
                "Relative differences",
                *(f"  {name:<10} {value:.2e}" for name, value in self._differences().items()),
                *([self.note] if self.note else []),
            ]
        )

    __repr__ = __str__

    def _repr_html_(self) -> str:
        rows = ((name.upper(), getattr(self, name).objective, self.symmetric[name]) for name in ("dto", "otd"))
        approaches = display.table("the two approaches", ("approach", "objective", "symmetric"), rows)
        return approaches + display.facts("Relative differences", self._differences()) + html.escape(self.note)


def compare_approaches(
    problem: Any,
    method: str = "auto",
    *,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    verbose: bool = False,
) -> Comparison:
    """Solve with ``approach="dto"`` and ``"otd"`` from the same guess, which the problem's functions keep.

    For a ``Horizon`` the norms are those of space and time.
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
    unsteady = isinstance(problem, Horizon)
    results, symmetric = {}, {}
    with stop_annotating():
        for approach, solver in solvers.items():
            with restored(problem) if unsteady else _guess_kept(problem):
                results[approach] = solver.solve()
                finest = solver.finest
                symmetric[approach] = (
                    _is_symmetric(finest.jacobian)
                    if not isinstance(finest.system, SteadySystem)
                    else otd.is_symmetric(finest.system.model, finest.system.lagrangian.blocks)
                )
        a, b = results["dto"], results["otd"]
        steps: Any = [(1.0, a, b)]
        if isinstance(a, HorizonResult) and isinstance(b, HorizonResult):
            steps = list(zip(a.weights, a.moments[1:], b.moments[1:], strict=True))
        return Comparison(
            a,
            b,
            _distance((w, p.state, q.state) for w, p, q in steps),
            _distance((w, f, g) for w, p, q in steps for f, g in zip(p.controls, q.controls, strict=True)),
            _distance((w, p.adjoint, q.adjoint) for w, p, q in steps),
            abs(a.objective - b.objective) / (max(abs(a.objective), abs(b.objective)) or 1),
            symmetric,
            _note(problem),
        )


def _note(problem: ControlProblem | Horizon) -> str:
    steady = problem.problem if isinstance(problem, Horizon) else problem
    equations = [form for form in steady.equations() if isinstance(form, ufl.Form)]
    if any(not marks.separate(form)[1].empty() for form in equations):
        return ""
    outcome = "the two solved the same system" if steady is problem else "the two differ only in time"
    return (
        f"No term of F is marked as a stabilisation, so {outcome}. "
        "Mark one of your own with fem_control.equations.stabilisation_term."
    )


@contextmanager
def _guess_kept(problem: ControlProblem) -> Iterator[None]:
    guess = [(part, read(part).copy()) for f in (problem.state, *problem.controls) for part in parts(f)]
    try:
        yield
    finally:
        for part, values in guess:
            write(part, values)


def _is_symmetric(jacobian: Linearisation) -> bool:
    """Whether a·Kb = b·Ka, for random a and b."""
    comm = jacobian.layout.comm
    a, b = np.random.default_rng(comm.rank).standard_normal((2, jacobian.layout.size))
    products = np.array([a * jacobian.apply(b), -b * jacobian.apply(a)])
    return abs(total(products, comm)) <= 1e-10 * math.sqrt(total(products**2, comm))


def _distance(pairs: Iterable[tuple[float, Function, Function]]) -> float:
    """Each pair has a weight."""
    squares = np.zeros(3)
    for weight, f, g in pairs:
        for a, b in zip(parts(f), parts(g), strict=True):
            difference = Function(a.function_space())
            write(difference, read(a) - read(b))
            squares += [weight * assemble(ufl.inner(h, h) * ufl.dx) for h in (difference, a, b)]
    return math.sqrt(squares[0] / (max(squares[1:]) or 1))
