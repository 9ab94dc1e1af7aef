"""Checks of what the user gives a solver."""

from __future__ import annotations

import re
import warnings
from collections.abc import Collection

from fem_control.errors import ProblemError
from fem_control.methods.tables import METHODS
from fem_control.solver.level import Level

# PETSc reads these for any SNES, but only its own act on them.
ONLY_PETSCS = re.compile(
    r"(level\d+_)?snes_(stol|max_funcs|max_fail|max_linear_solve_fail|divergence_tolerance|convergence_test"
    r"|force_iteration|norm_schedule|function_type|check_jacobian_domain_error|npc_side|(linesearch|ksp_ew)\w*)"
)


def check_approach(approach: object) -> None:
    if approach not in ("dto", "otd"):
        raise ProblemError(f'Unknown approach {approach!r}. Choose "dto" or "otd".')


def check_method(method: object, names: Collection[str]) -> None:
    if method in ("auto", *names):
        return
    fault = "This kind of problem has no method" if method in tuple(METHODS) else "Unknown method"
    raise ProblemError(f"{fault} {method!r}. Choose one of: auto, {', '.join(names)}.")


def check_rough(rough: float) -> None:
    if not 0 <= rough < 1:
        raise ProblemError(f"A relative error of {rough} cannot be asked for. Give one from 0 to below 1.")


def warn_of_unused(keys: set[str], finest: Level) -> None:
    """Of those options that no level has used, at the line that called ``solve``."""
    used = set(finest.options.used)
    for level in finest.below():
        used |= level.options.used
        used |= {f"level{level.number}_{key}" for key in level.options.used}
    if finest.plan.parameters["snes_type"] == "python":
        used = {key for key in used if not ONLY_PETSCS.fullmatch(key)}
    used |= {key for key in keys if key.startswith("prior_")}  # only a posterior reads these, later
    if keys - used:
        warnings.warn(
            f"No solver used these options: {', '.join(sorted(keys - used))}. Check their spelling, and that "
            f'they belong to the method "{finest.plan.method}".',
            stacklevel=3,
        )
