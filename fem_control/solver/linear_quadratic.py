"""The methods for linear-quadratic problems, and the problems that they suit."""
from __future__ import annotations

from typing import Any

from fem_control.kkt.system import System

METHODS: dict[str, dict[str, Any]] = {}


def check(system: System, parameters: dict[str, Any]) -> None:
    """Refuse, with the reason, a problem outside the theory of the method that the options select."""


def recommend(system: System) -> str | None:
    """The method that ``"auto"`` should try first on this system, if it is one of these."""
    return None
