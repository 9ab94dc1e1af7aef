"""The curves under a plot's fields: a horizon's controls, a study's objectives, and the solver's iterations."""

from __future__ import annotations

import math
from itertools import groupby
from typing import TYPE_CHECKING

import numpy as np
from firedrake import Function

from fem_control.io.fields import History, Solution, distinct, named_fields, series
from fem_control.linalg.parallel import largest
from fem_control.problem.functions import is_real

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

Curves = dict[str, dict[str, list[float]]]  # by a panel's title, and by the label in it


def histories(result: Solution) -> Curves:
    """Those of a horizon's controls that change in time, and its running cost. Call it on every rank."""
    steps = series(result) if hasattr(result, "moments") else ()
    static = getattr(result, "static", [])
    panels: Curves = {}
    costs = []
    for step, _ in steps:
        costs.append(step.objective)
        flags = [flag for control, flag in zip(step.controls, static, strict=True) for _ in control.subfunctions]
        fields = named_fields(step)["control"]
        for (name, field), is_static in zip(fields.items(), flags, strict=True):
            if not is_static:
                for label, value in _summary(field).items():
                    panels.setdefault(name, {}).setdefault(label, []).append(value)
    if costs:
        title = distinct([*panels, "running cost"])[-1]
        panels[title] = {"J": costs}
    return panels


def _summary(field: Function) -> dict[str, float]:
    """A scalar's values, or a field's extremes."""
    values = field.dat.data_ro.ravel()
    if is_real(field):
        return {f"component {i}": float(value) for i, value in enumerate(values)}
    most = largest(values, field.comm, -np.inf)
    least = -largest(-values, field.comm, -np.inf)
    return {"largest": most, "least": least}


def draw_histories(figure: SubFigure, times: list[float], panels: Curves) -> None:
    row = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, curves) in zip(row, panels.items(), strict=True):
        for label, values in curves.items():
            axes.plot(times, values, ".-", markersize=3, label=label)
        axes.set_title(title, parse_math=False)
        axes.set_xlabel("t")
        if len(curves) > 1:
            axes.legend(fontsize="small")


def draw_scenarios(figure: SubFigure, objectives: list[float], tail: list[int]) -> None:
    """A bar for each scenario's objective. Those that the study's objective depends on stand out."""
    axes = figure.subplots()
    others = sorted(set(range(len(objectives))) - set(tail))
    axes.bar(tail, np.take(objectives, tail), label="counts")
    if others:
        axes.bar(others, np.take(objectives, others), color="lightgrey", label="does not count")
        axes.legend(fontsize="small")
    axes.set(title="objective", xlabel="scenario")
    axes.locator_params(axis="x", integer=True)


def draw_convergence(figure: SubFigure, history: History) -> None:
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
