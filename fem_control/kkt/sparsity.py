"""Room for the matrix of a bilinear form. Firedrake takes several times longer to make it than to fill it."""

from __future__ import annotations

from collections.abc import Collection
from typing import Any

import numpy as np
import ufl
from firedrake.matrix import Matrix
from firedrake.petsc import PETSc
from pyop2 import op2

from fem_control.native import Int, Library

Region = tuple[str, Any]  # an integral type and a subdomain


def regions(form: ufl.Form, assembler: Any) -> frozenset[Region] | None:
    """Where a form's kernels put entries, or ``None`` if that is not simple to say."""
    mesh, *others = ufl.domain.extract_domains(form)
    if others or mesh.extruded or any(integral.subdomain_data() is not None for integral in form.integrals()):
        return None
    found = {(kernel.kinfo.integral_type, subdomain) for kernel, subdomain in assembler.local_kernels}
    if found & {("cell", "otherwise"), ("cell", "everywhere")}:
        found = {("cell", "everywhere"), *(region for region in found if region[0] == "interior_facet")}
    return frozenset(found)


def assemble(form: ufl.Form, assembler: Any, where: Collection[Region]) -> Matrix:
    """Assemble into a new matrix. Its pattern is that of the entries that the kernels add, zero or not."""
    tensor = _allocate(form, where)
    assembler.execute_parloops(tensor)  # to zero the matrix first would squeeze out its room
    return assembler.result(tensor)


def _allocate(form: ufl.Form, where: Collection[Region]) -> Matrix:
    rows, columns = (argument.function_space() for argument in form.arguments())
    comm, owned = rows.comm, rows.node_set.size
    counts = np.zeros((rows.node_set.total_size, 2), dtype=Int)
    library = Library("sparsity", comm)
    for kind in sorted({kind for kind, _ in where}):
        i, j = (np.ascontiguousarray(getattr(V, f"{kind}_node_map")().values, dtype=Int) for V in (rows, columns))
        width, own = columns.node_set.total_size, columns.node_set.size
        library("count", len(i), len(counts), i.shape[1], i, width, j.shape[1], j, own, counts)
    if comm.size > 1:  # other ranks' cells add to our rows too
        more = PETSc.Vec().createMPI((owned, None), comm=comm)
        more.setValues(rows.dof_dset.lgmap.block_indices[owned:], counts[owned:].sum(axis=1), addv=True)
        more.assemble()
        counts[:owned] += more.array_r.astype(Int)[:, None]
        more.destroy()
    counts = np.minimum(counts[:owned] * columns.block_size, columns.dim())
    sizes = [(V.node_set.size * V.block_size, V.dim()) for V in (rows, columns)]
    limits = sizes[1][0], sizes[1][1] - sizes[1][0]
    room = tuple(np.repeat(np.minimum(counts[:, k], limits[k]), rows.block_size).astype(Int) for k in (0, 1))

    # PyOP2's matrix, made for an empty pattern, takes ours in place of its own.
    empty = op2.Sparsity((rows.dof_dset, columns.dof_dset), [], block_sparse=False, diagonal_block=False)
    wrapper = op2.Mat(empty, mat_type="aij", dtype=PETSc.ScalarType)
    wrapper.handle.destroy()
    wrapper.handle = PETSc.Mat().createAIJ(sizes, (rows.block_size, columns.block_size), room, comm=comm)
    wrapper.handle.setLGMap(rows.dof_dset.lgmap, columns.dof_dset.lgmap)
    # The kernels ignore PETSc's errors, so a lack of room must not be one.
    wrapper.handle.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)
    return Matrix(form, wrapper)
