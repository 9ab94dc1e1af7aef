"""The keywords ``initial`` and ``velocity``, checked."""

from __future__ import annotations

import math
from collections.abc import Sequence

import ufl
from firedrake import Function, assemble, interpolate
from ufl.algorithms.analysis import extract_base_form_operators

from fem_control.errors import ProblemError
from fem_control.problem import forms, noise
from fem_control.problem.aliases import Expr
from fem_control.problem.control_problem import ControlProblem
from fem_control.problem.functions import copy_values, is_mixed, parts
from fem_control.problem.integrals import found_in
from fem_control.problem.restrictions import as_tuple
from fem_control.problem.stages import Stages
from fem_control.problem.unknowns import holds_any


def initial_values(
    problem: ControlProblem, initial: object, static: Sequence[Function], keyword: str
) -> list[Expr | None]:
    """An expression, or ``None``, for each field of the state."""
    state = problem.state
    shapes = [part.ufl_shape for part in parts(state)]
    if initial is None:
        return [None] * len(shapes)
    listed = is_mixed(state) and isinstance(initial, list | tuple)
    if listed:
        pieces = _expressions(as_tuple(initial), shapes, state, keyword)
    else:
        pieces = _expressions([initial], [state.ufl_shape], state, keyword)
    for piece in pieces:
        if piece is not None:
            _check_initial(piece, problem, static, keyword)
    if listed or not is_mixed(state):
        return pieces
    components = iter(forms.components(pieces[0]))
    return [forms.shaped([next(components) for _ in range(math.prod(shape))], shape) for shape in shapes]


def _expressions(
    given: Sequence[object], shapes: list[tuple[int, ...]], state: Function, keyword: str
) -> list[Expr | None]:
    """Initial values that must have these shapes."""
    alternative = ", or a list with one for each field" if is_mixed(state) else ""
    refusal = ProblemError(f"{keyword} must be an expression of the state's shape, {state.ufl_shape}{alternative}.")
    try:
        pieces = [None if piece is None else ufl.as_ufl(piece) for piece in given]
    except ValueError:
        raise refusal from None
    if len(pieces) != len(shapes):
        raise refusal
    for piece, shape in zip(pieces, shapes, strict=True):
        if piece is not None and getattr(piece, "ufl_shape", None) != shape:
            raise refusal
    return pieces


def _check_initial(piece: Expr, problem: ControlProblem, static: Sequence[Function], keyword: str) -> None:
    state = problem.state
    lasting = noise.places(state, static)
    changing = [part for i, part in enumerate(parts(state)) if i not in lasting] if lasting else [state]
    changing += [u for u in problem.controls if u not in set(static)]
    if holds_any(piece, changing):
        raise ProblemError(
            f"{keyword} holds the state, or a control that changes with time. List its controls in static=."
        )
    if found_in([piece]) or extract_base_form_operators(piece):
        raise ProblemError(f"{keyword} is interpolated as it is. Write it without interpolate() and integral().")


def check_velocity(stages: Stages | None, velocity: Sequence[Expr | None], listed: bool) -> None:
    """Refuse one that nothing would read. An expression of the whole state has a part for every field."""
    rates = {} if stages is None else stages.rate_numbers
    given = [i for i, piece in enumerate(velocity) if piece is not None]
    unread = [i for i in given if i not in rates and not isinstance(velocity[i], ufl.classes.Zero)]
    if (given and not rates) or (listed and unread):
        raise ProblemError(
            "velocity is for the fields under Dt(y, 2), and gives a value to one that is not. Leave it out, "
            "or in a list give None for that field."
        )


def set_initial(state: Function | None, pieces: Sequence[Expr | None]) -> None:
    """Interpolate the fields that have an expression."""
    for part, piece in zip(parts(state), pieces, strict=True) if state is not None else ():
        if piece is not None:
            copy_values(assemble(interpolate(piece, part.function_space())), part)
