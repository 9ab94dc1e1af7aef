"""Every use of a private name of Firedrake or UFL. ``tests/test_accelerate.py`` shows when one breaks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType

import numpy as np
import ufl
from firedrake import DistributedMeshOverlapType, MeshGeometry, parameters, tsfc_interface
from firedrake.assemble import FormAssembler
from firedrake.cython import dmcommon
from firedrake.mesh import DISTRIBUTION_PARAMETERS_NOOP, MeshTopology
from firedrake.petsc import PETSc
from pyop2 import op2
from pyop2.caching import DictLikeDiskAccess
from ufl.classes import Label
from ufl.utils.counted import Counted

Markers = dict[str, tuple[int, ...]]  # for each type of integral


def is_plain(mesh: MeshGeometry) -> bool:
    """Whether refinement only halves the cells, and the halo is the default one."""
    return (
        type(mesh.topology) is MeshTopology
        and len(mesh.topology.dm_cell_types) == 1
        and not (hasattr(mesh, "_radius") or hasattr(mesh, "netgen_mesh") or mesh.submesh_parent)
        and not mesh.topology_dm.getCoordinatesLocalized()
        and mesh.topology._distribution_parameters["overlap_type"] == (DistributedMeshOverlapType.FACET, 1)
    )


def topology_with_halo(dm: PETSc.DMPlex, like: MeshGeometry) -> tuple[MeshTopology, PETSc.Section, PETSc.Section]:
    """For a plex that has a halo like another mesh's: its topology, and the numbers of its cells and vertices."""
    reorder = parameters["reorder_meshes"]
    topology = MeshTopology(dm, dm.getName(), reorder, DISTRIBUTION_PARAMETERS_NOOP, comm=like.comm)
    topology._distribution_parameters = like.topology._distribution_parameters | {"partition": False}
    topology._grown_halos = like.topology._grown_halos
    return topology, topology._cell_numbering, topology._vertex_numbering


def kernel_cache() -> DictLikeDiskAccess:
    """Where Firedrake keeps its compiled forms, so that whatever clears those clears ours."""
    return DictLikeDiskAccess(tsfc_interface._cachedir)


def counters() -> dict[str, Iterator[int]]:
    """Those from which UFL numbers its objects. Some kinds share one, and Firedrake's ``Constant`` takes the first."""
    ufl.Index(), Label()  # each makes its counter at its first use
    found: dict[str, Iterator[int]] = {}
    for kind in (Counted, ufl.Index, Label, ufl.Coefficient):
        if kind._counter is not None and kind._counter not in found.values():
            found[kind.__name__] = kind._counter
    return found


def preprocessed_form(assembler: FormAssembler) -> ufl.Form:
    return assembler._form


def global_kernel(
    form: ufl.Form, kernel: tsfc_interface.SplitKernel, subdomain: int | str, markers: Markers, diagonal: bool
) -> op2.GlobalKernel:
    """The loop around a local kernel. It is a new one, since a loop can generate its code only once."""
    from firedrake.assemble import _GlobalKernelBuilder  # another release may not have it

    return _GlobalKernelBuilder(form, kernel, subdomain, markers, diagonal=diagonal).build()


def flags(loop: op2.GlobalKernel) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """For the compiler and for the linker."""
    return loop._cppargs, loop._ldargs


@contextmanager
def standing_in(owner: ModuleType, functions: Iterable[Callable[..., object]]) -> Iterator[None]:
    """Let functions take the places of a module's own of the same names, for a while."""
    with ExitStack() as stack:
        for function in functions:
            name = function.__name__
            stack.callback(setattr, owner, name, getattr(owner, name))
            setattr(owner, name, function)
        yield


@contextmanager
def mesh_steps(steps: Iterable[Callable[..., object]], order: Callable[[PETSc.DMPlex], np.ndarray]) -> Iterator[None]:
    """Let functions stand in for the steps of the same names in which Firedrake builds a mesh, for a while.

    ``order`` lists the cells of a plex, in place of reverse Cuthill-McKee.
    """
    their_order = MeshTopology._default_reordering
    MeshTopology._default_reordering = property(lambda topology: order(topology.topology_dm))
    try:
        with standing_in(dmcommon, steps):
            yield
    finally:
        MeshTopology._default_reordering = their_order
