"""The compiled integrals of a form. They know no mesh, so one set serves all the levels.

Firedrake generates the code. Its own caches hold each kernel's syntax tree, which every rank takes far longer to read
than the code. So this keeps the code beside them, with the list of what to pass.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Iterable
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import firedrake
import numpy as np
import petsctools
import ufl
from firedrake.assemble import get_assembler
from pyop2.caching import memory_cache
from pyop2.compilation import load
from tsfc.ufl_utils import extract_firedrake_constants

from fem_control._accelerate import private
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import anywhere

FORMAT = 1  # of the cache's entries. Those of another format are not found, and so are made again.
Input = str | tuple[int, int]  # the class of a TSFC argument that the mesh supplies, or a datum and its field


class Kernel(NamedTuple):
    """``markers`` are those that the subdomain ``"otherwise"`` leaves out."""

    call: Any
    kind: str
    subdomain: Any
    markers: dict[str, tuple[int, ...]]
    inputs: list[Input]


def data(form: ufl.Form) -> list[Any]:
    """In the order in which the inputs count them."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def restrictions(spaces: Iterable[Any], data: Iterable[Any]) -> list[list[str]]:
    """The ``boundary_set`` of each space, and of each space of the data."""
    spaces = [*spaces, *(V for f in data if isinstance(f, firedrake.Function) for V in f.function_space())]
    return [sorted(map(str, V.boundary_set)) for V in spaces]


@cache
def _installation() -> tuple[Any, ...]:
    return FORMAT, version("firedrake"), sys.prefix, *petsctools.get_petsc_dirs()


def _key(comm: Any, form: ufl.Form, diagonal: bool) -> str:
    numberings = restrictions((a.function_space() for a in form.arguments()), form.coefficients())
    parameters = sorted(firedrake.parameters["form_compiler"].items())
    return repr((_installation(), form.signature(), numberings, diagonal, parameters))


@memory_cache(hashkey=_key)
def kernels(comm: Any, form: ufl.Form, diagonal: bool) -> list[Kernel]:
    disk, key = private.kernel_cache(), _key(comm, form, diagonal)
    sources = disk.get(key)
    if anywhere(sources is None, comm):
        sources = disk[key] = _generate(form, diagonal)
    return [Kernel(_load(comm, *source), *facts) for source, *facts in sources]


def _generate(form: ufl.Form, diagonal: bool) -> list[tuple[Any, ...]]:
    assembler, found = get_assembler(form, diagonal=diagonal, mat_type="aij", is_base_form_preprocessed=True), []
    for kernel, subdomain in assembler.local_kernels:
        info, markers = kernel.kinfo, assembler.all_integer_subdomain_ids[kernel.indices][0]
        numbers = {
            "CoefficientKernelArg": ((i, part) for i, parts in info.coefficient_numbers for part in parts),
            "ConstantKernelArg": ((len(form.coefficients()) + i, 0) for i in info.constant_numbers),
        }
        names = [type(argument).__name__ for argument in info.arguments[1:]]
        inputs = [next(numbers[name]) if name in numbers else name for name in names]
        source = private.kernel_source(form, kernel, subdomain, markers, diagonal)
        found.append((source, info.integral_type, subdomain, dict(markers), inputs))
    return found


def _load(comm: Any, name: str, code: str, cppargs: tuple[str, ...], ldargs: tuple[str, ...], pointers: int) -> Any:
    function = load(code, "c", cppargs=cppargs, ldargs=ldargs, comm=comm)[name]
    function.argtypes = [np.ctypeslib.as_ctypes_type(Int)] * 2 + [ctypes.c_void_p] * pointers
    return function
