"""Discretise-then-optimise against optimise-then-discretise."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from firedrake import Function, assemble
from pyadjoint import stop_annotating

from fem_control.kkt import otd
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import parts, read, write
from fem_control.solver.result import Result, finite
from fem_control.solver.solver import ControlSolver


@dataclass
class Comparison:
    """The two results, and their differences relative to the larger of the two: in L² for the functions.

    ``symmetric["dto"]`` and ``symmetric["otd"]`` say whether each Jacobian is symmetric at its solution.
    """

    dto: Result
    otd: Result
    state: float
    control: float
    adjoint: float
    objective: float
    symmetric: dict[str, bool]

    def _differences(self) -> dict[str, float]:
        return {name: getattr(self, name) for name in ("state", "control", "adjoint", "objective")}

    def to_dict(self) -> dict[str, Any]:
        """The numbers, for JSON."""
        return finite(self._differences()) | {
            "symmetric": self.symmetric,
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
            ]
        )

    __repr__ = __str__


def compare_approaches(
    problem: ControlProblem,
    method: str = "auto",
    *,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    verbose: bool = False,
) -> Comparison:
    """Solve with ``approach="dto"`` and ``"otd"`` from the same guess, which the problem's functions keep."""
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
    guess = [(part, read(part).copy()) for f in (problem.state, *problem.controls) for part in parts(f)]
    results, symmetric = {}, {}
    with stop_annotating():
        for approach, solver in solvers.items():
            try:
                results[approach] = solver.solve()
                system = solver.snes.getAttr("stage").system
                symmetric[approach] = otd.is_symmetric(system.model, system.lagrangian.blocks)
            finally:
                for part, values in guess:
                    write(part, values)
        a, b = results["dto"], results["otd"]
        return Comparison(
            a,
            b,
            _distance([a.state], [b.state]),
            _distance(a.controls, b.controls),
            _distance([a.adjoint], [b.adjoint]),
            abs(a.objective - b.objective) / (max(abs(a.objective), abs(b.objective)) or 1),
            symmetric,
        )


def _distance(first: Sequence[Function], second: Sequence[Function]) -> float:
    squares = np.zeros(3)
    for f, g in zip(first, second, strict=True):
        for a, b in zip(parts(f), parts(g), strict=True):
            difference = Function(a.function_space())
            write(difference, read(a) - read(b))
            squares += [assemble(ufl.inner(h, h) * ufl.dx) for h in (difference, a, b)]
    return math.sqrt(squares[0] / (max(squares[1:]) or 1))
