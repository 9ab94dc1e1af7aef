"""Every use of a private name of Firedrake. ``tests/test_private.py`` shows when one breaks."""

from __future__ import annotations

from typing import Any

from firedrake import DirichletBC, Function, VectorSpaceBasis


def boundary_value(bc: DirichletBC) -> Any:
    """The value as the user wrote it, before Firedrake interpolated it."""
    return bc._original_arg


def existing_parts(function: Function) -> tuple[Function, ...]:
    """What ``function.sub(i)`` has returned so far. To ask for more would hide them from a later tape."""
    parts = vars(function).get("subfunctions", ()) if is_mixed(function) else vars(function).get("_components", ())
    return tuple(part for part in parts if part is not function)


def is_mixed(function: Function) -> bool:
    return type(function.ufl_element()).__name__ == "MixedElement"


def basis_vectors(basis: VectorSpaceBasis) -> tuple[bool, tuple[Function, ...]]:
    """Whether a null space holds the constants, and its other vectors."""
    return basis._constant, basis._vecs
