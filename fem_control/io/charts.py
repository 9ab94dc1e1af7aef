"""Figures of a few numbers, which every rank knows."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from mpi4py import MPI

from fem_control.io.disk import make_directory, save_whole
from fem_control.io.root import on_root

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Filename = str | os.PathLike[str]


def chart(comm: MPI.Comm, filename: Filename | None, draw: Callable[[Figure], None]) -> Figure | None:
    """Rank 0 gets the figure. With ``filename`` it is saved; without, it belongs to pyplot."""
    from matplotlib import pyplot
    from matplotlib.figure import Figure

    def drawn() -> Figure:
        new_figure = pyplot.figure if filename is None else Figure
        figure = new_figure(layout="constrained")
        draw(figure)
        return figure

    figure = on_root(comm, drawn)
    if filename is not None:
        save(comm, filename, lambda path: figure.savefig(path, dpi=120) if figure else None)
    return figure


def save(comm: MPI.Comm, filename: Filename, write: Callable[[Path], object]) -> None:
    """Let rank 0 write a file."""
    make_directory(Path(filename).parent, comm)
    on_root(comm, lambda: save_whole(filename, write))
