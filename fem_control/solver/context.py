"""The context in which a solver works."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyadjoint import stop_annotating

from fem_control._accelerate import shortcuts
from fem_control.linalg.options import isolated


@contextmanager
def at_work() -> Iterator[None]:
    """Unseen by pyadjoint's tape, and out of reach of another solver's options."""
    with stop_annotating(), shortcuts(), isolated():
        yield
