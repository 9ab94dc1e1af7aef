"""Refuses a Firedrake that the package cannot use. It is imported before any module that would fail on one."""

from importlib.metadata import version

from firedrake.petsc import PETSc

try:
    import pyop2.caching
    import pyop2.compilation
    import pyop2.op2  # noqa: F401
except ImportError as error:
    raise ImportError(
        f"fem-control needs PyOP2, which this Firedrake ({version('firedrake')}) lacks. Install Firedrake 2026.10."
    ) from error

if not PETSc.Sys.hasExternalPackage("mumps"):
    raise ImportError("fem-control needs MUMPS, which this PETSc lacks. Configure PETSc with --download-mumps.")
