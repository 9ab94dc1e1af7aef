"""The two errors. Both are raised on every rank, name the cause and say what to try."""

from __future__ import annotations

from typing import Any

import firedrake


class ProblemError(ValueError):
    """The problem, or an option, is ill-formed."""


class ConvergenceError(firedrake.ConvergenceError):
    """A solve failed. ``result`` is a ``Result`` with its last iterate and its history."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
