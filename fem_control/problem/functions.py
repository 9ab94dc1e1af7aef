"""The values of a ``Function`` as arrays, unknown to pyadjoint's tape."""

from __future__ import annotations

import zlib
from collections.abc import Sequence

import numpy as np
from finat.ufl import MixedElement
from firedrake import Function
from numpy.typing import ArrayLike

from fem_control._accelerate.required import joined_storage
from fem_control.linalg.parallel import anywhere
from fem_control.problem.aliases import Datum, Space


def is_real(function: Function) -> bool:
    return bool(function.ufl_element().family() == "Real")


def is_mixed(function: Function) -> bool:
    return type(function.ufl_element()) is MixedElement


def read(function: Function) -> np.ndarray:
    """The degrees of freedom that this rank owns, flat and read-only. Rank 0 owns those of a Real space."""
    values = function.dat.data_ro.reshape(-1)
    if is_real(function) and function.comm.rank != 0:
        return values[:0]
    return values


def write(function: Function, values: ArrayLike, where: np.ndarray | slice = slice(None)) -> None:
    """Set the degrees of freedom that ``read`` gives, or those ``where`` an index or a mask says."""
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


def joined(space: Space, fields: Sequence[Function], name: str | None = None) -> Function:
    """The function in a mixed ``space`` whose fields share their memory with some ``fields``."""
    return Function(space, val=joined_storage(fields), name=name)


def fingerprint(datum: Datum) -> int:
    """A checksum of this rank's values."""
    arrays = (np.ascontiguousarray(dat.data_ro) for dat in datum.dat)
    return hash(tuple(zlib.crc32(array.data) for array in arrays))


def copy_values(source: Datum, target: Datum) -> None:
    """``target.assign(source)`` for two ``Function``s or two ``Constant``s, unknown to pyadjoint's tape."""
    for given, receiving in zip(source.dat, target.dat, strict=True):
        receiving.data[...] = given.data_ro


def view_path(view: Function, function: Function) -> tuple[int, ...] | None:
    """``(i, j)`` if ``view`` is ``function.sub(i).sub(j)``, ``()`` if it is the whole, and ``None`` if it is no part.

    A view is known by the memory that it shares. To ask ``function`` for its parts would hide them from a later tape.
    """
    if view.dat is function.dat:
        return ()
    is_number = not function.ufl_shape and is_real(function)
    if is_number or is_mixed(view):
        return None

    def shares_memory(values: np.ndarray) -> bool:
        return anywhere(np.may_share_memory(view.dat.data_ro, values), function.comm)

    component = view.function_space().component
    own_component = function.function_space().component
    if own_component is not None:
        # The other components lie between its values, and so seem to share its memory too.
        if component == own_component and shares_memory(function.dat.data_ro):
            return ()
        return None
    for i, dat in enumerate(function.dat):
        path = (i,) if is_mixed(function) else ()
        if view.dat is dat:
            return path
        if component is not None and shares_memory(dat.data_ro):
            return (*path, component)
    return None


def first_component(function: Function, path: tuple[int, ...]) -> int:
    """Where the view with a ``view_path`` starts among the components of the whole function."""
    if not is_mixed(function):
        return sum(path)
    field, *component = path
    before = function.function_space().subspaces[:field]
    return sum(V.value_size for V in before) + sum(component)


def named_like(original: Function, new: Function | None = None) -> Function:
    """Give a function, by default a zero one in the same space, the names of the ``original`` and of its fields."""
    if new is None:
        new = Function(original.function_space())
    new.rename(original.name())
    if len(original.subfunctions) > 1:
        for theirs, ours in zip(original.subfunctions, new.subfunctions, strict=True):
            ours.rename(theirs.name())
    return new
