"""What the user reads: progress in a terminal or a notebook, and results as a notebook's tables."""

from __future__ import annotations

import sys
from collections import deque
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

ROWS = 12  # that a notebook shows at once


def _kernel() -> Any:
    """The shell of a notebook, or ``None``. A terminal's IPython has no kernel."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    return shell if getattr(shell, "kernel", None) else None


class _Window:
    """One output of a notebook's cell, which shows the latest lines of all the solves in that cell."""

    cell: int | None = None

    def show(self, cell: int, text: str, heading: bool, replace: bool) -> None:
        if cell != self.cell:
            self.cell = cell
            self.handle = None
            self.heading = ""
            self.lines = deque[str](maxlen=ROWS)
        if replace and self.lines:
            self.lines.pop()
        if heading:
            if self.heading not in ("", text):  # the rows are those of another table
                self.lines.clear()
            self.heading = text
        else:
            self.lines.extend(text.splitlines())
        content = {"text/plain": "\n".join(filter(None, [self.heading, *self.lines]))}
        if self.handle is None:
            self.handle = sys.modules["IPython"].display.display(content, raw=True, display_id=True)
        else:
            self.handle.update(content, raw=True)


_window = _Window()


def in_notebook() -> bool:
    return _kernel() is not None


def say(text: str, *, heading: bool = False, replace: bool = False) -> None:
    """Print a line of progress. In a notebook a ``heading`` stays on top, and a line may ``replace`` the last."""
    if (shell := _kernel()) is None:
        print(text, flush=True)
    else:
        _window.show(shell.execution_count, text, heading, replace)


def _cell(value: object) -> str:
    if value is None:
        return ""
    number = isinstance(value, int | float) and not isinstance(value, bool)
    return escape(format(value, "," if isinstance(value, int) else ".6g") if number else str(value))


def facts(title: str, values: Mapping[str, object]) -> str:
    """HTML: a title, over names and their values. ``None`` leaves a row out."""
    rows = (f"<tr><th>{escape(k)}</th><td>{_cell(v)}</td></tr>" for k, v in values.items() if v is not None)
    return f"<p><strong>{escape(title)}</strong></p><table>{''.join(rows)}</table>"


def table(title: str, names: Sequence[str], rows: Iterable[Iterable[object]], folded: bool = False) -> str:
    """HTML: a table under a title that folds it away. A long one starts ``folded``."""
    body = ["".join(f"<td>{_cell(value)}</td>" for value in row) for row in rows]
    lines = "".join(f"<tr>{line}</tr>" for line in ["".join(f"<th>{escape(name)}</th>" for name in names), *body])
    state = "" if folded or len(body) > ROWS else " open"
    return f"<details{state}><summary>{escape(title)}</summary><table>{lines}</table></details>" if body else ""
