"""What the plan asks about the methods for one system."""

from __future__ import annotations

from abc import ABC, abstractmethod

from fem_control.linalg.options import Parameters
from fem_control.problem.aliases import Mesh


class Methods(ABC):
    """Each is a set of options. In all that follows, ``given`` are the user's, which win."""

    #: The options that are read without PETSc's knowledge, or only for some problems. None is called unused.
    own_options: tuple[str, ...] = ()

    @abstractmethod
    def candidates(self, given: Parameters) -> tuple[tuple[str, ...], str]:
        """Those that ``"auto"`` tries, in order, and why."""

    def completed(self, method: str, given: Parameters, auto: bool) -> dict[str, object]:
        """The user's options, and those that suit this system on all levels. ``auto``: the user named no method."""
        return dict(given)

    @abstractmethod
    def options(self, method: str, given: Parameters) -> dict[str, object]:
        """Those of the finest level. Raises ``ProblemError`` if the system cannot meet them."""

    @abstractmethod
    def coarse_options(
        self, method: str, given: Parameters, special: Parameters, mesh: Mesh, coarsest: bool
    ) -> dict[str, object]:
        """Those of a coarser level. The ``special`` ones are the user's for that level alone."""

    def regret(self, methods: tuple[str, ...], given: Parameters, iterations: list[int]) -> str | None:
        """Why the second of some methods would be quicker than the first, whose Newton steps took these iterations."""
        return None
