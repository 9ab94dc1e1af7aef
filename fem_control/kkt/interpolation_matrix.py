"""The matrix of an interpolation, such that it gives what ``Function.interpolate`` gives."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import ufl
from finat.ufl import BrokenElement
from firedrake import Function, FunctionSpace, TrialFunction, assemble, interpolate
from firedrake.petsc import PETSc
from mpi4py import MPI

from fem_control.errors import ProblemError
from fem_control.linalg.parallel import first_index, from_rows, largest, product, to_rows
from fem_control.problem import forms
from fem_control.problem.aliases import Expr, Space
from fem_control.problem.functions import read, write
from fem_control.problem.interpolants import Keywords

AGREEMENT = 1e-10  # relative: well above the rounding errors of one interpolation


def interpolation_matrix(operand: Expr, variable: Function, space: Space, options: Keywords) -> PETSc.Mat:
    """For an operand that is linear in ``variable``."""
    source = variable.function_space()
    if operand is variable and source == space and not options:  # even for elements that cannot interpolate
        size = len(read(variable))
        return _selection(first_index(size, space.comm) + np.arange(size), size, space.comm)

    def matrix(target: Space, **keywords: object) -> PETSc.Mat:
        linear = ufl.replace(operand, {variable: TrialFunction(source)})
        try:
            return assemble(interpolate(linear, target, **keywords), mat_type="aij").petscmat
        except NotImplementedError:
            raise ProblemError(
                f"Firedrake cannot interpolate an unknown to the element {space.ufl_element()}. As a boundary value, "
                "give a control in that very space, or impose the condition weakly in F."
            ) from None

    plain = matrix(space, **options)
    unshared = space.finat_element.is_dg() or forms.is_continuous(operand)
    if (unshared and not options) or _is_right(plain, operand, variable, space, options):
        return plain

    # Of the cells at a node, the last gives the function its value, but all of them write to the matrix.
    numbers = Function(FunctionSpace(space.mesh(), BrokenElement(space.ufl_element())))
    size = len(read(numbers))
    write(numbers, 1 + first_index(size, space.comm) + np.arange(size))
    last = np.rint(read(assemble(interpolate(numbers, space, **options)))) - 1
    if not options.keys() - {"subset"}:
        chosen = _selection(last, size, space.comm).matMult(matrix(numbers.function_space()))
        if _is_right(chosen, operand, variable, space, options):
            return chosen
    raise ProblemError(
        f"The interpolation of an unknown to {space.ufl_element()}, with the keywords {sorted(options)}, has no matrix "
        "that agrees with it. Interpolate to a discontinuous space, without keywords."
    )


def _is_right(matrix: PETSc.Mat, operand: Expr, variable: Function, space: Space, options: Keywords) -> bool:
    """Whether the matrix agrees with the interpolation of one random function."""
    x = Function(variable.function_space())
    random = np.random.default_rng(space.comm.rank)
    write(x, random.uniform(1, 2, len(read(x))))
    sample = ufl.replace(operand, {variable: x})
    expected = read(assemble(interpolate(sample, space, **options)))
    error = largest(np.abs(product(matrix, read(x)) - expected), space.comm)
    return error <= AGREEMENT * largest(np.abs(expected), space.comm)


def _selection(columns: np.ndarray, size: int, comm: MPI.Comm) -> PETSc.Mat:
    """Each row picks one entry of a vector, or none where its column is negative."""
    kept = columns >= 0
    pointers = np.append(0, np.cumsum(kept))
    entries = (np.ones(kept.sum()), columns[kept].astype(int), pointers)
    rows = sp.csr_array(entries, shape=(len(columns), comm.allreduce(size)))
    return from_rows(rows, size, comm)


def only_rows(matrix: PETSc.Mat, kept: np.ndarray) -> PETSc.Mat:
    """The other rows lose their entries."""
    rows = to_rows(matrix)
    lengths = np.diff(rows.indptr)
    entries = np.repeat(kept, lengths)
    pointers = np.append(0, np.cumsum(lengths * kept))
    fewer = sp.csr_array((rows.data[entries], rows.indices[entries], pointers), shape=rows.shape)
    return from_rows(fewer, matrix.getLocalSize()[1], matrix.comm.tompi4py())
