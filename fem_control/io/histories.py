"""The controls and the objective of a horizon, against time."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from fem_control.io.fields import distinct, named_fields
from fem_control.linalg.parallel import largest
from fem_control.problem.functions import is_real

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

Curves = dict[str, dict[str, list[float]]]  # by a panel's title, and by the label in it


def histories(result: Any) -> Curves:
    """A scalar's values, and a field's extremes. Call it on every rank."""
    panels: Curves = {}
    for moment in result.moments[1:]:
        static = [flag for u, flag in zip(moment.controls, result.static, strict=True) for _ in u.subfunctions]
        for (name, field), constant in zip(named_fields(moment)["control"].items(), static, strict=True):
            values = field.dat.data_ro.ravel()
            if constant:
                continue
            if is_real(field):
                now = {f"component {i}": float(value) for i, value in enumerate(values)}
            else:
                now = {"largest": largest(values, field.comm, -np.inf), "least": -largest(-values, field.comm, -np.inf)}
            for label, value in now.items():
                panels.setdefault(name, {}).setdefault(label, []).append(value)
    *_, title = distinct([*panels, "running cost"])
    if costs := [moment.objective for moment in result.moments[1:]]:
        panels[title] = {"J": costs}
    return panels


def draw_histories(figure: SubFigure, times: list[float], panels: Curves) -> None:
    for axes, (title, curves) in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True):
        for label, values in curves.items():
            axes.plot(times, values, ".-", markersize=3, label=label)
        axes.set_title(title, parse_math=False)
        axes.set_xlabel("t")
        if len(curves) > 1:
            axes.legend(fontsize="small")
