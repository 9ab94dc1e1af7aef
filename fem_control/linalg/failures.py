"""PETSc's errors, as ours."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

from fem_control.errors import ConvergenceError, ProblemError
from fem_control.linalg.room import WIDER_INDICES

# The codes of petscsystypes.h, which petsc4py does not name.
OUT_OF_MEMORY = 55
INDEX_OVERFLOW = 84
# Zero pivots, a NaN, a failure in another library, and a solver that was told to raise.
NUMERICAL = {71, 72, 76, 81, 82, 91}
LACK = (
    "There is not enough memory{}. Use more ranks or a coarser mesh, or a method that factors less, such as "
    '"multilevel" or "schur". If mat_mumps_icntl_23 is set, raise it.'
)


def origin(error: PETSc.Error) -> BaseException:
    """The first error of a chain. One that Python raises in a callback comes out of PETSc as the cause of others."""
    first: BaseException = error
    while isinstance(first, PETSc.Error) and first.__cause__ is not None:
        first = first.__cause__
    return first


def words(error: BaseException) -> str:
    """PETSc's own message, without its trace of calls."""
    lines = [line.partition("] ")[2].rstrip(". ") for line in str(error).splitlines()]
    said = [line for line in lines if line and "() at " not in line]
    return ". ".join(said[1:] or said) or str(error)  # the first is only the name of the error's code


@contextmanager
def translated() -> Iterator[None]:
    """Raise what a user can act on in place of a ``PETSc.Error``, which stays as its cause."""
    try:
        yield
    except PETSc.Error as error:
        first = origin(error)
        if not isinstance(first, PETSc.Error):
            raise first from None
        if first.ierr == OUT_OF_MEMORY:
            raise MemoryError(LACK.format("")) from error
        if first.ierr == INDEX_OVERFLOW:
            raise ProblemError(
                f"The problem is too large for PETSc's integers: {words(first)}. Use more ranks, or {WIDER_INDICES}."
            ) from error
        if first.ierr in NUMERICAL:
            raise ConvergenceError(
                f"PETSc has stopped: {words(first)}. Try another method or other options."
            ) from error
        raise ProblemError(f"PETSc refuses: {words(first)}. Check the solver's options, if any are set.") from error
