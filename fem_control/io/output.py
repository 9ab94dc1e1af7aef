"""Results as VTK files, for ParaView."""

from __future__ import annotations

import os
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree
from xml.sax.saxutils import escape

from firedrake import Function, VTKFile
from mpi4py import MPI
from pyadjoint import stop_annotating

from fem_control.io.disk import cannot_write, make_directory
from fem_control.io.fields import Solution, lagrange_fields, named_fields
from fem_control.io.root import on_each, on_root

ROLES = ("state", "control", "adjoint")
FOOTER = b"</Collection>\n</VTKFile>\n"


def write_vtk(result: Solution, directory: str | os.PathLike[str]) -> None:
    """Write state.pvd, control.pvd and, unless the result is a simulation's, adjoint.pvd. Call it on every rank.

    The result of a horizon gives a series, with an entry for each of its times.
    """
    series = TimeSeries(directory)
    for step in getattr(result, "moments", [None, result])[1:]:
        series.write(step, getattr(step, "time", 0.0))


class TimeSeries:
    """The files of `write_vtk`, with one entry for each call of `write`. The first call replaces an older series."""

    def __init__(self, directory: str | os.PathLike[str]) -> None:
        self.directory = Path(directory)
        self._files: dict[str, VTKFile] = {}
        self._begun: set[str] = set()  # the roles whose collections belong to this series

    def write(self, result: Solution, time: float) -> None:
        """Add the result's present values at this time. Call it on every rank. A call that fails adds no entry."""
        comm = result.state.comm
        with stop_annotating():
            copies = {role: _copies(fields) for role, fields in named_fields(result).items() if fields}
        make_directory(self.directory, comm)
        sizes = None
        try:
            on_root(comm, self._remove_older)
            for role in copies:
                self._open(role, comm)
            sizes = on_root(comm, lambda: {path: path.stat().st_size for path in map(self._collection, copies)})
            for role, functions in copies.items():
                self._add(role, functions, float(time), comm)
        except OSError as error:
            self._files.clear()  # they count the entries
            on_root(comm, lambda: _cut_back(sizes or {}))
            raise cannot_write(self.directory, error) from None

    def _collection(self, role: str) -> Path:
        return self.directory / f"{role}.pvd"

    def _remove_older(self) -> None:
        for role in ROLES:
            if role not in self._begun and self._collection(role).is_file():
                self._collection(role).unlink()

    def _open(self, role: str, comm: MPI.Comm) -> None:
        if role in self._files:
            return
        # VTKFile does these on rank 0, while the others wait for it.
        path = self._collection(role)
        make_directory(self.directory / role, comm)
        append = role in self._begun and comm.bcast(on_root(comm, lambda: _is_whole(path)))
        self._files[role] = on_each(comm, lambda: VTKFile(str(path), comm=comm, mode="a" if append else "w"))
        self._begun.add(role)

    def _add(self, role: str, functions: list[Function], time: float, comm: MPI.Comm) -> None:
        on_each(comm, lambda: self._files[role].write(*functions, time=time))


def _copies(fields: dict[str, Function]) -> list[Function]:
    copies = []
    for whole_name, field in fields.items():
        for name, copy in lagrange_fields(whole_name, field):
            # VTKFile pastes the name into ASCII XML as it stands.
            copy.rename(escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode())
            copies.append(copy)
    return copies


def _is_whole(collection: Path) -> bool:
    try:
        ElementTree.parse(collection)
    except (FileNotFoundError, ElementTree.ParseError):
        return False
    return True


def _cut_back(sizes: dict[Path, int]) -> None:
    """Give collections their earlier sizes, which takes no room on the disk."""
    for path, size in sizes.items():
        with suppress(OSError), path.open("r+b") as file:
            file.truncate(size)
            file.seek(size - len(FOOTER))
            file.write(FOOTER)
