"""The compiled integrals of a form. They know no mesh, so one set serves all the levels.

Firedrake generates the code. Its own caches hold each kernel's syntax tree, which every rank takes far longer to read
than the code. So this keeps the code beside them, with the list of what to pass.
"""

from __future__ import annotations

import ctypes
import sys
from collections.abc import Callable, Iterable
from functools import cache
from importlib.metadata import version
from typing import NamedTuple, TypeAlias

import firedrake
import numpy as np
import petsctools
import ufl
from firedrake.assemble import get_assembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.tsfc_interface import KernelInfo
from mpi4py import MPI
from pyop2.caching import memory_cache
from pyop2.compilation import load
from tsfc.ufl_utils import extract_firedrake_constants

from fem_control._accelerate import private
from fem_control.linalg.native import Int
from fem_control.linalg.parallel import anywhere

FORMAT = 1  # of the cache's entries. Those of another format are not found, and so are made again.
Input = str | tuple[int, int]  # the class of a TSFC argument that the mesh supplies, or a datum and its field
Datum: TypeAlias = firedrake.Function | firedrake.Constant
Entry = tuple[private.Source, str, int | str, private.Markers, list[Input]]  # a ``Kernel`` in the cache on disk


class Kernel(NamedTuple):
    """``markers`` are those that the subdomain ``"otherwise"`` leaves out."""

    call: Callable[..., int]
    kind: str
    subdomain: int | str
    markers: private.Markers
    inputs: list[Input]


def data(form: ufl.Form) -> list[Datum]:
    """In the order in which the inputs count them."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def restrictions(spaces: Iterable[WithGeometry], data: Iterable[Datum]) -> list[list[str]]:
    """The ``boundary_set`` of each space, and of each space of the data."""
    spaces = list(spaces)
    for datum in data:
        if isinstance(datum, firedrake.Function):
            spaces.extend(datum.function_space())
    return [sorted(map(str, V.boundary_set)) for V in spaces]


@cache
def _installation() -> tuple[int | str, ...]:
    return FORMAT, version("firedrake"), sys.prefix, *petsctools.get_petsc_dirs()


def _key(comm: MPI.Comm, form: ufl.Form, diagonal: bool) -> str:
    spaces = [argument.function_space() for argument in form.arguments()]
    numberings = restrictions(spaces, form.coefficients())
    parameters = sorted(firedrake.parameters["form_compiler"].items())
    return repr((_installation(), form.signature(), numberings, diagonal, parameters))


@memory_cache(hashkey=_key)
def kernels(comm: MPI.Comm, form: ufl.Form, diagonal: bool) -> list[Kernel]:
    disk = private.kernel_cache()
    key = _key(comm, form, diagonal)
    entries = disk.get(key)
    if anywhere(entries is None, comm):
        entries = _generate(form, diagonal)
        disk[key] = entries
    return [Kernel(_load(comm, source), *facts) for source, *facts in entries]


def _generate(form: ufl.Form, diagonal: bool) -> list[Entry]:
    assembler = get_assembler(form, diagonal=diagonal, mat_type="aij", is_base_form_preprocessed=True)
    entries = []
    for kernel, subdomain in assembler.local_kernels:
        markers = assembler.all_integer_subdomain_ids[kernel.indices][0]
        source = private.kernel_source(form, kernel, subdomain, markers, diagonal)
        inputs = _inputs(form, kernel.kinfo)
        entries.append((source, kernel.kinfo.integral_type, subdomain, dict(markers), inputs))
    return entries


def _inputs(form: ufl.Form, info: KernelInfo) -> list[Input]:
    """What a kernel takes after its result."""
    coefficients = ((i, field) for i, fields in info.coefficient_numbers for field in fields)
    constants = ((len(form.coefficients()) + i, 0) for i in info.constant_numbers)
    inputs: list[Input] = []
    for argument in info.arguments[1:]:
        name = type(argument).__name__
        if name == "CoefficientKernelArg":
            inputs.append(next(coefficients))
        elif name == "ConstantKernelArg":
            inputs.append(next(constants))
        else:
            inputs.append(name)
    return inputs


def _load(comm: MPI.Comm, source: private.Source) -> Callable[..., int]:
    """The loop takes the range of its cells or facets, and then pointers."""
    name, code, flags, links, pointers = source
    function = load(code, "c", cppargs=flags, ldargs=links, comm=comm)[name]
    index = np.ctypeslib.as_ctypes_type(Int)
    function.argtypes = [index, index] + [ctypes.c_void_p] * pointers
    return function
