"""The history of a solve, and the table that shows it on rank 0."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from mpi4py import MPI

from fem_control import display
from fem_control.linalg.parallel import collect_garbage

COLUMNS = {
    "level": "5d",
    "iteration": "9d",
    "objective": "17.10e",
    "residual": "9.2e",
    "error": "9.2e",
    "krylov": "6d",
    "step": "8.3g",
}


class Progress:
    def __init__(self, comm: MPI.Comm, verbose: bool) -> None:
        self.comm = comm
        self.shown = verbose and comm.rank == 0
        self.history: list[dict[str, Any]] = []
        self.on_row: Callable[[dict[str, Any]], None] | None = None
        self.pause: Callable[[], None] = lambda: None  # where an interrupt may be raised

    def say(self, text: str, heading: bool = False) -> None:
        if self.shown:
            display.say(text, heading=heading)

    def record(self, **row: Any) -> None:
        self.pause()
        collect_garbage(self.comm)  # what the last step has dropped
        widths = {name: int(style.rstrip("deg").split(".")[0]) for name, style in COLUMNS.items()}
        if not self.history:
            self.say("  ".join(name.rjust(width) for name, width in widths.items()), heading=True)
        self.history.append(row)
        cells = [
            " " * widths[name] if row[name] is None else format(row[name], style) for name, style in COLUMNS.items()
        ]
        self.say("  ".join([*cells, "" if row["kind"] in (None, "Newton") else row["kind"]]).rstrip())
        if self.on_row:
            self.on_row(row)
