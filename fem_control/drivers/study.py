"""The errors and the rates of a convergence study, as a table, a chart and JSON."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass, field
from itertools import pairwise
from typing import TYPE_CHECKING

from mpi4py import MPI

from fem_control import display
from fem_control.drivers.comparison import Comparison
from fem_control.io.charts import Filename, chart, save
from fem_control.results.result import Result, Row, finite

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

STEADY_FORMAT = 1  # of the JSON
HORIZON_FORMAT = 2  # with time_steps, and with rates that may be in those
SAME_SIZE = 1e-9  # relative: two sizes that are nearer differ by rounding
PANELS = 4  # in a row of the chart, at most
WIDTH = 17  # of a column of errors, at least

Table = dict[str, dict[str, list[float]]]  # by approach and by name, a number for each run


def is_smaller(size: float, before: float) -> bool:
    return size < (1 - SAME_SIZE) * before


@dataclass(repr=False)
class Study:
    """``errors[approach][name]`` has a number for each of the ``sizes``: h = (volume / cells)^(1/d).

    :ivar results: for each approach, each run's ``Result``.
    :ivar comparisons: with both approaches, each run's ``Comparison``.
    :ivar time_steps: for horizons, each run's Δt.
    """

    sizes: list[float]
    errors: Table
    results: dict[str, list[Result]]
    comparisons: list[Comparison] = field(default_factory=list)
    time_steps: list[float] = field(default_factory=list)

    @property
    def rates(self) -> Table:
        """As ``errors``, with the order from each run to the next: in h, or in Δt where the mesh stays as it is."""
        return {
            approach: {name: self._rates(errors) for name, errors in table.items()}
            for approach, table in self.errors.items()
        }

    def _rates(self, errors: list[float]) -> list[float]:
        rates = []
        for i, (coarse, fine) in enumerate(pairwise(errors)):
            sizes = self.sizes if is_smaller(self.sizes[i + 1], self.sizes[i]) else self.time_steps
            has_rate = coarse > 0 and fine > 0
            rates.append(math.log(coarse / fine, sizes[i] / sizes[i + 1]) if has_rate else math.nan)
        return rates

    @property
    def unknowns(self) -> list[int]:
        """Those of each run."""
        return [result.unknowns for result in self._first_results[: len(self.sizes)]]

    @property
    def _first_results(self) -> list[Result]:
        return next(iter(self.results.values()))

    @property
    def _comm(self) -> MPI.Comm:
        return self._first_results[0].state.comm

    def to_dict(self) -> Row:
        """The numbers, for JSON."""
        numbers = {
            "format": STEADY_FORMAT,
            "sizes": self.sizes,
            "unknowns": self.unknowns,
            "errors": self.errors,
            "rates": self.rates,
            "comparisons": [each.to_dict() for each in self.comparisons],
        }
        if self.time_steps:
            numbers |= {"format": HORIZON_FORMAT, "time_steps": self.time_steps}
        return finite(numbers)

    def write_json(self, filename: Filename) -> None:
        """Write ``to_dict()`` to a file. Call it on every rank."""
        save(self._comm, filename, lambda path: path.write_text(json.dumps(self.to_dict(), indent=1)))

    def plot(self, filename: Filename | None = None) -> Figure | None:
        """Each error against h, or against Δt if a mesh serves twice. Call it on every rank; rank 0 gets the figure."""
        names = list(next(iter(self.errors.values())))
        rows = math.ceil(len(names) / PANELS)
        columns = math.ceil(len(names) / rows)

        def draw(figure: Figure) -> None:
            figure.set_size_inches(3.3 * columns + 0.5, 3.4 * rows)
            for k, name in enumerate(names):
                self._draw(figure.add_subplot(rows, columns, k + 1), name)

        return chart(self._comm, filename, draw)

    def _draw(self, axes: Axes, name: str) -> None:
        in_space = all(is_smaller(finer, h) for h, finer in pairwise(self.sizes))
        sizes = self.sizes if in_space else self.time_steps
        axes.set(title=name, xlabel="h" if in_space else "Δt", xscale="log")
        for (approach, table), style in zip(self.errors.items(), ("o-", "x--"), strict=False):
            rates = self._rates(table[name])
            label = f"{approach.upper()}, rate {rates[-1]:.1f}" if rates else approach.upper()
            axes.plot(sizes, table[name], style, label=label)
        if any(error > 0 for table in self.errors.values() for error in table[name]):
            axes.set_yscale("log")
        axes.set_xticks(sizes, [f"{size:.2g}" for size in sizes])
        axes.set_xticks([], minor=True)
        axes.legend()

    def _lengths(self) -> dict[str, list[float]]:
        """The first columns of the table."""
        return {"h": self.sizes, "dt": self.time_steps} if self.time_steps else {"h": self.sizes}

    def _cells(self, errors: list[float]) -> list[str]:
        rates = [" " * 6, *(f"({rate:4.1f})" for rate in self._rates(errors))]
        return [f"{error:.2e} {rate}" for error, rate in zip(errors, rates, strict=True)]

    def _heading(self, approach: str) -> str:
        if not self.comparisons:
            return approach.upper()
        symmetric = all(each.symmetric[approach] for each in self.comparisons)
        return approach.upper() + (", symmetric" if symmetric else ", not symmetric")

    def __repr__(self) -> str:
        lines = []
        for approach, table in self.errors.items():
            width = max(WIDTH, *(len(name) + 2 for name in table))
            columns = [[f"{name:>9} ", *(f"{h:9.3g} " for h in sizes)] for name, sizes in self._lengths().items()]
            columns.append([f"{'unknowns':>10}", *(f"{count:10,}" for count in self.unknowns)])
            for name, errors in table.items():
                columns.append([cell.rjust(width) for cell in (name, *self._cells(errors))])
            lines.append(self._heading(approach))
            lines += map("".join, zip(*columns, strict=True))
        if self.comparisons:
            differences = ", ".join(f"{each.control:.1e}" for each in self.comparisons)
            lines.append(f"Relative difference of the controls: {differences}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        tables = []
        for approach, table in self.errors.items():
            cells = {name: self._cells(errors) for name, errors in table.items()}
            names = [*self._lengths(), "unknowns", *cells]
            rows = zip(*self._lengths().values(), self.unknowns, *cells.values(), strict=True)
            tables.append(display.table(f"{approach.upper()}: errors, and their rates", names, rows))
        return "".join(tables)
