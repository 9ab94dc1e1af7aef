"""A time series for ParaView that carries on where a resumed run does."""

from __future__ import annotations

import os
import re
from pathlib import Path

from mpi4py import MPI

from fem_control.io.disk import cannot_write, make_directory
from fem_control.io.output import FOOTER, ROLES, TimeSeries
from fem_control.io.root import on_root


class ContinuedSeries(TimeSeries):
    """Keeps the directory's entries up to ``time``. Later ones were written after the last checkpoint."""

    def __init__(self, directory: str | os.PathLike[str], time: float, comm: MPI.Comm) -> None:
        super().__init__(directory)
        make_directory(self.directory, comm)
        try:
            self._begun = comm.bcast(on_root(comm, lambda: {r for r in ROLES if _trim(self._collection(r), time)}))
        except OSError as error:
            raise cannot_write(self.directory, error) from None


def _trim(path: Path, time: float) -> bool:
    """Drop the later entries, and one that a crash cut short. Return whether any are left."""
    text = path.read_bytes() if path.is_file() else b""
    entries = [m for m in re.finditer(rb'<DataSet timestep="([-+.e\d]+)" .*/>\r?\n', text) if float(m[1]) <= time]
    if entries:
        partial = path.with_suffix(".partial")
        partial.write_bytes(text[: entries[-1].end()] + FOOTER)
        os.replace(partial, path)
    return bool(entries)
