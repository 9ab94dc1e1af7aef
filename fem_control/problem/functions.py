"""The values of a ``Function`` as arrays, unknown to pyadjoint's tape."""

from __future__ import annotations

import zlib
from typing import Any

import numpy as np
from finat.ufl import MixedElement
from firedrake import Function
from pyop2 import op2

from fem_control.linalg.parallel import anywhere


def is_real(function: Function) -> bool:
    return bool(function.ufl_element().family() == "Real")


def read(function: Function) -> np.ndarray:
    """The degrees of freedom that this rank owns, flat and read-only. Rank 0 owns those of a Real space."""
    values = function.dat.data_ro.reshape(-1)
    return values[:0] if is_real(function) and function.comm.rank else values


def write(function: Function, values: Any, where: Any = slice(None)) -> None:
    data = function.dat.data.reshape(-1)
    if not is_real(function):
        data[where] = values
        return
    if function.comm.rank == 0:
        data[where] = values
    data[:] = function.comm.bcast(data)


def parts(function: Function) -> list[Function]:
    """Views of a function's fields, unknown to pyadjoint's tape."""
    spaces = function.function_space()
    return [Function(V.collapse(), val=dat) for V, dat in zip(spaces, function.dat, strict=True)]


def fingerprint(datum: Any) -> int:
    """A checksum of this rank's values of a ``Function`` or a ``Constant``."""
    return hash(tuple(zlib.crc32(np.ascontiguousarray(dat.data_ro).data) for dat in datum.dat))


def copy_values(source: Any, target: Any) -> None:
    """``target.assign(source)`` for two ``Function``s or two ``Constant``s, unknown to pyadjoint's tape."""
    for a, b in zip(source.dat, target.dat, strict=True):
        b.data[...] = a.data_ro


def is_mixed(function: Function) -> bool:
    return type(function.ufl_element()) is MixedElement


def view_path(view: Function, function: Function) -> tuple[int, ...] | None:
    """``(i, j)`` if ``view`` is ``function.sub(i).sub(j)``, ``()`` if it is the whole, and ``None`` if it is no part.

    A view is known by the memory that it shares. To ask ``function`` for its parts would hide them from a later tape.
    """
    if view.dat is function.dat:
        return ()
    if isinstance(function.dat, op2.Global) and not function.ufl_shape or is_mixed(view):  # a scalar has no parts
        return None
    component = view.function_space().component
    if function.function_space().component is not None:  # its siblings lie between its values
        same = component == function.function_space().component
        return () if same and anywhere(np.may_share_memory(view.dat.data_ro, function.dat.data_ro), view.comm) else None
    for i, dat in enumerate(function.dat):
        path = (i,) if is_mixed(function) else ()
        if view.dat is dat:
            return path
        if component is not None and anywhere(np.may_share_memory(view.dat.data_ro, dat.data_ro), function.comm):
            return (*path, component)
    return None


def named_like(original: Function, new: Function | None = None) -> Function:
    """Give a function, by default a zero one in the same space, the names of the ``original`` and of its fields."""
    new = Function(original.function_space()) if new is None else new
    new.rename(original.name())
    if len(original.subfunctions) > 1:
        for theirs, ours in zip(original.subfunctions, new.subfunctions, strict=True):
            ours.rename(theirs.name())
    return new
