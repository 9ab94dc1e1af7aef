"""The stabilisation of the adjoint equation in a step with stages, for ``approach="otd"``.

The adjoint equation has a row for each node, to which the steps after it contribute too. A term in its strong residual
takes the residual of such a row, difference in time and all. Each contribution has δ and the wind of that row's time,
so the sum vanishes where the residual does. The other terms hold at the stages.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import ufl
from firedrake import Constant, TestFunction
from ufl.classes import Variable

from fem_control.errors import ProblemError
from fem_control.problem import marks
from fem_control.problem.aliases import Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.integrators import Place, Track
from fem_control.problem.orders import expanded, fields_of, whole
from fem_control.problem.rate import derivatives
from fem_control.problem.substitution import Substitution, rows_of


def needs_later_steps(problem: ControlProblem) -> bool:
    """Whether the stabilisation of the adjoint equation holds that equation's derivative in time."""
    terms = marks.adjoint_terms(problem.F)
    residuals = [node for term in problem.F.integrals() for node in marks.marked(term.integrand(), marks.Residual)]
    return bool(derivatives(residuals)) or any(marks.slots_in(term.integrand(), "residual") for term in terms)


def state_terms(problem: ControlProblem) -> ufl.Form:
    """F without what it brings for the adjoint equation. SUPG's terms bring their part like any other."""
    terms = marks.state_terms(expanded(problem.F)).integrals()
    return ufl.Form([marks.as_own(term) if marks.is_supg(term) else term for term in terms])


def adjoint_terms(substitution: Substitution, agos: Sequence[int], openings: Sequence[Constant]) -> ufl.Form:
    """Terms of value zero for the step's F.

    :arg agos: how many steps ago each copy of the state is that has rows.
    :arg openings: for each of these numbers, one if that copy is the start, which has no equation to stabilise.
    """
    stages = substitution.stages
    test = TestFunction(stages.state.function_space())
    found = []
    for term in _as_written(stages.problem):
        integrand = term.integrand()
        others = _without(integrand, "residual")
        in_the_residual = _without(integrand, "multiplier") - _without(others, "multiplier")
        pieces = list(_at_the_stages(substitution, others, linked=bool(agos)))
        if marks.slots_in(integrand, "residual"):
            pieces += _in_each_row(substitution, in_the_residual, agos, openings)
        found += [marks.carrier(term.reconstruct(piece), test) for piece in pieces if marks.slots_in(piece, "test")]
    return ufl.Form(found)


def _as_written(problem: ControlProblem) -> Iterator[ufl.Integral]:
    """In the user's fields, and with slots."""
    F = expanded(problem.F)
    yield from marks.adjoint_terms(F)
    state = problem.state
    (test,) = F.arguments()
    stand_ins = marks.stand_ins(state.function_space())
    for term in filter(marks.is_supg, F.integrals()):
        for i, field in enumerate(fields_of(test, state)):
            if not rows_of(ufl.Form([term]), state, {i: field}).empty():
                tests = {test: whole(stand_ins["test"], state)}
                mirrored = marks.mirrored(term.integrand(), stand_ins["residual"][i], tests)
                yield from marks.with_slots(ufl.Form([term.reconstruct(mirrored)]), stand_ins)


def _without(integrand: Expr, role: str) -> Expr:
    return ufl.replace(integrand, {slot: slot.ufl_operands[0] for slot in marks.slots_in(integrand, role)})


def _moved(slot: Variable, field: int, ago: int | None = None) -> Variable:
    """The same slot for a field of the step."""
    zero, label = slot.ufl_operands
    return Variable(zero, marks.Slot(label.role, field, label.order, ago))


def _filled(integrand: Expr, value: Callable[[Variable, marks.Slot], Expr]) -> Expr:
    slots = marks.marked(integrand, marks.Slot)
    return ufl.replace(integrand, {slot: value(slot, slot.ufl_operands[1]) for slot in slots})


def _at_the_stages(substitution: Substitution, integrand: Expr, linked: bool) -> Iterator[Expr]:
    """The test function at a stage is the change in the state there."""
    stages = substitution.stages
    integrator = stages.integrator
    orders = stages.orders[stages.problem.state]

    def earlier(slot: Variable, number: int) -> list[Expr]:
        return [_moved(slot, number, k + 1) if linked else slot.ufl_operands[0] for k in range(integrator.depth)]

    for weight, stage, own in zip(integrator.weights, integrator.stages, stages.numbers, strict=True):

        def value(slot: Variable, label: marks.Slot, stage: Place = stage, own: list[int] = own) -> Expr:
            i = label.field
            if label.role == "multiplier":
                return _moved(slot, own[i])
            rate = stages.rate_numbers.get(i)
            rates = [] if rate is None else [_moved(slot, rate), *earlier(slot, rate)]
            track = Track(orders[i], [_moved(slot, numbers[i]) for numbers in stages.numbers], earlier(slot, i), rates)
            return integrator.value(track, stage, stages.lengths)

        yield weight * _filled(substitution.at(integrand, stage), value)


def _in_each_row(
    substitution: Substitution, integrand: Expr, agos: Sequence[int], openings: Sequence[Constant]
) -> Iterator[Expr]:
    stages = substitution.stages
    if any(slot.ufl_operands[1].field in stages.rate_numbers for slot in marks.slots_in(integrand, "residual")):
        raise ProblemError(
            'With approach="otd", a field under Dt(y, 2) cannot be stabilised by its residual. '
            'Write its equation as a system of the first order, or use approach="dto".'
        )

    def for_rows(coefficients: Expr, numbers: list[int], ago: int | None) -> Expr:
        return _filled(coefficients, lambda slot, label: _moved(slot, numbers[label.field], ago))

    for j, numbers in enumerate(stages.numbers):
        yield for_rows(substitution.in_the_unknowns(integrand, j), numbers, None)
    for k in agos:
        coefficients = substitution.at(integrand, Place(1.0, ago=k))
        yield (1 - openings[k]) * for_rows(coefficients, stages.numbers[-1], k)
