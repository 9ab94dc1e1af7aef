"""Loops in C, for which the profile shows that PETSc has nothing as fast. PyOP2 compiles and caches them."""

from __future__ import annotations

import ctypes
from importlib.resources import files
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyop2.caching import memory_cache
from pyop2.compilation import load

Int = PETSc.IntType
TYPES = Int, np.int32, float, np.float32


@memory_cache()
def _load(comm: MPI.Comm, name: str, header: str, flags: tuple[str, ...], petsc: bool) -> ctypes.CDLL:
    source = header + files("fem_control").joinpath(f"{name}.c").read_text()
    flags = "-fno-finite-math-only", "-fno-strict-aliasing", *flags
    links: tuple[str, ...] = ()
    if petsc:
        flags += petsctools.get_petsc_dirs(prefix="-I", subdir="include")
        links += petsctools.get_petsc_dirs(prefix="-L", subdir="lib")
        links += *petsctools.get_petsc_dirs(prefix="-Wl,-rpath,", subdir="lib"), "-lpetsc"
    return load(source, "c", cppargs=flags, ldargs=links, comm=comm)


class Library:
    """The functions of the package's file ``name.c``. They take arrays, ``None`` and integers, and return one.

    With ``petsc`` they may call PETSc.
    """

    def __init__(self, name: str, comm: MPI.Comm, *flags: str, petsc: bool = False, **constants: int | str) -> None:
        header = f"#include <stdint.h>\ntypedef {np.dtype(Int).name}_t Int;\n"
        header += "".join(f"#define {key} {value}\n" for key, value in constants.items())
        self._library = _load(comm, name, header, flags, petsc)

    def __call__(self, function: str, *arguments: Any) -> int:
        assert all(a.flags.c_contiguous and a.dtype in TYPES for a in arguments if isinstance(a, np.ndarray))
        call = getattr(self._library, function)
        call.restype = ctypes.c_int64
        return int(
            call(
                *(
                    ctypes.c_void_p(a.ctypes.data) if isinstance(a, np.ndarray) else ctypes.c_int64(a or 0)
                    for a in arguments
                )
            )
        )
