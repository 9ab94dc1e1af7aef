"""Checks of the arguments that all solvers take."""

from __future__ import annotations

import warnings
from collections.abc import Iterable

from fem_control.errors import ProblemError


def check_approach(approach: object) -> None:
    if approach not in ("dto", "otd"):
        raise ProblemError(f'Unknown approach {approach!r}. Choose "dto" or "otd".')


def check_rough(rough: float) -> None:
    if not 0 <= rough < 1:
        raise ProblemError(f"A relative error of {rough} cannot be asked for. Give one from 0 to below 1.")


def warn_of_unused(keys: Iterable[str], method: str) -> None:
    """At the line that called ``solve``."""
    if names := ", ".join(sorted(keys)):
        warnings.warn(
            f"No solver used these options: {names}. Check their spelling, and that "
            f'they belong to the method "{method}".',
            stacklevel=4,
        )
