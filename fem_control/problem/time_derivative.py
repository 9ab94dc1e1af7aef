"""The backward differences that take the place of ``Dt``, and the checks of what every run in time is given."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np
import ufl
from firedrake import Constant, DirichletBC, EquationBC, Function
from ufl.corealg.traversal import unique_pre_traversal

from fem_control.errors import ProblemError
from fem_control.problem.aliases import Condition, Datum, Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, is_real
from fem_control.problem.integrals import found_in, replace
from fem_control.problem.rate import derivatives, is_derivative

SLACK = 1e-6  # of a step: a remainder this small is rounding
SHORTEST = 1e-12  # of the time: the rounding of the time is then a thousandth of a step

Update = Callable[[float], object]  # sets data for a time
Past = Mapping[Datum, Datum]  # for each datum, what holds its value at one earlier time
Prescribed = Mapping[Function, Sequence[Function]]  # for some controls, their values at each stage of a step


def copy_of(datum: Datum) -> Datum:
    if isinstance(datum, Constant):
        return Constant(datum.values().reshape(datum.ufl_shape).copy())
    copy = Function(datum.function_space())
    copy_values(datum, copy)
    return copy


def plain_past(datum: Datum, steps: int) -> Datum | None:
    """A copy, to hold a datum's value some steps ago. The present value needs none."""
    return copy_of(datum) if steps else None


class BackwardDifferences:
    """Dt(g) ≈ Σ aₖ g(k steps ago). ``weights`` are the aₖ, and ``lagged[k]`` has the data under a ``Dt``, k steps ago.

    A run calls ``begin``, and then for each step ``weigh``, its solver, and ``shift``.

    :arg more: forms and expressions beside the problem's, which may hold ``Dt`` too.
    :arg depth: how many steps a difference reaches back.
    :arg past: makes what stands for a datum k steps ago, or gives ``None`` if that is the datum itself.
    """

    def __init__(
        self,
        problem: ControlProblem,
        more: Iterable[ufl.Form | Expr] = (),
        depth: int = 2,
        past: Callable[[Datum, int], Datum | None] = plain_past,
    ) -> None:
        self._given = problem
        self.weights = [Constant(0.0) for _ in range(depth + 1)]
        self._operands = _under_derivatives(problem, list(more))
        nodes = {node for g in self._operands.values() for node in unique_pre_traversal(g)}
        data = in_order(node for node in nodes if isinstance(node, Datum))
        self.integrals = found_in(data)
        self.lagged: list[dict[Datum, Datum]] = []
        for k in range(depth + 1):
            copies = {datum: past(datum, k) for datum in data}
            self.lagged.append({datum: copy for datum, copy in copies.items() if copy is not None})

    @property
    def old(self) -> Past:
        return self.lagged[1]

    @property
    def older(self) -> Past:
        return self.lagged[2]

    def expressions(self, earlier: Sequence[Mapping[Datum, Expr]] | None = None) -> dict[Expr, Expr]:
        """Each Dt(g) with its difference. Other expressions for the ``earlier`` values may replace ``lagged``."""
        terms = list(zip(self.weights, earlier or self.lagged, strict=True))
        return {node: sum(a * ufl.replace(g, past) for a, past in terms) for node, g in self._operands.items()}

    @cached_property
    def problem(self) -> ControlProblem:
        """The steady problem of one step, in which the past values are data."""
        return ControlProblem(**rewritten(self._given, self.expressions()))

    def begin(self, history: Sequence[Past] = ()) -> None:
        """The past is the present, but for what a ``history`` knows of one and of two steps ago."""
        for q in self.integrals:
            q.update()
        for k, lagged in enumerate(self.lagged):
            known = history[k - 1] if history and k else {}
            for datum, past in lagged.items():
                copy_values(known.get(datum, datum), past)

    def renew(self, data: Iterable[Datum]) -> None:
        """Before a step, take the old values of some data, and those of the integrals, from the present again."""
        for q in self.integrals:
            q.update()
        for datum in (*data, *self.integrals):
            if datum in self.old:
                copy_values(datum, self.old[datum])

    def weigh(self, weights: Iterable[float]) -> None:
        """With those of ``bdf``. What lies beyond the depth is zero."""
        for constant, value in zip(self.weights, weights, strict=False):
            constant.assign(float(value))

    def shift(self) -> None:
        """The present becomes the past."""
        for datum, old in self.old.items():
            for older in self.lagged[2:]:
                copy_values(old, older[datum])
            copy_values(datum, old)


