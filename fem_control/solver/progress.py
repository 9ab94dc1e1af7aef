"""The history of a solve, and the table that shows it on rank 0."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from fem_control import display
from fem_control.linalg.parallel import collect_garbage
from fem_control.results.result import Row

COLUMNS = {  # the width and the style of each
    "level": (5, "d"),
    "iteration": (9, "d"),
    "objective": (17, ".10e"),
    "residual": (9, ".2e"),
    "error": (9, ".2e"),
    "krylov": (6, "d"),
    "step": (8, ".3g"),
}


class Progress:
    """``on_row`` is called with each row, and with its iterate."""

    def __init__(self, comm: MPI.Comm, verbose: bool, on_row: Callable[[Row, np.ndarray], None]) -> None:
        self.comm = comm
        self.shown = verbose and comm.rank == 0
        self.on_row = on_row
        self.history: list[Row] = []
        self.pause: Callable[[], None] = lambda: None  # where an interrupt may be raised

    def say(self, text: str, heading: bool = False) -> None:
        if self.shown:
            display.say(text, heading=heading)

    def record(self, row: Row, z: np.ndarray) -> None:
        self.pause()
        collect_garbage(self.comm)  # what the last step has dropped
        if not self.history:
            self.say("  ".join(name.rjust(width) for name, (width, _) in COLUMNS.items()), heading=True)
        self.history.append(row)
        cells = [_cell(row[name], *column) for name, column in COLUMNS.items()]
        if row["kind"] not in (None, "Newton"):
            cells.append(row["kind"])
        self.say("  ".join(cells).rstrip())
        self.on_row(row, z)


def _cell(value: float | None, width: int, style: str) -> str:
    text = "" if value is None else format(value, style)
    return text.rjust(width)
