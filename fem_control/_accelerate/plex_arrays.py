"""A DMPlex's tables as whole arrays. petsc4py gives them out a point at a time."""

from __future__ import annotations

import ctypes

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg.native import Library
from fem_control.linalg.views import address, addresses, array_at, library


def cones(plex: PETSc.DMPlex, size: int) -> np.ndarray:
    """The cones of all the points, one after another."""
    return array_at(addresses("DMPlexGetCones", plex.handle, 1)[0], size)


def _for_each(loop: str, function: str, handle: int, points: slice, width: int, comm: MPI.Comm) -> np.ndarray:
    """Let a ``loop`` in C call a ``function`` of PETSc for each point, which gives ``width`` numbers."""
    found = np.empty((points.stop - points.start, width), PETSc.IntType)
    loops = Library("_accelerate/plex", comm)
    error = loops(loop, address(function), handle, points.start, points.stop, found)
    if error:
        raise PETSc.Error(error)
    return found


def offsets(section: PETSc.Section, points: slice, comm: MPI.Comm) -> np.ndarray:
    return _for_each("offsets", "PetscSectionGetOffset", section.handle, points, 1, comm).ravel()


def closures(plex: PETSc.DMPlex, points: slice, width: int, comm: MPI.Comm) -> np.ndarray:
    return _for_each("closures", "DMPlexGetTransitiveClosure", plex.handle, points, width, comm)


def create_from_dag(plex: PETSc.DMPlex, *arrays: np.ndarray) -> None:
    """The arrays: the points of each depth, the cones' sizes, the cones, their orientations and the coordinates."""
    pointers = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    depth = ctypes.c_int64(len(arrays[0]) - 1)
    error = library.DMPlexCreateFromDAG(ctypes.c_void_p(plex.handle), depth, *pointers)
    if error:
        raise PETSc.Error(error)
