"""Σ Gₙᵀ Kₙ Gₙ as one sparse matrix: for a small horizon, or for the regularisation of any."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp
from firedrake.petsc import PETSc

from fem_control.kkt.horizon.path import Path
from fem_control.linalg.parallel import fetch, first_index, from_rows, to_rows, transposed
from fem_control.linalg.room import refuse_beyond_indices
from fem_control.linalg.scaling import name_fields

Matrices = Callable[[int], Iterator[tuple[Any, float, PETSc.Mat]]]  # a step's parts, with their factors


def assemble(path: Path, matrices: Matrices, entries: np.ndarray, paired: bool, diagonal: bool = False) -> PETSc.Mat:
    """The block of some ``entries``, or only about its ``diagonal``. The rows of all entries may be ``paired``."""
    layout, one, comm = path.layout, path.layout.step, path.layout.comm
    n, start = len(entries), first_index(len(entries), comm)
    if diagonal:
        return from_rows(_on_diagonal(_diagonal(path, matrices)[entries], start, comm.allreduce(n)), n, comm)
    # The step vectors stand one after another on each rank.
    sizes = np.array(comm.allgather(one.size))
    starts, width = np.cumsum(sizes) - sizes, layout.steps * one.global_size
    refuse_beyond_indices(width, "The matrix of all the steps")
    stacked = []
    for step in range(layout.steps):
        K = sp.csr_array((one.size, one.global_size))
        K = sum((factor * to_rows(matrix) for _, factor, matrix in matrices(step)), K)[one.row]
        owner = np.searchsorted(starts, K.indices, side="right") - 1
        columns = K.indices + (layout.steps - 1) * starts[owner] + step * sizes[owner]
        stacked.append(sp.csr_array((K.data, columns, K.indptr), shape=(one.size, width)))
    K, G = from_rows(sp.csr_array(sp.vstack(stacked)), layout.steps * one.size, comm), _picks(path, entries, start)
    made = [K, G, KG := K.matMult(G), GT := transposed(G), product := GT.matMult(KG)]
    rows = to_rows(product)[layout.row] if paired else to_rows(product)
    for matrix in made:
        matrix.destroy()
    # Factorisations need a diagonal, and SciPy's sums would drop zeros.
    rows, own = rows.tocoo(), np.arange(n)
    places = np.append(rows.row, own), np.append(rows.col, start + own)
    matrix = from_rows(sp.csr_array((np.append(rows.data, np.zeros(n)), places), shape=rows.shape), n, comm)
    return name_fields(matrix, layout.group[entries], layout.group[layout.row if paired else entries])


def _on_diagonal(values: np.ndarray, start: int, width: int) -> sp.csr_array:
    n = len(values)
    return sp.csr_array((values, start + np.arange(n), np.arange(n + 1)), shape=(n, width))


def _diagonal(path: Path, matrices: Matrices) -> np.ndarray:
    """Right at the controls, whose rows are their own."""
    layout, result = path.layout, np.zeros(path.layout.size)
    for n in range(layout.steps):
        g = sum(
            (factor * matrix.getDiagonal().array_r for _, factor, matrix in matrices(n)), np.zeros(layout.step.size)
        )
        layout.add_present(g, n, result)
        layout.add_past(g, {}, n, result)
    return result


def _picks(path: Path, entries: np.ndarray, start: int) -> PETSc.Mat:
    """All the Gₙ, one below another, with a column for each of the entries."""
    layout, one, comm = path.layout, path.layout.step, path.layout.comm
    numbers, x = np.zeros(layout.size), np.zeros((layout.steps, one.size + 1))  # each column's, plus one
    numbers[entries] = 1 + start + np.arange(len(entries))
    for n in range(layout.steps):
        layout.present(numbers, n, x[n])
        layout.past(numbers, {}, n, x[n])
    found = [(np.arange(layout.steps * one.size), x[:, :-1].ravel(), np.ones(layout.steps * one.size))]
    for state, control, matrix in path.slopes:
        slope = to_rows(matrix).tocoo()
        columns = fetch(x[0, one.index[control]], slope.col, comm)
        for lag in (lag for lag in layout.lags if lag.field is state and lag.steps <= layout.steps):
            rows = one.index[lag.past][slope.row]
            found.append(((lag.steps - 1) * one.size + rows, columns * (rows >= 0), slope.data))
    i, j, values = map(np.concatenate, zip(*found, strict=True))
    shape = layout.steps * one.size, comm.allreduce(len(entries))
    return from_rows(sp.csr_array((values[j > 0], (i[j > 0], j[j > 0].astype(int) - 1)), shape), len(entries), comm)
