"""Refuses a Firedrake that the package cannot use. It is imported before any module that would fail on one."""

from importlib.metadata import version
from importlib.util import find_spec

from firedrake.petsc import PETSc

if not (find_spec("pyop2") and find_spec("pyop2.op2")):
    raise ImportError(
        f"fem-control needs PyOP2, which this Firedrake ({version('firedrake')}) lacks. Install Firedrake 2026.10."
    )

if not PETSc.Sys.hasExternalPackage("mumps"):
    raise ImportError("fem-control needs MUMPS, which this PETSc lacks. Configure PETSc with --download-mumps.")
