"""From PyOP2's description of a loop to its C code, and on to a function, without the steps that take longest."""

from __future__ import annotations

import ctypes
import gc
import platform
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache

import loopy
import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2 import op2
from pyop2.codegen.rep2loopy import generate
from pyop2.compilation import load

from fem_control._accelerate import private
from fem_control.linalg.native import Int

Source = tuple[str, str, tuple[str, ...], tuple[str, ...], int]

HEADERS = re.compile(r"#include <(complex|petsc|petsclog)\.h>\n")
THEIR_NAMES = re.compile(r"petsc|complex", re.IGNORECASE)
CALLED = ("MatSetValuesLocal", "MatSetValuesBlockedLocal")

# All that a loop needs of PETSc, which takes longer to include and to link than most kernels take to compile.
DECLARATIONS = f"""\
#include <stdint.h>
#include <stdlib.h>
typedef void *Mat;
typedef {np.dtype(Int).name}_t Int;
typedef int (*SetValues)(Mat, Int, const Int *, Int, const Int *, const double *, int);
enum {{ ADD_VALUES = {int(PETSc.InsertMode.ADD_VALUES)} }};
""" + "".join(f"SetValues to_{name};\n#define {name} to_{name}\n" for name in CALLED)

# GCC can spend most of its time on the order of a long unrolled kernel's instructions, which these processors reorder.
FLAGS = ("-fno-schedule-insns2",) if platform.machine() == "x86_64" else ()


def source(loop: op2.GlobalKernel) -> Source:
    """Its name and code, the flags to build it, and how many pointers it takes. No other rank takes part."""
    with loopy.CacheMode(False), _no_collection():  # loopy would store each stage of a code that is kept whole
        code = loopy.generate_code_v2(generate(loop.builder)).device_code()
    return loop.name, code, *private.flags(loop), len(loop.argtypes) - 2


@contextmanager
def _no_collection() -> Iterator[None]:
    """Loopy makes so many objects that Python would search all its memory for garbage again and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def build(comm: MPI.Comm, source: Source) -> Callable[..., int]:
    """The loop takes the range of its cells or facets, and then pointers."""
    name, code, flags, links, pointers = source
    bare = HEADERS.sub("", code)
    if THEIR_NAMES.search(bare) or PETSc.ScalarType is not np.float64:
        library = load(code, "c", cppargs=flags, ldargs=links, comm=comm)
    else:
        links = tuple(link for link in links if link != "-lpetsc")
        library = load(DECLARATIONS + bare, "c", cppargs=(*flags, *FLAGS), ldargs=links, comm=comm)
        for called in CALLED:
            ctypes.c_void_p.in_dll(library, f"to_{called}").value = _address(called)
    function = library[name]
    index = np.ctypeslib.as_ctypes_type(Int)
    function.argtypes = [index, index] + [ctypes.c_void_p] * pointers
    return function


@cache
def _address(name: str) -> int | None:
    """Of a function of the PETSc that petsc4py is linked with."""
    return ctypes.cast(ctypes.CDLL(PETSc.__file__)[name], ctypes.c_void_p).value
