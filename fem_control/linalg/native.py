"""Loops in C, for which the profile shows that PETSc has nothing as fast."""

from __future__ import annotations

import ctypes
from functools import cache
from importlib.resources import files

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control._accelerate.required import compile_library

Int = PETSc.IntType
DTYPES = (Int, np.int32, float, np.float32)
FLAGS = ("-fno-finite-math-only", "-fno-strict-aliasing")


class Library:
    """The functions of a C file. They take arrays, ``None`` and integers, and return an integer.

    :arg name: the file's path in the package, without ``.c``.
    :arg flags: for the compiler.
    :arg petsc: whether the code calls PETSc.
    :arg constants: macros to define.
    """

    def __init__(self, name: str, comm: MPI.Comm, *flags: str, petsc: bool = False, **constants: int | str) -> None:
        source = "#include <stdint.h>\n"
        source += f"typedef {np.dtype(Int).name}_t Int;\n"
        for key, value in constants.items():
            source += f"#define {key} {value}\n"
        source += _read(name)

        links: tuple[str, ...] = ()
        if petsc:
            flags += petsctools.get_petsc_dirs(prefix="-I", subdir="include")
            links += petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
            links += petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib")
            links += ("-lpetsc",)
        self._library = compile_library(comm, source, FLAGS + flags, links)

    def __call__(self, function: str, *arguments: np.ndarray | int | None) -> int:
        call = getattr(self._library, function)
        call.restype = ctypes.c_int64
        return int(call(*map(_to_c, arguments)))


@cache
def _read(name: str) -> str:
    return files("fem_control").joinpath(f"{name}.c").read_text()


def _to_c(argument: np.ndarray | int | None) -> ctypes.c_void_p | ctypes.c_int64:
    if not isinstance(argument, np.ndarray):
        return ctypes.c_int64(argument or 0)
    assert argument.flags.c_contiguous
    assert argument.dtype in DTYPES
    return ctypes.c_void_p(argument.ctypes.data)