def bdf(dt: float, previous_dt: float | None) -> tuple[float, float, float]:
    """The weights of BDF2 for a step of ``dt`` after one of ``previous_dt``; without that, of backward Euler."""
    r = dt / previous_dt if previous_dt else 0.0
    return (1 + 2 * r) / (1 + r) / dt, -(1 + r) / dt, r * r / (1 + r) / dt


def written_in(problem: ControlProblem, more: Iterable[ufl.Form | Expr]) -> list[ufl.Form | Expr]:
    """All that may hold a ``Dt``, in a problem and in some ``more`` forms and expressions."""
    more = list(more)
    written = [problem.J, problem.F, *problem.constraints]
    written += [bc.f for bc in problem.conditions() if not isinstance(bc, DirichletBC)]
    written += [*problem.inequalities, *more]
    written += [q.form for q in (*problem.integrals(), *found_in(more))]
    if not derivatives(written):
        raise ProblemError("The problem has no time derivative. Write one in F, as in Dt(y)*v*dx.")
    return written


def _under_derivatives(problem: ControlProblem, more: list[ufl.Form | Expr]) -> dict[Expr, Expr]:
    """Each Dt(g) with its g."""
    operands = derivatives(written_in(problem, more))
    if any(is_derivative(node) for g in operands.values() for node in unique_pre_traversal(g)):
        raise ProblemError("Dt(y, 2) needs a state equation of the second order in time. Use first derivatives.")
    return operands


def in_order(data: Iterable[Datum]) -> list[Datum]:
    """The same on every rank."""
    return sorted(data, key=lambda datum: (isinstance(datum, Constant), datum.count()))


def rewritten(
    problem: ControlProblem, differences: Mapping[Expr, Expr], more: Sequence[Function] = ()
) -> dict[str, Any]:
    """The arguments of a problem with ``differences`` in place of its derivatives, and with ``more`` controls."""

    def condition(bc: Condition) -> Condition:
        if isinstance(bc, DirichletBC):
            return bc
        equation = ufl.replace(bc.f, differences) == 0
        return EquationBC(equation, problem.state, bc.sub_domain, V=bc.function_space())

    inequalities = [replace(g, differences) for g in problem.inequalities]
    nothing = [None] * len(more)
    return {
        "J": replace(problem.J, differences),
        "F": replace(problem.F, differences),
        "state": problem.state,
        "control": (*problem.controls, *more) if more else problem.control,
        "bcs": [condition(bc) for bc in problem.conditions()],
        "bounds": (*problem.bounds, *[(None, None)] * len(more)),
        "constraints": [replace(form, differences) for form in problem.constraints],
        "nullspace": problem.nullspace,
        "inequalities": [g if isinstance(g, ufl.Form) else ufl.le(g, 0) for g in inequalities],
        "state_bounds": problem.state_bounds,
        "sparsity": (*problem.sparsity, *nothing),
    }


def number(name: str, value: SupportsFloat) -> float:
    """``name`` is what a refusal calls it."""
    try:
        found = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        found = math.nan
    if not math.isfinite(found):
        raise ProblemError(f"{name} is {value!r}. Give a finite number.")
    return found


def step_length(dt: SupportsFloat, time: float) -> float:
    """Checked, for a step near this time."""
    length = number("dt", dt)
    if length <= 0:
        raise ProblemError(f"dt is {length:g}. Give a positive step.")
    if length <= SHORTEST * abs(time):
        raise ProblemError(
            f"dt is {length:g}, which is lost in the rounding of t = {time:g}. "
            "Give a longer step, or count the time from the start of the run."
        )
    return length


def listed_lengths(dt: object, time: float) -> list[float] | None:
    """Those of the steps, checked, if ``dt`` is a list of them."""
    if not (isinstance(dt, list | tuple) or (isinstance(dt, np.ndarray) and dt.ndim)):
        return None
    if not len(dt):
        raise ProblemError("dt is an empty list. Give the length of each step.")
    return [step_length(length, time) for length in dt]


def check_stepping(problem: object, t: Datum, update: object) -> None:
    if not isinstance(problem, ControlProblem):
        raise ProblemError(f"The first argument must be a ControlProblem, not a {type(problem).__name__}.")
    is_uniform = isinstance(t, Constant) or (isinstance(t, Function) and is_real(t))
    if not is_uniform or t.ufl_shape:
        raise ProblemError("t must be the scalar Constant that is the time in the forms, such as Constant(0.0).")
    number("t", t)
    if not (update is None or callable(update)):
        raise ProblemError("update must be a function of the time.")
