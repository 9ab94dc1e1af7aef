"""Results as VTK files, for ParaView."""

from __future__ import annotations

import os
from pathlib import Path
from tempfile import TemporaryFile
from xml.sax.saxutils import escape

from firedrake import VTKFile
from mpi4py import MPI
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.io.fields import Solution, lagrange_fields, named_fields
from fem_control.io.root import on_root


def write_vtk(result: Solution, directory: str | os.PathLike[str]) -> None:
    """Write state.pvd, control.pvd and, unless the result is a simulation's, adjoint.pvd. Call it on every rank."""
    TimeSeries(directory).write(result, 0.0)


class TimeSeries:
    """The files of `write_vtk`, with one entry for each call of `write`. The first call replaces an older series."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory)
        self._files: dict[str, VTKFile] = {}

    def write(self, result: Solution, time: float) -> None:
        """Add the result's present values at this time. Call it on every rank."""
        comm = result.state.comm
        for role, fields in named_fields(result).items():
            if not fields:
                continue
            if role not in self._files:
                make_directory(self.directory / role, comm)
                self._files[role] = VTKFile(str(self.directory / f"{role}.pvd"), comm=comm)
            copies = []
            with stop_annotating():
                for whole_name, field in fields.items():
                    for name, copy in lagrange_fields(whole_name, field):
                        # VTKFile pastes the name into ASCII XML as it stands.
                        copy.rename(escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode())
                        copies.append(copy)
                self._files[role].write(*copies, time=float(time))


def make_directory(directory: Path, comm: MPI.Comm) -> None:
    """Make sure that there is a directory to write in, or raise ProblemError on every rank."""

    def make() -> None:
        directory.mkdir(parents=True, exist_ok=True)
        TemporaryFile(dir=directory).close()

    try:
        on_root(comm, make)
    except OSError as error:
        raise ProblemError(f"Cannot write in '{directory}': {error.strerror}. Choose another directory.") from None
