"""All that replaces or reaches into the internals of Firedrake, PyOP2 and UFL.

``required`` holds the little that the library cannot do without. The rest is for speed alone. This file is the only way
to it, and imports it when it is first needed. With ``FEM_CONTROL_ACCELERATE=0``, or on another release of Firedrake,
it imports nothing, and each caller takes Firedrake's public way.
"""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib.metadata import version
from typing import TYPE_CHECKING

import ufl
from firedrake import HierarchyBase, MeshGeometry
from firedrake.assemble import FormAssembler, get_assembler

from fem_control.linalg.options import is_set

if TYPE_CHECKING:
    from fem_control._accelerate.loops import Loops

RELEASE = "2026.10."  # of Firedrake: the one whose internals this package knows


@cache
def _is_familiar() -> bool:
    return version("firedrake").startswith(RELEASE)


def enabled() -> bool:
    return is_set(os.environ.get("FEM_CONTROL_ACCELERATE")) and _is_familiar()


@contextmanager
def shortcuts() -> Iterator[None]:
    """Load compiled kernels the quick way, for a while."""
    if not enabled():
        yield
        return
    from fem_control._accelerate.stand_ins import standing_in

    with standing_in():
        yield


def compiled(form: ufl.Form, diagonal: bool) -> Loops | None:
    """A form's kernels, to run on any level; ``None`` if it is left to Firedrake's assembler."""
    if not enabled():
        return None
    from fem_control._accelerate.loops import Loops

    return Loops.of(form, diagonal)


def assembler(form: ufl.Form, **keywords: object) -> FormAssembler:
    """Firedrake's ``get_assembler``, but only the first rank runs the form compiler."""
    if not enabled():
        return get_assembler(form, **keywords)
    from fem_control._accelerate import kernels

    return kernels.assembler(form, **keywords)


def refined(mesh: MeshGeometry, refinements: int) -> HierarchyBase | None:
    """A mesh hierarchy; ``None`` if it is left to Firedrake's ``MeshHierarchy``."""
    if not enabled():
        return None
    from fem_control._accelerate.hierarchy import refine

    with shortcuts():
        return refine(mesh, refinements)
