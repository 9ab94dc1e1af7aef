"""A picture of a result: its fields and its convergence history."""

from __future__ import annotations

import math
import os
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from firedrake import Function
from pyadjoint import stop_annotating

from fem_control.errors import ProblemError
from fem_control.io.disk import make_directory, save_whole
from fem_control.io.fields import Solution, distinct, lagrange_fields, mesh_of, named_fields
from fem_control.io.histories import Curves, draw_histories, histories
from fem_control.io.root import on_root
from fem_control.io.sampling import Dots, Grid, Trace, boundary_trace, dots
from fem_control.problem.functions import is_real

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

# In inches.
WIDTH = 13.0
HISTORY_HEIGHT = 2.6

Panel = tuple[Grid, np.ndarray] | Trace


def plot(result: Solution, filename: str | os.PathLike[str] | None = None) -> Figure | None:
    """Draw state, control, adjoint and convergence history. Call it on every rank; rank 0 gets the figure.

    Of a horizon it draws the last step, and the controls against time.
    With `filename` the figure is saved. Without, it belongs to pyplot, so `pyplot.show()` displays it.
    """
    mesh = mesh_of(result.state.subfunctions[0])
    if mesh.topological_dimension != mesh.geometric_dimension:
        raise ProblemError("plot cannot draw a curve or a surface in space. Use write_vtk and ParaView.")
    if filename is not None:
        make_directory(Path(filename).parent, mesh.comm)

    title = f"{result.method}: {'converged' if result.converged else 'not converged'}"
    with stop_annotating():
        grid = Grid(mesh)
        fields = []
        for role, named in named_fields(result).items():
            for name, field in named.items():
                if is_real(field):
                    title += f"    {name} = {', '.join(f'{value:.6g}' for value in field.dat.data_ro.flat)}"
                else:
                    fields += [(role, *part) for part in lagrange_fields(name, field)]
        panels = _panels(grid, fields)

    times, curves = getattr(result, "times", []), histories(result) if hasattr(result, "moments") else {}
    title += f"    t = {times[-1]:g}" if curves else ""

    def draw() -> Figure:
        figure = _figure(grid, panels, result.history, times, curves, managed=filename is None)
        figure.suptitle(title, parse_math=False)
        if filename is not None:
            save_whole(filename, lambda path: figure.savefig(path, dpi=120), "the plot as ")
        return figure

    return on_root(mesh.comm, draw)


def _panels(grid: Grid, fields: list[tuple[str, str, Function]]) -> dict[str, Panel]:
    """By their titles. ``fields`` holds each Lagrange field after its role and its name."""
    found: dict[int, Panel] = {}
    for mesh in dict.fromkeys(mesh_of(field) for *_, field in fields):
        own = {i: field for i, (*_, field) in enumerate(fields) if mesh_of(field) is mesh}
        if mesh.topological_dimension != mesh.geometric_dimension:
            found |= {i: dots(field) for i, field in own.items()}
            continue
        over = grid if mesh is grid.mesh else Grid(mesh)
        for i, values in zip(own, over.sample(list(own.values())), strict=True):
            trace = boundary_trace(own[i]) if fields[i][0] == "control" else None
            found[i] = trace or (over, values)
    titles: list[str] = []
    for role, name, _ in fields:
        titles.append(f"{name} ({role})" if name in titles else name)
    return {title: found[i] for i, title in enumerate(distinct(titles))}


def _figure(
    grid: Grid,
    panels: dict[str, Panel],
    history: list[dict[str, Any]],
    times: list[float],
    curves: Curves,
    managed: bool,
) -> Figure:
    if managed:
        from matplotlib.pyplot import figure as new_figure
    else:
        from matplotlib.figure import Figure as new_figure  # type: ignore[assignment]

    columns = 1 if grid.aspect > 4 else 2 if grid.aspect > 1.6 else 3 if len(panels) not in (4, 7, 8) else 4
    columns = max(1, min(columns, len(panels)))
    rows = max(1, math.ceil(len(panels) / columns))
    # A panel loses about 1.3 inches across to its ticks and colour bar, and 0.7 down to its ticks and title.
    height = rows * (float(np.clip((WIDTH / columns - 1.3) / grid.aspect, 0.6, 4)) + 0.7)
    heights = [height, *(HISTORY_HEIGHT for row in (curves, history) if row)]
    figure = new_figure(figsize=(WIDTH, sum(heights) + 0.3), layout="constrained")
    parts = figure.subfigures(len(heights), height_ratios=heights, squeeze=False)[:, 0]

    for number, (name, data) in enumerate(panels.items(), 1):
        solid = isinstance(data, Trace) and data.points.shape[1] == 3
        axes = parts[0].add_subplot(rows, columns, number, projection="3d" if solid else None)
        if isinstance(data, Dots):
            _draw_dots(axes, grid, data)
        elif isinstance(data, Trace):
            name += ", on the boundary"
            _draw_trace(axes, data)
        else:
            over, values = data
            name += "" if over.z is None else f", z = {round(over.z, 12):.3g}"
            _draw_field(axes, over, values)
        axes.set_title(name, parse_math=False)  # a name is text, whatever dollar signs it has
    if curves:
        draw_histories(parts[1], times, curves)
    if history:
        _draw_history(parts[-1], history)
    return figure


