"""The context in which a solver works."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyadjoint import stop_annotating

from fem_control._accelerate import shortcuts
from fem_control.linalg.failures import translated
from fem_control.linalg.options import isolated
from fem_control.solver.memory import blamed_if_short


@contextmanager
def at_work() -> Iterator[None]:
    """Unseen by pyadjoint's tape, out of reach of another solver's options, and with no raw error of PETSc's."""
    with blamed_if_short(), translated(), stop_annotating(), shortcuts(), isolated():
        yield
