"""Σ Gₙᵀ Kₙ Gₙ as one sparse matrix: for a small horizon, or for the regularisation of any."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.path import Path
from fem_control.linalg.parallel import fetch, first_index, from_rows, to_rows, transposed, with_diagonal
from fem_control.linalg.room import refuse_beyond_indices
from fem_control.linalg.scaling import name_fields

Matrices = Callable[[int], Iterator[tuple[object, float, PETSc.Mat]]]  # a step's parts, with their factors


def assemble(path: Path, matrices: Matrices, entries: np.ndarray, paired: bool) -> PETSc.Mat:
    """The block of some ``entries``. The rows of all entries may be ``paired``."""
    layout = path.layout
    comm = layout.comm
    size = len(entries)
    start = first_index(size, comm)
    K = _block_diagonal(path, matrices)
    G = _picks(path, entries, start)
    KG = K.matMult(G)
    K.destroy()
    GT = transposed(G)
    product = GT.matMult(KG)
    rows = to_rows(product)
    for matrix in (G, KG, GT, product):
        matrix.destroy()
    if paired:
        rows = rows[layout.row]
    matrix = from_rows(with_diagonal(rows, start), size, comm)
    return name_fields(matrix, layout.group[entries], layout.group[layout.row if paired else entries])


def diagonal(path: Path, matrices: Matrices, controls: np.ndarray) -> PETSc.Mat:
    """Only the diagonal of the block of some ``controls``, without what couples a control to its own past."""
    layout = path.layout
    comm = layout.comm
    values = layout.zeros()
    for n in range(layout.steps):
        g = np.zeros(layout.step.size)
        for _, factor, matrix in matrices(n):
            g += factor * matrix.getDiagonal().array_r
        layout.add_present(g, n, values)
        layout.add_past(g, (), n, values)
    values = layout.sum_halo(values)
    size = len(controls)
    columns = first_index(size, comm) + np.arange(size)
    rows = sp.csr_array((values[controls], columns, np.arange(size + 1)), shape=(size, comm.allreduce(size)))
    return from_rows(rows, size, comm)


def _block_diagonal(path: Path, matrices: Matrices) -> PETSc.Mat:
    """diag(Kₙ), for step vectors that stand one after another on each rank."""
    layout = path.layout
    step = layout.step
    sizes = np.array(step.comm.allgather(step.size))
    starts = np.cumsum(sizes) - sizes
    before = first_index(layout.steps, layout.chains.members) * step.global_size  # the columns of other members
    width = layout.chains.total * step.global_size
    refuse_beyond_indices(width, "The matrix of all the steps")
    stacked = []
    for n in range(layout.steps):
        K = sp.csr_array((step.size, step.global_size))
        for _, factor, matrix in matrices(n):
            K = K + factor * to_rows(matrix)
        K = K[step.row]
        owner = np.searchsorted(starts, K.indices, side="right") - 1
        columns = before + K.indices + (layout.steps - 1) * starts[owner] + n * sizes[owner]
        stacked.append(sp.csr_array((K.data, columns, K.indptr), shape=(step.size, width)))
    return from_rows(sp.csr_array(sp.vstack(stacked)), layout.steps * step.size, layout.comm)


def _picks(path: Path, entries: np.ndarray, start: int) -> PETSc.Mat:
    """All the Gₙ, one below another, with a column for each of the entries. This rank's first column is ``start``."""
    layout = path.layout
    step = layout.step
    comm = layout.comm
    height = layout.steps * step.size
    # Pick from a vector that holds each entry's column, plus one. A zero then stands for no column.
    numbers = np.zeros(layout.size)
    numbers[entries] = 1 + start + np.arange(len(entries))
    numbers = layout.with_halo(numbers)
    picked = np.zeros((layout.steps, step.size + 1))
    for n in range(layout.steps):
        layout.present(numbers, n, picked[n])
        layout.past(numbers, (), n, picked[n])
    triplets = [(np.ones(height), np.arange(height), picked[:, :-1].ravel())]
    # The past of the first steps is the initial state, which may depend on static controls.
    for chain, slopes in enumerate(path.slopes if layout.chains.own_steps.start == 0 else ()):
        copies = layout.chains.copies(chain)
        for state, control, matrix in slopes:
            slope = to_rows(matrix).tocoo()
            columns = fetch(picked[copies.start, step.index[control]], slope.col, step.comm)
            for lag in layout.lags:
                if lag.field is state and 0 < lag.steps <= len(copies):
                    rows = step.index[lag.past][slope.row]
                    triplets.append((slope.data, copies[lag.steps - 1] * step.size + rows, columns * (rows >= 0)))
    values, i, j = map(np.concatenate, zip(*triplets, strict=True))
    kept = j > 0
    places = (i[kept], j[kept].astype(int) - 1)
    shape = (height, comm.allreduce(len(entries)))
    return from_rows(sp.csr_array((values[kept], places), shape), len(entries), comm)