def _colours(values: np.ndarray, vector: bool) -> tuple[np.ndarray, dict[str, Any]]:
    """What to colour by, and how: a scale about zero for a field with both signs."""
    shades = np.linalg.norm(values, axis=-1) if vector else values
    finite = shades[np.isfinite(shades)]
    if not finite.size:
        return shades, {}
    # A singular corner must not take up the whole scale.
    low, high = finite.min(), finite.max()
    bulk = np.percentile(finite, [0.5, 99.5])
    if 0 < np.ptp(bulk) < (high - low) / 2:
        low, high = bulk
    if min(-low, high) > 0.02 * (high - low):
        return shades, {"cmap": "RdBu_r", "vmin": -max(-low, high), "vmax": max(-low, high)}
    return shades, {"cmap": "viridis", "vmin": low, "vmax": high}


def _colour_bar(axes: Axes, artist: Any) -> None:
    values = artist.get_array()
    below, above = bool((values < artist.norm.vmin).any()), bool((values > artist.norm.vmax).any())
    extend = "both" if below and above else "min" if below else "max" if above else "neither"
    # An inset keeps to the height of an axes with a fixed aspect.
    width = 0.04 * min(1.0, axes.get_data_ratio())
    bar = axes.inset_axes((1.2 if axes.name == "3d" else 1 + 0.6 * width, 0, width, 1))
    axes.figure.colorbar(artist, cax=bar, extend=extend)


def _draw_field(axes: Axes, grid: Grid, values: np.ndarray) -> None:
    if len(grid.axes) == 1:
        axes.plot(grid.axes[0], values)
        return
    x, y = grid.axes
    vector = values.ndim == 3
    shades, style = _colours(values, vector)
    axes.set_facecolor("0.8")
    image = axes.imshow(shades, extent=(x[0], x[-1], y[0], y[-1]), origin="lower", interpolation="nearest", **style)
    if vector and (shades > 0).any():
        density = np.clip(1.3 * np.sqrt([grid.aspect, 1 / grid.aspect]), 0.6, 3)
        axes.streamplot(
            x, y, values[..., 0], values[..., 1], density=tuple(density), color="white", linewidth=0.5, arrowsize=0.6
        )
        axes.set(xlim=(x[0], x[-1]), ylim=(y[0], y[-1]))
    _colour_bar(axes, image)


def _draw_dots(axes: Axes, grid: Grid, field: Dots) -> None:
    points, values = field
    if not len(points):
        return
    axes.set_xlim(*grid.axes[0][[0, -1]])
    if points.shape[1] == 1:
        axes.stem(points.ravel(), values.ravel())
        return
    shades, style = _colours(values, values.ndim == 2)
    marks = axes.scatter(*points.T, c=shades, edgecolors="black", linewidths=0.5, clip_on=False, **style)  # type: ignore[misc]
    axes.set_ylim(*grid.axes[1][[0, -1]])
    axes.set_aspect("equal")
    _colour_bar(axes, marks)


def _draw_trace(axes: Axes, trace: Trace) -> None:
    points, values = trace
    dimension = points.shape[1]
    if dimension == 1:
        axes.stem(points.ravel(), values.ravel())
        return
    vector = values.ndim == 2
    size = abs(values).reshape(len(values), -1).max(axis=1)
    active = size > 1e-12 * size.max()
    low, high = points[active].min(axis=0), points[active].max(axis=0)
    reach = 0.15 * ((high - low).max() or np.ptp(points, axis=0).max())

    # Look closely at the controlled part, with the boundary near it for orientation.
    margin = 4 * reach if dimension == 2 else 2 * reach
    near = ((low - margin <= points) & (points <= high + margin)).all(axis=1)
    axes.plot(*points[near & ~active].T, ".", color="0.7", markersize=2, zorder=0)
    shades, style = _colours(values[active], vector)
    dots = axes.scatter(*points[active].T, c=shades, s=16, linewidths=0, **style)  # type: ignore[misc]
    if vector:
        chosen = _spread(points[active], reach / 2 if dimension == 2 else reach)
        tails, arrows = points[active][chosen], values[active][chosen] * reach / shades.max()
        scaling = {"angles": "xy", "scale_units": "xy", "scale": 1, "units": "inches", "width": 0.012}
        axes.quiver(*tails.T, *arrows.T, color="black", **(scaling if dimension == 2 else {"linewidth": 0.5}))
        if dimension == 2:
            axes.update_datalim(tails + arrows)
    axes.autoscale_view()
    axes.set_aspect("equal")
    if dimension == 3:
        axes.locator_params(nbins=3)
    _colour_bar(axes, dots)


def _spread(points: np.ndarray, spacing: float) -> np.ndarray:
    """The indices of one point in each box of this size."""
    return np.unique(np.round(points / spacing), axis=0, return_index=True)[1]


def _draw_history(figure: SubFigure, history: list[dict[str, Any]]) -> None:
    """Draw the iterations of all levels in a row, a colour for each level."""
    titles = {"residual": "residual", "objective": "objective", "krylov": "Krylov iterations"}
    levels = [list(rows) for _, rows in groupby(history, key=lambda row: row["level"])]
    for axes, (key, title) in zip(figure.subplots(1, len(titles)), titles.items(), strict=True):
        start = 0
        for rows in levels:
            steps = start + np.arange(len(rows))
            values = np.array([row[key] for row in rows], dtype=float)
            if key == "krylov":
                axes.bar(steps, values)
                axes.locator_params(axis="y", integer=True)
            else:
                axes.plot(steps, values, "o-", markersize=4, label=f"level {rows[0]['level']}")
            start = steps[-1]
        axes.set(title=title, xlabel="iteration")
        axes.locator_params(axis="x", integer=True)
        if key == "residual":
            if any(0 < row[key] < math.inf for row in history):
                axes.set_yscale("log", nonpositive="mask")
            if len(levels) > 1:
                axes.legend(fontsize="small")
