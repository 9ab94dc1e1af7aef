"""Reading PETSc options, with errors that name the remedy."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from firedrake.petsc import PETSc

from fem_control.errors import ProblemError


@contextmanager
def defaults(prefix: str, parameters: Mapping[str, Any]) -> Iterator[None]:
    """Set those of the options that nobody has set, for a while."""
    options = PETSc.Options(prefix)
    given = PETSc.Options().getAll()  # to ask for each would mark it as used
    missing = [key for key in parameters if prefix + key not in given]
    try:
        for key in missing:
            options[key] = parameters[key]
        yield
    finally:
        for key in missing:
            del options[key]


def prefixed(prefix: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in parameters.items()}


def choice(options: PETSc.Options, name: str, allowed: Any, default: str) -> str:
    value = str(options.getString(name, default))
    if value not in allowed:
        raise ProblemError(f"The option {name} is {value!r}. Choose one of: {', '.join(allowed)}.")
    return value


def at_least(options: PETSc.Options, name: str, least: int, default: int) -> int:
    value = str(options.getString(name, str(default)))
    if not value.lstrip("-").isdigit() or int(value) < least:
        raise ProblemError(f"The option {name} is {value}. Give a whole number, {least} or more.")
    return int(value)


def is_set(value: Any) -> bool:
    """The truth of a flag's value in an options dictionary, where ``None`` sets it."""
    return str(value).lower() not in ("false", "0", "no", "off")
