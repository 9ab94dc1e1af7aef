"""Scales for the rows and the columns of a matrix that take its units out."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.linalg.native import Library
from fem_control.linalg.parallel import anywhere, fetch, largest, product
from fem_control.linalg.views import views

Product = Callable[[np.ndarray], np.ndarray]

SWEEPS = 20  # the most of each kind. One of Osborne's halves the logarithm of an imbalance, so ten undo any units.
SETTLED = 0.25  # in binary digits: a smaller change of every scale ends the sweeps
HARMLESS = 2.0**8  # scales that differ by less change no choice of a pivot, whose threshold is 1e-5
RIDGE = 1e-9  # beside counts of blocks: it picks the least of the scales that give the same matrix


class Scales(NamedTuple):
    """This rank's part of the diagonals R and C."""

    rows: np.ndarray
    columns: np.ndarray


def name_fields(matrix: PETSc.Mat, unknowns: np.ndarray, equations: np.ndarray) -> PETSc.Mat:
    """Note the number of the field of each column, and of each row. A field's entries have one unit."""
    matrix.setAttr("fields", (unknowns, equations))
    return matrix


def balance(matrix: PETSc.Mat, symmetric: bool = False) -> Scales:
    """Powers of two for which R A C is the same in any units of the fields, but for those roundings.

    The fields are balanced as wholes, and then each row and column. The latter alone has to do where they have no
    names. It cannot spread a change of scale from a few nodes, such as a boundary's, to the others.
    """
    comm = matrix.comm.tompi4py()
    sizes = _absolute(matrix)
    with np.errstate(all="ignore"):
        start = _by_fields(sizes, matrix.getAttr("fields"), symmetric)
        times = partial(product, sizes)
        transpose_times = None if symmetric else partial(product, sizes, transpose=True)
        scales = _sweep(start, _diagonal(sizes), times, transpose_times, comm)
        found = np.exp2(np.rint(np.log2(scales)))
    sizes.destroy()
    if anywhere(not (np.isfinite(found) & (found > 0)).all(), comm):  # the matrix is not finite
        found[:] = 1.0
    return Scales(*found)


def _sweep(
    start: Scales, diagonal: np.ndarray, times: Product, transpose_times: Product | None, comm: MPI.Comm
) -> Scales:
    """Balance a matrix with no negative entries, which is symmetric if it comes without a transpose.

    Equilibration alone, as MUMPS does it, stops wherever each row and column has one large entry, be the diagonal ever
    so small. So the diagonal is first held at one, while Osborne's iteration makes each row's sum that of its column.
    Then Ruiz's iteration brings the sums to one, which lets go of a diagonal that is negligible, as a pressure's is.
    """
    to_one = _inverse_root(start.rows * diagonal * start.columns)
    rows = start.rows * to_one
    columns = start.columns * to_one
    for held in (diagonal > 0, False):
        for _ in range(SWEEPS):
            left = _inverse_root(rows * times(columns))
            right = _inverse_root(columns * transpose_times(rows)) if transpose_times else left
            mean = np.where(held, np.sqrt(left * right), 1.0)
            changes = np.array([left, right]) / mean
            rows = rows * changes[0]
            columns = columns * changes[1]
            if not largest(np.abs(np.log2(changes)), comm) > SETTLED:
                break
    return Scales(rows, columns)


def _by_fields(sizes: PETSc.Mat, fields: tuple[np.ndarray, np.ndarray] | None, symmetric: bool) -> Scales:
    """Those that balance the small matrix of each block's largest entry."""
    comm = sizes.comm.tompi4py()
    if fields is None:
        return Scales(*np.ones((2, sizes.local_size[0])))
    unknowns, equations = fields
    kinds = unknowns.astype(np.int64) << 32 | equations  # one number for each pair
    kinds[_lengths(sizes) <= 1] = -1  # the identity's rows, as at a held control, are not in their fields' units
    known = np.unique(np.concatenate(comm.allgather(np.unique(kinds))))
    if len(known) <= 1:
        return Scales(*np.ones((2, len(kinds))))
    block = np.searchsorted(known, kinds)
    small = _largest_entries(sizes, block, len(known))
    transpose_times = None if symmetric else small.T.dot
    rows, columns = _sweep(_geometric(small), small.diagonal(), small.dot, transpose_times, MPI.COMM_SELF)
    if symmetric:
        columns = rows
    return Scales(rows[block], columns[block])


def _lengths(sizes: PETSc.Mat) -> np.ndarray:
    """How many entries of each row are not zero."""
    parts = [part for part in views(sizes)[:2] if part is not None]
    running = [np.append(0, np.cumsum(part.values > 0))[part.pointers] for part in parts]
    return np.diff(np.sum(running, axis=0))


def _largest_entries(sizes: PETSc.Mat, block: np.ndarray, count: int) -> np.ndarray:
    """Of each of ``count``² blocks, where ``block`` has that of each row or column."""
    comm = sizes.comm.tompi4py()
    own, others, names = views(sizes)
    found = np.zeros(count * count)
    for part, of_column in ((own, block), (others, fetch(block, names, comm))):
        if part is not None:
            places = np.repeat(count * block, np.diff(part.pointers)) + of_column[part.indices]
            np.fmax.at(found, places, part.values)
    comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return found.reshape(count, count)


def _geometric(small: np.ndarray) -> Scales:
    """Curtis and Reid's scales, which minimise Σ log²(rᵢ aᵢⱼ cⱼ). They undo any units exactly."""
    present = (small > 0) & np.isfinite(small)
    logarithms = np.log2(np.where(present, small, 1.0))
    normal = np.block([[np.diag(present.sum(axis=1)), present], [present.T, np.diag(present.sum(axis=0))]])
    sums = np.append(logarithms.sum(axis=1), logarithms.sum(axis=0))
    exponents = np.linalg.solve(normal + RIDGE * np.eye(len(sums)), -sums)
    return Scales(*np.exp2(exponents).reshape(2, -1))


def _absolute(matrix: PETSc.Mat) -> PETSc.Mat:
    sizes = matrix.duplicate(copy=True)
    for part in views(sizes)[:2]:
        if part is not None:
            np.abs(part.values, out=part.values)
    return sizes


def _diagonal(matrix: PETSc.Mat) -> np.ndarray:
    vector = matrix.getDiagonal()
    values = vector.array_r.copy()
    vector.destroy()
    return values


def _inverse_root(sums: np.ndarray) -> np.ndarray:
    return np.where(sums > 0, sums, 1.0) ** -0.5


def scale_factor(factor: PETSc.Mat, matrix: PETSc.Mat, symmetric: bool) -> None:
    """Let a factor's next factorisation be that of the balanced matrix. Its solves remain those with the matrix."""
    comm = matrix.comm.tompi4py()
    scales = balance(matrix, symmetric)
    spread = np.prod([largest(each, comm) * largest(1 / each, comm) for each in scales])
    if spread <= HARMLESS and not factor.getAttr("scaled"):
        return
    factor.setAttr("scaled", True)
    columns, rows = matrix.createVecs()
    rows.array[:] = scales.rows
    columns.array[:] = scales.columns
    library = Library("linalg/scaled_factor", comm, petsc=True)
    error = library("scale", factor.handle, rows.handle, columns.handle)
    rows.destroy()
    columns.destroy()
    if error:
        raise PETSc.Error(error)
