"""What the results of all runs in time have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence

from fem_control import display
from fem_control.results.result import Result, Row, finite


class ResultInTime(Result, ABC):
    """A ``Result`` with a time and some quantities for each step."""

    @property
    @abstractmethod
    def times(self) -> list[float]:
        """The ends of the steps."""

    @abstractmethod
    def _measurements(self) -> Sequence[Mapping[str, float]]:
        """The quantities of each step."""

    @abstractmethod
    def _columns(self) -> dict[str, Sequence[object]]:
        """What else the table of the steps shows, by its headings."""

    @property
    def quantities(self) -> dict[str, list[float | None]]:
        """Each quantity's value at each of the ``times``; ``None`` where a run that was resumed had not recorded it."""
        steps = self._measurements()
        names = steps[-1] if steps else ()
        return {name: [step.get(name) for step in steps] for name in names}

    def to_dict(self) -> Row:
        return super().to_dict() | finite({"times": self.times, "quantities": self.quantities})

    def _facts(self) -> dict[str, str]:
        return super()._facts() | {"time steps": str(len(self.times))}

    def _repr_html_(self) -> str:
        columns = self._columns()
        quantities = self.quantities
        rows = zip(self.times, *columns.values(), *quantities.values(), strict=True)
        return super()._repr_html_() + display.table("steps", ["t", *columns, *quantities], rows)
