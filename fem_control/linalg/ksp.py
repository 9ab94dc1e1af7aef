"""The one place where a Krylov solver is made."""

from __future__ import annotations

from collections.abc import Callable

from firedrake.petsc import PETSc

from fem_control.linalg.options import Parameters, defaults

INTERNAL = "fem_control_internal_"  # the prefix of solvers that are not the user's to configure


def create_ksp(
    matrix: PETSc.Mat,
    prefix: str = INTERNAL,
    parameters: Parameters | None = None,
    prepare: Callable[[PETSc.KSP], object] | None = None,
) -> PETSc.KSP:
    """A solver of ``matrix``, on its communicator, that has read its options and is not yet set up.

    ``parameters`` are defaults, over which the options in PETSc's database under ``prefix`` win. They leave the
    database when this returns, so use ``options.defaults`` for those that PETSc reads in the set-up or in a solve.

    ``prepare(ksp)`` is called before the options are read, for instance to give multigrid its levels.
    """
    ksp = PETSc.KSP().create(matrix.comm)
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(matrix)
    if prepare is not None:
        prepare(ksp)
    with defaults(prefix, parameters or {}):
        ksp.setFromOptions()
    return ksp
