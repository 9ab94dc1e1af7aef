"""A time series for ParaView that carries on where a resumed run does."""

from __future__ import annotations

import os
import re
from pathlib import Path

from firedrake import VTKFile
from mpi4py import MPI

from fem_control.io.output import TimeSeries, make_directory
from fem_control.io.root import on_root


class ContinuedSeries(TimeSeries):
    """Keeps the directory's entries up to ``time``. Later ones were written after the last checkpoint."""

    def __init__(self, directory: str | os.PathLike[str], time: float, comm: MPI.Comm) -> None:
        super().__init__(directory)
        make_directory(self.directory, comm)
        paths = [self.directory / f"{role}.pvd" for role in ("state", "control", "adjoint")]
        for path in comm.bcast(on_root(comm, lambda: [p for p in paths if p.is_file() and _trim(p, time)])):
            make_directory(path.with_suffix(""), comm)
            self._files[path.stem] = VTKFile(str(path), comm=comm, mode="a")


def _trim(path: Path, time: float) -> bool:
    """Drop the later entries, and one that a crash cut short. Return whether any are left."""
    text = path.read_text(errors="replace")
    entries = [m for m in re.finditer(r'<DataSet timestep="([-+.e\d]+)" .*/>\n', text) if float(m[1]) <= time]
    if entries:
        partial = path.with_suffix(".partial")
        partial.write_text(text[: entries[-1].end()] + "</Collection>\n</VTKFile>\n")
        os.replace(partial, path)
    return bool(entries)
